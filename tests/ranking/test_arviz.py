import arviz as az
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC
from numpyro.infer.gibbs import CustomGibbsState
from numpyro.infer.mcmc import MCMCKernel
import pytest
from scipy.special import softmax

from numpyro_partitions.data import Matches
from numpyro_partitions.distributions import BlockBinomial, DirichletLabels
from numpyro_partitions.summary import ranking, to_arviz

MATRIX = np.array([[0.5, 0.7], [0.3, 0.5]])
GAMES = {"winner": list("aabbcad"), "loser": list("bccddda"), "count": [2, 3, 1, 2, 1, 3, 1]}


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on pandas 3.1
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # a tail with two lumps
def test_loo_runs_on_tied_weights_and_agrees_with_compare():
    m = Matches.from_table(GAMES)
    prior = DirichletLabels(4, np.ones(2))

    def games(tiers):
        return BlockBinomial(tiers, MATRIX, m.first, m.second, m.total_count)

    def model():
        numpyro.sample("wins", games(numpyro.sample("tiers", prior)), obs=m.wins)

    states = np.array(list(np.ndindex(2, 2, 2, 2)), np.int32)
    probs = softmax(jax.jit(lambda z: prior.log_prob(z) + games(z).log_prob(m.wins))(states))

    class Exact(MCMCKernel):
        sample_field = "z"

        def init(self, key, *_, **__):
            return self.sample(CustomGibbsState({}, key))

        def sample(self, state, *_):
            key, own = jax.random.split(state.rng_key)
            return CustomGibbsState({"tiers": jax.random.choice(own, states, p=probs)}, key)

    Exact.model = staticmethod(model)
    mcmc = MCMC(Exact(), num_warmup=0, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))

    loo = az.loo(to_arviz(mcmc), pointwise=True)
    plain = ranking.compare(m, {"fit": (mcmc.get_samples()["tiers"], MATRIX)})["elpd"].item()
    assert np.isfinite(loo.pareto_k).all()
    # Smoothing changes each of six terms by a few per cent at most.
    assert (loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd) == pytest.approx(
        plain, abs=0.15
    )
