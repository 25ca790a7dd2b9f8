"""Posterior predictive draws, against their known laws."""

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_partitions._src.posterior import replicates
import numpyro_partitions.distributions as pdist
from numpyro_partitions.summary import to_arviz
from tests.exact import LEVEL
from tests.posterior.given_runs import GivenRun

LABELS = np.array([1, 1, 1, 0, 0])
DRAWS = {"z": np.tile(LABELS, (4000, 1))}
GROUP = np.array([4, 0, 1, 0, 3, 2, 2])
NOON = 1.7e9
SECONDS = NOON + np.array([3.0, 5.0, np.nan, -4.0, -6.0])
DESIGN = np.column_stack([np.ones(7), np.linspace(-1, 1, 7)])
RESPONSE = np.array([0.3, 1.0, 1.2, 2.1, -0.5, 2.4, 3.0])
COUNTS = np.array([9, -1, 12, 0, 1])
ONLY_REPLICATES = {"log_likelihood": False, "log_density": False, "posterior_predictive": True}


def collapsed():
    z = numpyro.sample("z", pdist.CRP(5, 1.0))
    numpyro.sample("seconds", pdist.CollapsedNormal(z, NOON, 0.5, 3.0, 2.0), obs=SECONDS)
    numpyro.sample("counts", pdist.CollapsedPoisson(z, 2.0, 0.5), obs=COUNTS)
    numpyro.sample("y", pdist.CollapsedRegression(z, DESIGN, 0.5, group=GROUP), obs=RESPONSE)


@pytest.fixture(scope="module")
def data():
    options = ONLY_REPLICATES | {"log_likelihood": True}
    return to_arviz(GivenRun(DRAWS, collapsed), item_names=list("abcde"), **options)


def predictive(x, y, row, precision, shape, rate):
    """Student's t for one more row of a conjugate regression whose prior mean is zero."""
    covariance = np.linalg.inv(precision * np.eye(len(row)) + x.T @ x)
    mean = covariance @ x.T @ y
    shape, rate = shape + len(y) / 2, rate + (y @ y - mean @ x.T @ y) / 2
    return stats.t(2 * shape, row @ mean, np.sqrt(rate / shape * (1 + row @ covariance @ row)))


def test_collapsed_replicates_use_parameters_drawn_given_the_data(data):
    drawn = {name: data.posterior_predictive[name].values[0] for name in ("seconds", "counts", "y")}
    law = predictive(np.ones((2, 1)), SECONDS[:2] - NOON, np.ones(1), 0.5, 3.0, 2.0)
    assert stats.kstest(drawn["seconds"][:, 0] - NOON, law.cdf).pvalue > LEVEL

    rows, prior_mean = LABELS[GROUP] == 1, 0.5 * DESIGN.sum(1)
    law = predictive(DESIGN[rows], (RESPONSE - prior_mean)[rows], DESIGN[6], 0.1, 2.0, 1.0)
    assert stats.kstest(drawn["y"][:, 6] - prior_mean[6], law.cdf).pvalue > LEVEL

    # Two counts of one cluster share its rate, whose posterior is Gamma(23, 2.5).
    first, third = drawn["counts"][:, [0, 2]].T - 23 / 2.5
    assert stats.ttest_1samp(first, 0).pvalue > LEVEL
    assert stats.ttest_1samp(first * third, 23 / 2.5**2).pvalue > LEVEL


def test_the_replicates_match_the_observed_data(data):
    for name in "seconds", "counts", "y":
        one = data.posterior_predictive[name].isel(chain=0, draw=0, drop=True)
        assert one.coords.equals(data.observed_data[name].coords)
    assert np.isnan(data.posterior_predictive["seconds"].sel(item="c")).all()
    assert (data.posterior_predictive["counts"].sel(item="b") == -1).all()
    assert data.log_likelihood["y"].dims == ("chain", "draw", "item")


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # in ArviZ 0.23
def test_arviz_plots_them(data):
    if az.__version__.startswith("0."):
        az.plot_ppc(data, var_names=["y"], kind="cumulative", num_pp_samples=5, mean=False)
    else:
        az.plot_ppc_dist(data, var_names=["y"], kind="ecdf", num_samples=5, backend="matplotlib")
    assert len(plt.gcf().axes[0].lines) > 5
    plt.close("all")


BLOCKS = np.array([[0.9, 0.2], [0.4, 0.7]])


def ordinary():
    z = numpyro.sample("z", pdist.CRP(5, 1.0).labelled(2))
    mu = numpyro.sample("mu", dist.Normal().expand([2]).to_event(1))
    with numpyro.plate("rows", 7), numpyro.handlers.mask(mask=GROUP != 3):
        numpyro.sample("y", dist.Normal(mu[z[GROUP]], 0.5), obs=RESPONSE)
    edges = dist.Bernoulli(jnp.asarray(BLOCKS)[z[:, None], z]).to_event(2)
    numpyro.sample("edges", edges, obs=np.eye(5, dtype=int))
    numpyro.sample("shared", dist.Normal(mu[0]), obs=np.zeros(2))


def test_ordinary_sites_are_drawn_from_their_own_distribution():
    mu = np.random.default_rng(0).normal(size=(4000, 2))
    options = ONLY_REPLICATES | {"posterior_predictive": 2000}
    drawn = to_arviz(GivenRun(DRAWS | {"mu": mu}, ordinary), **options).posterior_predictive
    assert list(drawn["draw"][:3]) == [0, 2, 4]
    noise = (drawn["y"].values[0] - mu[::2, LABELS[GROUP]]) / 0.5
    assert stats.kstest(noise[:, GROUP != 3].ravel(), "norm").pvalue > LEVEL
    assert np.all(drawn["y"].values[0, :, 4] == RESPONSE[4])
    chances = BLOCKS[LABELS[:, None], LABELS]
    errors = (drawn["edges"].values[0].mean(0) - chances) / np.sqrt(chances * (1 - chances) / 2000)
    assert stats.chi2.sf(np.sum(errors**2), 25) > LEVEL
    assert stats.kstest(np.diff(drawn["shared"].values[0]).ravel() / 2**0.5, "norm").pvalue > LEVEL


class Unsampled(pdist.Collapsed):
    def statistics(self, value):
        return value[:, None]


def records(with_others):
    z = numpyro.sample("z", pdist.CRP(5, 1.0))
    numpyro.sample(
        "x", pdist.DistortedCategorical(z, np.full((1, 2), 0.5), 0.1), obs=LABELS[:, None]
    )
    if with_others:
        numpyro.sample("own", Unsampled(z), obs=np.ones(5))
        numpyro.sample("one", dist.Normal(), obs=0.5)


def test_a_site_that_cannot_be_replicated_is_named():
    few = {"z": DRAWS["z"][:3]}
    with pytest.raises(ValueError, match="'x' cannot be replicated, since DistortedCategorical"):
        to_arviz(GivenRun(few, records, False), **ONLY_REPLICATES)
    with pytest.warns(UserWarning, match="'x' cannot.*'own' cannot.*`draw_parameters`"):
        data = to_arviz(GivenRun(few, records, True), **ONLY_REPLICATES)
    assert {name: x.shape for name, x in data.posterior_predictive.items()} == {"one": (1, 3, 1)}


def test_too_many_replicates_are_refused(monkeypatch):
    monkeypatch.setattr(replicates, "MAX_DRAWN", 1700)
    with pytest.raises(ValueError, match="posterior_predictive=100`"):
        to_arviz(GivenRun(DRAWS, collapsed), **ONLY_REPLICATES)
