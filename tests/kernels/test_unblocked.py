"""The unblocked sweep against enumerated posteriors, and against the blocked sweep."""

import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.runs.mixing import mixing
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs, sample
from tests.six_records import PROBS, RECORDS, linkage
from tests.trials import Trial

GAPS = np.where(np.eye(6, 3) + np.eye(6, 3, k=-1) + np.eye(6, 3, k=-3), -1, RECORDS)
CASES = {
    "small clusters": linkage(),
    "large clusters": linkage(lambda: pdist.CRP(6, 0.3), np.array([0.05, 0.5, 1.0])),
    "an urn and gaps": linkage(lambda: pdist.ESCD(6, 2.0, 0.5, 3.0), 0.3, GAPS),
    "inexact factors": linkage(lambda: pdist.UniformSizes(6, dist.Poisson(3.0)), 0.3),
}


@pytest.mark.optimised
@pytest.mark.parametrize(
    "case",
    [
        case if case == "small clusters" else pytest.param(case, marks=pytest.mark.slow)
        for case in CASES
    ],
)
def test_it_keeps_the_posterior(case):
    trial = Trial(PartitionGibbs(CASES[case], moves=["unblocked"]), vectorized=False)
    trial.assert_invariant(1)
    trial.assert_converges(8)


@pytest.mark.slow
def test_two_likelihoods_in_float64(x64):
    def model():
        z = numpyro.sample("z", pdist.MFM(6, dist.Poisson(3.0)))
        for name, fields in {"a": slice(1), "b": slice(1, 3)}.items():
            records = pdist.DistortedCategorical(z, PROBS[fields], 0.2)
            numpyro.sample(name, records, obs=RECORDS[:, fields])

    Trial(PartitionGibbs(model, moves=["unblocked"])).assert_invariant()


def test_it_is_the_default_on_a_cpu_for_few_records_only():
    def explain(num_records):
        prior = lambda: pdist.ESCNB(num_records, 1.0, 0.5)  # noqa: E731
        return AutoGibbs(linkage(prior, records=np.resize(RECORDS, (num_records, 3)))).explain()

    assert "(unblocked, split_merge)" in explain(2000)
    assert "(blocked" in explain(2001)
    with compiling_for("gpu"):
        assert "(blocked" in explain(2000)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("prior", [pdist.ESCNB, pdist.ESCD])
def test_on_several_chunks_of_slots_it_agrees_with_the_blocked_sweep(prior):
    rng = np.random.default_rng(0)
    entities = rng.integers(150, size=300)
    records = rng.integers(8, size=(150, 5))[entities]
    records = np.where(rng.random(records.shape) < 0.05, rng.integers(8, size=(300, 5)), records)
    records[rng.random(records.shape) < 0.1] = -1

    def model():
        z = numpyro.sample("z", prior(300, 3.0, 0.3, normalize=False))
        copies = pdist.DistortedCategorical(z, np.full((5, 8), 1 / 8), 0.05)
        numpyro.sample("x", copies, obs=records)

    def mean_and_variance(moves):
        kernel = AutoGibbs(model, moves=moves)
        result = sample(kernel, num_warmup=300, num_samples=2000, num_chains=2, progress_bar=False)
        counts = result.draws["z"].max(-1) + 1.0
        assert result.convergence.table.loc["z_num_clusters", "r_hat"] < 1.05
        return counts.mean(), counts.var() / mixing(counts).ess

    ours, our_variance = mean_and_variance(None)
    moves = ["blocked", "split_merge", "chaperones", "detach"]
    with warnings.catch_warnings():
        # Under ESC-D these moves are slow to change the largest cluster, which is not compared.
        warnings.filterwarnings("ignore", "Not converged")
        blocked, its_variance = mean_and_variance(moves)
    assert abs(ours - blocked) < 4 * np.sqrt(our_variance + its_variance) < 3
