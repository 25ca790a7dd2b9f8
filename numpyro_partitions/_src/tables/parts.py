"""Going through a large file or column a part at a time, so that little of it is held at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
import sys
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.columns import as_text
from numpyro_partitions._src.tables.formulas import unescape

_Item = TypeVar("_Item")

#: A part has about this many cells, but at least `_FEWEST_ROWS` rows, since each of its columns has
#: a cost of its own.
_PART_CELLS = 2**18
_FEWEST_ROWS = 1000


@dataclass(frozen=True)
class Stream(Generic[_Item]):
    """Items that are not kept, but made anew for each loop over them."""

    start: Callable[[], Iterable[_Item]]

    def __iter__(self) -> Iterator[_Item]:
        return iter(self.start())


def rows_per_part(width: int) -> int:
    return max(_PART_CELLS // width, _FEWEST_ROWS)


def text_part(cells: list[str], is_escaped: bool) -> pd.Series:
    """Some cells of a column, of which the empty ones are missing.

    :param is_escaped: whether a formula has the apostrophe that `write_table` puts before it.
    """
    if is_escaped and "'" in "".join(cells):
        cells = [unescape(cell) if cell.startswith("'") else cell for cell in cells]
    dtype = _text_dtype()
    if getattr(dtype, "storage", None) != "pyarrow":
        cells = list(map(sys.intern, cells))  # pandas keeps these objects, so equal cells share one
    values = np.array(cells, object)
    values[values == ""] = None
    return pd.Series(values, dtype=dtype)


def join_parts(parts: Sequence[pd.Series]) -> pd.Series:
    """The parts as one column. A column without any text has no type."""
    if not any(part.count() for part in parts):
        return pd.Series(np.full(sum(map(len, parts)), None))
    return pd.concat(parts, ignore_index=True)


def column_as_text(column: pd.Series) -> pd.Series:
    """A column of any type as text. Missing cells stay missing."""
    if not column.count() or column.dtype == object:  # objects, such as lists, may have no hash
        return column.astype(object).map(as_text, na_action="ignore")
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype(_text_dtype())
    to_text = str if pd.api.types.is_integer_dtype(column) else as_text  # `str` is quicker
    step = rows_per_part(1)
    parts = []
    for start in range(0, len(column), step):
        codes, distinct = pd.factorize(column.iloc[start : start + step])
        texts = np.array([*map(to_text, distinct.astype(object).tolist()), None], object)
        parts.append(pd.Series(texts[codes], dtype=_text_dtype()))
    return join_parts(parts).set_axis(column.index)


def _text_dtype() -> np.dtype | pd.api.extensions.ExtensionDtype:
    """How pandas holds text, which depends on its version and on whether PyArrow is installed."""
    return pd.Index([""]).dtype
