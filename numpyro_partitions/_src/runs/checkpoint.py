"""Checkpoint files: NumPy arrays and a JSON header in one zip archive, with no pickle."""

from collections.abc import Mapping
import json
import os
from pathlib import Path
from typing import Any, NamedTuple
import zipfile
import zlib

import numpy as np

from numpyro_partitions._src.runs.fingerprints import fingerprint, format_1_fingerprint

FORMAT = "numpyro-partitions checkpoint"
VERSION = 2
_CURE = "It is left as it is; give another path, or remove it to start again."
#: What reading a damaged or foreign file may raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)
#: Fields that a kernel's state has gained since the format was fixed. Each starts at a value that
#: means "not learned yet", so a run from an earlier checkpoint goes on correctly with that value.
_LATER_FIELDS = (".centre", ".num_averaged")


class Stored(NamedTuple):
    header: dict[str, Any]  # read from JSON
    arrays: dict[str, np.ndarray]


def with_prefix(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays under the names that they have in a file."""
    return {prefix + name: array for name, array in arrays.items()}


def without_prefix(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of a file's arrays that `with_prefix` named so, under their own names."""
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def with_later_fields(
    stored: dict[str, np.ndarray], first: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A stored state, with the fields that its release lacked taken from the run's first state."""
    later = {name: array for name, array in first.items() if name.endswith(_LATER_FIELDS)}
    return later | stored


def is_stored(value: object, entry: str, header: Mapping[str, Any]) -> bool:
    """Whether an entry of a file's header is the hash of `value`, as its format computes that."""
    hash_of = format_1_fingerprint if header["version"] == 1 else fingerprint
    return header.get(entry) == hash_of(value)


def save(path: Path, header: Mapping[str, object], arrays: dict[str, np.ndarray]) -> None:
    """Replace the file in one step, so that a kill leaves the old checkpoint or the new."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path) -> Stored:
    """The header and arrays. The archive's checksums expose any damage."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        is_ours = header["format"] == FORMAT
        version = int(header["version"])
    except _DAMAGE:
        is_ours = False
    if not is_ours:
        raise ValueError(f"{path} is damaged, or is not a checkpoint. {_CURE}")
    if version > VERSION:
        raise ValueError(
            f"{path} is in format {version}, from a later release. Upgrade to read it."
        )
    return Stored(header, arrays)


def refuse(path: Path, difference: str) -> ValueError:
    return ValueError(f"The checkpoint {path} is from a run with {difference}. {_CURE}")
