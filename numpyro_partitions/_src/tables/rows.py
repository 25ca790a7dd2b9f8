"""Delimited text as numbered rows of cells, and finding the separator that splits it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
import csv
from itertools import islice
import re
import sys
from typing import NamedTuple

from numpyro_partitions._src.tables import limits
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
_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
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


def text_rows(text: str, separator: str | None, suffix: str) -> tuple[list[Row], str]:
    """The rows of delimited text, and the separator, which is detected if it is None.

    `suffix` is the file's ending in lower case. With ".tsv" or ".tab", a tab wins a tie.
    """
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
    if separator == " ":
        limits.CELLS.check(text.count(" "))  # `measure_text` does not count spaces
    with _longest_cell(limits.CELL_LENGTH.value):
        return list(_split(text, separator)), separator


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


def _has_padded_quotes(text: str, separator: str) -> bool:
    """Whether spaces stand between quoted cells and the separator."""
    always_before = f'{separator} "' in text and f'{separator}"' not in text
    ever_after = re.search(f'" +{re.escape(separator)}', text[:_PADDING_SAMPLE_CHARACTERS])
    return always_before or ever_after is not None


def _split(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    """The rows that are not empty. If `strict`, a stray quote is an error."""
    spaced = separator == " " or _has_padded_quotes(text, separator)
    if separator == " ":
        text = _SPACES_AT_LINE_ENDS.sub("", text)
    elif spaced and text.count('"') % 2 == 0:
        strict = False  # every quote is closed, and padding after a closing quote is harmless
    lines = (match[0] for match in _LINE.finditer(text))  # `StringIO` would copy it all
    reader = csv.reader(lines, delimiter=separator, strict=strict, skipinitialspace=spaced)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, list(map(sys.intern, cells)))  # equal cells share their memory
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
    return [row.cells for row in islice(_split(sample, separator, strict=False), SAMPLE_ROWS)]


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
