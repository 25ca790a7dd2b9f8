"""What a statistic of groups is made of, and checks on the attributes that it reads."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
import hashlib
from types import ModuleType
from typing import SupportsIndex, TypeAlias, TypedDict, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike
import pandas as pd

from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, Shape
from numpyro_partitions._src.tables.categories import merge_spellings
from numpyro_partitions._src.teams.custom_terms import CustomPart
from numpyro_partitions._src.teams.recipes import Recipe

#: The most people that a pair term allows, since pair terms are combined into one dense matrix.
MAX_PAIRED = 10_000

# The parts of a term. The first argument of the last three, `xp`, is `numpy` or `jax.numpy`.
#: (sizes, num_items) -> values, in NumPy.
SizePart: TypeAlias = Callable[[np.ndarray, int], ArrayLike]
#: (xp, i, j) -> values for the people i and j; symmetric.
PairPart: TypeAlias = Callable[[ModuleType, NumpyOrJax, NumpyOrJax], NumpyOrJax]
#: (xp, members, present) -> values, reducing the last axis. `members` lists a group's people and
#: then padding, and `present` is False at the padding.
MembersPart: TypeAlias = Callable[[ModuleType, NumpyOrJax, NumpyOrJax], NumpyOrJax]
#: (xp, total, num_groups) -> value.
Finish: TypeAlias = Callable[[ModuleType, NumpyOrJax, NumpyOrJax], NumpyOrJax]


@dataclass(frozen=True)
class Term:
    """One statistic of a partition. Make one with the functions of `terms.group`.

    A group's value is the sum of up to three parts, each of which has its own fast path.
    """

    name: str
    #: What identifies the formula and its data. Equal terms share compiled code.
    content: Hashable = None
    num_items: int | None = None
    #: A function of the group's size.
    of_size: SizePart | None = field(default=None, compare=False, repr=False)
    #: A function of two people, summed over the pairs of a group.
    of_pair: PairPart | None = field(default=None, compare=False, repr=False)
    #: Any function of the group's members.
    of_members: MembersPart | CustomPart | None = field(default=None, compare=False, repr=False)
    #: For a term that is not itself a sum over groups, the function that turns the sum of `of_size`
    #: over the groups into the term's value.
    finish: Finish | None = field(default=None, compare=False, repr=False)
    #: The labels of the people, if the term was made from pandas data.
    people: tuple[Hashable, ...] | None = field(default=None, repr=False)
    recipe: Recipe | None = field(default=None, compare=False, repr=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        if self.recipe is None:  # a user's plain function
            return super().__reduce_ex__(protocol)
        return self.recipe.make, (self.name,)

    def _labelled_as(self, people: pd.Index | None) -> "Term":
        """The term with its pandas data in the order of these labels."""
        if people is None or self.recipe is None or self.people in (None, tuple(people)):
            return self
        return self.recipe.labelled_as(people, self.name).make(self.name)

    def _only(self, is_present: np.ndarray) -> "Term":
        """The term for those who are present, if it describes everyone."""
        if is_present.all():
            return self
        rows = np.flatnonzero(is_present)
        if isinstance(self.of_members, CustomPart) and not self.of_members.values:
            # Its function gets positions, which must stay those among everyone.
            part = CustomPart(self.of_members.function, self.name, [rows])
            return Term(self.name, (part.function, rows.tobytes()), len(rows), of_members=part)
        if self.recipe is None or self.num_items != len(is_present):
            return self
        recipe = self.recipe
        if self.people is not None:
            recipe = recipe.labelled_as(pd.Index(self.people), self.name)
        return recipe.only(rows).make(self.name)

    def named(self, name: str) -> "Term":
        """The same term under another name."""
        return replace(self, name=str(name))


class _Parts(TypedDict, total=False):
    of_size: SizePart
    of_pair: PairPart
    of_members: MembersPart


def make_term(effect: str, given: object, *arrays: np.ndarray, **parts: Unpack[_Parts]) -> Term:
    """A term that reads `arrays`, named after the effect and the pandas column `given`."""
    lengths = {len(array) for array in arrays}
    if len(lengths) > 1:
        raise ValueError(
            f"The arguments of `{effect}` describe different numbers of people, {sorted(lengths)}. "
            "Give each one row for each person."
        )
    digest = hashlib.sha256(repr([array.shape for array in arrays]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, float).data)
    return Term(title(effect, given), (effect, digest.hexdigest()), len(arrays[0]), **parts)


def title(effect: str, given: object) -> str:
    """The effect's name, followed by that of `given` if it is a named column."""
    column = getattr(given, "name", None)
    return f"{effect}.{column}" if isinstance(column, str) and column else effect


def shape_of(values: object) -> Shape:
    """`np.shape`, whose own types admit neither sparse matrices nor lists of text."""
    return values.shape if hasattr(values, "shape") else np.asarray(values).shape


def _array(what: str, values: ArrayInput, ndim: int) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        raise ValueError(
            f"`{what}` needs fixed data, not a latent or traced value. Build the terms outside "
            "the model and pass them in."
        )
    if isinstance(values, str):
        raise ValueError(f"`{what}` takes the values themselves, such as `people[{values!r}]`.")
    if ndim == 2 and shape_of(values)[:1] > (MAX_PAIRED,):
        raise ValueError(f"`{what}` is limited to {MAX_PAIRED:,} people. Split the population.")
    dense = values.toarray() if hasattr(values, "toarray") else values
    # Without `object`, NumPy would turn a NaN among strings into the text "nan".
    is_plain_list = ndim == 1 and isinstance(dense, list | tuple)
    array = np.array(dense, object if is_plain_list else None)
    if array.ndim != ndim or not len(array):
        kind = "one value" if ndim == 1 else "one row"
        raise ValueError(f"`{what}` needs {kind} for each person, but got shape {array.shape}.")
    return array


def _refuse_missing(what: str, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"`{what}` has {missing.sum()} missing value(s), the first in row "
            f"{np.argwhere(missing)[0, 0] + 1}. Fill them in, or leave those people out."
        )


def numbers(effect: str, values: ArrayInput, ndim: int = 1) -> np.ndarray:
    """Finite floats, one or one row for each person."""
    what = title(effect, values)
    array = _array(what, values, ndim)
    _refuse_missing(what, pd.isna(array))
    try:
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{what}` needs numbers ({error}). For categories, use a term such as `same`."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{what}` needs finite numbers, but holds an infinity.")
    return array


def distances(effect: str, values: ArrayInput) -> np.ndarray:
    """Numbers of which only differences matter, shifted to start at 0 so float32 keeps them."""
    array = numbers(effect, values)
    return array - array.min()


def spelt_alike(effect: str, values: ArrayInput) -> np.ndarray:
    """Any labels as objects, with None for a blank one and each text in one spelling."""
    what = title(effect, values)
    array = _array(what, values, 1).astype(object)
    if not any(isinstance(value, str) for value in array):
        return array
    is_blank = [isinstance(value, str) and not value.strip() for value in array]
    array[is_blank] = None
    return merge_spellings(array, f"`{what}`")


def categories(effect: str, values: ArrayInput, *, allow_missing: bool = False) -> np.ndarray:
    """Codes 0, 1, ... by first appearance for any labels, and -1 for a missing one."""
    what = title(effect, values)
    codes, _ = pd.factorize(spelt_alike(effect, values))
    if not allow_missing:
        _refuse_missing(what, codes < 0)
    return codes.astype(np.int32)


def pair_matrix(effect: str, matrix: ArrayInput) -> np.ndarray:
    """A symmetric matrix. A pair's value is the mean of its two directions."""
    array = numbers(effect, matrix, ndim=2)
    if array.shape[0] != array.shape[1]:
        raise ValueError(
            f"`{effect}` needs a square matrix with a row and a column for each person, but got "
            f"shape {array.shape}. Turn a list of ties into such a matrix first."
        )
    return (array + array.T) / 2
