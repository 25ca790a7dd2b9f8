"""Comparing an observed partition with draws from a model, or with permutations of itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import labels_of
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.labels import canonical
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.posterior.draws import tails
from numpyro_partitions._src.teams.design import Terms, aligned_terms
from numpyro_partitions._src.teams.recipes import in_order
from numpyro_partitions._src.teams.simulator import Seed
from numpyro_partitions._src.teams.term_builders import categories, numbers, pair_matrix, shape_of
from numpyro_partitions._src.teams.terms import statistics

#: Attributes of the people, by name.
Columns: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayInput]

#: The number of an attribute's commonest categories whose correlation with group size is reported.
_COMMON_LEVELS = 2
#: Values of a statistic count as equal if their relative difference is below this.
_TIE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Statistics of the observed partition, and of draws (in rows). Print it for a table."""

    observed: pd.Series
    simulated: pd.DataFrame

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mean and central interval of the draws, with Monte Carlo p-values.

        `p_low` is the chance of a value as low as the observed one, `p_high` of one as high, and
        `p` twice the smaller. Each counts the observed partition among the draws.
        """
        draws = self.simulated
        slack = _TIE_TOLERANCE * (1 + self.observed.abs())
        count = (draws.count() + 1).where(self.observed.notna())
        low = (draws.le(self.observed + slack).sum() + 1) / count
        high = (draws.ge(self.observed - slack).sum() + 1) / count
        columns = {"observed": self.observed, "mean": draws.mean()}
        lower, upper = map(draws.quantile, tails(level))
        columns |= {"lower": lower, "upper": upper}
        p = np.minimum(2 * np.minimum(low, high), 1.0)
        return pd.DataFrame(columns | {"p_low": low, "p_high": high, "p": p})

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3f}".format)


def goodness_of_fit(
    labels: ArrayInput,
    draws: ArrayInput,
    *,
    numeric: Columns | None = None,
    categorical: Columns | None = None,
    ties: ArrayInput | Mapping[str, ArrayInput] | None = None,
    terms: Terms = (),
) -> Comparison:
    """Compare a partition with draws, to see whether the model reproduces it.

    The panels are those of figure 6 of Hoffman, Block and Snijders, *Modeling partitions of
    individuals*:

    - the number of groups of each size;
    - the intraclass correlation of each numeric attribute;
    - the density (the share of a group's pairs that are tied, or of one category), averaged over
      groups of two or more;
    - the correlation of a person's group size with each numeric attribute, and with being in each
      of the commonest categories.

    :param draws: partitions [draws, people], from :func:`simulate` or `numpyro.infer.Predictive`.
    :param numeric: a table or dict of columns; so is `categorical`.
    :param ties: a matrix, or a dict of them.
    :param terms: any further statistics.

    >>> found = goodness_of_fit(["a", "a", "b"], [[0, 0, 1], [0, 1, 2]])
    >>> found.summary()["mean"].tolist()
    [2.0, 0.5]
    """
    codes = categories("labels", labels)
    draws = np.asarray(draws)
    if draws.ndim < 2 or draws.shape[-1] != codes.size or not draws.size:
        raise ValueError(
            f"`draws` must hold partitions of {codes.size} people in rows, but its shape is "
            f"{draws.shape}."
        )
    rows = np.vstack([codes, np.reshape(canonical(draws), (-1, codes.size))])
    people = labels_of(labels)
    found = _describe(_Groups(rows), people, numeric, categorical, ties)
    if terms:
        for name, values in statistics(rows, aligned_terms(terms, people)).items():
            found["terms", name] = values.to_numpy()
    table = pd.DataFrame(found).rename_axis(columns=["panel", "statistic"]).astype(float)
    return Comparison(table.iloc[0].rename(None), table.iloc[1:].reset_index(drop=True))


def _describe(
    groups: "_Groups",
    people: pd.Index | None,
    numeric: Columns | None,
    categorical: Columns | None,
    ties: ArrayInput | Mapping[str, ArrayInput] | None,
) -> dict[tuple[str, str], np.ndarray]:
    """For each panel and statistic, its value on every partition."""
    num_people = groups.rows.shape[1]
    found = {}
    for size in np.unique(groups.own_size):
        found["groups of size", str(size)] = np.sum(groups.sizes == size, axis=1)

    traits = {}  # numbers to correlate with group size
    for name, column in _columns("numeric", numeric, num_people, people).items():
        traits[name] = numbers(name, np.asarray(column))
        found["intraclass correlation", name] = groups.intraclass(traits[name])
    for name, column in _columns("categorical", categorical, num_people, people).items():
        levels = categories(name, np.asarray(column, object))
        found["density", f"same {name}"] = groups.density(levels[:, None] == levels)
        commonest_first = np.argsort(-np.bincount(levels), kind="stable")
        # The last category would only repeat what the others say.
        for level in commonest_first[:-1][:_COMMON_LEVELS]:
            has_level = levels == level
            spelling = np.asarray(column)[np.argmax(has_level)]
            traits[f"{name} = {spelling}"] = has_level.astype(float)

    matrices = ties if ties is None or isinstance(ties, Mapping) else {"ties": ties}
    for name, matrix in _columns("ties", matrices, num_people, people).items():
        found["density", name] = groups.density(pair_matrix(name, matrix))
    for name, trait in traits.items():
        found["correlation with size", name] = groups.with_size(trait)
    return found


def permutation_test(
    labels: ArrayInput,
    terms: Terms = (),
    num_samples: int = 2000,
    *,
    seed: Seed = 0,
    **data: Columns | ArrayInput | None,
) -> Comparison:
    """Compare a partition with uniform ones that have the same group sizes.

    :param data: `numeric`, `categorical` and `ties`, as for :func:`goodness_of_fit`.

    >>> from numpyro_partitions.terms import group
    >>> test = permutation_test([0] * 5 + [1] * 5, [group.same(["f"] * 5 + ["m"] * 5)])
    >>> bool(test.summary().loc[("terms", "same"), "p_high"] < 0.02)
    True
    """
    if not terms and not data:
        raise ValueError("Give `terms`, or attributes as `numeric`, `categorical` or `ties`.")
    codes = categories("labels", labels)
    copies = np.tile(codes, (check_count("num_samples", num_samples), 1))
    draws = np.random.default_rng(seed).permuted(copies, axis=1)
    found = goodness_of_fit(labels, draws, terms=terms, **data)
    kept = found.observed.index.get_level_values("panel") != "groups of size"
    return Comparison(found.observed[kept], found.simulated.loc[:, kept])


def _columns(
    what: str, table: Columns | None, length: int, people: pd.Index | None
) -> dict[str, ArrayInput]:
    if table is None:
        return {}
    if isinstance(table, pd.Series):
        table = {table.name or what: table}
    if not isinstance(table, Mapping | pd.DataFrame):
        raise ValueError(f"`{what}` must be a table or a dict, such as `people[['age']]`.")
    kind = "matrix" if what == "ties" else "values"
    columns = {str(name): in_order(kind, x, people, str(name)) for name, x in table.items()}
    for name, x in columns.items():
        if shape_of(x)[:1] != (length,):
            raise ValueError(
                f"'{name}' must have a row for each of {length} people, not {shape_of(x)}."
            )
    return columns


class _Groups:
    """Statistics of each row of n labels, which must be in [0, n). An undefined one is NaN."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.sizes = self.totals(np.ones(rows.shape[1])).astype(int)
        self.own_size = np.take_along_axis(self.sizes, rows, axis=1)

    def totals(self, x: np.ndarray) -> np.ndarray:
        """[partitions, groups]: the sum of `x` over each group."""
        return np.array([np.bincount(row, x, row.size) for row in self.rows])

    def intraclass(self, x: np.ndarray) -> np.ndarray:
        """The intraclass correlation by one-way analysis of variance, for unequal group sizes."""
        n = x.size
        num_groups = np.sum(self.sizes > 0, axis=1)
        x = x - x.mean()
        explained = np.sum(self.totals(x) ** 2 / np.maximum(self.sizes, 1), axis=1)
        between = _ratio(explained, num_groups - 1)
        within = _ratio(x @ x - explained, n - num_groups)
        typical_size = _ratio(n - np.sum(self.sizes**2, axis=1) / n, num_groups - 1)
        return _ratio(between - within, between + (typical_size - 1) * within)

    def density(self, matrix: np.ndarray) -> np.ndarray:
        """The mean, over groups of two or more, of the mean of `matrix` over their pairs."""
        matrix = matrix * ~np.eye(len(matrix), dtype=bool)
        links = np.array([np.sum(matrix, axis=1, where=row[:, None] == row) for row in self.rows])
        shares = links / np.maximum(self.own_size * (self.own_size - 1), 1)
        return _ratio(shares.sum(1), np.sum(self.sizes > 1, axis=1))

    def with_size(self, x: np.ndarray) -> np.ndarray:
        """The correlation, over people, of `x` with the size of their group."""
        x = x - x.mean()
        size = self.own_size - self.own_size.mean(1, keepdims=True)
        return _ratio(size @ x, np.linalg.norm(size, axis=1) * np.linalg.norm(x))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
