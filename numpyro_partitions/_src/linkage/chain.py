"""A chain on `pair_model` whose weights can change between draws, without compiling again.

A pair's *weight* is its log likelihood ratio of being one entity against being two. The chain makes
the moves that `AutoGibbs` chooses for that model, but knows them in advance. So it skips the
analysis of the model and the search for a start, which would take longer than a whole run.
"""

from collections.abc import Mapping
from functools import partial
import threading
from typing import NamedTuple

import jax
from jax import Array, random
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpy.typing import NDArray
from numpyro.infer.gibbs import with_conditioning
import pandas as pd

from numpyro_partitions._src.analysis.outline import outline_model
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.kernels.continuous import RandomWalk
from numpyro_partitions._src.kernels.keys import quick_key
from numpyro_partitions._src.kernels.moves import neighbours
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.start import init_near_mean
from numpyro_partitions._src.linkage.data.conflicts import RULE_NAMES
from numpyro_partitions._src.linkage.distribution import check_parameters, sparse_rows
from numpyro_partitions._src.linkage.model import pair_model, sample_partition
from numpyro_partitions._src.linkage.rules import LinkRules, checked_pairs

#: For this many first draws, the random walk on the prior's parameters adapts its steps.
_ADAPTING_DRAWS = 200
_KEY_WORDS = 2


class ChainState(NamedTuple):
    """A chain between draws. Outside compiled code, its arrays are NumPy's."""

    labels: NDArray[np.int32]
    key: NDArray[np.uint32]  # each draw folds its number into this
    step: NDArray[np.int32]  # the number of draws so far
    parameters: NDArray[np.floating]  # of the prior, as in `PairSampler.parameter_names`
    scale: NDArray[np.floating]  # the matrix that shapes the random walk on `parameters`


class _PairParameters(NamedTuple):
    """The parameters of `PairEvidence`."""

    weights: np.ndarray
    other: np.ndarray
    threshold: np.ndarray
    damping: np.ndarray


class PairSampler:
    """Draws partitions from `pair_model`. One sampler serves any number of chains.

    :param rules: keywords of `link_rules`.
    """

    def __init__(
        self,
        num_items: int,
        pairs: ArrayLike,
        prior: str = "escd",
        rules: Mapping[str, ArrayLike | None] | None = None,
    ) -> None:
        self.num_items = check_count("num_items", num_items)
        self._items = np.arange(num_items, dtype=np.int32)
        self.pairs = checked_pairs("pairs", pairs, num_items)
        sparse_rows(self.pairs, num_items)  # refuses bad pairs now, rather than at the first draw
        self._rules = {name: rule for name, rule in (rules or {}).items() if rule is not None}
        if unknown := self._rules.keys() - set(RULE_NAMES):
            raise ValueError(f"There is no rule {min(unknown)!r}. The rules are {RULE_NAMES}.")
        self._known_labels = self._link_rules().known_labels
        self._model = partial(pair_model, num_items, self.pairs, prior=prior, rules=self._rules)
        self._prior = Program(sample_partition, (num_items, prior), {})
        # `resolve` promises to write nothing, so the compiled code stays in memory.
        self._first_parameters = Reusable(self._trace_first_parameters, on_disk=False)
        any_key = np.zeros(_KEY_WORDS, np.uint32)
        self.parameter_names = sorted(jax.eval_shape(self._trace_first_parameters, any_key))
        self._graph = Reusable(self._trace_graph, on_disk=False)
        self._draw = Reusable(self._trace_draw, on_disk=False)
        self._latest: tuple[_PairParameters, PairGraph] | None = None
        self._lock = threading.Lock()

    def start(self, seed: int, labels: ArrayLike | None = None) -> ChainState:
        """A chain at `labels` or, by default, with only the known matches joined."""
        key = np.random.SeedSequence(check_count("seed", seed, 0)).generate_state(_KEY_WORDS)
        first = self._known_labels if labels is None else self._checked(labels)
        size = len(self.parameter_names)
        values = self._first_parameters(key) if size else {}
        parameters = np.array([values[name] for name in self.parameter_names])
        scale = np.eye(size) / max(size, 1)
        return _typed(first, key, 0, parameters, scale)

    def advance(
        self,
        state: ChainState,
        weights: ArrayLike,
        other: float,
        threshold: float,
        damping: float,
        num_draws: int,
    ) -> tuple[ChainState, NDArray[np.int32]]:
        """The state after more draws, and the draws `[draws, items]`, with canonical labels."""
        given = (weights, other, threshold, damping)
        evidence = _PairParameters(*(np.array(value, _float_type()) for value in given))
        graph = self._graph_of(evidence)
        draws = np.empty((check_count("num_draws", num_draws, 0), self.num_items), np.int32)
        for draw in draws:
            state = _typed(*self._draw(state, graph))
            draw[:] = pd.factorize(state.labels)[0]
        return state, draws

    def _graph_of(self, evidence: _PairParameters) -> PairGraph:
        """It costs about as much as a draw, so chains share it until the weights change."""
        with self._lock:
            if self._latest is None or not all(map(np.array_equal, evidence, self._latest[0])):
                check_parameters(len(self.pairs), *evidence)
                self._check_known_matches(evidence.weights, evidence.other)
                self._latest = evidence, self._graph(*evidence)
            return self._latest[1]

    def to_arrays(self, state: ChainState) -> dict[str, np.ndarray]:
        """The state, for a checkpoint."""
        return state._asdict()

    def from_arrays(self, arrays: Mapping[str, np.ndarray]) -> ChainState:
        """The state that `to_arrays` was given. The chain goes on as if never stopped."""
        size = len(self.parameter_names)
        shapes = (self.num_items,), (_KEY_WORDS,), (), (size,), (size, size)
        for name, shape in zip(ChainState._fields, shapes, strict=True):
            if name not in arrays or np.shape(arrays[name]) != shape:
                raise ValueError(
                    f"The saved chain has no {name!r} of shape {shape}, so it is of other records "
                    "or another prior. Start a new chain."
                )
        state = _typed(*(arrays[name] for name in ChainState._fields))
        if state.labels.min() < 0 or state.labels.max() >= self.num_items:
            raise ValueError("The saved chain has labels out of range. Start a new chain.")
        return state

    def _link_rules(self, **replaced: ArrayLike) -> LinkRules:
        return LinkRules(self._items, **(self._rules | replaced))

    def _check_known_matches(self, weights: np.ndarray, other: np.ndarray) -> None:
        """No partition is possible if the weights forbid a pair that the rules join."""
        if "matches" not in self._rules:
            return
        first, second = self._known_labels[self.pairs].T
        known = weights[first == second]
        sizes = np.bincount(self._known_labels)
        some_unlisted = known.size < np.sum(sizes * (sizes - 1) // 2)
        if np.isneginf(known).any() or (some_unlisted and np.isneginf(other)):
            raise ValueError(
                "Known matches join a pair of records whose weight is -inf. List the pair with a "
                "finite weight, or make `other` finite."
            )

    def _checked(self, labels: ArrayLike) -> NDArray[np.integer]:
        """A start, with each cluster named after its first item."""
        given = np.asarray(labels)
        if given.shape != self._items.shape or given.dtype.kind not in "iu":
            raise ValueError(
                f"`labels` must be {self.num_items:,} integers, one for each record, not "
                f"{given.dtype} of shape {given.shape}."
            )
        leaders = _leaders(given)
        if (parted := leaders != leaders[_leaders(self._known_labels)]).any():
            raise ValueError(
                f"The starting labels part record {parted.argmax()} from a known match. Give "
                "them one label."
            )
        try:
            self._link_rules(matches=np.stack([self._items, leaders], axis=1))
        except ValueError as error:
            raise ValueError(
                "The starting labels join records that a rule keeps apart. Give them different "
                "labels, or start without labels."
            ) from error
        return leaders

    def _trace_first_parameters(self, key: ArrayLike) -> dict[str, Array]:
        sites = self._prior.trace({"z": self._items}, init_near_mean, _quick(key))
        return {name: site["value"] for name, site in sites.items() if name != "z"}

    def _trace_graph(self, *evidence: ArrayLike) -> PairGraph:
        sites = Program(self._model, evidence, {}).trace({"z": self._items}, init_near_mean)
        observed = [site for name, site in sites.items() if name in ("evidence", "rules")]
        return PairGraph.of([(site["fn"], site["value"]) for site in observed])

    def _trace_draw(self, state: ChainState, graph: PairGraph) -> tuple[ArrayLike, ...]:
        """The next state's fields: a sweep of the labels, then a step on the prior's parameters."""
        for_labels, for_walk = random.split(random.fold_in(_quick(state.key), state.step))
        values = dict(zip(self.parameter_names, state.parameters, strict=True))
        prior = self._prior.trace({**values, "z": state.labels})["z"]["fn"]
        labels = neighbours.sweep(for_labels, jnp.asarray(state.labels), prior, graph)
        if not values:
            return labels, state.key, state.step + 1, state.parameters, state.scale
        given_labels = self._prior._replace(kwargs=with_conditioning({}, {"z": labels}))
        kernel = RandomWalk(sample_partition, outline_model(self._prior), self.parameter_names)
        walk = kernel.start(for_walk, _ADAPTING_DRAWS, values, given_labels)
        walk = walk._replace(scale=jnp.asarray(state.scale), step=jnp.asarray(state.step))
        walk = kernel.step(for_walk, walk, given_labels)
        parameters = jnp.stack([walk.z[name] for name in self.parameter_names])
        return labels, state.key, walk.step, parameters, walk.scale


def _float_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def _typed(*fields: ArrayLike) -> ChainState:
    """A state with fixed dtypes, since a change of dtype would compile the draw again."""
    types = [
        np.dtype(np.int32),
        np.dtype(np.uint32),
        np.dtype(np.int32),
        _float_type(),
        _float_type(),
    ]
    return ChainState(*(np.asarray(x, kind) for x, kind in zip(fields, types, strict=True)))


def _leaders(labels: NDArray[np.integer]) -> NDArray[np.integer]:
    """For each item, the first item of its cluster."""
    _, first, cluster = np.unique(labels, return_index=True, return_inverse=True)
    return first[cluster]


def _quick(words: ArrayLike) -> Array:
    return quick_key(random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"))
