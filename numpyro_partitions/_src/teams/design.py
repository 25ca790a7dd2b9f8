"""A list of terms with the partitions that they range over.

A term is a statistic of a partition. Its value on a group is the sum of up to three *parts*: a
function of the group's size, a sum over its pairs, and any function of its members.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from types import ModuleType
from typing import Literal, TypeAlias
import warnings

import jax
from jax import Array, lax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import is_numbered
from numpyro_partitions._src.base.labels import canonical, tally
from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.mle.terms import check_function, distinct_names, function_name, listed
from numpyro_partitions._src.teams.custom_terms import CustomPart
from numpyro_partitions._src.teams.limits import Limits
from numpyro_partitions._src.teams.term_builders import MAX_PAIRED, MembersPart, Term

#: A term, or a user's function of the positions of one group's members.
TermLike: TypeAlias = Term | Callable[..., object]
Terms: TypeAlias = TermLike | Sequence[TermLike]
#: A function of one padded group: its members, and which of those entries are real.
GroupFunction: TypeAlias = Callable[[Array, Array], Array]

#: A size part must stay below this, so that float32 can hold it.
_LARGEST_VALUE = 1e30
#: Groups are evaluated in chunks with about this many ordered pairs of members.
_PAIRS_PER_CHUNK = 2**22
#: The widths below `max_size` to which a group may be padded.
_WIDTHS = (8, 32, 128, 1024)


@dataclass(frozen=True)
class GroupDesign:
    """Terms, with limits on the sizes and the number of groups.

    Equal designs share compiled code. Methods for NumPy arrays compute in float64.
    """

    terms: tuple[Term, ...]
    limits: Limits

    @staticmethod
    def of(given: Terms, limits: Limits, people: pd.Index | None = None) -> "GroupDesign":
        """`people` are the labels of the partition, by which the terms' pandas data are aligned."""
        terms = aligned_terms(given, people)
        if not terms:
            raise ValueError("`terms` is empty. Pass one or more terms: `[group.num_groups()]`.")
        for term in terms:
            if term.num_items not in (None, limits.num_items):
                raise ValueError(
                    f"The term '{term.name}' describes {term.num_items} people, but the partition "
                    f"has {limits.num_items}. Give it one row for each person, in the same order."
                )
            if term.of_pair and limits.num_items > MAX_PAIRED:
                raise ValueError(
                    f"The term '{term.name}' is limited to {MAX_PAIRED:,} people, as it needs a "
                    "matrix of all pairs. Split the population."
                )
        return _shared(GroupDesign(terms, limits))

    @property
    def names(self) -> list[str]:
        return distinct_names(term.name for term in self.terms)

    @property
    def people(self) -> pd.Index | None:
        """The labels of the people, if a term has some."""
        return _people_of(self.terms)

    def having(self, part: Literal["of_pair", "of_members", "finish"]) -> np.ndarray:
        """The positions of the terms that have this part."""
        return np.flatnonzero([getattr(term, part) is not None for term in self.terms])

    @property
    def by_size_alone(self) -> np.ndarray:
        """Which terms are sums of a function of size."""
        return np.array([not (t.of_pair or t.of_members or t.finish) for t in self.terms])

    @cached_property
    def size_table(self) -> np.ndarray:
        """Each term's size part for 0, 1, ..., `max_size` members."""
        table = np.zeros((self.limits.max_size + 1, len(self.terms)))
        for j, term in enumerate(self.terms):
            if term.of_size:
                table[1:, j] = term.of_size(np.arange(1.0, len(table)), self.limits.num_items)
            if not np.all(np.abs(table[:, j]) < _LARGEST_VALUE):
                raise ValueError(f"The term '{term.name}' is not finite at every allowed size.")
        return table

    def of_groups(self, members: np.ndarray) -> np.ndarray:
        """Values [groups, terms] of groups of one size, given as rows of people."""
        count, size = members.shape
        values = np.tile(self.size_table[size], (count, 1))
        if self.by_size_alone.all():
            return values
        chunk = max(1, _PAIRS_PER_CHUNK // size**2)
        first, second = np.triu_indices(size, 1)
        for start in range(0, count, chunk):
            some = members[start : start + chunk]
            out = values[start : start + chunk]  # a view, so that `values` is filled
            for j, term in enumerate(self.terms):
                if term.of_pair:
                    out[:, j] += term.of_pair(np, some[:, first], some[:, second]).sum(1)
                if isinstance(term.of_members, CustomPart):
                    out[:, j] += term.of_members.on_host(some)
                elif term.of_members:
                    out[:, j] += term.of_members(np, some, np.ones(some.shape, bool))
        return values

    def statistics(self, labels: np.ndarray) -> np.ndarray:
        """The statistics [..., terms] of allowed partitions [..., people].

        Labels must be at least 0 and below the number of people.
        """
        n = self.limits.num_items
        rows = np.reshape(labels, (-1, n))
        # Number the groups of all partitions apart, and line up the members group by group.
        groups = (rows + n * np.arange(len(rows))[:, None]).ravel()
        order = np.argsort(groups, kind="stable")
        sizes = np.bincount(groups)[groups[order]]
        totals = np.zeros((len(rows), len(self.terms)))
        count = np.zeros(len(rows))
        for size in np.unique(sizes):
            partitions, members = np.divmod(order[sizes == size].reshape(-1, size), n)
            np.add.at(totals, partitions[:, 0], self.of_groups(members))
            np.add.at(count, partitions[:, 0], 1)
        statistics = np.asarray(self.finish(np, totals.T, count)).T
        return statistics.reshape(*np.shape(labels)[:-1], -1)

    def finish(
        self, xp: ModuleType, totals: np.ndarray | list[Array], count: NumpyOrJax
    ) -> NumpyOrJax:
        """The statistics, from each term's sum over groups and the number of groups."""
        pairs = zip(self.terms, totals, strict=True)
        return xp.stack([t.finish(xp, total, count) if t.finish else total for t, total in pairs])

    def pair_matrices(self) -> list[Array]:
        """For each term with a pair part, its values for all pairs."""
        # Without the barrier, XLA would compute the matrices while it compiles.
        people = lax.optimization_barrier(jnp.arange(self.limits.num_items))
        parts = (term.of_pair for term in self.terms if term.of_pair)
        return [jnp.asarray(part(jnp, people[:, None], people), float) for part in parts]

    def member_values(self, members: Array, present: Array) -> Array:
        """For each term with a members part, its value on one padded group."""

        def value(part: MembersPart | CustomPart) -> Array:
            if isinstance(part, CustomPart):
                return part.traced(self.limits.num_items, self.limits.sizes, members, present)
            return jnp.asarray(part(jnp, members, present), float)

        return jnp.stack([value(term.of_members) for term in self.terms if term.of_members])

    def traced_statistics(self, labels: Array) -> Array:
        """The statistics of one allowed partition of n people, with labels in [0, n), in JAX."""
        return _traced_statistics(self, labels)


def as_terms(given: Terms) -> list[Term]:
    as_given: list[TermLike] = listed(given)
    return [_as_term(term) for term in as_given]


def aligned_terms(given: Terms, people: pd.Index | None) -> tuple[Term, ...]:
    """The terms with their pandas data in the order of `people`, or else of the first term."""
    terms = as_terms(given)
    if people is not None:
        terms = [term._labelled_as(people) for term in terms]
    first = _people_of(terms)
    if first is None or (people is not None and not is_numbered(people)):
        return tuple(terms)
    aligned = [term._labelled_as(first) for term in terms]
    if moved := [
        new.name for new, old in zip(aligned, terms, strict=True) if new.content != old.content
    ]:
        warnings.warn(
            f"The terms {moved} list the people in another order than the first term with labels. "
            "They are aligned with it, and the partition is taken to be in that order too.",
            stacklevel=4,
        )
    return tuple(aligned)


def _people_of(terms: Sequence[Term]) -> pd.Index | None:
    return next((pd.Index(term.people) for term in terms if term.people is not None), None)


def _as_term(term: TermLike) -> Term:
    """A plain function is a user's own term, and gets the positions of a group's members."""
    if isinstance(term, Term):
        return term
    check_function(term, "group", "num_groups")
    name = function_name(term, "custom")
    return Term(name, term, of_members=CustomPart(term, name, []))


@lru_cache(maxsize=32)
def _shared(design: GroupDesign) -> GroupDesign:
    """A recently used design that equals this one, if any, whose cached tables then serve both."""
    return design


def on_group(
    function: GroupFunction, limits: Limits, people: Array, start: Array | int, size: Array
) -> Array:
    """`function(members, present)` for the group of `size` people from `people[start]` on.

    `people` must have at least `max_size` entries from `start` on, or the slice would shift.

    The padding follows the group's size, so a generous `max_size` costs little.
    """
    widths = [width for width in _WIDTHS if limits.min_size <= width < limits.max_size / 2]

    def padded(width: int) -> Array:
        return function(lax.dynamic_slice_in_dim(people, start, width), jnp.arange(width) < size)

    narrowest_fit = sum((size > width).astype(jnp.int32) for width in widths)
    return lax.switch(
        narrowest_fit, [partial(padded, width) for width in (*widths, limits.max_size)]
    )


@jax.jit(static_argnums=0)
def _traced_statistics(design: GroupDesign, labels: Array) -> Array:
    limits, n = design.limits, design.limits.num_items
    by_members = design.having("of_members")
    labels = canonical(labels) if by_members.size else labels
    sizes = tally(labels, n)
    count = jnp.sum(sizes > 0)
    totals = list(jnp.asarray(design.size_table, float)[sizes].sum(0))
    together = (labels[:, None] == labels) & (jnp.arange(n)[:, None] < jnp.arange(n))
    for j, matrix in zip(design.having("of_pair"), design.pair_matrices(), strict=True):
        totals[j] += jnp.sum(jnp.where(together, matrix, 0.0))
    if by_members.size:
        people = jnp.pad(jnp.argsort(labels).astype(jnp.int32), (0, limits.max_size))

        def add_group(label: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = carry
            values = on_group(design.member_values, limits, people, start, sizes[label])
            return start + sizes[label], total + values

        _, found = lax.fori_loop(0, count, add_group, (jnp.int32(0), jnp.zeros(by_members.size)))
        for j, value in zip(by_members, found, strict=True):
            totals[j] += value
    return jnp.asarray(design.finish(jnp, totals, count))
