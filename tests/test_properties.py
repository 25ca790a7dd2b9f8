"""What holds for every family: names and orders of items do not matter, and extremes stay right.

Each family is compiled once, in float32, and Hypothesis then varies its arguments.
"""

from functools import cache

from hypothesis import given, settings
from hypothesis import strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import logsumexp

from numpyro_partitions import data, summary
from numpyro_partitions._src.base.target import compiling_for
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.partitions import enumerate_partitions
from numpyro_partitions.terms import graph, group

N = 5
ITEMS = np.arange(N, dtype=np.int32)
STATES = enumerate_partitions(N)
orders = st.permutations(range(N)).map(lambda x: np.array(x, np.int32))
partitions = st.sampled_from(range(len(STATES))).map(STATES.__getitem__)
moderate = st.floats(-1.0, 1.0).map(lambda x: np.float32(10**x))
extreme = st.sampled_from([1e-6, 1e-3, 1.0, 1e3, 1e6]).map(np.float32)
CLOSE = {"rtol": 1e-4, "atol": 1e-4}


def share(x):
    return x / (1 + x)


# Each takes two positive numbers.
PRIORS = {
    "CRP": lambda a, b: pdist.CRP(N, a, share(b)),
    "ESC": lambda a, b: pdist.ESC(N, jnp.array([a, 1, b]) / (a + 1 + b)),
    "ESCNB": lambda a, b: pdist.ESCNB(N, a, share(b)),
    "ESCD": lambda a, b: pdist.ESCD(N, a, 0.5, b),
    "MFM": lambda a, b: pdist.MFM(N, jnp.array([1, a, 1]) / (a + 2), b),
    "UniformSizes": lambda a, b: pdist.UniformSizes(N, jnp.array([a, 1, b]) / (a + 1 + b)),
    "LorenzPartition": lambda a, b: pdist.LorenzPartition(
        N, 2, pdist.LorenzCurve.from_gini(0.99 * share(a)), b
    ),
    "ERPM": lambda a, b: pdist.ERPM(
        N, [group.num_groups(), group.sizes_squared()], jnp.log(jnp.array([a, b]))
    ),
}
CODES = np.array([[0, 1], [0, 1], [2, -1], [1, 0], [0, 0]])
POINTS = np.array([[0.3, -1.0], [0.5, 0.2], [-2.0, 0.1], [1.4, 1.1], [0.0, 0.7]])
TEXT = data.encode_records(pd.DataFrame({"name": ["meier", "meyer", "wolf", "meier", None]}))
DESIGN = np.column_stack([np.ones(N), POINTS[:, 1]])
LIKELIHOODS = {
    "normal": (lambda z, a, b: pdist.CollapsedNormal(z, 0.0, a, 2.0, b), POINTS[:, 0]),
    "multivariate": (
        lambda z, a, b: pdist.CollapsedMultivariateNormal(z, np.zeros(2), a, 2 + b),
        POINTS,
    ),
    "regression": (
        lambda z, a, b, order=ITEMS: pdist.CollapsedRegression(
            z, jnp.asarray(DESIGN)[order], 0.0, a, 2.0, b
        ),
        POINTS[:, 0],
    ),
    "categorical": (
        lambda z, a, b: pdist.CollapsedCategorical(z, jnp.array([a, b, 1])),
        CODES[:, 0],
    ),
    "Bernoulli": (pdist.CollapsedBernoulli, CODES[:, 1]),
    "Poisson": (pdist.CollapsedPoisson, 7 * CODES[:, 0]),
    "distorted": (
        lambda z, a, b: pdist.DistortedCategorical(
            z, np.full((2, 3), 1 / 3), share(jnp.array([a, b]))
        ),
        CODES,
    ),
    "text": (
        lambda z, a, b: pdist.DistortedText(
            z, TEXT.probs, share(a), data.find_typos(TEXT), share(b)
        ),
        TEXT.codes,
    ),
}


@cache
def prior(name):
    return jax.jit(lambda a, b, states: PRIORS[name](a, b).log_prob(states))


@cache
def likelihood(name):
    make, value = LIKELIHOODS[name]

    def log_prob(z, a, b, order):
        covariates = {"order": order} if name == "regression" else {}
        return make(z[order], a, b, **covariates).log_prob(jnp.asarray(value)[order])

    return jax.jit(log_prob)


@pytest.mark.parametrize("name", PRIORS)
@given(a=moderate, b=moderate, names=orders, order=orders)
def test_a_prior_ignores_labels_and_the_order_of_items(name, a, b, names, order):
    wanted = prior(name)(a, b, STATES)
    np.testing.assert_allclose(prior(name)(a, b, names[STATES]), wanted, **CLOSE)
    np.testing.assert_allclose(prior(name)(a, b, STATES[:, order]), wanted, **CLOSE)


@pytest.mark.parametrize("name", PRIORS)
@given(a=extreme, b=extreme)
def test_a_prior_sums_to_one_at_extreme_parameters(name, a, b):
    log_probs = np.asarray(prior(name)(a, b, STATES), float)
    # Float32 holds a log weight to about seven digits, and so a probability to fewer.
    rounding = 1e-6 * np.abs(log_probs[np.isfinite(log_probs)]).max()
    assert logsumexp(log_probs) == pytest.approx(0, abs=1e-4 + rounding)


@pytest.mark.parametrize("name", LIKELIHOODS)
@given(z=partitions, a=moderate, b=moderate, names=orders, order=orders)
def test_a_likelihood_ignores_labels_and_the_order_of_items(name, z, a, b, names, order):
    wanted = likelihood(name)(z, a, b, ITEMS)
    np.testing.assert_allclose(likelihood(name)(3 * names[z], a, b, ITEMS), wanted, **CLOSE)
    np.testing.assert_allclose(likelihood(name)(z, a, b, order), wanted, **CLOSE)


@pytest.mark.parametrize("name", LIKELIHOODS)
@given(z=partitions, a=extreme, b=extreme)
def test_a_likelihood_is_finite_at_extreme_parameters(name, z, a, b):
    value = LIKELIHOODS[name][1]
    log_prob = likelihood(name)(z, a, b, ITEMS)
    assert np.isfinite(log_prob) and (value.dtype.kind == "f" or log_prob < 1e-4)


PAIRS = np.array([[0, 1], [2, 1], [0, 2], [3, 4]])


def pair_evidence(z, a, b, pairs=PAIRS):
    weights = a * POINTS[:4, 0]
    return pdist.PairEvidence(z, pairs, weights, other=-a, threshold=b, damping=share(b))


@given(z=partitions, a=moderate, b=moderate, names=orders, order=orders)
def test_pair_evidence_ignores_labels_and_follows_its_items(z, a, b, names, order):
    moved = pair_evidence(3 * names[z][order], a, b, np.argsort(order)[PAIRS])
    np.testing.assert_allclose(moved.log_prob(True), pair_evidence(z, a, b).log_prob(True), **CLOSE)


@given(z=partitions, a=extreme, b=extreme)
def test_pair_evidence_is_finite_at_extreme_parameters(z, a, b):
    assert np.isfinite(pair_evidence(z, a, b).log_prob(True))


@pytest.mark.parametrize("family", [pdist.CollapsedBlockBernoulli, pdist.CollapsedBlockPoisson])
@given(z=partitions, a=extreme, b=extreme, names=orders, order=orders)
def test_a_block_model_ignores_labels_and_follows_its_nodes(family, z, a, b, names, order):
    log_prob = family(z, PAIRS, a, b).log_prob(True)
    moved = family(3 * names[z][order], np.argsort(order)[PAIRS], a, b).log_prob(True)
    assert -np.inf < log_prob < 1e-4 and np.isclose(moved, log_prob, **CLOSE)


@given(z=partitions, names=orders, order=orders)
def test_group_terms_follow_their_people(z, names, order):
    def values(z, x, c, ties):
        numeric = [group.diff, group.diff_ind, group.range, group.alter, group.attisolation]
        categorical = [group.same, group.same_ind, group.same_norm, group.number_attributes]
        terms = [f(x) for f in numeric] + [f(c) for f in categorical] + [group.tie(ties)]
        return group.statistics(z, terms)

    x, c, ties = POINTS[:, 0], CODES[:, 0], np.outer(*POINTS.T)
    moved = values(names[z][order], x[order], c[order], ties[np.ix_(order, order)])
    np.testing.assert_allclose(moved, values(z, x, c, ties), atol=1e-12)


@settings(max_examples=8)
@given(bits=st.integers(0, 2**25 - 1), order=orders, size=st.sampled_from([0.5, 30.0]))
def test_an_ergm_ignores_the_order_of_nodes(bits, order, size):
    ties = np.triu((bits >> np.arange(25) & 1).reshape(N, N), 1)
    ties += ties.T
    kinds = CODES[:, 0]
    both = data.Networks(
        [ties, ties[np.ix_(order, order)]], [{"k": kinds}, {"k": kinds[order]}], directed=False
    )
    terms = [graph.edges(), graph.triangle(), graph.gwesp(0.5), graph.nodematch("k")]
    one, other = pdist.ERGM(both, terms, size * np.array([-1, 1, 0.3, 1])).log_prob(both.adjacency)
    assert one < 1e-4 and np.isclose(other, one, **CLOSE)


@jax.jit
def season(tiers, first, second, alpha, overlap):
    matrices = pdist.POMM(3, alpha, overlap)
    matrix = matrices.from_quantiles(jnp.array([0.2, 0.9, 0.5]))
    games = pdist.BlockBinomial(tiers, matrix, first, second, 4).log_prob(np.arange(4))
    return matrices.log_prob(matrix) + pdist.DirichletLabels(N, np.ones(3)).log_prob(tiers) + games


@given(z=partitions, order=orders, alpha=extreme, overlap=extreme)
def test_a_ranking_ignores_the_order_of_players(z, order, alpha, overlap):
    first, second, place = np.arange(4), np.arange(1, 5), np.argsort(order)
    wanted = season(z % 3, first, second, alpha, overlap)
    moved = season(z[order] % 3, place[first], place[second], alpha, overlap)
    assert np.isfinite(wanted) and np.isclose(moved, wanted, **CLOSE)


@given(draws=st.lists(partitions, min_size=1, max_size=8), names=orders, order=orders)
def test_summaries_ignore_labels_and_follow_the_items(draws, names, order):
    draws = np.array(draws)
    moved = (names[draws] + 1)[:, order]
    links = summary.coclustering(draws)[np.ix_(order, order)]
    np.testing.assert_allclose(summary.coclustering(moved), links)
    for name, trace in summary.partition_traces(draws).items():
        np.testing.assert_allclose(summary.partition_traces(moved)[name], trace)


def atoms_and_a_count():
    count = numpyro.sample("count", dist.Poisson(2.0))
    z = numpyro.sample("z", pdist.CRP(N, 1.0 + count).labelled(N))
    mu = numpyro.sample("mu", dist.Normal().expand([N]).to_event(1))
    numpyro.sample("y", dist.Normal(mu[z]), obs=POINTS[:, 0])


def block_models():
    z = numpyro.sample("z", pdist.CRP(N, 1.0).labelled(3))
    rates = numpyro.sample("rates", dist.Gamma(1.0).expand([3, 3]).to_event(2))
    exposure = numpyro.sample("exposure", dist.Gamma(1.0))
    numpyro.sample("calls", dist.Poisson(exposure * rates[z[:, None], z]), obs=np.eye(N, k=1))
    numpyro.sample("ties", pdist.CollapsedBlockBernoulli(z, PAIRS), obs=True)


def latent_teams():
    z = numpyro.sample("z", pdist.ERPM(N, [group.same(CODES[:, 0])], [0.5]))
    numpyro.sample("y", pdist.CollapsedNormal(z), obs=POINTS[:, 0])


def text_with_rules():
    z = numpyro.sample("z", pdist.ESCNB(N, 1.0, 0.5))
    numpyro.sample("x", LIKELIHOODS["text"][0](z, 0.1, 1.0), obs=TEXT.codes)
    pdist.link_rules("rules", z, source=list("aabbb"))


def pairs_with_rules():
    z = numpyro.sample("z", pdist.ESCD(N, 1.0, 0.5))
    numpyro.sample("evidence", pair_evidence(z, 1.0, 1.0), obs=True)
    pdist.link_rules("rules", z, source=list("aabbc"), matches=[[0, 4]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "blocks"),
    [
        (atoms_and_a_count, ["over items", "Metropolis on each entry", "splits and merges"]),
        (block_models, ["along_ties", "steps fitted", "NUTS"]),
        (latent_teams, ["ERPM moves"]),
        (text_with_rules, ["blocked"]),
        (pairs_with_rules, ["neighbour_gibbs", "neighbour_split_merge"]),
    ],
)
@compiling_for("gpu")
def test_the_blocks_that_only_auto_gibbs_makes_lower_for_cuda(model, blocks):
    kernel = AutoGibbs(model)
    state = jax.eval_shape(lambda key: kernel.init(key, 10, None, (), {}), jax.random.key(0))
    assert all(block in kernel.explain() for block in blocks)
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    assert "callback" not in jax.export.export(step, platforms=["cuda"])(state).mlir_module()
