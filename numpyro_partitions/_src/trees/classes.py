"""The table that puts each function in a class."""

from typing import Any

import numpy as np

from numpyro_partitions._src.base.types import FilePath
from numpyro_partitions._src.tables.categories import find_names, merge_spellings
from numpyro_partitions._src.tables.meanings import column_named, point_out_unused
from numpyro_partitions._src.tables.table import read_table
from numpyro_partitions._src.trees.annotation_table import FUNCTION_COLUMNS, text_cells
from numpyro_partitions._src.trees.forest import Forest


def read_classes(path: FilePath, forest: Forest, **options: Any) -> np.ndarray:
    """The name of the class of each entry of the forest. `options` are those of `read_table`."""
    table = read_table(path, text=True, **options)
    table = table.drop(columns="", errors="ignore") if table.shape[1] > 2 else table  # an index
    function, group = column_named(table, FUNCTION_COLUMNS), column_named(table, ["class"])
    others = [name for name in table if name not in (function, group)]
    if len(others) == [function, group].count(None):  # columns of other names go by their order
        function = others.pop(0) if function is None else function
        group = others.pop(0) if group is None else group
    if function is None or group is None:
        raise ValueError(f"{path} needs two columns, or columns named 'function' and 'class'.")
    point_out_unused(table, [function, group], "A function has one class, so remove the column.")

    functions, groups = text_cells(table[function]), text_cells(table[group])
    is_filled = (functions != "") & (groups != "")
    functions = merge_spellings(functions[is_filled], f"the column {function!r}")
    groups = merge_spellings(groups[is_filled], f"the column {group!r}")
    known: dict[str, str] = {}
    for name, own in zip(functions, groups, strict=True):
        if known.setdefault(name, own) != own:
            raise ValueError(f"{path} gives two classes for the function {name!r}. Remove one.")
    positions = find_names(forest.functions, known, "the names of the functions")
    if (positions < 0).any():
        missing = forest.functions[np.argmax(positions < 0)]
        raise ValueError(
            f"{path} gives no class for the function {missing!r}. Add a row below the names of "
            "the columns."
        )
    return np.array(list(known.values()))[positions]
