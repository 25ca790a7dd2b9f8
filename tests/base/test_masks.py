"""A mask or a missing value leaves an item's data out, and the item in the partition."""

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer import MCMC, Predictive, log_likelihood
from numpyro.infer.util import log_density
import pandas as pd
import pytest
from scipy import special, stats

from numpyro_partitions import distributions as pdist
from numpyro_partitions.data import Forest
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.partitions import enumerate_partitions
from tests.exact import assert_matches
from tests.mixtures.test_collapsed import FAMILIES, LABELS, normal

SEEN = np.array([False, True, True, True, False])
Y = np.array([-1.2, -0.7, 0.1, 0.9, 1.6])
CODES = np.array([[0, 1], [1, 1], [0, 0], [0, 1], [1, 0]])
HALVES = np.full((2, 2), 0.5)


def of_the_seen(marginal, labels, x, seen=SEEN):
    return sum(marginal(x[seen & (labels == label)]) for label in set(labels[seen]))


def with_gaps(x):
    return np.where(SEEN.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_way_to_leave_items_out_gives_the_density_of_the_rest(name, x64):
    make, x, marginal = FAMILIES[name]
    gaps = with_gaps(x)

    @jax.jit
    def ours(traced_mask, traced_gaps):
        whole = make(LABELS)
        masked = whole.mask(SEEN)
        totals = [
            masked.log_prob(x),
            masked.log_prob(gaps),
            whole.mask(traced_mask).log_prob(x),
            whole.log_prob(traced_gaps),
            whole.log_prob(np.ma.masked_invalid(gaps)),
            whole.log_prob(np.where(np.isnan(gaps), None, gaps)),
        ]
        return jnp.stack(totals), masked.pointwise_log_prob(x)

    totals, pointwise = ours(SEEN, gaps)
    wanted = of_the_seen(marginal, LABELS, x)
    np.testing.assert_allclose(totals, wanted, rtol=1e-9)
    without = [of_the_seen(marginal, LABELS, x, SEEN & (np.arange(5) != i)) for i in range(5)]
    np.testing.assert_allclose(pointwise, wanted - np.array(without), atol=1e-9)


def test_a_missing_cell_leaves_the_rest_of_its_row(x64):
    make, x, _ = FAMILIES["normal columns"]
    seen = np.column_stack([SEEN, ~SEEN])
    wanted = sum(of_the_seen(normal, LABELS, x[:, j], seen[:, j]) for j in range(2))
    frame = pd.DataFrame(np.where(seen, x, np.nan)).convert_dtypes()
    assert jax.jit(lambda: make(LABELS).mask(seen).log_prob(x))() == pytest.approx(wanted)
    assert jax.jit(lambda: make(LABELS).log_prob(frame))() == pytest.approx(wanted)


def test_missing_values_leave_gradients_finite():
    def log_prob(loc, data):
        return pdist.CollapsedNormal(LABELS, loc).log_prob(data)

    def of_the_rest(loc):
        return pdist.CollapsedNormal(np.array([0, 1, 1]), loc).log_prob(Y[SEEN])

    gradient = jax.jit(jax.grad(log_prob))(0.3, with_gaps(Y))
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(of_the_rest))(0.3), rtol=1e-5)


def test_masked_records_are_missing():
    d = pdist.DistortedCategorical(LABELS, HALVES, 0.1)
    both = jax.jit(lambda: (d.mask(SEEN).log_prob(CODES), d.log_prob(with_gaps(CODES))))()
    wanted = jax.jit(d.log_prob)(np.where(SEEN[:, None], CODES, -1))
    np.testing.assert_allclose(both, wanted, rtol=1e-6)


def test_masked_pairs_played_no_games():
    chances = np.array([[0.5, 0.8], [0.2, 0.5]])
    d = pdist.BlockBinomial(np.array([0, 1, 1]), chances, [0, 1, 2], [1, 2, 0], 4)
    masked = d.mask(np.array([True, False, True]))
    wanted = stats.binom.logpmf([3, 1], 4, [0.8, 0.2]).sum()
    assert jax.jit(lambda: masked.log_prob(np.array([3, np.nan, 1])))() == pytest.approx(wanted)


def test_a_mask_over_data_sets_still_selects_whole_ones():
    d = pdist.CollapsedNormal(LABELS)
    two = np.stack([Y, Y + 1])
    masked, first = jax.jit(
        lambda: (d.mask(np.array([True, False])).log_prob(two), d.log_prob(Y))
    )()
    np.testing.assert_allclose(masked, [first, 0], rtol=1e-6)


def test_traced_nan_is_an_unknown_annotation():
    pair = [0.1, 0.2]
    forest = Forest.simulate(1, 3)
    d = pdist.TreeAnnotations(forest, pair, pair, pair, 0.5)
    traced = jax.jit(d.log_prob)(np.array([[1, np.nan, 0]]))
    np.testing.assert_allclose(traced, jax.jit(d.log_prob)(np.array([[1, -1, 0]])), rtol=1e-6)


def collapsed(y, mask=True):
    z = numpyro.sample("z", pdist.CRP(5, 1.0))
    with handlers.mask(mask=mask):
        numpyro.sample("y", FAMILIES["normal"][0](z), obs=y)


def test_the_handler_counts_each_item_once():
    total, _ = log_density(collapsed, (Y, SEEN), {}, {"z": np.array([0, 1, 0, 0, 2])})
    prior = np.log(2 / 120)
    assert total == pytest.approx(prior + of_the_seen(normal, LABELS, Y), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "jit_model_args"), [((Y, SEEN), False), ((with_gaps(Y),), True)]
)
def test_the_fast_moves_give_the_enumerated_posterior(arguments, jit_model_args):
    kernel = AutoGibbs(collapsed)
    assert "fast" in kernel.explain(*arguments)
    options = {"thinning": 5, "progress_bar": False, "jit_model_args": jit_model_args}
    mcmc = MCMC(kernel, num_warmup=50, num_samples=50_000, **options)
    mcmc.run(random.key(0), *arguments)
    states = np.asarray(enumerate_partitions(5))
    log_weights = [
        special.gammaln(np.bincount(z)).sum() + of_the_seen(normal, z, Y) for z in states
    ]
    assert_matches(mcmc.get_samples()["z"], states, special.softmax(log_weights))


def test_numpyros_log_likelihood_points_to_ours():
    with pytest.warns(UserWarning, match="to_arviz"):
        jax.eval_shape(lambda z: log_likelihood(collapsed, {"z": z}, Y), LABELS[None])


def test_predictive_warns_only_when_given_draws():
    with pytest.warns(UserWarning, match="posterior_predictive=True"):
        jax.eval_shape(Predictive(collapsed, {"z": LABELS[None]}), random.key(0), None)
    jax.eval_shape(Predictive(collapsed, num_samples=2), random.key(0), None)


@pytest.mark.parametrize(
    ("likelihood", "value", "cure"),
    [
        (
            lambda: pdist.CollapsedMultivariateNormal(LABELS, np.zeros(2)),
            np.column_stack([Y, with_gaps(Y)]),
            "missing in part",
        ),
        (lambda: pdist.CollapsedNormal(LABELS).mask(SEEN[:4]), Y, "one entry for each item"),
        (lambda: pdist.CollapsedNormal(LABELS).mask(SEEN), np.eye(5), "as many data sets as items"),
        (lambda: pdist.CRP(5, 1.0).mask(SEEN), LABELS, "out of the mask"),
        (lambda: pdist.CollapsedNormal(LABELS, np.nan), Y, "nanmean"),
    ],
)
def test_what_cannot_be_left_out_is_refused(likelihood, value, cure):
    with pytest.raises(ValueError, match=cure):
        likelihood().log_prob(value)
