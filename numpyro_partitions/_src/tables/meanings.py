"""What a column's name says of its meaning, and a warning of such columns that go unused."""

from collections.abc import Collection, Iterable
import re
import warnings

import pandas as pd

from numpyro_partitions._src.tables.columns import as_text

#: Names for how many times a row happened.
COUNTS = ("count", "counts", "freq", "frequency", "n", "times", "number", "num")
#: Names for how much a row matters.
WEIGHTS = ("weight", "weights", "wt", "strength", "value")
#: Names for whether a game was drawn, or whether a pair has a tie.
DRAWS = ("draw", "draws", "drawn", "tie", "ties", "tied")

#: Texts for yes and no, as spreadsheets and R write them in several languages.
YES = {"1", "true", "t", "yes", "y", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"}
NO = {"0", "false", "f", "no", "n", "nein", "falsch", "non", "faux", "falso"}

#: A column with this share of numbers was meant to hold nothing else.
_MOSTLY = 0.8
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_SHORT_WORDS = {"n", "num", "number", "times", "value", "wt"}  # these say little inside a name
_COUNT_OF = re.compile(r"(n|no|num|number)(of)?(games|matches|contests|wins|contacts|events|ties)")


def plain_name(name: object) -> str:
    """A column's name in lower case, without spaces and punctuation: "Home Team" is "hometeam"."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def column_named(table: pd.DataFrame, names: Iterable[str]) -> str | None:
    """The table's column for the first of `names` that it has, in whatever case and spacing."""
    columns = {plain_name(column): column for column in reversed(table.columns)}
    return next((columns[key] for key in map(plain_name, names) if key in columns), None)


def point_out_unused(table: pd.DataFrame, used: Collection[object], cure: str) -> None:
    """Warn of unused columns that look as if they change what a row means.

    :param cure: a sentence that says how to use such a column.
    """
    unused = [name for name in table if name not in used and _changes_meaning(name, table[name])]
    if unused:
        warnings.warn(
            f"The column{'s' * (len(unused) > 1)} {', '.join(map(repr, unused))} may change what a "
            f"row means, but {'are' if len(unused) > 1 else 'is'} not used. {cure}",
            stacklevel=4,
        )


def point_out_stray_text(table: pd.DataFrame, fate: str) -> None:
    """Warn of columns that a few cells keep from being numbers. `fate` is what becomes of them."""
    for name, column in table.select_dtypes(exclude=["number", "bool"]).items():
        cells = column.dropna().astype(str)
        is_number = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").notna()
        if _MOSTLY <= is_number.mean() < 1:
            row = is_number.idxmin()
            warnings.warn(
                f"Column {name!r} {fate}, since row {row + 1} holds {cells[row]!r}. If it is a "
                "column of numbers, correct that cell.",
                stacklevel=2,
            )


def _changes_meaning(name: object, column: pd.Series) -> bool:
    words = {word.lower() for word in _WORD.findall(str(name))} - _SHORT_WORDS
    words.add(plain_name(name))
    if not words.isdisjoint(DRAWS):
        harmless = NO
    elif not words.isdisjoint(COUNTS + WEIGHTS) or _COUNT_OF.fullmatch(plain_name(name)):
        harmless = {"1", "1.0", "1,0"}
    else:
        return False
    cells = {as_text(cell).strip().casefold() for cell in column.dropna().unique()}
    return not cells <= harmless
