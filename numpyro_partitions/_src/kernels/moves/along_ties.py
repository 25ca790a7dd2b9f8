"""The Gibbs sweep for networks, in which an item's slot also sets the cells of all its pairs.

It is the sweep of `sequential_gibbs.py`, with a *scorer* for each network. Given the cells' rates,
an item costs its ties times the number of slots. A collapsed likelihood on many items draws its
rates for the sweep and then forgets them. On few items it keeps them integrated out, which costs
the square of the number of clusters for each item, and lets small clusters open and close freely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import each_wanted, put, take
from numpyro_partitions._src.base.ties import TIE, UNOBSERVED, Cells, TieLikelihood
from numpyro_partitions._src.kernels.moves.factors import counts_from_size_one
from numpyro_partitions._src.kernels.moves.pair_rates import IMPOSSIBLE, PairRates, TermAtValues
from numpyro_partitions._src.kernels.moves.sequential import residual_if_inexact
from numpyro_partitions._src.kernels.moves.sequential_gibbs import Scorer, sweep_with_scorers

NAME = "along_ties"

#: Up to this many items, a collapsed likelihood stays collapsed during the sweep.
_FEW_ITEMS = 500


def sweep(
    key: Array,
    labels: Array,
    conditional: Conditional,
    terms: Sequence[TermAtValues],
    likelihoods: Sequence[TieLikelihood],
) -> tuple[Array, list[Array]]:
    """The new labels and, for each of `terms`, whether it gave a NaN."""
    num_slots = conditional.num_slots
    assert num_slots is not None
    for_factors, for_items, *for_rates = random.split(key, 2 + len(likelihoods))
    scorers: list[Scorer] = [_GivenRates(PairRates.of_term(term, {})) for term in terms]
    for own_key, likelihood in zip(for_rates, likelihoods, strict=True):
        if labels.size <= _FEW_ITEMS:
            scorers.append(_Collapsed(likelihood, num_slots))
        else:
            logs = likelihood._draw_logs(own_key, likelihood._cells(labels, num_slots))
            scorers.append(_GivenRates(PairRates.of_likelihood(likelihood, *logs)))

    factors = conditional.prior.factors(for_factors, counts_from_size_one(labels, num_slots), False)
    residual = residual_if_inexact(labels, conditional, factors)
    labels, states = sweep_with_scorers(for_items, labels, conditional, factors, residual, scorers)
    return labels, [state.saw_nan for state in states[: len(terms)]]


class _RatesState(NamedTuple):
    labels: Array
    background: Array  # for each slot, the total over the current item's pairs
    saw_nan: Array


class _GivenRates:
    """The items come in order, so each passes from those after the current one to those before."""

    def __init__(self, rates: PairRates) -> None:
        self._rates = rates
        self._as_higher = jnp.nan_to_num(rates.background, nan=IMPOSSIBLE)
        self._as_lower = self._as_higher.T

    def start(self, labels: Array) -> _RatesState:
        sizes = tally(labels, len(self._as_lower))
        background = jnp.sum(sizes[:, None] * self._as_lower, 0)
        return _RatesState(labels, background, jnp.isnan(self._rates.background).any())

    def take_out(self, state: _RatesState, item: Array, slot: Array) -> tuple[_RatesState, Array]:
        background = state.background - take(self._as_lower, slot)
        scores = background + self._rates.of_item(item, state.labels)
        return _RatesState(
            state.labels, background, state.saw_nan | jnp.isnan(scores).any()
        ), scores

    def put_in(self, state: _RatesState, item: Array, slot: Array) -> _RatesState:
        background = state.background + take(self._as_higher, slot)
        return _RatesState(put(state.labels, item, slot), background, state.saw_nan)


class _CollapsedState(NamedTuple):
    labels: Array
    sizes: Array
    cells: Cells  # with the target's slot first, so that the loop below reads whole rows
    #: The current item's pairs with each slot: those that lead from it, and those that lead to it.
    outward: Cells
    inward: Cells


class _Collapsed:
    def __init__(self, likelihood: TieLikelihood, num_slots: int) -> None:
        self._likelihood = likelihood
        self._ties = jax.tree.map(jnp.asarray, likelihood.ties)
        self._slots = jnp.arange(num_slots)

    def start(self, labels: Array) -> _CollapsedState:
        num_slots = self._slots.size
        cells = jax.tree.map(jnp.transpose, self._likelihood._cells(labels, num_slots))
        nothing = Cells(jnp.zeros(num_slots), jnp.zeros(num_slots))
        return _CollapsedState(labels, tally(labels, num_slots), cells, nothing, nothing)

    def take_out(
        self, state: _CollapsedState, item: Array, slot: Array
    ) -> tuple[_CollapsedState, Array]:
        sizes = state.sizes - (self._slots == slot)
        state = _CollapsedState(
            state.labels, sizes, state.cells, *self._own(item, state.labels, sizes)
        )
        state = self._shifted(state, slot, -1.0)

        def add_cluster(other: Array, scores: Array) -> Array:
            outward, inward = take((state.outward, state.inward), other)
            to_other = take(state.cells, other)
            if not self._likelihood.directed:
                return scores + self._likelihood._log_gain(to_other, outward)
            # Within one cluster, both directions fall in one cell.
            is_same = self._slots == other
            outward = jax.tree.map(lambda a, b: a + is_same * b, outward, inward)
            from_other = jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, other, 1, False), state.cells
            )
            of_inward = jnp.where(is_same, 0.0, self._likelihood._log_gain(from_other, inward))
            return scores + self._likelihood._log_gain(to_other, outward) + of_inward

        def is_occupied(other: Array, _: Array) -> Array:
            return take(sizes, other) > 0

        zeros = jnp.zeros(self._slots.size)
        return state, each_wanted(self._slots.size, is_occupied, add_cluster, zeros)

    def put_in(self, state: _CollapsedState, item: Array, slot: Array) -> _CollapsedState:
        labels, sizes = put(state.labels, item, slot), state.sizes + (self._slots == slot)
        return self._shifted(state._replace(labels=labels, sizes=sizes), slot, 1.0)

    def _own(self, item: Array, labels: Array, sizes: Array) -> tuple[Cells, Cells]:
        ties, num_slots = self._ties, self._slots.size

        def add_end(end: Array, totals: Array) -> Array:
            partner = take(labels, take(ties.partners, end))
            place = take(ties.end_kinds, end) * num_slots + partner
            return put(totals, place, take(totals, place) + take(ties.end_weights, end))

        first, stop = take(ties.starts, item), take(ties.starts, item + 1)
        totals = lax.fori_loop(first, stop, add_end, jnp.zeros(4 * num_slots)).reshape(2, 2, -1)
        outward, inward = totals[:, 0], totals[:, 1]
        if not self._likelihood.directed:
            outward = inward = outward + inward
        return Cells(outward[TIE], sizes - outward[UNOBSERVED]), Cells(
            inward[TIE], sizes - inward[UNOBSERVED]
        )

    def _shifted(self, state: _CollapsedState, slot: Array, sign: float) -> _CollapsedState:
        """With the current item's pairs added to the cells of a slot, or taken from them."""
        is_own = self._slots == slot
        # Without directions, the cell within the cluster must get the pairs only once.
        counts_inward = True if self._likelihood.directed else ~is_own

        def shifted(cells: Array, outward: Array, inward: Array) -> Array:
            change = outward[:, None] * is_own + is_own[:, None] * (inward * counts_inward)
            return cells + sign * change

        return state._replace(cells=jax.tree.map(shifted, state.cells, state.outward, state.inward))
