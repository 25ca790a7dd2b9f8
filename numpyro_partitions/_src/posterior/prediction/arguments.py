"""The model's arguments for the fitted rows and then the new ones.

A part with a row for each item, or for each observation, is appended to. A count of those rows is
raised. An index from rows to items is shifted past the fitted items. All else must stay as it was.
"""

from collections.abc import Collection
import itertools
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.types import ModelArgs, ModelKwargs
from numpyro_partitions._src.posterior.prediction.appending import (
    as_array,
    blank_rows,
    like,
    new_rows,
)
from numpyro_partitions._src.posterior.prediction.fitted import Fitted
from numpyro_partitions._src.posterior.prediction.pairing import Absent, Pairing, Part

#: At most this many sets of integer parts are tried as the index from rows to items.
_MAX_TRIALS = 64
#: Renumbering the items changes the order of sums, and so a log likelihood's last digits.
_ROUNDING = 1e-4


class JoinedArguments:
    """Sorts the parts of the two calls, and makes one call of them."""

    def __init__(self, fitted: Fitted, args: ModelArgs, kwargs: ModelKwargs) -> None:
        self._fitted = fitted
        self._pairing = Pairing(fitted.program, args, kwargs, fitted.num_items)
        self._parts = {part.name: part for part in self._pairing.parts}
        arrays = {name: as_array(part.old) for name, part in self._parts.items()}
        self._old = {name: array for name, array in arrays.items() if array is not None}
        self._axes = self._row_axes()
        self._new = {
            name: new_rows(self._parts[name], self._old[name], axis)
            for name, axis in self._axes.items()
            if self._parts[name].is_given
        }
        #: For each fitted number of rows or items, how many are new.
        self.added = self._count_new_rows()
        for name in self._find_indices():
            self._shift_index(name)
        #: The parts that have rows, but none that are new, and so get rows of NaN.
        self.blank = [name for name in self._axes if name not in self._new]
        for name in self.blank:
            self._new[name] = self._blank_rows(name)

    def program(self, masks_nan: bool) -> Program:
        """The joined call. With `masks_nan`, a NumPy array that holds NaN is a masked one."""

        def joined(part: Part) -> Any:
            if part.name not in self._axes:
                return self._joined_setting(part)
            both = [self._old[part.name], self._new[part.name]]
            return like(part, np.concatenate(both, self._axes[part.name]), masks_nan)

        return self._pairing.program(joined)

    def _row_axes(self) -> dict[str, int]:
        """The parts that have rows, each with the axis of those."""
        n = self._fitted.num_items
        lengths = {shape[0] for shape in self._fitted.data_shapes if shape and n not in shape}
        for name, old in self._old.items():  # the model may drop some of the rows that it is given
            part = self._parts[name]
            if len(old) > n and part.is_given and not _is_same(part.old, part.new):
                lengths.add(len(old))
        axes = {}
        for name, old in self._old.items():
            if len(old) in lengths:
                axes[name] = 0
            elif n in old.shape:
                axes[name] = old.shape.index(n)
        return axes

    def _length(self, name: str) -> int:
        return self._old[name].shape[self._axes[name]]

    def _count_new_rows(self) -> dict[int, int]:
        added: dict[int, int] = {}
        witnesses: dict[int, str] = {}
        for name, new in self._new.items():
            length, count = self._length(name), new.shape[self._axes[name]]
            other = witnesses.setdefault(length, name)
            if added.setdefault(length, count) != count:
                raise ValueError(
                    f"The new `{name}` has {count} rows and the new `{other}` has {added[length]}, "
                    f"but both were fitted with {length}. Give each one row for each new row."
                )
        if not any(added.values()):
            raise ValueError(
                "No argument holds new rows. Pass `predict` the model's own arguments, with the "
                "new rows in place of the fitted ones. A model that reads its data from outside "
                "must take them as arguments instead."
            )
        return added

    def _blank_rows(self, name: str) -> np.ndarray:
        length = self._length(name)
        if length not in self.added:
            raise ValueError(f"`{name}` is not given for the new rows, so their number is unknown.")
        return blank_rows(self._parts[name], self._old[name], self._axes[name], self.added[length])

    def _find_indices(self) -> Collection[str]:
        """The parts that say which item each row belongs to, as `group` does in `z[group]`.

        Other integers, such as a count of visits, may look the same. An index is told by this: if
        the items are numbered differently in it and in the labels, the likelihood stays the same.
        """
        n = self._fitted.num_items
        candidates = [
            name
            for name in self._axes
            if _could_index(self._old[name], n) and self._length(name) != n
        ]
        if not candidates:
            return ()
        num_labels = min(2, self._fitted.use.num_slots or 2)
        labels = np.random.default_rng(0).permutation(n) % num_labels
        before = self._fitted.log_likelihood(self._fitted.program, labels)
        sizes = range(1, len(candidates) + 1)
        subsets = itertools.chain.from_iterable(
            itertools.combinations(candidates, k) for k in sizes
        )
        for indices in itertools.islice(subsets, _MAX_TRIALS):
            try:
                after = self._fitted.log_likelihood(self._renumbered(indices), np.roll(labels, 1))
            except (ValueError, IndexError):  # they index something else
                continue
            if np.isfinite(before).all() and np.allclose(after, before, _ROUNDING, _ROUNDING):
                return indices
        return ()

    def _renumbered(self, indices: Collection[str]) -> Program:
        """The fitted call, in which item i has become item i + 1 and the last is the first."""
        n = self._fitted.num_items

        def moved(part: Part) -> Any:
            if part.name in indices:
                return like(part, (self._old[part.name].astype(int) + 1) % n)
            if part.name in self._axes and self._length(part.name) == n:
                return like(part, np.roll(self._old[part.name], 1, self._axes[part.name]))
            return part.old

        return self._pairing.program(moved)

    def _shift_index(self, name: str) -> None:
        n = self._fitted.num_items
        if name not in self._new:
            raise ValueError(f"Pass `{name}` for the new rows, to say which form one new item.")
        index = self._new[name]
        numbers = np.unique(index)
        is_numbered = index.dtype.kind in "iu" and np.all(np.diff(numbers) == 1)
        if len(numbers) and not (is_numbered and numbers[0] in (0, n)):
            raise ValueError(
                f"The new `{name}` must number the new items 0, 1, 2 and so on with no gap, as "
                f"`pandas.factorize({name})[0]` does. Each is predicted as a new item with all "
                "its rows, so rows cannot be added to a fitted item."
            )
        if len(numbers) and numbers[0] == 0:
            self._new[name] = index.astype(int) + n
        self.added[n] = max(self.added.get(n, 0), len(numbers))

    def _joined_setting(self, part: Part) -> Any:
        """The value of a part that has no rows."""
        if part.new is Absent.OMITTED:
            return part.old
        if _is_count(part.old) and _is_count(part.new):
            old, new = int(part.old), int(part.new)
            if old in self.added and new in (self.added[old], old + self.added[old]):
                return old + self.added[old]
            if old == self._fitted.num_items and old not in self.added:
                return old + new
        if part.new is None or _is_same(part.old, part.new):
            return part.old
        raise ValueError(
            f"`{part.name}` differs from the value that the model was fitted with, but it has no "
            "row for each item, so it cannot describe new ones. Pass the fitted value, or leave "
            "it out. New rows can be given in arrays and data frames, and in dictionaries and "
            "tuples of those."
        )


def _is_count(value: object) -> bool:
    is_array = isinstance(value, np.ndarray | jax.Array)
    if is_array and np.ndim(value) == 0:  # type: ignore[arg-type]
        value = np.asarray(value).item()
    return isinstance(value, Integral) and not isinstance(value, bool)


def _could_index(array: np.ndarray, num_items: int) -> bool:
    is_integer_vector = array.ndim == 1 and array.dtype.kind in "iu"
    return is_integer_vector and bool(np.all((array >= 0) & (array < num_items)))


def _is_same(old: Any, new: Any) -> bool:
    if old is new:
        return True
    old_array, new_array = as_array(old), as_array(new)
    if old_array is None or new_array is None:
        try:
            return old_array is new_array and bool(old == new)
        except ValueError:  # objects that hold arrays, such as dataclasses
            return False
    if old_array.shape != new_array.shape:
        return False
    old_gaps, new_gaps = pd.isna(old_array), pd.isna(new_array)
    has_same_gaps = np.array_equal(old_gaps, new_gaps)
    return has_same_gaps and np.array_equal(old_array[~old_gaps], new_array[~new_gaps])
