"""Faults that leave the log density finite, and so could pass in silence."""

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
from numpyro import factor, handlers, sample
import numpyro.distributions as dist
from numpyro.infer import MCMC
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.analysis.outline import outline_model
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.traced_arguments import check_traced_arguments
from numpyro_partitions._src.posterior.run import FinishedRun
from numpyro_partitions.infer import AutoGibbs

Y = np.array([-1.2, -0.8, 0.1, 1.0, 1.5])
WITH_GAP = np.array([1.0, -1.0, 0.5, 2.0, np.nan])


def masked_covariate(x):
    slope = sample("slope", dist.Normal())
    with handlers.mask(mask=np.arange(5) < 4):
        sample("y", dist.Normal(slope * x), obs=Y)


def skipped_term(x):
    factor("y", -jnp.nansum((x - sample("slope", dist.Normal())) ** 2))


def root_of_zero(_):
    distances = jnp.sqrt(sample("slope", dist.HalfNormal()) * np.arange(5.0))
    sample("y", dist.Normal(distances), obs=Y)


@pytest.mark.parametrize("model", [masked_covariate, skipped_term, root_of_zero])
@pytest.mark.parametrize("key", [random.key(0), random.split(random.key(0))], ids=["one", "two"])
def test_a_gradient_that_is_nan_is_refused(model, key):
    with pytest.raises(ValueError, match=r"gradient of the log density in \['slope'\] is NaN"):
        AutoGibbs(model, continuous="nuts").init(key, 10, None, (WITH_GAP,), {})


def test_a_run_does_not_go_on_with_a_gradient_that_has_become_nan():
    kernel = AutoGibbs(masked_covariate, continuous="nuts")
    mcmc = MCMC(kernel, num_warmup=20, num_samples=20, progress_bar=False)
    mcmc.run(random.key(0), np.nan_to_num(WITH_GAP))
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match="nan_to_num"):
        mcmc.run(random.key(1), WITH_GAP)


def test_a_run_with_nan_in_a_masked_row_can_be_summarised():
    kernel = AutoGibbs(masked_covariate, continuous="metropolis")
    mcmc = MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(random.key(0), WITH_GAP)
    assert FinishedRun.of(mcmc).observed == ["y"]


def by_group(group):
    z = sample("z", pdist.CRP(3, 1.0).labelled(3))
    sample("y", dist.Normal(jnp.arange(3.0)[z[group]]), obs=Y)


def effect_of_group(group):
    effects = sample("effects", dist.Normal().expand([3, 2]))
    sample("y", dist.Normal(effects[group, 0]), obs=Y)


@pytest.mark.parametrize("model", [by_group, effect_of_group])
@pytest.mark.parametrize("as_array", [np.array, jnp.array])
def test_codes_from_one_get_a_warning(model, as_array):
    AutoGibbs(model).explain(as_array([0, 0, 1, 2, 2]))
    with pytest.warns(UserWarning, match="reads entry 3 of an array with 3 entries"):
        AutoGibbs(model).explain(as_array([1, 1, 2, 3, 3]))


def test_data_far_from_loc_get_a_warning_when_the_rate_is_latent():
    def model(heights):
        z = sample("z", pdist.CRP(30, 1.0))
        sample("y", pdist.CollapsedNormal(z, rate=sample("rate", dist.Gamma(2, 2))), obs=heights)

    heights = np.linspace(150, 190, 30)
    AutoGibbs(model).explain(heights - 170)
    with pytest.warns(UserWarning, match="Standardise"):
        AutoGibbs(model).explain(heights)


def check_with_traced_arguments(model, *args):
    program = Program(model, args, {})
    check_traced_arguments(program, outline_model(program).shapes)


def test_rounding_of_traced_arguments_is_judged_by_what_the_model_computes():
    days = np.array([0, 0, 0, 10, 10])
    times = 1.7e9 + 86400 * days + np.array([0.0, 20, 45, 0, 30])

    def observe(values):
        sample("y", pdist.CollapsedNormal(sample("z", pdist.CRP(5, 1.0))), obs=values)

    def as_covariate(times):
        seconds = times - 1.7e9 - 86400 * days
        sample("y", dist.Normal(sample("slope", dist.Normal()) * seconds), obs=Y)

    check_with_traced_arguments(lambda times: observe((times - 1.7e9) / 864000), times)
    for model in as_covariate, lambda times: observe((times - 1.7e9 - 86400 * days) / 30):
        with pytest.warns(UserWarning, match="`jit_model_args`.*too coarse"):
            check_with_traced_arguments(model, times)
        with jax.enable_x64():
            check_with_traced_arguments(model, times.copy())
