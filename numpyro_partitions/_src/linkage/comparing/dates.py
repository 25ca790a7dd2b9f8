"""Dates in any usual spelling, as a year, a month and a day."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
import re
from typing import NamedTuple
import warnings

from dateutil import parser

_TIME = r"(?:[T ]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年 ] ?(\d{1,2})(?:[-/.月 ] ?(\d{1,2})日?)?" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{2})" + _TIME)
_EIGHT_DIGITS = re.compile(r"(1[5-9]\d\d|20\d\d)([01]\d)([0-3]\d)")
_YEAR_ALONE = re.compile(r"(?:c\.? ?|ca\.? |abt\.? |about |circa )?(1\d{3}|20\d\d)\??")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
#: The usual ways to write a date with a word, which are read without dateutil, as it is slow.
_DAY_WORD_YEAR = re.compile(r"(?P<day>\d\d?)([ -])(?P<month>[a-z]+)\2(?P<year>[12]\d{3})", re.ASCII)
_WORD_DAY_YEAR = re.compile(r"(?P<month>[a-z]+) (?P<day>\d\d?),? (?P<year>[12]\d{3})", re.ASCII)
_MONTH_OF_WORD = {
    word.lower(): month for month, words in enumerate(parser.parserinfo.MONTHS, 1) for word in words
}
#: A column is read for its kind, its codes and its comparison, so this many slow results are kept.
_REMEMBERED = 2**16
_LONGEST = 40
_MONTHS = 12
CENTURY = 100
#: The year written 00 is given a century, since zero stands for no year.
_YEAR_00 = 2000


class Date(NamedTuple):
    """Zero stands for a part that is not given. A year below 100 has no known century."""

    year: int = 0
    month: int = 0
    day: int = 0


def read_dates(cells: Sequence[str]) -> list[Date]:
    """Each cell's date, with a year of zero where it has none.

    Numbers need not make a real date, since typos are to be compared too. Where 06/03/1986 could
    be in March or June, the order of day and month is that of most cells that can be read only one
    way. In a tie the day comes first.

    >>> [tuple(date) for date in read_dates(["06/03/1986", "3/17/1986", "6 March 1986", "soon"])]
    [(1986, 6, 3), (1986, 3, 17), (1986, 3, 6), (0, 0, 0)]
    """
    texts = [cell.strip() for cell in cells]
    year_last = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    surely_day_first = sum(int(match[1]) > _MONTHS for match in year_last)
    surely_month_first = sum(int(match[2]) > _MONTHS for match in year_last)
    day_first = surely_day_first >= surely_month_first
    return [_read_date(text, day_first) for text in texts]


def _read_date(text: str, day_first: bool) -> Date:
    if len(text) > _LONGEST:
        return Date()
    if match := _YEAR_FIRST.fullmatch(text) or _EIGHT_DIGITS.fullmatch(text):
        return _possible_order(int(match[1]), int(match[2]), int(match[3] or 0))
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        month, day = (second, first) if day_first else (first, second)
        return _possible_order(year or _YEAR_00, month, day)
    if match := _YEAR_ALONE.fullmatch(text.lower()):
        return Date(int(match[1]))
    if _MONTH_NAME.search(text.lower()) and re.search(r"\d", text):
        return _read_usual_words(text.lower()) or _read_words(text)
    return Date()


def _possible_order(year: int, month: int, day: int) -> Date:
    """Swap the month and the day if only that makes a date."""
    if month > _MONTHS >= day > 0:
        return Date(year, day, month)
    return Date(year, month, day)


def _read_usual_words(text: str) -> Date | None:
    match = _DAY_WORD_YEAR.fullmatch(text) or _WORD_DAY_YEAR.fullmatch(text)
    if not match or match["month"] not in _MONTH_OF_WORD:
        return None
    date = Date(int(match["year"]), _MONTH_OF_WORD[match["month"]], int(match["day"]))
    try:
        datetime(*date)
    except ValueError:
        return None
    return date


@lru_cache(maxsize=_REMEMBERED)
def _read_words(text: str) -> Date:
    """dateutil fills missing parts from a default, so two defaults show which parts are given."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about words that look like time zones
            one = parser.parse(text, default=datetime(2000, 1, 1), dayfirst=True)
            other = parser.parse(text, default=datetime(2004, 3, 2), dayfirst=True)
    except (ValueError, OverflowError):
        return Date()
    if one.year != other.year:
        return Date()
    has_century = f"{one.year:04d}" in text
    year = one.year if has_century else one.year % CENTURY
    day = one.day if one.day == other.day else 0
    return Date(year or _YEAR_00, one.month, day)
