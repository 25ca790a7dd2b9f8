import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC
import pytest

from numpyro_partitions.distributions import ERPM
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.summary import to_arviz
from numpyro_partitions.terms import group


@pytest.mark.slow
def test_a_run_without_an_exact_normaliser_has_no_log_density():
    def model():
        coef = numpyro.sample("coef", numpyro.distributions.Normal().expand([1]).to_event(1))
        teams = ERPM(18, [group.same(np.arange(18) % 2)], coef, 2, 5)
        numpyro.sample("teams", teams, obs=np.arange(18) // 3)

    mcmc = MCMC(AutoGibbs(model), num_warmup=10, num_samples=10, progress_bar=False)
    mcmc.run(jax.random.key(0))
    with pytest.warns(UserWarning, match="lacks its normalising constant"):
        idata = to_arviz(mcmc)
    assert idata["posterior"]["coef"].shape == (1, 10, 1) and "lp" not in idata["sample_stats"]
