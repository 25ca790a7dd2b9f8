"""Block models with each pair of clusters' rate of ties integrated out."""

import copy
from numbers import Number

from jax import Array, lax, random
import jax.numpy as jnp
from jax.scipy.special import expit
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._src.base.batch import TreeLayout
from numpyro_partitions._src.base.checks import check_count, check_positive, concrete, is_no_data
from numpyro_partitions._src.base.labels import as_labels
from numpyro_partitions._src.base.special import log_gamma, log_rising
from numpyro_partitions._src.base.ties import TIE, UNOBSERVED, Cells, TieLikelihood, Ties
from numpyro_partitions._src.base.types import ArrayInput, PyTree
from numpyro_partitions._src.block_models.data import Graph
from numpyro_partitions._src.block_models.readers import TiesInput, read_ties
from numpyro_partitions._src.priors.gamma import log_gamma_draws

_MAX_BLOCKS = 64
#: The sampler keeps several tables with an entry for each pair of clusters.
_MOST_BLOCKS = 2000


class BlockLikelihood(TieLikelihood):
    """What the two families share."""

    support = constraints.independent(constraints.real, 2)
    _instead_of_mask = "To leave pairs out, pass them as `unobserved` to `data.Graph`."

    def __init__(
        self,
        labels: ArrayLike,
        graph: "Graph | TiesInput",
        max_blocks: int,
        validate_args: bool | None,
    ) -> None:
        self.labels = as_labels(labels, limit=np.iinfo(np.int32).max)
        if self.labels.ndim > 1:
            raise ValueError(
                "A block model takes one vector of labels. Use `jax.vmap` for several."
            )
        self.graph = _as_graph(graph, self.labels.size)
        self.ties = self._ties_of(self.graph)
        self.directed = self.graph.directed
        self.max_blocks = check_count("max_blocks", max_blocks)
        if max_blocks > _MOST_BLOCKS:
            raise ValueError(f"`max_blocks` must be at most {_MOST_BLOCKS:,}, not {max_blocks:,}.")
        super().__init__((), (self.labels.size, 0), validate_args=validate_args)

    def _ties_of(self, graph: Graph) -> Ties:
        raise NotImplementedError

    def _means(self, cells: Cells) -> Array:
        raise NotImplementedError

    def _draw_totals(self, key: Array, num_pairs: Array, log_per_tie: Array) -> Array:
        """The total of the ties on so many pairs, given the second result of `_draw_logs`."""
        raise NotImplementedError

    def _draw_degrees(self, key: Array) -> Array:
        """Given the rates, each degree has its exact law. They are drawn apart from one another."""
        labels, cells = self._own_cells()
        for_rates, for_ties = random.split(key)
        _, log_per_tie = self._draw_logs(for_rates, cells)
        ties = self.ties
        is_unobserved = ties.end_kinds // 2 == UNOBSERVED
        side = ties.end_kinds % 2 if self.directed else jnp.zeros_like(ties.end_kinds)
        num_sides = 2 if self.directed else 1

        def add_cluster(other: Array, degrees: Array) -> Array:
            is_member = labels == other
            hidden = jnp.where(is_unobserved & is_member[ties.partners], ties.end_weights, 0.0)
            num_hidden = jnp.zeros((num_sides, labels.size)).at[side, ties.owners].add(hidden)
            num_pairs = is_member.sum() - is_member.astype(int) - num_hidden
            logs = jnp.stack([log_per_tie[labels, other], log_per_tie[other, labels]])[:num_sides]
            drawn = self._draw_totals(random.fold_in(for_ties, other), num_pairs, logs)
            return degrees + drawn.sum(0).astype(int)

        return lax.fori_loop(0, labels.max() + 1, add_cluster, jnp.zeros(labels.size, int))

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], TreeLayout]:
        bare = copy.copy(self)
        bare.__dict__.pop("graph", None)  # it serves the host, and `ties` has its numbers
        return TieLikelihood.tree_flatten(bare)

    def block_means(self) -> Array:
        """The posterior mean of a tie from each cluster to each, given the labels.

        Its rows and columns are the labels from 0 to the largest.
        """
        known = concrete(self.labels)
        num_slots = self.max_blocks if known is None else int(known.max()) + 1
        if num_slots > _MOST_BLOCKS:
            raise ValueError(f"The labels must be below {_MOST_BLOCKS:,}. Number them from 0.")
        return self._means(self._cells(self.labels, num_slots))

    def _check_before_sampling(self, value: ArrayInput) -> None:
        if not (isinstance(value, Array | np.ndarray | np.bool_ | bool) and is_no_data(value)):
            raise ValueError(
                f"{type(self).__name__} takes the network as its second argument. Pass `obs=True`."
            )

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.zeros(self.shape(sample_shape))


def _as_graph(graph: "Graph | TiesInput", num_labels: int) -> Graph:
    if not isinstance(graph, Graph):
        listed = read_ties(graph, None, None)
        are_places = listed.nodes is None and all(
            isinstance(x, Number) for x in listed.ends[:1].flat
        )
        graph = Graph(graph, nodes=num_labels if are_places else None)
    if len(graph) != num_labels:
        raise ValueError(
            f"The network has {len(graph):,} nodes, but there are {num_labels:,} labels. Give the "
            "prior `len(graph)` items and, if some nodes have no tie, pass `nodes` to `data.Graph`."
        )
    return graph


def _single_positive(name: str, value: ArrayLike) -> Array:
    check_positive(name, value)
    if jnp.ndim(value):
        raise ValueError(f"`{name}` must be one number, but its shape is {jnp.shape(value)}.")
    return jnp.asarray(value, float)


def _mirrored(by_cell: Array, is_directed: bool) -> Array:
    """Without directions, one draw must serve both sides of the diagonal."""
    return by_cell if is_directed else jnp.triu(by_cell) + jnp.triu(by_cell, 1).swapaxes(-1, -2)


class CollapsedBlockBernoulli(BlockLikelihood):
    r"""A network whose ties are present or absent, with a probability for each pair of clusters.

    Each probability has a Beta(a, b) prior, and is integrated out. If a pair of clusters has N
    observed pairs of nodes, of which m have a tie, the network's probability is

    .. math:: \prod_{\text{pairs of clusters}} \frac{B(a + m, b + N - m)}{B(a, b)}

    The network is a parameter, so that it can be sparse, and the value is an empty array. True
    stands for that: `numpyro.sample("ties", CollapsedBlockBernoulli(z, graph), obs=True)`.

    :param graph: a :class:`~numpyro_partitions.data.Graph`, or anything that it takes. Numbers in a
        plain list of ties count the items from 0. Any positive weight is a tie.
    :param concentration1: a.
    :param concentration0: b.
    :param max_blocks: a partition with more clusters has probability zero. A run warns if a draw
        has this many.

    >>> ties = CollapsedBlockBernoulli(np.array([0, 0, 1]), [(0, 1)])
    >>> round(float(jnp.exp(ties.log_prob(True))), 4)
    0.1667
    """

    def __init__(
        self,
        labels: ArrayLike,
        graph: "Graph | TiesInput",
        concentration1: ArrayLike = 1.0,
        concentration0: ArrayLike = 1.0,
        *,
        max_blocks: int = _MAX_BLOCKS,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration1 = _single_positive("concentration1", concentration1)
        self.concentration0 = _single_positive("concentration0", concentration0)
        super().__init__(labels, graph, max_blocks, validate_args)

    def _ties_of(self, graph: Graph) -> Ties:
        return graph._binary_ties

    def _posterior(self, cells: Cells) -> tuple[Array, Array]:
        num_absent = cells.pairs - cells.totals
        return self.concentration1 + cells.totals, self.concentration0 + num_absent

    def _log_gain(self, cells: Cells, more: Cells) -> Array:
        a, b = self._posterior(cells)
        present, absent = more.totals, more.pairs - more.totals
        # This is B(a + present, b + absent) / B(a, b). The absent pairs' factor has two forms, and
        # the one with fewer steps loses fewer digits.
        of_present = log_rising(a, present) - log_rising(a + b + absent, present)
        fewer, most = jnp.minimum(a, absent), jnp.maximum(a, absent)
        return of_present + log_rising(b, fewer) - log_rising(b + most, fewer)

    def _draw_logs(self, key: Array, cells: Cells) -> tuple[Array, Array]:
        log_gammas = log_gamma_draws(key, jnp.stack(self._posterior(cells)))
        of_present, of_absent = _mirrored(log_gammas, self.directed)
        log_odds = of_present - of_absent
        return -jnp.logaddexp(0.0, log_odds), log_odds

    def _draw_totals(self, key: Array, num_pairs: Array, log_per_tie: Array) -> Array:
        return random.binomial(key, num_pairs, expit(log_per_tie))

    def _mean_logs(self, cells: Cells) -> tuple[Array, Array]:
        a, b = self._posterior(cells)
        return -jnp.log1p(a / b), jnp.log(a / b)

    def _means(self, cells: Cells) -> Array:
        a, b = self._posterior(cells)
        return a / (a + b)


class CollapsedBlockPoisson(BlockLikelihood):
    r"""A network whose ties are counts, with a Poisson rate for each pair of clusters.

    Each rate has a Gamma(a, b) prior, and is integrated out. If a pair of clusters has N observed
    pairs of nodes, whose counts add up to m, the network's probability is

    .. math::
        \prod_{\text{pairs of nodes}} \frac{1}{\text{count}!}
        \prod_{\text{pairs of clusters}} \frac{b^a \, \Gamma(a + m)}{(b + N)^{a + m} \, \Gamma(a)}

    It is used as :class:`CollapsedBlockBernoulli` is, and the graph's weights are the counts.

    :param concentration: a.
    :param rate: b.

    >>> ties = CollapsedBlockPoisson(np.array([0, 0]), [(0, 1, 2)])
    >>> round(float(jnp.exp(ties.log_prob(True))), 4)
    0.125
    """

    def __init__(
        self,
        labels: ArrayLike,
        graph: "Graph | TiesInput",
        concentration: ArrayLike = 1.0,
        rate: ArrayLike = 1.0,
        *,
        max_blocks: int = _MAX_BLOCKS,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration = _single_positive("concentration", concentration)
        self.rate = _single_positive("rate", rate)
        super().__init__(labels, graph, max_blocks, validate_args)

    def _ties_of(self, graph: Graph) -> Ties:
        return graph._counted_ties

    def _posterior(self, cells: Cells) -> tuple[Array, Array]:
        return self.concentration + cells.totals, self.rate + cells.pairs

    def _log_constant(self) -> Array:
        is_count = (self.ties.kinds == TIE) & (self.ties.weights > 1)
        return -jnp.sum(log_gamma(self.ties.weights + 1), where=is_count)

    def _log_gain(self, cells: Cells, more: Cells) -> Array:
        a, b = self._posterior(cells)
        of_exposure = a * jnp.log1p(more.pairs / b) + more.totals * jnp.log(b + more.pairs)
        return log_rising(a, more.totals) - of_exposure

    def _draw_logs(self, key: Array, cells: Cells) -> tuple[Array, Array]:
        a, b = self._posterior(cells)
        log_rates = _mirrored(log_gamma_draws(key, a), self.directed) - jnp.log(b)
        return -jnp.exp(log_rates), log_rates

    def _draw_totals(self, key: Array, num_pairs: Array, log_per_tie: Array) -> Array:
        return random.poisson(key, num_pairs * jnp.exp(log_per_tie))

    def _mean_logs(self, cells: Cells) -> tuple[Array, Array]:
        means = self._means(cells)
        return -means, jnp.log(means)

    def _means(self, cells: Cells) -> Array:
        a, b = self._posterior(cells)
        return a / b
