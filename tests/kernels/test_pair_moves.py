"""The moves along candidate pairs."""

from functools import partial

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.kernels.moves import neighbour_split_merge, streams
from numpyro_partitions._src.linkage.model import pair_model
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs
from tests.exact import LEVEL
from tests.linkage.five_records import (
    OPTIONS,
    PAIRS,
    STATES,
    WEIGHTS,
    evidence_model,
)
from tests.trials import Trial

GIBBS, SPLIT_MERGE = "neighbour_gibbs", "neighbour_split_merge"
RULES = {"source": [0, -1, -1, 0, -1], "non_matches": [[0, 4]], "matches": [[1, 2]]}
EVIDENCE = WEIGHTS, *OPTIONS.values()
slow = partial(pytest.param, marks=pytest.mark.slow)
pytestmark = pytest.mark.optimised


def trial(model, moves=None, chains=20_000):
    # One chain after another compiles sooner than `vmap`, and runs the loops as users do.
    return Trial(PartitionGibbs(model, moves=moves), chains, vectorized=False)


class SquaredSizes(pdist.ExchangeablePartition):
    full_support = True

    def log_weight_of_sizes(self, sizes, counts):
        return 0.3 * jnp.sum(counts * sizes**2)


@pytest.mark.parametrize(("move", "steps"), [(GIBBS, 100), (SPLIT_MERGE, 1000)])
def test_each_move_alone(move, steps):
    # At this threshold, some clusters are faint to their neighbours and others are not.
    found = trial(evidence_model(lambda: pdist.ESCD(5, 2.0, 0.6, 0.7), threshold=4.5), move)
    found.assert_invariant(10)
    found.chains = 1000
    found.assert_converges(steps)


@pytest.mark.slow
def test_both_moves_with_rules():
    found = trial(evidence_model(lambda: pdist.CRP(5, 0.3, 0.2), rules=RULES, other=-1.0))
    found.assert_invariant(10)
    found.chains = 1000
    found.assert_converges(150)


@pytest.mark.slow
@pytest.mark.parametrize("move", [GIBBS, SPLIT_MERGE])
def test_each_move_with_forbidden_pairs_and_blocks(move):
    weights = np.array([2.0, 0.7, 0.8, 1.5, -np.inf, 1.0])
    model = evidence_model(weights=weights, other=-np.inf, rules={"blocks": [-1, 0, -1, 0, 1]})
    found = trial(model, move)
    found.assert_invariant(10)
    found.chains = 1000
    found.assert_converges(200)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda: pdist.MFM(5, np.array([0.2, 0.5, 0.3])),
        lambda: pdist.ESC(5, np.array([0.3, 0.0, 0.4, 0.3])),
        lambda: pdist.LorenzPartition(5, 2, pdist.LorenzCurve.from_gini(0.3), 3.0),
        lambda: SquaredSizes(5),
    ],
    ids=["MFM", "ESC", "Lorenz", "own"],
)
def test_other_priors(prior):
    trial(evidence_model(prior, other=-1.0), [GIBBS, SPLIT_MERGE], 5000).assert_invariant(4)


@pytest.mark.slow
def test_vectorised_chains_in_float64(x64):
    Trial(PartitionGibbs(evidence_model(rules=RULES, other=-1.0)), 5000).assert_invariant()


@pytest.mark.slow
def test_a_second_likelihood_takes_other_moves():
    def model():
        z = numpyro.sample("z", pdist.CRP(5, 1.0))
        numpyro.sample("evidence", pdist.PairEvidence(z, PAIRS, WEIGHTS, other=-np.inf), obs=True)
        numpyro.sample("y", pdist.CollapsedNormal(z), obs=np.linspace(-1, 1, 5))

    Trial(PartitionGibbs(model), 5000).assert_invariant()


@pytest.mark.slow
def test_a_split_and_merge_without_the_odds_of_its_anchors_fails(monkeypatch):
    monkeypatch.setattr(neighbour_split_merge, "_log_anchor_odds", lambda *_: jnp.zeros(()))
    assert trial(evidence_model(), SPLIT_MERGE).invariance_p(20) < LEVEL**2


def test_a_stream_is_uniform_and_its_numbers_are_independent():
    seeds = random.bits(random.key(0), (100_000, 1), jnp.uint32)
    digits = np.asarray(8 * streams.uniform(seeds, np.arange(-1, 3))).astype(int)
    assert stats.chisquare(np.bincount(digits @ 8 ** np.arange(4), minlength=8**4)).pvalue > LEVEL


def test_the_urn_of_escd_is_its_weight():
    prior = pdist.ESCD(5, 2.0, 0.6, 0.7, normalize=False)
    urn = jax.device_get(prior.urn())

    def log_weight(labels):
        sizes = pd.Series(np.bincount(labels))
        weights = np.exp(urn.log_size[sizes]) + sizes.groupby(sizes).cumcount()
        log_factorials = sum(np.log(np.arange(1, size + 1)).sum() for size in sizes)
        return np.log(weights).sum() + log_factorials + urn.log_open[: len(sizes)].sum()

    wanted = softmax(jax.jit(prior.log_prob)(STATES))
    np.testing.assert_allclose(softmax([log_weight(z) for z in STATES]), wanted, rtol=1e-4)


def test_auto_gibbs_gives_the_commands_model_these_moves():
    chosen = AutoGibbs(pair_model).explain(5, PAIRS, *EVIDENCE, "escnb", RULES)
    assert f"({GIBBS}, {SPLIT_MERGE})" in chosen and "r, p: adaptive Metropolis" in chosen
