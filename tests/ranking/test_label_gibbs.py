"""The moves on labels alone, against enumeration, and which sites the kernel takes."""

from contextlib import nullcontext
from functools import partial
import json

import jax
from jax import random
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.ranking import kernel as label_gibbs
from numpyro_partitions._src.ranking import tier_moves
from numpyro_partitions._src.ranking.distribution import BlockBinomial
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.kernel import LabelGibbs
from numpyro_partitions._src.ranking.laws import Binomial
from numpyro_partitions._src.ranking.pomm import POMM
from numpyro_partitions._src.ranking.sweep import Swept, Totals, schedule, sweep
from numpyro_partitions._src.ranking.tier_count import TruncatedPoisson
from numpyro_partitions._src.ranking.tier_labels import DirichletLabels
from numpyro_partitions.infer import AutoGibbs
from tests.exact import LEVEL
from tests.trials import Trial

# Player 0 is unbeaten, a pair recurs, and the first player has an advantage.
FIRST, SECOND = np.array([0, 0, 2, 1, 3, 4, 1]), np.array([1, 3, 1, 4, 2, 3, 2])
WINS, TOTAL = np.array([3, 2, 1, 2, 1, 0, 1]), np.array([3, 2, 3, 3, 2, 2, 1])
MATRIX = np.array([[0.55, 0.7, 0.85], [0.38, 0.5, 0.66], [0.2, 0.4, 0.6]])


def small():
    z = numpyro.sample("z", DirichletLabels(5, np.array([0.6, 1.0, 2.0])))
    numpyro.sample("wins", BlockBinomial(z, MATRIX, FIRST, SECOND, TOTAL), obs=WINS)


def trial(model=small, chains=5000, **options):
    return Trial(LabelGibbs(model, num_sweeps=1, **options), chains, vectorized=False)


@pytest.mark.parametrize(
    ("proposal", "platform"),
    [
        ("gibbs", "cpu"),
        pytest.param("distance", "cpu", marks=pytest.mark.slow),
        pytest.param("gibbs", "gpu", marks=pytest.mark.slow),
    ],
)
def test_sweeps_match_enumeration(proposal, platform):
    with compiling_for(platform):
        chains = trial(proposal=proposal, tier_moves=False)
        chains.assert_invariant()
        chains.assert_converges(40)


def test_an_accelerator_sweeps_as_a_cpu_does():
    # Player 0 has no opponent, and the others have one window of them, or two, or just over two.
    num_players = 300
    first = np.repeat([1, 2, 3], [128, 200, 257])
    second = np.concatenate([np.arange(4, 4 + count) for count in np.bincount(first)[1:]])
    wins, losses = np.random.default_rng(0).integers(3, size=(2, first.size))
    games = schedule(Games(first, second, wins, losses), num_players)
    labels = np.arange(num_players, dtype=np.int32) % 3
    inputs = random.key(0), labels, games, np.ones(3), Binomial().log_ratios(MATRIX)
    expected = sweep(*inputs)
    with compiling_for("gpu"):
        found = sweep(*inputs)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), found, expected)


@pytest.fixture
def no_sweeps(monkeypatch):
    games = Games(FIRST, SECOND, WINS, TOTAL - WINS)

    def stay(key, labels, *_):
        return Swept(labels, Totals(tally(labels, 3), games.counts(labels, 3)), 0.0)

    monkeypatch.setattr(label_gibbs, "sweep", stay)


def test_tier_moves_alone_match_enumeration(no_sweeps):
    trial().assert_invariant(6)


@pytest.mark.slow
def test_tier_moves_fail_without_their_hastings_ratio(no_sweeps, monkeypatch):
    propose = tier_moves.propose
    monkeypatch.setattr(tier_moves, "propose", lambda *args: (*propose(*args)[:2], 0.0))
    assert trial().invariance_p(6) < LEVEL


@pytest.mark.slow
def test_reference_marginals(reference):
    case = json.loads((reference / "ranking" / "expected.json").read_text())
    case = case["exact_small_posterior"]
    beats = np.array(case["wins_row_over_column"])
    first, second = np.nonzero(np.triu(beats + beats.T))

    def model():
        z = numpyro.sample("z", DirichletLabels(6, np.ones(3)))
        games = BlockBinomial(z, case["P"], first, second, (beats + beats.T)[first, second])
        numpyro.sample("wins", games, obs=beats[first, second])

    chains = trial(model, 4000)
    indicators = chains.states[:, :, None] == np.arange(3)
    expected = np.array(case["marginals_eq5"])
    np.testing.assert_allclose(np.tensordot(chains.probs, indicators, 1), expected, atol=1e-5)
    found = indicators[chains.run(np.zeros(4000, int), 10)].mean(0)
    error = np.sqrt(expected * (1 - expected) / 4000)
    assert np.all(np.abs(found - expected) < 4.5 * error)
    assert np.any(np.abs(found - case["marginals_eq43_wrong"]) > 10 * error)


def variant(change=None):
    k = numpyro.sample("k", TruncatedPoisson(1.0, 3))
    alpha = numpyro.sample("alpha", dist.LogNormal())
    matrix = numpyro.sample("matrix", POMM(3, alpha, num_active=k))
    z = numpyro.sample("z", DirichletLabels(5, np.ones(3), num_active=k))
    if change == "matrix used again":
        numpyro.factor("extra", matrix[0, 1])
    if change == "labels used again":
        numpyro.factor("extra", 0.1 * z[0])
    if change == "alpha bounds a site":
        numpyro.sample("below", dist.Uniform(0.0, alpha))
    matrix = {"matrix changed": 1 - matrix, "matrix uses labels": matrix - z[0] / 9}.get(
        change, matrix
    )
    z = 2 - z if change == "labels changed" else z
    total = TOTAL + k if change == "games use k" else TOTAL
    with numpyro.handlers.scale(scale=0.5) if change == "scaled" else nullcontext():
        numpyro.sample("wins", BlockBinomial(z, matrix, FIRST, SECOND, total), obs=WINS)


@pytest.mark.parametrize(
    ("change", "sites"),
    [
        (None, "z, matrix, k, alpha"),
        ("alpha bounds a site", "z, matrix, k"),
        ("games use k", "z, matrix, alpha"),
        ("matrix used again", "z"),
        ("matrix changed", "z"),
        ("labels used again", None),
        ("labels changed", None),
        ("matrix uses labels", None),
        ("scaled", None),
    ],
)
def test_only_provable_sites_are_taken(change, sites):
    lines = AutoGibbs(variant).explain(change).splitlines()
    taken = [line.split(":")[0] for line in lines if "LabelGibbs" in line]
    assert taken == ([sites] if sites else [])


def start(model, *args, **options):
    kernel = LabelGibbs(model, **options)
    return kernel, jax.eval_shape(lambda: kernel.init(random.key(0), 10, None, args, {}))


def test_refusals():
    with pytest.raises(ValueError, match="one `BlockBinomial` or `BlockDavidson` alone"):
        start(variant, "labels used again")
    with pytest.raises(ValueError, match=r"no move for \['k', 'alpha', 'matrix'\]"):
        start(variant, "matrix changed")
    with pytest.raises(ValueError, match="tier_moves=True"):
        start(variant, tier_moves=False)
    with pytest.raises(ValueError, match="`proposal`"):
        LabelGibbs(small, proposal="near")

    def mismatched():
        z = numpyro.sample("z", DirichletLabels(5, np.ones(4)))
        numpyro.sample("wins", BlockBinomial(z, MATRIX, FIRST, SECOND, TOTAL), obs=WINS)

    with pytest.raises(ValueError, match="'z' has 4 tiers, but the win matrix of 'wins' has 3"):
        AutoGibbs(mismatched).explain()


def test_warnings_about_the_games():
    def model(first, second, wins):
        z = numpyro.sample("z", DirichletLabels(6, np.ones(3)))
        numpyro.sample("wins", BlockBinomial(z, MATRIX, first, second), obs=wins)

    first, second = np.nonzero(1 - np.eye(6))
    with pytest.warns(UserWarning, match="counts twice"):
        start(model, first, second, 1 * (first < second))
    with pytest.warns(UserWarning, match="5 sets that never meet"):
        label_gibbs._check_games(Games(*np.array([[0, 2], [1, 3], [1, 0], [0, 0]])), 6)


@pytest.mark.slow
@compiling_for("gpu")
def test_lowers_for_cuda():
    kernel = LabelGibbs(variant)
    step = jax.jit(lambda key: kernel.sample(kernel.init(key, 10, None, (), {}), (), {}).z)
    exported = jax.export.export(step, platforms=["cuda"])(random.key(0))
    assert exported.platforms == ("cuda",)  # a host callback could not be exported
