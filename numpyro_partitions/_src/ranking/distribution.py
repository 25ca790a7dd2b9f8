"""Wins between players, whose chances depend only on their tiers."""

import math
from typing import Self

from jax import Array, lax, random
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._src.base.batch import Extensible
from numpyro_partitions._src.base.callers import warn_if_scored_for_loo
from numpyro_partitions._src.base.checks import check_values, concrete, known_or_traced
from numpyro_partitions._src.base.labels import as_labels
from numpyro_partitions._src.base.masks import where_present
from numpyro_partitions._src.base.special import log_multichoose
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, Shape
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.laws import log_ratio_to_coin

#: Games are counted in 32-bit integers.
MAX_GAMES = 2**31 - 1


def _per_pair(
    name: str, given: ArrayInput, shape: Shape, limit: NumpyOrJax | int, rule: str
) -> NumpyOrJax:
    """Whole numbers from 0 to `limit`, which are checked if they are known."""
    value = known_or_traced(given)
    if value.shape[-1:] != shape:
        raise ValueError(
            f"`{name}` must have one entry for each of {shape[0]} pairs: {value.shape}."
        )
    if isinstance(value, np.ndarray):
        top = np.inf if concrete(limit) is None else np.asarray(limit)
        with np.errstate(invalid="ignore"):
            is_valid = (value >= 0) & (value <= top) & (value % 1 == 0)
        wrong = np.argwhere(~is_valid)
        if len(wrong):
            raise ValueError(
                f"`{name}` must hold {rule}, but the pair at index {wrong[0, -1]} has "
                f"{value[tuple(wrong[0])]}."
            )
    return value.astype(np.int32)


def check_pairs(
    first: ArrayInput, second: ArrayInput, total_count: ArrayInput, num_players: int
) -> tuple[NumpyOrJax, NumpyOrJax, NumpyOrJax]:
    """The three arguments as integer vectors of one length."""
    shape = known_or_traced(first).shape
    if len(shape) != 1 or not shape[0]:
        raise ValueError("`first` must be a vector with a player for each of one or more pairs.")
    last = num_players - 1
    rule = f"players from 0 to {last} (subtract 1 from numbers that start at 1)"
    firsts = _per_pair("first", first, shape, last, rule)
    seconds = _per_pair("second", second, shape, last, rule)
    totals = known_or_traced(total_count)
    if not totals.ndim:
        totals = (
            np.full(shape, totals) if isinstance(totals, np.ndarray) else jnp.full(shape, totals)
        )
    rule = "whole numbers that are not negative"
    totals = _per_pair("total_count", totals, shape, MAX_GAMES, rule)
    if seconds.ndim != 1 or totals.ndim != 1:
        raise ValueError("`second` and `total_count` must be vectors, like `first`.")

    if isinstance(firsts, np.ndarray) and isinstance(seconds, np.ndarray):
        same = np.flatnonzero(firsts == seconds)
        if same.size:
            raise ValueError(
                f"The pair at index {same[0]} sets player {firsts[same[0]]} against themself. "
                "Remove it."
            )
    if isinstance(totals, np.ndarray) and totals.sum(dtype=float) > MAX_GAMES:
        raise ValueError("`total_count` must sum to less than 2^31.")
    return firsts, seconds, totals


def as_win_matrix(win_probs: ArrayInput) -> Array:
    check_values("win_probs", win_probs, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
    matrix = jnp.asarray(win_probs, float)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"`win_probs` must be a square matrix, but its shape is {matrix.shape}.")
    return matrix


class BlockBinomial(Extensible):
    r"""The wins of `first[m]` over `second[m]` in `total_count[m]` games.

    .. math:: y_m \sim \mathrm{Binomial}(n_m, P[z_{\text{first}_m}, z_{\text{second}_m}])

    List only the pairs that met, and each game once: a pair's losses are already in its total.
    A pair may be listed again with other games. Here :math:`z` is `labels` and :math:`P` is
    `win_probs`. See eq. 1 of Santi's draft on partially ordered Markov models. For draws or a home
    advantage, use :class:`BlockDavidson`.

    :param labels: each player's tier, from 0.
    :param win_probs: the probability that the row's tier beats the column's.

    >>> games = BlockBinomial([0, 1], [[0.5, 0.8], [0.2, 0.5]], [0], [1], [2])
    >>> round(float(jnp.exp(games.log_prob([2]))), 4)
    0.64
    """

    _instead_of_mask = "Give the mask one entry for each pair."

    def __init__(
        self,
        labels: ArrayInput,
        win_probs: ArrayInput,
        first: ArrayInput,
        second: ArrayInput,
        total_count: ArrayInput = 1,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.win_probs = as_win_matrix(win_probs)
        shape = self.win_probs.shape
        self.labels = as_labels(labels, limit=shape[-1])
        self.first, self.second, self.total_count = check_pairs(
            first, second, total_count, num_players=self.labels.shape[-1]
        )
        self._all_games = self.total_count  # a mask leaves these for `sample` and `mean`
        batch_shape = lax.broadcast_shapes(self.labels.shape[:-1], shape[:-2])
        super().__init__(batch_shape, self.total_count.shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self._all_games), 1)

    def check_value(self, value: ArrayInput) -> NumpyOrJax:
        """The wins as integers, if they are possible."""
        rule = "whole numbers from 0 to `total_count` (mask or drop a pair with no result)"
        value = known_or_traced(value)
        if self._present is not None and value.shape[-1:] == self.event_shape:
            self._check_one_data_set(value.shape)
            value = where_present(self._present, value, np.int32(0))
        return _per_pair("wins", value, self.event_shape, self.total_count, rule)

    def _check_before_sampling(self, value: ArrayInput) -> None:
        self.check_value(value)

    def _can_hide(self, present: NumpyOrJax) -> bool:
        return present.ndim == 1

    def _without(self, present: NumpyOrJax) -> Self:
        """A masked pair played no games."""
        masked = super()._without(present)
        masked.total_count = where_present(present, self.total_count, np.int32(0))
        return masked

    @property
    def probs(self) -> Array:
        """Each first player's chance in one game."""

        def look_up(labels: Array, matrix: Array) -> Array:
            return matrix[labels[self.first], labels[self.second]]

        return jnp.vectorize(look_up, signature="(n),(k,k)->(m)")(self.labels, self.win_probs)

    @property
    def mean(self) -> Array:
        return self.probs * self._all_games

    def _games(self, wins: NumpyOrJax) -> Games:
        return Games(self.first, self.second, wins, self.total_count - wins)

    def _log_orders(self, wins: NumpyOrJax) -> Array:
        """The log number of orders in which each pair's wins and losses can come."""
        losses = self.total_count - wins
        return jnp.where((wins >= 0) & (losses >= 0), log_multichoose(losses + 1, wins), -jnp.inf)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        warn_if_scored_for_loo(self)
        wins = self.check_value(value)

        # Counting is a step of its own, so that a sampler of the matrix can do it once per draw.
        def count(labels: Array, wins: Array) -> tuple[Array, ...]:
            return jnp.unstack(self._games(wins).counts(labels, self.win_probs.shape[-1]))

        won, lost = jnp.vectorize(count, signature="(n),(m)->(k,k),(k,k)")(self.labels, wins)
        log_prob_of_coins = (self._log_orders(wins) - self.total_count * math.log(2)).sum(-1)
        return log_prob_of_coins + log_ratio_to_coin(won, lost, self.win_probs).sum((-2, -1))

    def pointwise_log_prob(self, value: ArrayLike) -> Array:
        """The log probability of each pair's result, for leave-one-out cross-validation."""
        wins = self.check_value(value)
        probs = self.probs
        won, lost = jnp.asarray(wins, float), jnp.asarray(self.total_count - wins, float)
        return self._log_orders(wins) + xlogy(won, probs) + xlog1py(lost, -probs)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        draws = random.binomial(key, self._all_games, self.probs, self.shape(sample_shape))
        return draws.astype(jnp.int32)
