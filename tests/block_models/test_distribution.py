"""The collapsed block likelihoods against their definition, and their sweep against enumeration."""

import itertools

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, sparse, stats

from numpyro_partitions import distributions as pdist
from numpyro_partitions import infer, summary
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.kernels.moves import along_ties
from numpyro_partitions.data import Graph
from tests.contract import check_distribution
from tests.trials import Trial, enumerate_posterior

slow = pytest.mark.slow
NAN = np.nan
COUNTS = np.array(
    [[0, 2, 1, 0, 0], [3, 0, NAN, 0, 1], [0, 1, 0, 0, 0], [NAN, 0, 0, 0, 4], [0, 0, 0, 1, 0]]
)
A, B = 1.4, 2.5


def graph(directed):
    return Graph(COUNTS if directed else np.triu(COUNTS + COUNTS.T), directed=directed)


def by_quadrature(family, labels, directed):
    counts = COUNTS if directed else COUNTS + COUNTS.T
    cells = {}
    for i, j in (itertools.permutations if directed else itertools.combinations)(range(5), 2):
        cell = (labels[i], labels[j]) if directed else frozenset([labels[i], labels[j]])
        cells.setdefault(cell, []).extend([] if np.isnan(counts[i, j]) else [counts[i, j]])

    def marginal(ties):
        if family is pdist.CollapsedBlockPoisson:
            law = stats.gamma(A, scale=1 / B)
            return integrate.quad(
                lambda x: law.pdf(x) * stats.poisson.pmf(ties, x).prod(), 0, 30, epsabs=0
            )[0]
        law, present = stats.beta(A, B), np.greater(ties, 0)
        return integrate.quad(lambda x: law.pdf(x) * np.where(present, x, 1 - x).prod(), 0, 1)[0]

    return sum(np.log(marginal(ties)) for ties in cells.values())


FAMILIES = [pdist.CollapsedBlockBernoulli, pdist.CollapsedBlockPoisson]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_rates_are_integrated_out(family, directed):
    for labels in [0, 0, 0, 0, 0], [7, 1, 1, 7, 30]:
        found = family(np.array(labels), graph(directed), A, B).log_prob(True)
        np.testing.assert_allclose(found, by_quadrature(family, labels, directed), rtol=1e-5)


def test_the_probabilities_of_all_networks_add_up_to_one():
    pairs = list(itertools.combinations(range(4), 2))
    total = 0.0
    for is_tie in itertools.product([False, True], repeat=len(pairs)):
        ties = list(itertools.compress(pairs, is_tie))
        total += np.exp(pdist.CollapsedBlockBernoulli([0, 1, 1, 0], ties, A, B).log_prob(True))
    assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_contract(family):
    check_distribution(lambda a, b: family([0, 1, 1, 0, 2], graph(True), a, b), A, B, batched=False)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_node_changes_a_large_network_precisely_in_float32(family):
    rng = np.random.default_rng(0)
    ties = sparse.random_array((20_000, 20_000), density=2e-5, rng=rng) > 0
    ties = sparse.triu(ties, 1) + sparse.tril(ties, -1)
    labels = np.arange(20_000) % 2

    def change():
        before, after = (family(x, Graph(ties)) for x in (labels, np.append([1], labels[1:])))
        return after.log_prob(True) - before.log_prob(True)

    rough = float(change())
    with jax.enable_x64():
        assert rough == pytest.approx(float(change()), abs=0.05)


def test_block_means_and_the_cap():
    ties = pdist.CollapsedBlockBernoulli([0, 0, 0, 1, 1], graph(False), max_blocks=2)
    np.testing.assert_allclose(ties.block_means(), [[3 / 4, 2 / 7], [2 / 7, 2 / 3]], rtol=1e-6)
    crowded = pdist.CollapsedBlockBernoulli([0, 0, 2, 1, 1], graph(False), max_blocks=2)
    assert np.isfinite(ties.log_prob(True)) and crowded.log_prob(True) == -np.inf


def undirected():
    z = numpyro.sample("z", pdist.CRP(5, 1.5))
    numpyro.sample("ties", pdist.CollapsedBlockBernoulli(z, graph(False), 0.5, 0.5), obs=True)


def directed_and_capped():
    z = numpyro.sample("z", pdist.MFM(5, [0.1, 0.3, 0.3, 0.3], 0.7))
    numpyro.sample("ties", pdist.CollapsedBlockPoisson(z, graph(True), max_blocks=3), obs=True)


def two_networks_and_attributes():
    z = numpyro.sample("z", pdist.ESCD(5, 2.0, 0.4).labelled(3))
    numpyro.sample("advice", pdist.CollapsedBlockBernoulli(z, graph(True), 0.6), obs=True)
    numpyro.sample("calls", pdist.CollapsedBlockPoisson(z, graph(False)), obs=True)
    numpyro.sample("kind", pdist.CollapsedCategorical(z, np.ones(2)), obs=np.array([0, 0, 1, 1, 1]))
    numpyro.sample("age", dist.Normal(jnp.arange(3.0)[z], 2.0), obs=np.arange(5.0) / 2)


def own_matrix():
    z = numpyro.sample("z", pdist.CRP(5, 1.5).labelled(3))
    rates = jnp.array([[1.5, 0.3, 0.6], [0.5, 1.0, 0.2], [0.4, 0.7, 0.9]])
    ties = dist.Poisson(rates[z[:, None], z]).mask(~np.isnan(COUNTS))
    numpyro.sample("ties", ties, obs=np.nan_to_num(COUNTS))


@pytest.mark.parametrize(
    ("model", "way"),
    [
        (undirected, "collapsed"),
        (directed_and_capped, "drawn rates"),
        (own_matrix, "collapsed"),
        pytest.param(undirected, "drawn rates", marks=slow),
        pytest.param(directed_and_capped, "collapsed", marks=slow),
        pytest.param(two_networks_and_attributes, "collapsed", marks=slow),
        pytest.param(two_networks_and_attributes, "gpu", marks=slow),
    ],
)
@pytest.mark.optimised
def test_the_sweep_alone(model, way, monkeypatch):
    monkeypatch.setattr(along_ties, "_FEW_ITEMS", 5 if way == "collapsed" else 0)
    with compiling_for("gpu" if way == "gpu" else "cpu"):
        kernel = infer.PartitionGibbs(model, moves=["along_ties"])
        trial = Trial(kernel, chains=4000, vectorized=way == "gpu")
        trial.assert_invariant(4)
        # Its fixed atoms tell the slots apart, and single items take long to swap two clusters.
        if model is not two_networks_and_attributes:
            trial.assert_converges(25 if model is undirected else 150)


def test_a_cap_below_the_slots_and_a_missing_obs_are_refused():
    def model(max_blocks, obs):
        z = numpyro.sample("z", pdist.CRP(5, 1.0).labelled(4))
        ties = pdist.CollapsedBlockBernoulli(z, graph(False), max_blocks=max_blocks)
        numpyro.sample("ties", ties, obs=obs)

    with pytest.raises(ValueError, match="Pass `max_blocks=4`"):
        infer.AutoGibbs(model).explain(3, True)
    with pytest.raises(ValueError, match="Pass `obs=True`"):
        infer.AutoGibbs(model).explain(4, None)


@slow
@pytest.mark.optimised
def test_a_run_predicts_ties_and_degrees_and_reports_its_cap():
    with pytest.warns(UserWarning, match="`max_blocks=3` limits the number of clusters"):
        result = infer.sample(directed_and_capped, num_samples=3000, progress_bar=False)
    states, probs = enumerate_posterior(directed_and_capped, 5)
    means = np.zeros((5, 5))
    for labels, prob in zip(states, probs, strict=True):
        members = np.eye(5)[labels]
        is_seen = ~np.isnan(COUNTS) & ~np.eye(5, dtype=bool)
        totals, pairs = (members.T @ x @ members for x in (np.nan_to_num(COUNTS), is_seen))
        means += prob * ((1 + totals) / (1 + pairs))[labels[:, None], labels]

    predicted = summary.predict_ties(result, max_draws=3000)
    np.testing.assert_allclose(predicted, means[[1, 3], [2, 0]], atol=0.02)
    assert summary.predict_ties(result, [(3, 4)])[0] == pytest.approx(means[3, 4], abs=0.08)
    with pytest.warns(UserWarning, match="hold pairs back"):
        idata = result.to_arviz(posterior_predictive=True, key=random.key(0))
    ties, expected = np.nan_to_num(COUNTS), means * is_seen
    np.testing.assert_array_equal(idata.observed_data["ties"], ties.sum(0) + ties.sum(1))
    replicated = idata.posterior_predictive["ties"].mean(("chain", "draw"))
    np.testing.assert_allclose(replicated, expected.sum(0) + expected.sum(1), atol=0.15)
