"""Warning of an index of groups that is valid, but is seldom what the user meant."""

import warnings

import numpy as np

from numpyro_partitions._src.analysis.graph import evaluate, needed_for, sources_of
from numpyro_partitions._src.analysis.rows import RowFunction
from numpyro_partitions._src.analysis.slicing import ROW
from numpyro_partitions._src.base.checks import concrete
from numpyro_partitions._src.compiling.reusable import run_now


def warn_of_odd_groups(
    partition: str, num_items: int, functions: dict[str, RowFunction], masked: frozenset[str]
) -> None:
    """:param functions: the rows of each site that reads one item's label."""
    for name, function in functions.items():
        if name not in masked and _reads_minus_one(function):
            warnings.warn(
                f"Site '{name}' indexes '{partition}' by codes that hold -1, which JAX reads as "
                "the last group. pandas gives that code to a missing group, so drop or mask those "
                f"rows. If you do mean the last group, write {num_items - 1}.",
                stacklevel=1,
            )

    is_one_for_each_row = all(own.num_rows == num_items for own in functions.values())
    if functions and is_one_for_each_row and 2 * _count_read(functions, num_items) < num_items:
        warnings.warn(
            f"'{partition}' has {num_items:,} items, one for each row of the data, but the rows "
            "read few of them. If its items are groups, give its prior the number of groups.",
            stacklevel=1,
        )


def _reads_minus_one(function: RowFunction) -> bool:
    lookups = [node for node in needed_for(function.items) if node.operation == "entries"]
    tables = [x.operands[0] for x in lookups if x.operands[0].operation == "constant"]
    known = map(concrete, evaluate(tables, {}, {}))
    # Codes that count from the end would go below -1.
    return any(x is not None and x.dtype.kind == "i" and x.min() == -1 < x.max() for x in known)


def _count_read(functions: dict[str, RowFunction], num_items: int) -> int:
    """The number of items whose labels are read, or of all items if that cannot be known."""
    items = [function.items[0] for function in functions.values()]
    if any(item.operation == "row" for item in items) or sources_of(items) - {ROW}:
        return num_items
    found = run_now(lambda: [own.items_of_rows({})[0] for own in functions.values()])
    return num_items if found is None else np.unique(np.concatenate(found)).size
