"""Terms, and the columns of statistics that they give on a sample of networks.

A *term* is what a user lists in a model, such as `edges()`. It gives one *column* for each of its
statistics. A column is a function of *counts*, which depend on a network's ties (see `counts.py`),
and of *covariates*, which do not. A *free* column has a coefficient. A *fixed* column, from an
offset or a constraint, is added to a graph's log probability as it is; their sum is the graph's
*log weight*. `xp` is `numpy` or `jax.numpy`.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import SupportsIndex, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax
from numpyro_partitions._src.mle.terms import check_function, distinct_names, function_name, listed
from numpyro_partitions._src.networks.columns import (
    Covariate,
    DesignColumn,
    covariate_column,
    numeric_covariate,
)
from numpyro_partitions._src.networks.counts import Count
from numpyro_partitions._src.networks.custom_terms import CustomCount, GraphFunction, eager_float64
from numpyro_partitions._src.networks.data import Networks, has_unobserved, real_nodes
from numpyro_partitions._src.networks.recipes import Remade, remade

#: One number or text for each network, or a way to get them; see `Term.times`.
CovariateInput: TypeAlias = str | ArrayInput | Callable[[Networks], ArrayInput]


@dataclass(frozen=True, eq=False)
class Term(Remade):
    """One or more statistics of a network. The functions of `terms.graph` make them."""

    columns: Callable[[Networks], list[DesignColumn]]

    @remade
    def named(self, name: str) -> "Term":
        """The same term under another name. Several statistics are numbered from 1."""

        def columns(networks: Networks) -> list[DesignColumn]:
            own = self.columns(networks)
            if len(own) == 1:
                return [replace(own[0], name=f"{name}")]
            return [replace(column, name=f"{name}.{i}") for i, column in enumerate(own, 1)]

        return Term(columns)

    @remade
    def times(self, factor: "Term | CovariateInput", name: str | None = None) -> "Term":
        """The product with a network-level covariate, or with another term.

        :param factor: ``"size"`` or another name that `Networks.covariate` knows, one value per
            network, a function from the `Networks` to such values, or a term. A covariate of
            texts gives one product for each distinct text but the first in sorted order.
        :param name: what to call the covariate.
        """

        def columns(networks: Networks) -> list[DesignColumn]:
            if isinstance(factor, Term):
                others = factor.free_columns(networks)
            else:
                others = _covariates(networks, factor, name)
            return [own.times(other) for own in self.free_columns(networks) for other in others]

        return Term(columns)

    @remade
    def transform(
        self, function: Callable[[NumpyOrJax], NumpyOrJax], name: str | None = None
    ) -> "Term":
        """An elementwise function of the statistic, such as ``jnp.sqrt``."""
        label = name or function_name(function, "f")

        def apply(statistic: NumpyOrJax, xp: ModuleType) -> NumpyOrJax:
            if xp is np:
                with eager_float64(), np.errstate(all="ignore"):
                    return np.asarray(function(statistic), float)
            if isinstance(function, np.ufunc):  # JAX cannot trace `np.sqrt`, but has a namesake
                return getattr(jnp, function.__name__, function)(statistic)
            return function(statistic)

        def columns(networks: Networks) -> list[DesignColumn]:
            return [
                replace(own.map(apply), name=f"{label}({own.name})", additive=False)
                for own in self.free_columns(networks)
            ]

        return Term(columns)

    def free_columns(self, networks: Networks) -> list[DesignColumn]:
        columns = self.columns(networks)
        if any(column.fixed for column in columns):
            raise ValueError("Apply `offset` or `constraint` last, around the finished term.")
        return columns


Terms = Term | GraphFunction | Sequence[Term | GraphFunction]


class GraphDesign:
    """A list of terms, applied to a sample of networks."""

    def __init__(self, networks: Networks, columns: list[DesignColumn]) -> None:
        self.networks = networks
        self.terms: list[Term] | None = None  # if the columns are a user's
        self.columns = columns
        self.free = [column for column in columns if not column.fixed]
        self.names = distinct_names(column.name for column in self.free)
        inputs = dict.fromkeys(each for column in columns for each in column.inputs)
        self.counts = [each for each in inputs if isinstance(each, Count)]
        self.covariates = [each for each in inputs if isinstance(each, Covariate)]
        self.additive = all(column.additive for column in columns)

    @classmethod
    def of(cls, networks: Networks, terms: Terms) -> "GraphDesign":
        if not isinstance(networks, Networks):
            raise ValueError(
                f"`networks` must be `Networks`, not {type(networks).__name__}. Build them with "
                "`Networks(matrices)`, `Networks.from_tables` or `Networks.from_networkx`."
            )
        given: list[Term | GraphFunction] = listed(terms)
        own = [as_term(term) for term in given]
        columns = [column for term in own for column in term.columns(networks)]
        if all(column.fixed for column in columns):
            raise ValueError("There is no statistic with a coefficient; add `graph.edges()`, say.")
        design = cls(networks, columns)
        design.terms = own
        return design

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        if self.terms is None:
            return super().__reduce_ex__(protocol)
        return GraphDesign.of, (self.networks, self.terms)

    def combine(
        self, counts: Mapping[Count, NumpyOrJax], network: int | slice, xp: ModuleType = np
    ) -> tuple[np.ndarray, np.ndarray]:
        """The statistics [..., k] and log weights [...] from values of the counts.

        With `xp=jax.numpy` the results are JAX arrays.
        """
        values: dict[Count | Covariate, NumpyOrJax] = dict(counts.items())
        for covariate in self.covariates:
            values[covariate] = covariate.values[network]
        statistics = xp.stack([column.compute(values, xp) for column in self.free], -1)
        log_weights = xp.zeros(statistics.shape[:-1])
        for column in self.columns:
            if column.fixed:
                log_weights = log_weights + column.compute(values, xp)
        return statistics, log_weights

    def evaluate(self, adjacency: NumpyOrJax, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        """As `combine`, for padded matrices [..., networks, n, n] in which every tie is known."""
        present = real_nodes(self.networks)
        adjacency = xp.asarray(adjacency, float)
        counts = {count: count.dense(adjacency, present, xp) for count in self.counts}
        return self.combine(counts, slice(None), xp)

    def observed(self) -> np.ndarray:
        """The networks' own statistics; NaN for a network with unobserved ties."""
        adjacency = self.networks.adjacency
        values, _ = self.evaluate(np.maximum(adjacency, 0))
        return np.where(has_unobserved(adjacency)[:, None], np.nan, values)


def as_term(term: Term | GraphFunction) -> Term:
    """A plain function is a user's own term."""
    if isinstance(term, Term):
        return term
    check_function(term, "graph", "edges")
    return custom_term(term, function_name(term, "custom"))


@remade
def custom_term(
    function: GraphFunction, name: str, attributes: tuple[str, ...] = (), exchangeable: bool = False
) -> Term:
    """See `terms.graph.custom`."""

    def columns(networks: Networks) -> list[DesignColumn]:
        return [
            DesignColumn.of(name, CustomCount(function, name, networks, attributes, exchangeable))
        ]

    return Term(columns)


def levels_of(values: np.ndarray) -> dict[str, Hashable]:
    """The distinct values, numbers before texts, keyed by their text in a statistic's name."""
    found = sorted(pd.unique(values), key=lambda value: (isinstance(value, str), value))
    return {_level_name(level): level for level in found}


def _level_name(level: Hashable) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _covariates(networks: Networks, factor: CovariateInput, name: str | None) -> list[DesignColumn]:
    """One column for numbers; for texts, an indicator of each level but the first."""
    name, values = _covariate_values(networks, factor, name)
    is_numeric = values.dtype.kind in "biuf"
    wrong = ~np.isfinite(values) if is_numeric else pd.isna(values)
    if wrong.any():
        raise ValueError(
            f"Network {networks.names[wrong.argmax()]!r} has a missing or infinite {name!r}. Fill "
            "it in, or leave the network out."
        )
    if is_numeric:
        return [numeric_covariate(name, values.astype(float))]
    levels = list(levels_of(values).items())
    if len(levels) < 2:
        raise ValueError(f"Covariate {name!r} is the same in every network; drop the product.")
    return [covariate_column(f"{name}.{text}", values == level) for text, level in levels[1:]]


def _covariate_values(
    networks: Networks, factor: CovariateInput, name: str | None
) -> tuple[str, np.ndarray]:
    """The covariate's name, and its value in each network."""
    if isinstance(factor, str):
        name = name or factor
        factor = networks.covariate(factor)
    elif callable(factor):
        name = name or function_name(factor, "covariate")
        with eager_float64():
            factor = factor(networks)
    name = name or "covariate"
    values = np.asarray(factor)
    if values.shape not in [(), (len(networks),)]:
        raise ValueError(f"Covariate {name!r} needs {len(networks)} values: one per network.")
    return name, pd.Series(np.broadcast_to(values, len(networks))).infer_objects().to_numpy()
