import itertools

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from numpyro_partitions import distributions as pdist
from tests.contract import check_distribution
from tests.exact import LEVEL, assert_matches

RNG = np.random.default_rng(0)
LABELS = np.array([2, 0, 2, 2, 4])
PSI = np.array([[2.0, 0.5], [0.5, 1.0]])


def normal(x):
    shape = 1.5 / 3 * (np.eye(len(x)) + 1 / 0.4)
    return stats.multivariate_t.logpdf(x, np.full(len(x), 0.7), shape, df=6)


def wishart(x, psi):
    """A chain of Student predictives."""
    total, loc, count, df = 0.0, np.zeros(len(psi)), 0.4, len(psi) + 3.0
    for point in x:
        free = df - len(psi) + 1
        total += stats.multivariate_t.logpdf(point, loc, psi * (count + 1) / count / free, df=free)
        psi = psi + count / (count + 1) * np.outer(point - loc, point - loc)
        loc, count, df = (count * loc + point) / (count + 1), count + 1, df + 1
    return total


def urn(x, weights):
    x = x[x >= 0]
    counts = np.bincount(x, minlength=len(weights))
    return np.log(special.poch(weights, counts).prod() / special.poch(np.sum(weights), len(x)))


def poisson(x):
    x = x[x >= 0]
    before = np.cumsum(x) - x
    rate = 0.5 + np.arange(len(x))
    return stats.nbinom.logpmf(x, 2 + before, rate / (rate + 1)).sum()


def mvn(d, psi):
    return (
        lambda z: pdist.CollapsedMultivariateNormal(z, np.zeros(d), 0.4, d + 3.0, psi),
        RNG.normal(size=(5, d)),
        lambda x: wishart(x, psi),
    )


# For each: the likelihood given labels, five items, and SciPy's log density of one cluster.
FAMILIES = {
    "normal": (lambda z: pdist.CollapsedNormal(z, 0.7, 0.4, 3.0, 1.5), RNG.normal(size=5), normal),
    "normal columns": (
        lambda z: pdist.CollapsedNormal(z, np.full(2, 0.7), 0.4, 3.0, 1.5),
        RNG.normal(size=(5, 2)),
        lambda x: sum(map(normal, x.T)),
    ),
    "multivariate": mvn(2, PSI),
    "wide": mvn(9, np.eye(9) + 0.2),
    "categorical": (
        lambda z: pdist.CollapsedCategorical(z, [[0.5, 1.0, 2.0]] * 2),
        RNG.integers(-1, 3, (5, 2)),
        lambda x: sum(urn(column, [0.5, 1.0, 2.0]) for column in x.T),
    ),
    "bernoulli": (
        lambda z: pdist.CollapsedBernoulli(z, 2.0, 0.5),
        np.array([1, 0, 1, -1, 1]),
        lambda x: urn(x, [0.5, 2.0]),
    ),
    "poisson": (lambda z: pdist.CollapsedPoisson(z, 2.0, 0.5), np.array([3, 0, -1, 7, 1]), poisson),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_log_prob_and_predictives_match_scipy(name, x64):
    make, x, marginal = FAMILIES[name]

    def whole(labels, x):
        return sum(marginal(x[labels == label]) for label in set(labels))

    @jax.jit
    def ours():
        new = make(LABELS[:4]).log_predictive(x[4:], x[:4], pdist.CRP(5, 0.8, 0.3))
        return make(LABELS).log_prob(x), make(LABELS).pointwise_log_prob(x), new[0]

    log_prob, pointwise, new = ours()
    assert log_prob == pytest.approx(whole(LABELS, x), rel=1e-10)
    without = [whole(np.delete(LABELS, i), np.delete(x, i, 0)) for i in range(5)]
    np.testing.assert_allclose(pointwise, log_prob - np.array(without), atol=1e-9)
    joined = [whole(np.append(LABELS[:4], [label]), x) - without[4] for label in (2, 0, 1)]
    assert new == pytest.approx(special.logsumexp(joined, b=np.array([2.7, 0.7, 1.4]) / 4.8))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "multivariate", "categorical", "bernoulli", "poisson"])
def test_drawn_parameters_average_to_the_predictive(name):
    make, x, marginal = FAMILIES[name]
    d = make(LABELS)

    def density(key):
        drawn = d.sample_parameters(key, x)
        return jnp.exp(d.component(**{k: v[0] for k, v in drawn.items()}).log_prob(abs(x[4])))

    values = jax.jit(jax.vmap(density))(random.split(random.key(0), 10_000))
    wanted = np.exp(marginal(np.append(x[LABELS == 2], abs(x[4:]), 0)) - marginal(x[LABELS == 2]))
    assert stats.ttest_1samp(np.asarray(values, float), wanted).pvalue > LEVEL


@pytest.mark.slow
def test_draws_match_log_prob():
    d = pdist.CollapsedBernoulli(LABELS, 0.6, 0.3)
    states = np.array(list(itertools.product(range(2), repeat=5)))
    assert_matches(d.sample(random.key(0), (10_000,)), states, np.exp(d.log_prob(states)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "params"),
    [
        (pdist.CollapsedNormal, (0.7, 0.4, 3.0, 1.5)),
        (pdist.CollapsedMultivariateNormal, ([0.3, 1.0], 0.4, 5.0)),
        (pdist.CollapsedCategorical, ([0.5, 1.0, 2.0],)),
        (pdist.CollapsedBernoulli, (2.0, 0.5)),
        (pdist.CollapsedPoisson, (2.0, 0.5)),
    ],
)
def test_contract(make, params):
    check_distribution(lambda *p: make(LABELS, *p), *params, batched=False)


def test_labels_may_be_a_batch():
    make, x, _ = FAMILIES["multivariate"]
    batch = np.stack([LABELS, np.zeros(5, int)])
    both = jax.jit(lambda z: make(z).log_prob(x))
    np.testing.assert_allclose(both(batch), [both(z) for z in batch], rtol=1e-5)


def test_float32_warns_of_data_far_from_the_prior():
    with pytest.warns(UserWarning, match="enable_x64"):
        pdist.CollapsedNormal(LABELS).check_value(np.arange(5.0) + 1e4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pdist.CollapsedNormal(LABELS, rate=0.0), "`rate` must be positive"),
        (lambda: pdist.CollapsedNormal(LABELS).log_prob(np.ones((5, 2))), "parameters' shape"),
        (lambda: pdist.CollapsedNormal(LABELS).log_prob(np.full(5, np.inf)), "finite"),
        (lambda: pdist.CollapsedMultivariateNormal(LABELS, np.zeros(2), df=0.5), "above 1"),
        (
            lambda: pdist.CollapsedMultivariateNormal(LABELS, [0, 0], 1, 4, -PSI),
            "positive definite",
        ),
        (lambda: pdist.CollapsedCategorical(LABELS, 1.0), "for each category"),
        (lambda: pdist.CollapsedBernoulli(LABELS).log_prob(LABELS), "from 0 to 1"),
        (lambda: pdist.CollapsedPoisson(LABELS).log_prob(np.full(5, 0.5)), "whole numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
