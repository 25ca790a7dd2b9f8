"""The stages of a run. Each one's result is saved, so that a killed run resumes there."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from numpyro_partitions._src.linkage.storing import Arrays, from_arrays, holds, to_arrays
from numpyro_partitions._src.runs.checkpoint import Stored, load, refuse, save
from numpyro_partitions._src.runs.fingerprints import fingerprint

Record = TypeVar("Record")

#: The entry of a checkpoint's header that marks it as the pair model's.
_MODEL, _PAIRS = "another model", "pairs, in stages"


class Stages:
    """What a checkpoint holds. Without a path, nothing is kept.

    :param identity: each key is a way in which two runs can differ, worded for the message that
        refuses the checkpoint of another run.
    """

    def __init__(self, path: Path | None, identity: dict[str, object]) -> None:
        self.path = path
        self._arrays: Arrays = {}
        if path is None:
            return
        self._header = {difference: fingerprint(value) for difference, value in identity.items()}
        if path.exists():
            header, self._arrays = load_pairs(path)
            for difference, expected in self._header.items():
                if header.get(difference) != expected:
                    raise refuse(path, difference)

    def get(self, name: str, kind: type[Record]) -> Record | None:
        return from_arrays(name, kind, self._arrays) if holds(name, self._arrays) else None

    def put(self, name: str, record: object, *outdated: str) -> None:
        """Save a result, in place of any of that name and of those that it makes `outdated`."""
        if self.path is None:
            return
        replaced = tuple(f"{stage}/" for stage in (name, *outdated))
        kept = {key: array for key, array in self._arrays.items() if not key.startswith(replaced)}
        self._arrays = kept | to_arrays(name, record)
        try:
            save(self.path, {_MODEL: _PAIRS, **self._header}, self._arrays)
        except OSError as error:
            raise OSError(
                f"Cannot save the checkpoint {self.path}: {error.strerror or error}. The stages "
                "that it held are kept. Make room, or move it, and run the same command again."
            ) from error

    def result(
        self, name: str, kind: type[Record], compute: Callable[[], Record], *outdated: str
    ) -> Record:
        """A stage's result: the saved one, or else a new one, which is then saved."""
        record = self.get(name, kind)
        if record is None:
            record = compute()
            self.put(name, record, *outdated)
        return record


def load_pairs(path: Path) -> Stored:
    """A checkpoint of the pair model."""
    stored = load(path)
    if stored.header.get(_MODEL) != _PAIRS:
        raise refuse(path, _MODEL)
    return stored
