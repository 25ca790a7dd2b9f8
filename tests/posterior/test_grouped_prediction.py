"""Prediction where the items of a labelled model are groups of rows."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_partitions import summary
import numpyro_partitions.distributions as pdist
from tests.posterior.given_runs import GivenRun


def by_group(y, group):
    z = numpyro.sample("z", pdist.CRP(group.max() + 1, 1.0).labelled(3))
    mu = numpyro.sample("mu", dist.Normal().expand([3]).to_event(1))
    numpyro.sample("y", dist.Normal(mu[z[group]], 0.7), obs=y)


@pytest.mark.slow
def test_a_new_group_of_a_labelled_model_is_one_item():
    mu = np.array([-1.0, 1.0, 0.2])
    fitted = np.array([-1.0, -1.2, -0.8, 1.0, 1.2, -0.9]), np.array([0, 1, 0, 2, 2, 1])
    run = GivenRun({"z": [[0, 0, 1]], "mu": [mu]}, by_group, *fitted)
    ours = summary.predict(run, [1.0, np.nan, -1.0, np.nan, 0.5], [1, 1, 0, 0, 1])
    densities = [stats.norm.pdf(np.c_[seen], mu, 0.7).prod(0) for seen in ([-1.0], [1.0, 0.5])]
    joint = np.array([2, 1, 1]) / 4 * densities
    probs = joint / joint.sum(1, keepdims=True)
    np.testing.assert_allclose(ours.log_density, np.log(joint.sum(1)), atol=1e-5)
    np.testing.assert_allclose(ours.probabilities, probs, atol=1e-5)
    np.testing.assert_allclose(ours.mean["y"][[3, 1]], probs @ mu, atol=1e-5)
