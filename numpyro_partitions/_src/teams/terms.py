"""The built-in terms: statistics of a partition of people into groups.

Throughout, `s` is the size of a group, K the number of groups, `n` the number of people and x a
person's attribute. Sums are over groups unless stated, and "pairs" are unordered pairs within a
group. A *wave* is one of several occasions on which the same people formed groups. The formulas on
attributes are in `term_parts`.

Every term must be defined in a module called `terms`: by that name `check_function` recognises a
built-in term that the user passed without calling it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import comb, gammaln

from numpyro_partitions._src.base.alignment import labels_of
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax
from numpyro_partitions._src.mle.terms import function_name
from numpyro_partitions._src.teams import term_parts
from numpyro_partitions._src.teams.custom_terms import CustomPart
from numpyro_partitions._src.teams.design import GroupDesign, Terms
from numpyro_partitions._src.teams.limits import Limits
from numpyro_partitions._src.teams.recipes import with_recipe
from numpyro_partitions._src.teams.term_builders import (
    Finish,
    SizePart,
    Term,
    categories,
    distances,
    make_term,
    numbers,
    pair_matrix,
    shape_of,
    spelt_alike,
    title,
)


def statistics(labels: ArrayInput, terms: Terms) -> pd.Series | pd.DataFrame:
    """The terms' values on one partition, or a table of them for rows of partitions."""
    several = len(shape_of(labels)) == 2
    rows = np.asarray(labels, object) if several else [labels]
    codes = np.array([categories("labels", row) for row in rows])
    people = labels.columns if isinstance(labels, pd.DataFrame) else labels_of(labels)
    sizes = np.concatenate([np.bincount(row) for row in codes])
    design = GroupDesign.of(terms, Limits.of(codes.shape[1], 1, int(sizes.max())), people)
    table = pd.DataFrame(design.statistics(codes), columns=design.names)
    return table if several else table.iloc[0].rename(None)


@with_recipe
def custom(function: Callable[..., object], *values: ArrayInput, name: str | None = None) -> Term:
    """Your own statistic: the sum over groups of ``function``, which returns one number.

    It gets each array of ``values`` cut down to one group's members or, with no ``values``, the
    members' positions. Written with ``jax.numpy`` it is compiled. Any other function is called
    on every possible group, of which there may be at most 500,000. Its result must depend only on
    its arguments, because results and compiled code are reused.

    >>> oldest = custom(lambda age: age.max(), [20, 31, 25], name="oldest")
    >>> statistics([0, 0, 1], [oldest]).tolist()
    [56.0]
    """
    if not callable(function):
        raise ValueError("`custom` takes a function of one group first, and then its attributes.")
    name = name or function_name(function, "custom")
    attributes = [_custom_attribute(name, given) for given in values]
    arrays = [attribute.passed for attribute in attributes]
    hashed = [attribute.hashed for attribute in attributes]
    base = make_term(name, None, *hashed) if hashed else Term(name)
    text = tuple(tuple(array) for array in arrays if array.dtype == object)
    content = (function, base.content, text)
    return replace(base, content=content, of_members=CustomPart(function, name, arrays))


class _Attribute(NamedTuple):
    passed: np.ndarray  # to the user's function, in the type that it was given
    hashed: np.ndarray  # the attribute coded as numbers, by which equal terms are recognised


def _custom_attribute(name: str, given: ArrayInput) -> _Attribute:
    objects = np.asarray(given, object)
    if pd.api.types.infer_dtype(objects.ravel()) == "string":
        texts = spelt_alike(name, given)
        return _Attribute(texts, categories(name, texts))
    floats = numbers(name, given, max(len(shape_of(given)), 1))
    array = np.array(given)
    return _Attribute(floats if array.dtype == object else array, floats)


@with_recipe
def of_size(function: Callable[[int], float], name: str | None = None) -> Term:
    """The sum over groups of your own ``function(s)``. The normaliser can stay exact."""

    def part(sizes: np.ndarray, num_items: int) -> list[float]:
        return [function(int(size)) for size in sizes]

    return Term(name or function_name(function, "of_size"), function, of_size=part)


def _sized(name: str, function: SizePart, finish: Finish | None = None) -> Term:
    return Term(name, name, of_size=function, finish=finish)


@with_recipe
def num_groups(size: int | None = None) -> Term:
    """The number of groups, K, or the number of groups of exactly this size."""
    if size is None:
        return _sized("num_groups", lambda s, n: 1.0)
    return _sized(f"num_groups_{check_count('size', size)}", lambda s, n: s == size)


@with_recipe
def isolates() -> Term:
    """The number of people who are alone."""
    return num_groups(1).named("isolates")


@with_recipe
def num_groups_x_num_nodes() -> Term:
    """K n, for several partitions of different numbers of people."""
    return _sized("num_groups_x_num_nodes", lambda s, n: n)


@with_recipe
def num_groups_x_log_num_nodes() -> Term:
    """K log n, for several partitions of different numbers of people."""
    return _sized("num_groups_x_log_num_nodes", lambda s, n: np.log(n))


@with_recipe
def num_ties() -> Term:
    """The sum of s (s - 1), which counts each pair twice."""
    return _sized("num_ties", lambda s, n: s * (s - 1))


@with_recipe
def num_triangles() -> Term:
    """The sum of C(s, 3)."""
    return _sized("num_triangles", lambda s, n: comb(s, 3))


@with_recipe
def num_fours() -> Term:
    """The sum of C(s, 4)."""
    return _sized("num_fours", lambda s, n: comb(s, 4))


@with_recipe
def num_fives() -> Term:
    """The sum of C(s, 5)."""
    return _sized("num_fives", lambda s, n: comb(s, 5))


@with_recipe
def alt_cliques() -> Term:
    """The sum over groups and m >= 3 of (-1/2)^(m - 3) C(s, m)."""
    # The binomial theorem gives the sum over m.
    return _sized("alt_cliques", lambda s, n: 8 - 4 * s + s * (s - 1) - 8 * 0.5**s)


@with_recipe
def sizes_squared() -> Term:
    """The sum of s^2."""
    return _sized("sizes_squared", lambda s, n: s**2)


@with_recipe
def sizes_squared_norm() -> Term:
    """The mean of s^2. It is no sum over groups, so the normaliser is never exact."""
    return _sized("sizes_squared_norm", lambda s, n: s**2, lambda xp, total, k: total / k)


@with_recipe
def product_sizes() -> Term:
    """The product of s. It is no sum over groups, so the normaliser is never exact."""
    return _sized("product_sizes", lambda s, n: np.log(s), lambda xp, total, k: xp.exp(total))


@with_recipe
def sum_log_factorials() -> Term:
    """The sum of log (s - 1)!.

    With coefficient 1, beside `num_groups`, it gives the Chinese restaurant process.
    """
    return _sized("sum_log_factorials", lambda s, n: gammaln(s))


@with_recipe
def tie(matrix: ArrayInput) -> Term:
    """The sum over pairs of ``matrix[i, j]``. A tie that goes one way only counts a half."""
    ties = pair_matrix("tie", matrix)
    return make_term("tie", None, ties, of_pair=term_parts.pair_entry(ties))


@with_recipe
def tie_X_diff(matrix: ArrayInput, values: ArrayInput) -> Term:
    """The sum over pairs of ``matrix[i, j]`` abs(x[i] - x[j])."""
    ties = pair_matrix("tie_X_diff", matrix)
    x = distances("tie_X_diff", values)
    part = term_parts.pair_product(term_parts.pair_entry(ties), term_parts.pair_distance(x))
    return make_term("tie_X_diff", values, ties, x, of_pair=part)


def _memberships(effect: str, matrix: ArrayInput) -> np.ndarray:
    belongs = numbers(effect, matrix, ndim=2)
    if not np.isin(belongs, (0, 1)).all():
        raise ValueError(f"`{effect}` needs a matrix of 0 and 1, with a column per affiliation.")
    return belongs


@with_recipe
def bipartite_tie(affiliations: ArrayInput) -> Term:
    """The sum over pairs of shared affiliations, from a 0/1 matrix [people, affiliations]."""
    belongs = _memberships("bipartite_tie", affiliations)
    return tie(belongs @ belongs.T).named("bipartite_tie")


@with_recipe
def bipartite_group(affiliations: ArrayInput) -> Term:
    """The number of affiliations whose members all share one group."""
    belongs = _memberships("bipartite_group", affiliations)
    belongs = belongs[:, belongs.any(0)]  # an affiliation of nobody would count for every group
    return make_term(
        "bipartite_group", None, belongs, of_members=term_parts.whole_affiliations(belongs)
    )


def _within(
    effect: str,
    given: ArrayInput,
    x: np.ndarray,
    formula: Callable[[term_parts.Members], NumpyOrJax],
) -> Term:
    """The sum over groups of `formula`, on `x`, which is the attribute `given` as numbers."""
    return make_term(effect, given, x, of_members=term_parts.of_attribute(x, formula))


@with_recipe
def attisolation(values: ArrayInput) -> Term:
    """The sum of x over people who are alone."""
    x = numbers("attisolation", values)
    return _within("attisolation", values, x, term_parts.value_if_alone)


@with_recipe
def attgroups(values: ArrayInput) -> Term:
    """The sum of x over people who are not alone."""
    x = numbers("attgroups", values)
    return _within("attgroups", values, x, term_parts.total_unless_alone)


@with_recipe
def alter(values: ArrayInput) -> Term:
    """Sociability: the sum over people of x times the size of their group."""
    x = numbers("alter", values)
    # Each person counts once for each teammate, and once for themself.
    own = term_parts.constant(x.sum())
    return make_term("alter", values, x, of_pair=term_parts.pair_sum(x), of_size=own)


@with_recipe
def alter_mean(values: ArrayInput) -> Term:
    """Sociability by group means: the sum of (s - 1) mean(x).

    Hoffman, Block and Snijders (*Modeling partitions of individuals*) print s in place of s - 1,
    which gives the sum of x on every partition.
    """
    x = numbers("alter_mean", values)
    return _within("alter_mean", values, x, term_parts.mean_times_teammates)


@with_recipe
def same(values: ArrayInput) -> Term:
    """The number of pairs of the same category."""
    codes = categories("same", values)
    return make_term("same", values, codes, of_pair=term_parts.pair_match(codes))


@with_recipe
def diff(values: ArrayInput) -> Term:
    """The sum over pairs of abs(x[i] - x[j])."""
    x = distances("diff", values)
    return make_term("diff", values, x, of_pair=term_parts.pair_distance(x))


@with_recipe
def same_norm(values: ArrayInput) -> Term:
    """The sum over groups of the share of their pairs that are of the same category."""
    codes = categories("same_norm", values)
    return _within("same_norm", values, codes, term_parts.share_of_pairs_alike)


@with_recipe
def diff_norm(values: ArrayInput) -> Term:
    """The sum over groups of the mean of abs(x[i] - x[j]) over their pairs."""
    x = distances("diff_norm", values)
    return _within("diff_norm", values, x, term_parts.mean_distance)


@with_recipe
def same_ind(values: ArrayInput) -> Term:
    """The number of people who have a teammate of their own category."""
    codes = categories("same_ind", values)
    return _within("same_ind", values, codes, term_parts.num_with_a_match)


@with_recipe
def diff_ind(values: ArrayInput) -> Term:
    """The sum over people of the distance in x to their nearest teammate."""
    x = distances("diff_ind", values)
    return _within("diff_ind", values, x, term_parts.total_to_nearest)


@with_recipe
def diff_ind_norm(values: ArrayInput) -> Term:
    """`diff_ind` with each distance divided by the size of the group."""
    x = distances("diff_ind_norm", values)
    return _within("diff_ind_norm", values, x, term_parts.mean_to_nearest)


@with_recipe
def range(values: ArrayInput) -> Term:
    """The sum over groups of max x - min x."""
    x = distances("range", values)
    return _within("range", values, x, term_parts.spread)


@with_recipe
def proportion(values: ArrayInput) -> Term:
    """The sum over groups with s > 1 of abs(count at the top level - count at the bottom) / s.

    Levels are in sorted order, or in the order of a pandas categorical.
    """
    names = spelt_alike("proportion", values)
    categories(title("proportion", values), names)  # only for its checks
    is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    codes = pd.Categorical(
        names, pd.Categorical(values).categories if is_categorical else None
    ).codes
    sign = (codes == codes.max()).astype(float) - (codes == codes.min())
    return _within("proportion", values, sign, term_parts.imbalance)


@with_recipe
def num_groups_same(values: ArrayInput) -> Term:
    """The number of groups with s > 1 whose members are all of one category."""
    codes = categories("num_groups_same", values)
    return _within("num_groups_same", values, codes, term_parts.is_homogeneous)


@with_recipe
def number_attributes(values: ArrayInput) -> Term:
    """Complementarity: the sum over groups of the number of distinct categories."""
    codes = categories("number_attributes", values)
    return _within("number_attributes", values, codes, term_parts.num_distinct)


def _wave(effect: str, labels: ArrayInput) -> np.ndarray:
    """An earlier partition, in which everyone who was absent is alone."""
    codes = categories(effect, labels, allow_missing=True)
    return np.where(codes < 0, -1 - np.arange(len(codes)), codes)


def _inertia(
    effect: str, earlier: Sequence[ArrayInput], values: ArrayInput | None, overlap: bool
) -> Term:
    waves = [_wave(effect, labels) for labels in earlier]
    x = None if values is None else distances(effect, values)
    arrays = waves if x is None else [*waves, x]
    base = make_term(effect, values, *arrays) if arrays else Term(effect)
    base = replace(base, content=(base.content, overlap))
    if not waves:
        return replace(base, of_size=term_parts.constant(0.0))
    weight = term_parts.every_pair if x is None else term_parts.pair_distance(x)
    if overlap:
        again = term_parts.pair_product(term_parts.times_together(waves), weight)
        return replace(base, of_pair=again)
    past = sum(_pair_total(labels, x) for labels in waves)
    return replace(base, of_pair=weight, of_size=term_parts.constant(past))


def _pair_total(labels: np.ndarray, x: np.ndarray | None) -> float:
    """The number of pairs in a partition, or the sum of their distances in `x`."""
    return statistics(labels, [same(labels) if x is None else diff(x)]).item()


@with_recipe
def inertia_1(previous: ArrayInput | None) -> Term:
    """The number of pairs who were also together in the previous wave.

    :param previous: each person's group then, or a missing value if they were absent. None for
        the first wave, where the term is zero.
    """
    earlier = [] if previous is None else [previous]
    return _inertia("inertia_1", earlier, None, overlap=True)


@with_recipe
def inertia_total(earlier: Sequence[ArrayInput], overlap: bool = False) -> Term:
    """The number of pairs, summed over this wave and a list of earlier ones; zero with none.

    :param overlap: count instead, for each pair, the earlier waves that they spent together.
        Only this form makes the past affect who is with whom.
    """
    return _inertia("inertia_total", earlier, None, overlap)


@with_recipe
def inertia_total_X_diff(
    earlier: Sequence[ArrayInput], values: ArrayInput, overlap: bool = False
) -> Term:
    """`inertia_total` with each pair weighted by abs(x[i] - x[j])."""
    return _inertia("inertia_total_X_diff", earlier, values, overlap)
