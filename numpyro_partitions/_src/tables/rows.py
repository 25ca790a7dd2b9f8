"""Delimited text as numbered rows of cells, and finding the separator that splits it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
import csv
import io
from itertools import chain, islice
import re
from typing import NamedTuple

from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.parts import Stream
from numpyro_partitions._src.tables.unpacking import unbroken_runs

SEPARATORS = ",;\t|"
TAB_SUFFIXES = (".tsv", ".tab")
#: The separator of a file with one column: a character that text does not hold.
_NO_SEPARATOR = "\0"

# How much of a file's start is used to guess its layout.
SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 100_000
_PADDING_SAMPLE_CHARACTERS = 4096
_MOST_BYTES_PER_CHARACTER = 4

#: Excel's way to name the separator, on a first line of its own.
_DECLARATION = re.compile(r'"?sep=(?P<separator>.)"?(?=[\r\n])')
_SPACES_AT_LINE_ENDS = re.compile(r"(?m)^ +|(?<! ) +(?=\r?$)")
#: KONECT and Matrix Market files start with such comments.
_PERCENT_COMMENTS = re.compile(r"(?:%[ %][^\n]*\n)+")
_NETWORK_FORMAT = re.compile(r"\s*(\*(vertices|network)\b|dl[\s,]+n\s*=)", re.IGNORECASE)
#: How R's `write.table` writes the names of the columns.
_QUOTED_AND_SPACED = re.compile(r'"[^"]*"( "[^"]*")+\s*')
_NUMBER_WITH_COMMA = re.compile(r"-?\d+(,\d+)?")
_NUMBERS_AND_SPACES = re.compile(r"(?:[-+.\deE\s]|NA)+")


class Row(NamedTuple):
    line: int  # where it starts in the file, from 1
    cells: list[str]


def measure_text(pieces: Iterable[bytes], separator: str | None) -> None:
    """Refuse text that has far too many cells or too long a cell, without keeping any of it."""
    separators = (separator if separator and len(separator) == 1 else SEPARATORS).encode()
    counts: Counter[int] = Counter()
    for piece, unbroken in unbroken_runs(pieces, separators + b" \r\n"):
        counts.update({mark: piece.count(mark) for mark in separators + b"\r\n"})
        num_lines = max(counts[mark] for mark in b"\r\n")
        limits.CELLS.check(num_lines + max(counts[mark] for mark in separators))
        limits.CELL_LENGTH.check(unbroken // _MOST_BYTES_PER_CHARACTER, "a cell")


def text_rows(
    passages: Iterable[str], separator: str | None, suffix: str
) -> tuple[Stream[Row], str]:
    """The rows of delimited text, and the separator, which is detected if it is None.

    Loop over the rows within `long_cells`.

    :param passages: the text in runs of whole lines. They are gone through several times.
    :param suffix: the file's ending in lower case. With ".tsv" or ".tab", a tab wins a tie.
    """
    text, num_passages = _opening(passages)
    if _NETWORK_FORMAT.match(text):
        raise ValueError(
            "it is a Pajek or UCINET file. Export its ties as CSV, or read it with NetworkX."
        )
    if comments := _PERCENT_COMMENTS.match(text):
        text = "\n" * comments[0].count("\n") + text[comments.end() :]
    if declared := _DECLARATION.match(text):
        text = text[declared.end() :]
        separator = separator or declared["separator"]
    if separator in ("tab", r"\t"):
        separator = "\t"
    if separator is not None and len(separator) != 1:
        raise ValueError(f"`separator` must be one character, not {separator!r}.")
    with _longest_cell(_SAMPLE_CHARACTERS):
        separator = separator or _find_separator(_sample(text), suffix)
    cleaned = Stream(lambda: chain([text], islice(passages, num_passages, None)))
    if separator == " ":  # `measure_text` does not count spaces
        limits.CELLS.check(sum(passage.count(" ") for passage in cleaned))
    return _split(cleaned, separator), separator


def long_cells() -> AbstractContextManager[None]:
    """Lets rows have cells as long as the limit."""
    return _longest_cell(limits.CELL_LENGTH.value)


def _opening(passages: Iterable[str]) -> tuple[str, int]:
    """The first passages, enough for a sample after any comments, and how many they are."""
    rest = iter(passages)
    text, count = "", 0
    while more := list(islice(rest, count + 1)):
        text += "".join(more)
        count += len(more)
        comments = _PERCENT_COMMENTS.match(text)
        if len(text) - (comments.end() if comments else 0) > 2 * _SAMPLE_CHARACTERS:
            break
    return text, count


def _sample(text: str) -> str:
    """The start of the text, up to the end of a line if it has one."""
    sample = text[:_SAMPLE_CHARACTERS]
    if len(sample) == len(text) or "\n" not in sample:
        return sample
    return sample[: sample.rindex("\n")]


@contextmanager
def _longest_cell(length: int) -> Iterator[None]:
    """The `csv` module has one limit for the whole process, so it is put back afterwards."""
    before = csv.field_size_limit(min(length, 2**31 - 1))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _has_padded_quotes(passages: Iterable[str], separator: str) -> bool:
    """Whether spaces stand between quoted cells and the separator."""
    start = next(iter(passages))[:_PADDING_SAMPLE_CHARACTERS]
    if re.search(f'" +{re.escape(separator)}', start):
        return True
    is_padded = False
    for passage in passages:
        if f'{separator}"' in passage:
            return False
        is_padded |= f'{separator} "' in passage
    return is_padded


def _split(passages: Iterable[str], separator: str, strict: bool = True) -> Stream[Row]:
    """The rows that are not empty. If `strict`, a stray quote is an error."""
    if separator == " ":
        trimmed = Stream(lambda: (_SPACES_AT_LINE_ENDS.sub("", passage) for passage in passages))
        return Stream(lambda: _rows(trimmed, separator, strict, spaced=True))
    spaced = _has_padded_quotes(passages, separator)
    if spaced and sum(passage.count('"') for passage in passages) % 2 == 0:
        strict = False  # every quote is closed, and padding after a closing quote is harmless
    return Stream(lambda: _rows(passages, separator, strict, spaced))


def _rows(passages: Iterable[str], separator: str, strict: bool, spaced: bool) -> Iterator[Row]:
    lines = chain.from_iterable(io.StringIO(passage, newline="") for passage in passages)
    reader = csv.reader(lines, delimiter=separator, strict=strict, skipinitialspace=spaced)
    line = 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or any(map(str.strip, cells))):  # the first is quicker
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            subject = f"the row on line {line} has an unclosed quote, or one of its cells"
            raise limits.CELL_LENGTH.error(subject) from None
        raise ValueError(
            f"the row on line {line} has a stray or unclosed quote. A quote inside a quoted cell "
            'is written twice, as "". If the quotes are right, set the `separator` option.'
        ) from None


def _sample_rows(sample: str, separator: str) -> list[list[str]]:
    return [row.cells for row in islice(_split([sample], separator, strict=False), SAMPLE_ROWS)]


def _evenness(sample: str, separator: str) -> float:
    """The share of rows that the separator splits into the commonest number of cells above 1.

    It is 0 if the separator splits neither the first row nor most rows.
    """
    widths = [len(cells) for cells in _sample_rows(sample, separator)]
    split_widths = [width for width in widths if width > 1]
    if not split_widths:
        return 0.0
    splits_most = len(split_widths) > len(widths) / 2
    splits_first = widths[0] > 1
    if not (splits_most or splits_first):
        return 0.0
    return max(Counter(split_widths).values()) / len(widths)


def _find_separator(sample: str, suffix: str) -> str:
    """The separator that splits the most rows into the same number of cells."""
    evenness = {separator: _evenness(sample, separator) for separator in SEPARATORS}
    lines = ["".join(cells).strip() for cells in _sample_rows(sample, _NO_SEPARATOR)]
    first_line, _, _ = sample.partition("\n")
    if _QUOTED_AND_SPACED.fullmatch(first_line):
        return " "
    if "," not in first_line and _is_one_column_of_numbers(lines):
        return _NO_SEPARATOR  # any commas are decimal marks
    highest = max(evenness.values())
    if highest == 0:
        return " " if _is_grid_of_numbers(lines) else _NO_SEPARATOR

    best = [separator for separator in SEPARATORS if evenness[separator] == highest]
    if "\t" in best and suffix in TAB_SUFFIXES:
        return "\t"
    if len(best) > 1:
        raise ValueError(
            f"both {best[0]!r} and {best[1]!r} split its rows evenly. Set the `separator` option."
        )
    return best[0]


def _is_one_column_of_numbers(lines: list[str]) -> bool:
    body = lines[1:]
    return bool(body) and all(map(_NUMBER_WITH_COMMA.fullmatch, body))


def _is_grid_of_numbers(lines: list[str]) -> bool:
    """Whether spaces split the lines into equally many cells, all numbers after the first line."""
    widths = {len(line.split()) for line in lines}
    is_even = len(widths) == 1 and min(widths) > 1
    return is_even and all(map(_NUMBERS_AND_SPACES.fullmatch, lines[1:]))
