"""A file's bytes, unpacked. They are measured piece by piece before any of them is kept."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Content:
    """The unpacked bytes of a file, which may be gzipped. Each loop reads them anew, in pieces."""

    source: Path | bytes

    def __iter__(self) -> Iterator[bytes]:
        with self._unpacked() as file:
            yield from pieces_of(file)

    def whole(self) -> bytes:
        with self._unpacked() as file:
            return file.read()

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content as a file to jump about in. That is slow in gzip, which is unpacked first."""
        with self._unpacked() as file:
            yield io.BytesIO(file.read()) if isinstance(file, gzip.GzipFile) else file

    @contextmanager
    def _unpacked(self) -> Iterator[IO[bytes] | gzip.GzipFile]:
        source = self.source
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            is_packed = file.read(len(_GZIP)) == _GZIP
            file.seek(0)
            try:
                yield gzip.GzipFile(fileobj=file) if is_packed else file
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                message = f"it is a damaged gzip file ({error}). Fetch or pack it again."
                raise ValueError(message) from None


def measured_content(path: Path, measure: Measure | None = None) -> Content:
    """The content of a file, if it is within the limits. An error's "it" is the file."""
    with path.open("rb") as file:
        if file.seekable():
            limits.BYTES.check(path.stat().st_size)
            content = Content(path)
        else:
            content = Content(b"".join(pieces_of(file)))  # a pipe can be read only once
    pieces = iter(content)
    if measure is not None:
        measure(pieces)
    for _ in pieces:  # those that `measure` left count towards the size too
        pass
    return content


def read_bytes(path: Path, measure: Measure | None = None) -> bytes:
    """All of `measured_content` at once."""
    return measured_content(path, measure).whole()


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
