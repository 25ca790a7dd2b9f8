"""The bytes of a file as text, in the encoding that it names, was given, or seems to have.

A file names its encoding by a byte-order *mark* in its first bytes. A *code page* is one of the
regional encodings that came before Unicode, such as cp1252 for Western Europe.
"""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain
import re
import sys
import warnings

from numpyro_partitions._src.base.checks import import_extra

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What spreadsheets write on Windows, by region, and on older Macs.
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"]

# UTF-16 without a mark shows in its zero bytes: more than one in eight, at the start of the file.
_HEAD_BYTES = 4096
_BYTES_PER_ZERO = 8

_SAMPLE_LINES = 2000  # a code page is guessed from this many lines that are not ASCII
_SHOWN_CHARACTERS = 80  # the warning shows this much of a line
_UTF8_ACCENT = re.compile(rb"[\xc2\xc3][\x80-\xbf]")
#: Signs that cp1252 is wrong: a run of accented letters, an undefined byte, or a symbol in a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|\ufffd|[a-zA-Z][\xa1-\xb3\xb5-\xbf][a-z]")


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file that is held whole."""
    return "".join(passages([data], find_encoding([data], encoding)))


def find_encoding(pieces: Iterable[bytes], encoding: str | None) -> str:
    """An encoding in which all of a file is valid. The pieces are gone through several times.

    The first of these decides: its mark, `encoding`, the zero bytes of UTF-16, being valid UTF-8,
    and a guess at its code page, which gives a warning.
    """
    head = next(iter(pieces), b"")[:_HEAD_BYTES]
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return _checked(pieces, marked)
    if encoding is None:
        encoding = _unmarked_utf16(head)
    if encoding is not None:
        return _checked(pieces, _without_mark(encoding or "utf-8"), encoding)
    if any(b"\0" in piece for piece in pieces):
        raise ValueError("it holds binary data. Tables are read from CSV, .xlsx and Parquet files.")
    if _first_invalid_byte(pieces, "utf-8") is None:
        return "utf-8"
    return _checked(pieces, _guess_code_page(pieces))


def passages(pieces: Iterable[bytes], encoding: str) -> Iterator[str]:
    """A file's text in *passages*, which are runs of whole lines."""
    unfinished: list[str] = []
    is_start = True
    for text in codecs.iterdecode(pieces, encoding):
        if is_start:
            text = text.lstrip("\ufeff")  # the mark
            is_start = not text
        # A carriage return at the very end may be half of a line's end.
        end = text.rfind("\n") + 1 or text.rfind("\r", 0, -1) + 1
        if end:
            yield "".join([*unfinished, text[:end]])
            unfinished.clear()
        unfinished.append(text[end:])
    yield "".join(unfinished).removesuffix("\x1a")  # DOS's end of file


def _without_mark(encoding: str) -> str:
    """The name for a file that has no mark. Decoding in pieces needs to know the byte order."""
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not the name of an encoding; 'cp1252' is.") from None
    name = codecs.lookup(encoding).name
    order = "le" if sys.byteorder == "little" else "be"
    return f"{name}-{order}" if name in ("utf-16", "utf-32") else encoding


def _checked(pieces: Iterable[bytes], encoding: str, given_as: str = "") -> str:
    position = _first_invalid_byte(pieces, encoding)
    if position is None:
        return encoding
    line = 1
    for piece in pieces:
        line += piece.count(b"\n", 0, max(position, 0))
        position -= len(piece)
    raise ValueError(f"line {line} is not {given_as or encoding}. Correct the `encoding` option.")


def _first_invalid_byte(pieces: Iterable[bytes], encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    size = 0
    for piece in chain(pieces, [b""]):
        size += len(piece)
        try:
            decoder.decode(piece, final=not piece)
        except UnicodeDecodeError as error:
            # The error's bytes end with this piece, and may start in the one before.
            return size - len(error.object) + error.start
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    if head.count(0) <= len(head) // _BYTES_PER_ZERO:
        return None
    zero_comes_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if zero_comes_second else "utf-16-be"


def _is_accented_utf8(line: bytes) -> bool:
    is_valid = len(line.decode("utf-8", "ignore").encode()) == len(line)
    return is_valid and _UTF8_ACCENT.search(line) is not None


def _guess_code_page(pieces: Iterable[bytes]) -> str:
    """Guess the encoding of a file that is not UTF-8, from its lines that are not plain ASCII."""
    # Latin-1 has one character for each byte, so it gives the bytes back.
    runs = (passage.encode("latin-1").splitlines() for passage in passages(pieces, "latin-1"))
    lines: list[tuple[int, bytes]] = []
    for number, line in enumerate(chain.from_iterable(runs), 1):
        if line.isascii():
            continue
        if len(lines) < _SAMPLE_LINES:
            lines.append((number, line))
        if _is_accented_utf8(line):
            raise ValueError(
                f"line {number} is UTF-8 but other lines are not, so the file is damaged or "
                "joins two encodings. Save it again as UTF-8, or set the `encoding` option."
            )
    number, line = lines[0]
    page = _likeliest_code_page(b"\n".join(line for _, line in lines))
    if page is None:
        raise ValueError(f"line {number} is not UTF-8. Set the `encoding` option.")
    shown = line.decode(page, "replace")[:_SHOWN_CHARACTERS]
    warnings.warn(
        f"The file is not UTF-8 and does not name its encoding. Read as {page}, line {number} is "
        f"{shown!r}. If that is wrong, set the `encoding` option.",
        stacklevel=6,
    )
    return page


def _likeliest_code_page(sample: bytes) -> str | None:
    # Western text has lone accented letters. Detectors do badly on short Western text.
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    detector = import_extra("charset_normalizer", "tables")
    best = detector.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding
