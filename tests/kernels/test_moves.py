"""Each move alone, and their compositions, against enumerated posteriors."""

import json

from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.base.blocks import log32
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.kernels import traced_once
from numpyro_partitions._src.kernels.moves import cluster_pairs, parallel
from numpyro_partitions.infer import PartitionGibbs
from tests.exact import LEVEL
from tests.six_records import PROBS, RECORDS, linkage
from tests.trials import Trial, enumerate_posterior


def test_the_enumerated_posterior_is_the_reference_one(reference, x64):
    expected = json.loads((reference / "entity_resolution/expected.json").read_text())
    expected = expected["exact_six_records"]
    np.testing.assert_array_equal(RECORDS + 1, expected["x"])
    states, probs = enumerate_posterior(linkage(), 6)
    together = np.tensordot(probs, states[:, :, None] == states[:, None], 1)
    np.testing.assert_allclose(together, expected["exact"]["coclustering"], rtol=1e-9)
    np.testing.assert_allclose(np.bincount(states.max(1), probs), expected["exact"]["P_K"], 1e-9)


@pytest.mark.parametrize(
    "move",
    [
        "blocked",
        "split_merge",
        pytest.param("chaperones", marks=pytest.mark.slow),
        pytest.param("detach", marks=pytest.mark.slow),
        pytest.param("reallocate", marks=pytest.mark.slow),
        pytest.param("redeal", marks=pytest.mark.slow),
    ],
)
def test_each_move_alone(move):
    # Blocks of 4 leave padding, and freeze the clusters that straddle two blocks.
    Trial(PartitionGibbs(linkage(), moves=[move], block_size=4)).assert_invariant()


@pytest.mark.slow
def test_blocks_shaped_by_warm_up_draws():
    Trial(PartitionGibbs(linkage(), moves=["blocked"], block_size=3), warmup=20).assert_invariant()


@pytest.mark.slow
def test_blocked_gibbs_on_many_fields():
    def model():
        z = numpyro.sample("z", pdist.ESCNB(6, 1.0, 0.5))
        wide = pdist.DistortedCategorical(z, np.tile(PROBS, (2, 1)), np.linspace(0.3, 0.8, 6))
        numpyro.sample("x", wide, obs=np.tile(RECORDS, 2))

    Trial(PartitionGibbs(model, moves=["blocked"])).assert_invariant()


def test_a_users_proposal_keeps_the_posterior():
    def swap(key, labels):
        pair = random.randint(key, (2,), 0, labels.size)
        return labels.at[pair].set(labels[pair[::-1]]), 0.0

    kernel = PartitionGibbs(linkage(), moves=(), proposals=[swap])
    Trial(kernel).assert_invariant()
    assert "swap" in kernel.explain()
    with pytest.raises(ValueError, match="must return a pair"):
        Trial(PartitionGibbs(linkage(), moves=(), proposals=[lambda key, z: z])).assert_invariant()


def test_the_quick_logarithm_is_right_to_rounding_error():
    x = np.geomspace(1e-37, 1e38, 10_001).astype(np.float32)
    np.testing.assert_allclose(log32(x), np.log(x.astype(float)), rtol=3e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_pair_moves_after_a_warm_up_on_large_clusters(platform):
    model = linkage(lambda: pdist.CRP(6, 0.3), 0.6)
    with compiling_for(platform):
        Trial(PartitionGibbs(model, block_size=2, num_sweeps=1), 5000, warmup=20).assert_invariant()


def test_a_move_without_its_hastings_term_fails(monkeypatch):
    def broken(*arguments):
        proposal = cluster_pairs.split_merge(*arguments)
        return proposal._replace(log_ratio=jnp.zeros_like(proposal.log_ratio))

    monkeypatch.setitem(parallel.PAIR_MOVES, "split_merge", broken)
    # Neither may a kept trace hide the fault, nor this one be kept.
    monkeypatch.setattr(traced_once, "_jitted", traced_once._jitted.__wrapped__)
    assert Trial(PartitionGibbs(linkage(), moves=["split_merge"])).invariance_p() < LEVEL**2


@pytest.mark.parametrize("platform", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_default_moves_reach_the_posterior_with_missing_values(platform):
    records = np.where(np.eye(6, 3, k=-1) + np.eye(6, 3, k=-3), -1, RECORDS)
    records[5] = -1
    model = linkage(lambda: pdist.ESCD(6, 2.0, 0.5, 3.0), np.array([0.1, 0.4, 1.0]), records)
    with compiling_for(platform):
        trial = Trial(PartitionGibbs(model), chains=5000)
        trial.assert_invariant(1)
        trial.assert_converges()


@pytest.mark.slow
@pytest.mark.optimised
def test_clusters_larger_than_a_block_are_built():
    model = linkage(lambda: pdist.CRP(6, 0.1, 0.3), 0.6)
    kernel = PartitionGibbs(model, moves=parallel.NAMES, block_size=2, num_sweeps=1)
    trial = Trial(kernel, chains=2000)
    assert trial.probs[0] > 0.1
    trial.assert_converges(200)


@pytest.mark.slow
@pytest.mark.optimised
def test_forbidden_sizes_are_crossed():
    # From three pairs to two triples, no move on two clusters will do.
    model = linkage(lambda: pdist.ESC(6, np.array([0.0, 0.6, 0.4])), 0.6)
    trial = Trial(PartitionGibbs(model, num_sweeps=1), chains=500)
    trial.assert_converges(300)
