"""The moves that only many players get: updates that overshoot, and a restart of the tiers."""

from functools import partial

import jax
from jax import lax, random
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import split_gelman_rubin
import pytest
from scipy import special, stats

from numpyro_partitions._src.ranking import kernel as label_gibbs
from numpyro_partitions._src.ranking import matrix_moves, tier_moves, warmup
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.laws import Binomial, Evidence
from numpyro_partitions._src.ranking.sweep import schedule, sweep
from numpyro_partitions.distributions import POMM, BlockBinomial, DirichletLabels, SSTMatrix
from numpyro_partitions.infer import AutoGibbs, sample
from tests.exact import LEVEL, chi_square_p, rows_of
from tests.ranking import test_posterior
from tests.ranking.test_label_gibbs import FIRST, MATRIX, SECOND, TOTAL, WINS, small
from tests.trials import enumerate_posterior

GAMES = Games(FIRST, SECOND, WINS, TOTAL - WINS)


def test_a_sweep_that_overshoots_matches_enumeration_and_moves_more():
    states, probs = enumerate_posterior(small, 5, 3)
    starts = states[np.random.default_rng(0).choice(len(probs), 20_000, p=probs)]
    games, weights = schedule(GAMES, 5), np.array([0.6, 1.0, 2.0])

    @jax.jit
    def sweep_all(overshoots):
        def one(inputs):
            swept = sweep(*inputs, games, weights, Binomial().log_ratios(MATRIX), None, overshoots)
            return swept, GAMES.counts(swept.labels, 3)

        return lax.map(one, (random.split(random.key(0), len(starts)), starts))

    (far, counted), (plain, _) = sweep_all(True), sweep_all(False)
    assert chi_square_p(rows_of(far.labels, states), probs) > LEVEL
    assert np.mean(far.labels != starts) > 1.2 * np.mean(plain.labels != starts)
    np.testing.assert_array_equal(far.totals.counts, counted)


@pytest.mark.parametrize(
    "build",
    [lambda: POMM(3, 1.0, 0.7, 0.9), pytest.param(lambda: SSTMatrix(3), marks=pytest.mark.slow)],
    ids=["POMM", "SST"],
)
def test_a_matrix_that_overshoots_keeps_its_conditional(build):
    beats = np.array([[0, 5, 3], [1, 0, 2], [2, 3, 0]], float)
    # Exact draws, by rejection from the prior.
    draws = np.asarray(jax.jit(lambda key: build().sample(key, (100_000,)))(random.key(0)))
    log_likelihoods = special.xlogy(beats, draws).sum((1, 2))
    slacks = np.random.default_rng(0).exponential(size=len(draws))
    exact = draws[log_likelihoods.max() - log_likelihoods < slacks]
    starts, others = np.array_split(exact, 2)

    def update(key, matrix):
        return matrix_moves.update_entries(
            key, build(), Evidence.of_wins(beats), matrix, jnp.array(True)
        )

    ends = jax.jit(jax.vmap(update))(random.split(random.key(1), len(starts)), starts)
    for row, column in [(0, 1), (0, 2), (1, 2)]:
        assert stats.ks_2samp(ends[:, row, column], others[:, row, column]).pvalue > LEVEL
    assert np.mean(ends[:, 0, 1] != starts[:, 0, 1]) > 0.1, "the move hardly moves"


def test_a_restart_fills_every_tier_in_order_of_strength():
    values = np.random.default_rng(0).normal(size=1000)
    strengths = tier_moves.Strengths(jnp.asarray(values), jnp.ones(1000))
    labels = tier_moves._restart(jnp.int32(5), strengths).labels
    assert np.all(np.diff(labels[np.argsort(-values)]) >= 0)
    assert np.bincount(labels, minlength=5).min() > 150


def test_a_long_search_spends_few_trials_on_restarts():
    turns = jnp.arange(2000)
    forced = np.asarray(warmup.is_forced(turns, 2000))
    restarts = np.asarray(warmup.is_restart(turns))[forced]
    assert restarts[0]
    assert restarts.sum() == 6


@pytest.mark.slow
def test_turns_of_several_sweeps_match_quadrature(monkeypatch):
    monkeypatch.setattr(label_gibbs, "_sweeps_per_turn", lambda *_: 3)
    kernel = AutoGibbs(partial(test_posterior.model, size=3))
    labels = test_posterior.run(kernel, draws=1, chains=2000, warmup=7)["z"][:, 0]
    states, _, joint = test_posterior.exact(3)
    assert chi_square_p(rows_of(labels, states), joint.sum(1)) > LEVEL


@pytest.mark.slow
@pytest.mark.optimised
def test_chains_agree_among_many_uncertain_players():
    rng = np.random.default_rng(0)
    size, num_players, num_games = 4, 2000, 60_000
    tiers = rng.integers(size, size=num_players)
    first = rng.integers(num_players, size=num_games)
    second = (first + rng.integers(1, num_players, size=num_games)) % num_players
    wins = rng.random(num_games) < 0.5 + 0.1 * (tiers[second] - tiers[first])

    def model():
        matrix = numpyro.sample("matrix", POMM(size, 1.2, 0.3, 0.85))
        z = numpyro.sample("z", DirichletLabels(num_players, np.ones(size)))
        numpyro.sample("wins", BlockBinomial(z, matrix, first, second), obs=wins.astype(int))

    result = sample(model, key=random.key(0), num_warmup=200, num_samples=400, num_chains=4)
    rows, columns = np.triu_indices(size, 1)
    entries = result.get_samples(group_by_chain=True)["matrix"][..., rows, columns]
    assert split_gelman_rubin(np.asarray(entries, float)).max() < 1.05
