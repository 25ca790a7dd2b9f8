"""Wins, draws and losses between players, whose chances depend on their tiers and the ground."""

from typing import Self

import jax
from jax import Array, lax, random
import jax.numpy as jnp
from jax.scipy.special import xlogy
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
from numpyro_partitions._src.ranking.data import Matches
from numpyro_partitions._src.ranking.distribution import as_win_matrix, check_pairs
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.laws import Davidson, result_probs


class BlockDavidson(Extensible):
    r"""The wins, draws and losses of each pair in `matches`, under the model of Davidson (1970).

    .. math:: \text{win} : \text{draw} : \text{loss} = p\,e^{h/2} : \nu \sqrt{p (1 - p)} :
        (1 - p)\,e^{-h/2}, \qquad p = P[z_\text{first}, z_\text{second}]

    Here :math:`z` is `labels` and :math:`P` is `win_probs`, which is the chance of winning a game
    that is not drawn, on neutral ground. The data are `matches.results`.

    :param labels: each player's tier, from 0.
    :param draw_weight: :math:`\nu`. Equal players on neutral ground draw :math:`\nu / (2 + \nu)` of
        their games. With 0 no game is drawn.
    :param home_advantage: :math:`h`, which playing at home adds to the log odds of a win against a
        loss. It is 0 for the pairs that are not `matches.at_home`.

    >>> matches = Matches.from_table({"home": ["Ann"], "away": ["Bo"], "result": ["D"]})
    >>> games = BlockDavidson([0, 1], [[0.5, 0.8], [0.2, 0.5]], matches, draw_weight=2.5)
    >>> np.round(games.probs.tolist(), 2).tolist()
    [[0.4, 0.5, 0.1]]
    """

    _instead_of_mask = "Give the mask one entry for each pair."

    def __init__(
        self,
        labels: ArrayInput,
        win_probs: ArrayInput,
        matches: Matches,
        draw_weight: ArrayLike = 0.0,
        home_advantage: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(matches, Matches):
            raise ValueError("`matches` must be what `data.Matches.from_table` returns.")
        check_values("draw_weight", draw_weight, lambda x: (x >= 0) & (x < np.inf), "0 or more")
        check_values("home_advantage", home_advantage, np.isfinite, "finite")
        self.win_probs = as_win_matrix(win_probs)
        self.labels = as_labels(labels, matches.num_players, limit=self.win_probs.shape[-1])
        self.draw_weight = jnp.asarray(draw_weight, float)
        self.home_advantage = jnp.asarray(home_advantage, float)
        self._may_draw = concrete(draw_weight) is None or bool(np.all(concrete(draw_weight)))
        games = matches.total_count + matches.draws
        self.first, self.second, self.total_count = check_pairs(
            matches.first, matches.second, games, matches.num_players
        )
        self.at_home = known_or_traced(matches.at_home) if matches.has_home else None
        self._all_games = self.total_count  # a mask leaves these for `sample` and `mean`
        batch_shape = lax.broadcast_shapes(
            self.labels.shape[:-1],
            self.win_probs.shape[:-2],
            self.draw_weight.shape,
            self.home_advantage.shape,
        )
        super().__init__(batch_shape, (len(self.first), 3), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.multinomial(self._all_games), 1)

    def check_value(self, value: ArrayInput) -> NumpyOrJax:
        """The results as integers, if they are possible."""
        results = known_or_traced(value)
        if results.shape[-2:] != self.event_shape:
            raise ValueError(
                f"BlockDavidson needs each pair's wins, draws and losses, in the shape "
                f"{self.event_shape}, not {results.shape}. Pass `obs=matches.results`."
            )
        if self._present is not None:
            self._check_one_data_set(results.shape)
            results = where_present(self._present, results, np.int32(0))
        if isinstance(results, np.ndarray) and isinstance(self.total_count, np.ndarray):
            with np.errstate(invalid="ignore"):
                are_counts = ((results >= 0) & (results % 1 == 0)).all(-1)
            if len(faults := np.argwhere(~are_counts | (results.sum(-1) != self.total_count))):
                place = faults[0]
                raise ValueError(
                    f"The pair at index {place[-1]} has {results[tuple(place)].tolist()} wins, "
                    f"draws and losses, which are not its {self.total_count[place[-1]]} games. "
                    "Pass `obs=matches.results`."
                )
        return results.astype(np.int32)

    def _check_before_sampling(self, value: ArrayInput) -> None:
        results = self.check_value(value)
        if not self._may_draw and isinstance(results, np.ndarray) and results[..., 1].any():
            raise ValueError("Some games were drawn, but `draw_weight` is 0. Give it a prior.")

    def _can_hide(self, present: NumpyOrJax) -> bool:
        return present.shape == (len(self.first), 1)

    def _without(self, present: NumpyOrJax) -> Self:
        """A masked pair played no games."""
        masked = super()._without(present)
        masked.total_count = where_present(present[:, 0], self.total_count, np.int32(0))
        return masked

    @property
    def probs(self) -> Array:
        """The first player's chances of a win, a draw and a loss in one game, as [pairs, 3]."""

        def look_up(labels: Array, matrix: Array, weight: Array, advantage: Array) -> Array:
            chances = matrix[labels[self.first], labels[self.second]]
            own_advantage = 0.0 if self.at_home is None else advantage * self.at_home
            return jnp.stack(result_probs(chances, weight, jnp.exp(own_advantage / 2)), -1)

        over_batch = jnp.vectorize(look_up, signature="(n),(k,k),(),()->(m,r)")
        return over_batch(self.labels, self.win_probs, self.draw_weight, self.home_advantage)

    @property
    def mean(self) -> Array:
        return self.probs * self._all_games[:, None]

    def _games(self, results: NumpyOrJax) -> Games:
        wins, draws, losses = results.T
        return Games(self.first, self.second, wins, losses, draws, self.at_home)

    def _log_orders(self, results: NumpyOrJax) -> Array:
        """The log number of orders in which each pair's results can come."""
        wins, draws, losses = results[..., 0], results[..., 1], results[..., 2]
        log_orders = log_multichoose(losses + 1, wins) + log_multichoose(wins + losses + 1, draws)
        is_possible = (results >= 0).all(-1) & (results.sum(-1) == self.total_count)
        return jnp.where(is_possible, log_orders, -jnp.inf)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        warn_if_scored_for_loo(self)
        results = self.check_value(value)

        def score(
            labels: Array, matrix: Array, weight: Array, advantage: Array, results: Array
        ) -> Array:
            # Counting is a step of its own, so that a sampler of the rest can do it once per draw.
            games = self._games(results)
            counts = games.counts(labels, len(matrix))
            law = Davidson.of(games, weight, advantage)
            at_baseline = xlogy(counts.sum((1, 2)), law.baseline).sum()
            return at_baseline + law.log_likelihoods(counts, matrix).sum()

        parameters = self.labels, self.win_probs, self.draw_weight, self.home_advantage
        scores = jnp.vectorize(score, signature="(n),(k,k),(),(),(m,r)->()")(*parameters, results)
        return self._log_orders(results).sum(-1) + scores

    def pointwise_log_prob(self, value: ArrayLike) -> Array:
        """The log probability of each pair's results, for leave-one-out cross-validation."""
        results = self.check_value(value)
        return self._log_orders(results) + xlogy(jnp.asarray(results, float), self.probs).sum(-1)

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        assert key is not None
        for_draws, for_wins = jax.random.split(key)
        win, draw, loss = jnp.unstack(self.probs, axis=-1)
        shape = self.shape(sample_shape)[:-1]
        draws = random.binomial(for_draws, self._all_games, draw, shape)
        decided = self._all_games - draws
        wins = random.binomial(for_wins, decided, win / (win + loss), shape)
        return jnp.stack([wins, draws, decided - wins], -1).astype(jnp.int32)
