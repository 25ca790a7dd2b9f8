"""The quick forms that the sequential moves use under priors that draw the number of clusters."""

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.kernels.moves.factors import log_residual
from numpyro_partitions._src.kernels.moves.residual import Residual, SortedSizes
from numpyro_partitions._src.priors import lorenz_laws
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs
from tests.trials import Trial

CURVE = pdist.LorenzCurve.from_gini(0.4)
Y = np.array([-1.2, -0.7, 0.1, 0.9, 1.6, 1.7])


def mixture(prior, y):
    z = numpyro.sample("z", prior)
    numpyro.sample("y", pdist.CollapsedNormal(z, mean_count=0.5), obs=y)


@pytest.mark.parametrize("move", ["sequential", "allocated_split_merge"])
def test_each_move_matches_enumeration(move):
    prior = pdist.LorenzPartition(6, dist.Poisson(2.5), CURVE, 3.0)
    Trial(PartitionGibbs(lambda: mixture(prior, Y), moves=[move]), 5000).assert_invariant()


class Tilted(pdist.UniformSizes):
    """A subclass that knows nothing of the quick form."""

    def log_prob_given(self, k, sizes, counts):
        return 0.1 * jnp.sum(counts * sizes**2)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pdist.LorenzPartition(20, dist.Poisson(4.0), CURVE, 5.0),
        pytest.param(
            lambda: pdist.LorenzPartition(
                20, dist.Poisson(4.0), CURVE, pdist.Spline([0, 1], [2.0, 9.0]), 0.5
            ),
            marks=pytest.mark.slow,
        ),
        lambda: pdist.UniformSizes(20, dist.Poisson(4.0)),
        lambda: Tilted(20, dist.Poisson(4.0)),
    ],
    ids=["TiDaL", "TaDPoLe", "uniform", "subclass"],
)
def test_the_quick_residual_differs_from_the_plain_one_by_a_constant(build, x64):
    rng = np.random.default_rng(0)
    labels = np.array([rng.integers(k, size=20) for k in range(1, 40)] + [np.arange(20)])
    sizes = np.array([np.sort(np.bincount(z, minlength=40))[20:] for z in labels])

    def difference(sizes):
        prior = build()
        factors = prior.factors(random.key(0), None, False)
        quick = Residual.of(prior, factors, sizes).value
        return quick - log_residual(prior, factors, tally(sizes, 21))

    assert np.ptp(jax.lax.map(difference, sizes.astype(np.int32))) < 1e-8


def test_sizes_stay_sorted_as_items_move():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=12)
    kept = SortedSizes.of(jnp.asarray(np.bincount(labels), jnp.int32), 12)
    move = jax.jit(SortedSizes.moved)
    for item, label in rng.integers([12, 6], size=(200, 2)):
        others = np.bincount(np.delete(labels, item), minlength=13)
        num_left, num_joined = others[[labels[item], label]].astype(np.int32)
        if num_left != num_joined:
            kept = move(kept, num_left, num_joined)
        labels[item] = label
        np.testing.assert_array_equal(kept.falling, -np.sort(-np.bincount(labels, minlength=13)))


def test_the_closed_form_finds_the_mode_that_bisection_finds(x64):
    rng = np.random.default_rng(0)
    width = np.round(10 ** rng.uniform(0, 6, 3000))
    inset = 10 ** rng.uniform(-7, np.log10(0.5), width.size)
    mean = width * np.where(rng.random(width.size) < 0.5, inset, 1 - inset)
    concentration = np.maximum(10 ** rng.uniform(-1, 4, width.size), 1 / inset)
    law = lorenz_laws.StepLaw(width, np.minimum(concentration, 30 * width), None)
    solved = jax.jit(lorenz_laws._solve_for_mode)(law, mean)
    bisected = jax.jit(lorenz_laws._bisect_for_mode)(law, mean)
    np.testing.assert_allclose(solved / width, bisected / width, atol=1e-7)


@pytest.mark.parametrize(
    ("num_items", "law", "has_redeal"),
    [
        (40, dist.Poisson(3.0), False),
        (40, [0.0, 0.5, 0.5], False),
        (40, [0.5, 0.0, 0.5], True),
        (40, 3, True),
        (10, dist.Poisson(3.0), True),
    ],
)
def test_redeal_is_kept_where_splits_may_not_suffice(num_items, law, has_redeal):
    def model():
        mixture(pdist.UniformSizes(num_items, law), np.linspace(-1, 1, num_items))

    assert ("redeal" in AutoGibbs(model).explain()) == has_redeal


def test_a_smooth_curve_can_be_built_inside_a_model():
    def gini(sizes):
        return pdist.LorenzCurve.smooth(sizes).gini

    np.testing.assert_allclose(jax.jit(lambda: gini([1, 2, 4, 8]))(), gini([1, 2, 4, 8]), 1e-5)
    with pytest.raises(ValueError, match="needs fixed `sizes`"):
        jax.jit(gini)(jnp.ones(3))
