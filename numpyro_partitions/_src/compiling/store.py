"""Compiled code on disk, in a private folder of bounded size."""

import contextlib
import hashlib
import os
from pathlib import Path
import pickle
import tempfile
import time
import zlib

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from numpyro_partitions._src.base.target import default_device

MAX_BYTES = 500 * 2**20
_KEEP_SECONDS = 30 * 24 * 3600
_SUFFIX = ".code"
#: Earlier releases had JAX keep its own files here, and those hold the models' data.
_FILES_WITH_DATA = "*-cache"
#: Python's own `pickle` lists these as what a damaged or foreign file may raise.
_UNREADABLE = (pickle.UnpicklingError, AttributeError, EOFError, ImportError, IndexError)


class Store:
    """Keeps compiled code under a name. Trouble with the disk costs only the time to compile."""

    def __init__(self) -> None:
        self.is_wanted = True

    def load(self, name: str) -> Compiled | None:
        try:
            if (folder := self._folder()) is None:
                return None
            path = _path(folder, name)
            content = zlib.decompress(path.read_bytes())  # which checks a checksum
            code, inputs, outputs = pickle.loads(content)
            path.touch()
            device = default_device()
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
        except (OSError, RuntimeError, KeyError, ValueError, zlib.error, *_UNREADABLE):
            return None

    def save(self, name: str, code: Compiled) -> None:
        """Call it before the code first runs, since XLA cannot save a sort after that."""
        unsavable = (pickle.PicklingError, AttributeError, TypeError, ValueError)
        with contextlib.suppress(OSError, RuntimeError, *unsavable):
            if (folder := self._folder()) is None:
                return
            content = zlib.compress(pickle.dumps(serialize_executable.serialize(code)), level=1)
            # Another process may read the file at any time, so it appears in one step.
            with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as file:
                file.write(content)
            Path(file.name).replace(_path(folder, name))
            _prune(folder)

    def _folder(self) -> Path | None:
        """Our folder, made if need be, unless the cache is off or others could put code in it."""
        settings = jax.config.values
        if not (self.is_wanted and settings["jax_enable_compilation_cache"]):
            return None
        all_caches = settings["jax_compilation_cache_dir"] or os.environ.get("XDG_CACHE_HOME")
        if all_caches and "://" in all_caches:
            return None
        folder = Path(all_caches or Path.home() / ".cache") / "numpyro-partitions"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            status = folder.stat()
            others_can_write = status.st_mode & 0o022
            if status.st_uid != os.getuid() or others_can_write:
                return None
        return folder


def _path(folder: Path, name: str) -> Path:
    return folder / (hashlib.sha256(name.encode()).hexdigest() + _SUFFIX)


def _prune(folder: Path) -> None:
    """Remove what has long been unused, and then the least recently used until the rest fits."""
    for path in folder.glob(_FILES_WITH_DATA):
        path.unlink(missing_ok=True)
    statuses = {path: path.stat() for path in folder.glob(f"*{_SUFFIX}")}
    total_bytes = 0
    for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime):
        total_bytes += statuses[path].st_size
        is_stale = time.time() - statuses[path].st_mtime > _KEEP_SECONDS
        if is_stale or total_bytes > MAX_BYTES:
            path.unlink(missing_ok=True)


STORE = Store()
