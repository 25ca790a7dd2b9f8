"""The names of nodes, which one table may hold as numbers and another as text."""

from collections.abc import Hashable, Iterable
import re
import unicodedata

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.categories import tidy_name

# A spreadsheet may write 7 as 7.0 or 7,00. With a leading zero, as in 007, a name stays text.
_WHOLE_NUMBER = re.compile(r"(-?[1-9]\d{0,17}|0)([.,]00?|\.0{4,})?", re.ASCII)
_EXPONENT = re.compile(r"-?\d(\.\d+)?[eE]\+(0?\d|1[0-4])", re.ASCII)  # R writes 100000 as 1e+05


def as_objects(values: Iterable[object]) -> np.ndarray:
    """A vector of any objects. `np.array` would spread names that are tuples over a second axis."""
    return np.fromiter(values, object)


def node_name(cell: Hashable) -> Hashable:
    """Spell 7, 7.0 and "7" alike. A blank cell gives None."""
    if isinstance(cell, str):
        text = tidy_name(cell)
        if _EXPONENT.fullmatch(text) and float(text).is_integer():
            return int(float(text))
        whole = _WHOLE_NUMBER.fullmatch(unicodedata.normalize("NFKC", text))
        return int(whole[1]) if whole else text or None
    if isinstance(cell, np.generic):
        cell = cell.item()
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def node_names(cells: pd.Series | np.ndarray) -> np.ndarray:
    """`node_name` of each cell, and None for an empty one."""
    codes, distinct = pd.factorize(cells)
    return as_objects([*map(node_name, distinct), None])[codes]  # an empty cell has the code -1


def as_texts(names: pd.Series | np.ndarray) -> np.ndarray:
    """The names as tidy text, by which two tables are compared. An empty cell gives ""."""
    codes, distinct = pd.factorize(names)
    return as_objects([*map(tidy_name, distinct), ""])[codes]
