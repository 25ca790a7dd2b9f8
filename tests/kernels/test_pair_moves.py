"""The moves along candidate pairs, and the chain that the command makes of them."""

from functools import partial

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro_partitions._src.linkage.chain import PairSampler
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.kernels.moves import neighbour_split_merge, streams
from numpyro_partitions._src.linkage.model import pair_model
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs
from tests.exact import LEVEL, assert_matches
from tests.linkage.five_records import (
    OPTIONS,
    PAIRS,
    STATES,
    WEIGHTS,
    evidence_model,
    marginal_posterior,
)
from tests.trials import Trial, enumerate_posterior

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


@pytest.fixture(scope="module")
def sampler():
    return PairSampler(5, PAIRS, rules=RULES)


def test_the_chain_follows_its_model_after_the_weights_change(sampler):
    state, _ = sampler.advance(sampler.start(0), -WEIGHTS, -np.inf, 0, 0, 5)
    evidence = WEIGHTS, -1.0, 1.0, 0.6
    _, draws = sampler.advance(state, *evidence, 20_000)
    model = partial(pair_model, 5, PAIRS, *evidence, rules=RULES)
    assert_matches(draws[::30], *enumerate_posterior(model, 5))
    assert len(sampler._draw._by_types) == len(sampler._graph._by_types) == 1


def test_a_saved_chain_goes_on_to_the_same_draws(sampler, tmp_path):
    state, _ = sampler.advance(sampler.start(3), *EVIDENCE, 20)
    np.savez(tmp_path / "chain.npz", **sampler.to_arrays(state))
    with np.load(tmp_path / "chain.npz") as arrays:
        resumed = sampler.advance(sampler.from_arrays(arrays), *EVIDENCE, 30)[1]
        with pytest.raises(ValueError, match="other records or another prior"):
            PairSampler(6, PAIRS).from_arrays(arrays)
    np.testing.assert_array_equal(resumed, sampler.advance(sampler.start(3), *EVIDENCE, 50)[1][20:])
    assert np.any(resumed != sampler.advance(sampler.start(4), *EVIDENCE, 50)[1][20:])


def test_a_chain_leaves_links_that_new_weights_forbid(sampler):
    state = sampler.start(0, np.array([7, 9, 9, 9, 9]))
    _, draws = sampler.advance(state, np.array([0, 0, 0, 0, 0, -np.inf]), -np.inf, 0, 0, 20)
    assert np.all(draws[2:, 3:] != draws[2:, 1:2]) and np.all(draws[2:, 3] != draws[2:, 4])


def test_bad_input_to_the_chain(sampler):
    with pytest.raises(ValueError, match="part record 2 from a known match"):
        sampler.start(0, np.arange(5))
    with pytest.raises(ValueError, match="a rule keeps apart"):
        sampler.start(0, np.array([0, 1, 1, 0, 2]))
    with pytest.raises(ValueError, match="must be 5 integers"):
        sampler.start(0, np.zeros(4, int))
    with pytest.raises(ValueError, match="`weights` must be finite"):
        sampler.advance(sampler.start(0), np.nan * WEIGHTS, -1.0, 0.0, 0.0, 1)
    with pytest.raises(ValueError, match="whose weight is -inf"):
        sampler.advance(sampler.start(0), np.full(6, -np.inf), -1.0, 0.0, 0.0, 1)
    with pytest.raises(ValueError, match="`prior` must be one of"):
        PairSampler(5, PAIRS, "esc")
    with pytest.raises(ValueError, match="no rule 'block'"):
        PairSampler(5, PAIRS, rules={"block": np.zeros(5)})
    with pytest.raises(ValueError, match="more than once"):
        PairSampler(5, [[0, 1], [1, 0]])


@pytest.mark.parametrize("num_items", [1, slow(3)])
def test_a_chain_without_pairs(num_items):
    alone = PairSampler(num_items, [])
    _, draws = alone.advance(alone.start(0), [], -np.inf, 0.0, 0.0, 10)
    assert np.all(draws == np.arange(num_items))


@pytest.mark.slow
def test_the_chain_learns_the_parameters_of_its_prior():
    midpoints = (np.arange(100) + 0.5) / 100
    root, discount = np.meshgrid(midpoints, midpoints)
    model = partial(pair_model, 5, PAIRS, *EVIDENCE, "py")
    grid = {"concentration": 30 * root**2, "discount": discount}
    probs = marginal_posterior(model, grid, np.log(root))
    learning = PairSampler(5, PAIRS, "py")
    _, draws = learning.advance(learning.start(0), *EVIDENCE, 30_000)
    assert_matches(draws[500::15], STATES, probs)


def citations():
    """Entities of 1 to 200 records. A tenth of the true pairs are missed; others are listed."""
    rng = np.random.default_rng(0)
    sizes = [200, 120, 60] + [20] * 4 + [5] * 10 + [2] * 40 + [1] * 100
    truth = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    pairs = np.stack(np.triu_indices(truth.size, 1), axis=1)
    is_match = np.equal(*truth[pairs].T)
    weights = np.where(is_match, 12.0, -6.0) + rng.normal(0, 4, is_match.size)
    listed = rng.random(is_match.size) < np.where(is_match, 0.9, 0.05)
    return truth, pairs[listed], weights[listed]


@pytest.mark.slow
def test_chains_from_far_apart_agree_on_entities_of_all_sizes():
    truth, pairs, weights = citations()
    large = PairSampler(truth.size, pairs)
    is_match = np.equal(*truth[pairs].T)
    shares = []
    for seed, start in enumerate([None, truth // 3, 0 * truth]):
        _, draws = large.advance(large.start(seed, start), weights, -10.0, 4.0, 0.015, 1000)
        shares.append(np.mean([np.equal(*z[pairs].T) for z in draws[50:]], axis=0))
        assert np.mean((shares[-1] > 0.5) == is_match) > 0.995
    assert np.ptp(shares, axis=0).max() < 0.3


@pytest.mark.slow
def test_partners_are_swapped_and_known_groups_change_cluster():
    # Either change would cost 20 nats on the way, if made one item at a time.
    swaps = [[0, 2], [0, 3], [1, 2], [1, 3]]
    groups = [[4, 6], [5, 6], [4, 7], [5, 7]]
    rules = {"source": [0, 0, 1, 1, -1, -1, 0, 0], "matches": [[4, 5]]}
    stuck = PairSampler(8, swaps + groups, rules=rules)
    _, draws = stuck.advance(stuck.start(0), np.full(8, 20.0), -10.0, 0.0, 0.0, 4000)
    for linked in (draws[:, 0] == draws[:, 2], draws[:, 4] == draws[:, 6]):
        assert np.sum(linked[1:] != linked[:-1]) > 100
        assert linked.mean() == pytest.approx(0.5, abs=0.15)


def test_auto_gibbs_gives_the_model_the_moves_of_the_chain():
    chosen = AutoGibbs(pair_model).explain(5, PAIRS, *EVIDENCE, "escnb", RULES)
    assert f"({GIBBS}, {SPLIT_MERGE})" in chosen and "r, p: adaptive Metropolis" in chosen
