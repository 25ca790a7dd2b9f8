"""A file's bytes, unpacked. They are measured piece by piece before any of them is kept."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
import gzip
import io
from pathlib import Path
from typing import IO, TypeAlias
import zlib

from numpyro_partitions._src.tables import limits

#: Looks at the pieces of a file in order, and raises a `ValueError` if it is too large.
Measure: TypeAlias = Callable[[Iterable[bytes]], None]

_GZIP = b"\x1f\x8b"
_PIECE_BYTES = 2**20


def read_bytes(path: Path, measure: Measure | None = None) -> bytes:
    """The content of a file, which may be gzipped. An error's "it" is the file."""
    with path.open("rb") as file:
        if file.seekable():
            limits.BYTES.check(path.stat().st_size)
            return _unpacked(file, measure)
        # A pipe can be read only once.
        return _unpacked(io.BytesIO(b"".join(pieces_of(file))), measure)


def pieces_of(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    """The rest of a file, up to the limit on its size."""
    size = 0
    for piece in iter(partial(file.read, _PIECE_BYTES), b""):
        size += len(piece)
        limits.BYTES.check(size)
        yield piece


def unbroken_runs(pieces: Iterable[bytes], marks: bytes) -> Iterator[tuple[bytes, int]]:
    """Each piece, and how many bytes up to its end hold none of the `marks`."""
    length = 0
    for piece in pieces:
        last_mark = max(map(piece.rfind, marks))
        length = length + len(piece) if last_mark < 0 else len(piece) - last_mark - 1
        yield piece, length


def _unpacked(file: IO[bytes], measure: Measure | None) -> bytes:
    is_packed = file.read(len(_GZIP)) == _GZIP
    file.seek(0)
    content = gzip.GzipFile(fileobj=file) if is_packed else file
    try:
        pieces = pieces_of(content)
        if measure is not None:
            measure(pieces)
        for _ in pieces:  # those that `measure` left count towards the size too
            pass
        content.seek(0)
        return content.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"it is a damaged gzip file ({error}). Fetch or pack it again.") from None
