"""`AutoGibbs` through `MCMC`, as users run it."""

import json
import pickle

import arviz as az
import jax
from jax import random
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Gibbs, init_to_value
import pytest
from scipy import stats

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions.data import encode_records, read_table
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs
from numpyro_partitions.summary import pairwise_scores, to_arviz
from tests.exact import LEVEL
from tests.six_records import PROBS, RECORDS, linkage
from tests.trials import enumerate_posterior, run_chains

slow = pytest.mark.slow


def model(records, probs, prior=pdist.ESCNB, beta=None, normalize=False):
    r = numpyro.sample("r", dist.Gamma(1.0, 1.0))
    p = numpyro.sample("p", dist.Beta(2.0, 2.0))
    z = numpyro.sample("z", prior(len(records), r, p, normalize=normalize))
    if beta is None:  # microclustr's prior: a Beta truncated at 0.1
        bounded = dist.ImproperUniform(dist.constraints.interval(0.0, 0.1), (), (len(probs),))
        beta = numpyro.sample("beta", bounded)
        numpyro.factor("beta_prior", dist.Beta(0.24375, 48.50625).log_prob(beta))
    numpyro.sample("x", pdist.DistortedCategorical(z, probs, beta), obs=records)


def assert_mean(trace, mean, error=0.0):
    trace = np.atleast_2d(np.asarray(trace, float))
    own = trace.std() / np.sqrt(effective_sample_size(trace))
    assert abs(trace.mean() - mean) < 4 * np.hypot(own, error), (trace.mean(), mean, own)


@pytest.fixture(scope="module")
def expected(reference):
    return json.loads((reference / "entity_resolution/expected.json").read_text())


@pytest.mark.parametrize("row", [1, *(pytest.param(row, marks=slow) for row in (0, 2, 3))])
def test_six_records_with_hyperpriors(expected, row):
    row = expected["exact_six_records_with_hyperpriors"]["rows"][row]
    mcmc = MCMC(AutoGibbs(model), num_warmup=500, num_samples=10_000, progress_bar=False)
    beta = 0.2 if row["beta"] == "0.2" else None
    mcmc.run(random.key(0), RECORDS, PROBS, getattr(pdist, row["prior"]), beta)
    assert_mean(mcmc.get_samples()["z"].max(1) + 1, row["exact_E_K"])


@slow
def test_six_records_in_vectorized_chains_from_given_starts():
    starts = np.array([[0] * 6, [5, 4, 3, 2, 1, 0]])
    settings = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(AutoGibbs(linkage()), num_warmup=50, num_samples=4000, **settings)
    mcmc.run(random.key(0), init_params={"z": starts})
    draws = np.asarray(mcmc.get_samples(group_by_chain=True)["z"])
    states, probs = enumerate_posterior(linkage(), 6)
    assert_mean(draws.max(-1), probs @ states.max(1))
    assert_mean(draws[..., 0] == draws[..., 1], probs @ (states[:, 0] == states[:, 1]))
    assert not np.array_equal(*draws)


@slow
@pytest.mark.parametrize("continuous", ["metropolis", "nuts"])
def test_joint_distribution(continuous):
    """Parameters drawn with their data are a posterior draw, and must stay one."""

    def generative(records=None):
        sigma = numpyro.sample("sigma", dist.Uniform(0.0, 0.8))
        theta = numpyro.sample("theta", dist.Uniform(-sigma, 3.0))  # a bound that moves
        z = numpyro.sample("z", pdist.CRP(6, theta, sigma))
        beta = numpyro.sample("beta", dist.Beta(2.0, 5.0))
        numpyro.sample("x", pdist.DistortedCategorical(z, PROBS, beta), obs=records)

    starts = numpyro.infer.Predictive(generative, num_samples=4000)(random.key(0))
    data = starts.pop("x")
    options = {"step_size": 0.4, "max_tree_depth": 4}
    kernel = AutoGibbs(generative, continuous=continuous, nuts=options, num_sweeps=1)
    ends = run_chains(kernel, starts, data, steps=8)
    assert np.corrcoef(starts["beta"], ends["beta"])[0, 1] < 0.7
    theta = (ends["theta"] + ends["sigma"]) / (3 + ends["sigma"])
    for uniform in ends["sigma"] / 0.8, theta, stats.beta.cdf(ends["beta"], 2, 5):
        assert stats.kstest(uniform, "uniform").pvalue > LEVEL
    before, after = (x["z"].max(1) * x["theta"] for x in (starts, ends))
    assert stats.ttest_rel(before, after).pvalue > LEVEL


@slow
@pytest.mark.parametrize("row", [4, 7])
@pytest.mark.optimised
def test_agrees_with_the_reference_gibbs_sampler(reference, expected, row):
    """`benchmarks/reference_posteriors.py` compares all twelve runs."""
    row = expected["reference_gibbs"]["runs"][row]
    table = read_table(reference / f"entity_resolution/{row['data']}.csv")
    codes, probs, *_ = encode_records(table.iloc[:, 2:])
    settings = (np.full((5, 10), 0.1), 0.05) if row["setting"] == "paper" else (probs, None)
    mcmc = MCMC(AutoGibbs(model), num_warmup=500, num_samples=2500, progress_bar=False)
    mcmc.run(random.key(0), codes, settings[0], getattr(pdist, row["prior"]), settings[1])
    draws = np.asarray(mcmc.get_samples()["z"])
    scores = pairwise_scores(draws, table["entity_id"].to_numpy())
    for name, trace in {"K": draws.max(1) + 1, "FNR": scores.fnr, "FDR": scores.fdr}.items():
        assert_mean(trace, row[name]["mean"], row[name]["mcse"])


def mixture(y):
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 2.0))
    z = numpyro.sample("z", pdist.CRP(len(y), alpha))
    numpyro.deterministic("first_two", z[0] == z[1])
    numpyro.sample("y", pdist.CollapsedNormal(z), obs=y)


Y = np.array([-2.0, -1.8, 0.1, 2.0, 2.3])


def test_keys_chains_progress_and_arviz(capsys):
    kernel = AutoGibbs(mixture, moves=["sequential"])
    mcmc = MCMC(kernel, num_warmup=20, num_samples=50, num_chains=2, chain_method="sequential")
    mcmc.progress_bar = True  # NumPyro turns it off in CI

    def run(seed):
        mcmc.run(random.key(seed), Y)
        return np.asarray(mcmc.get_samples(group_by_chain=True)["alpha"])

    first = run(0)
    assert np.array_equal(first, run(0)) and not np.array_equal(first, run(1))
    assert not np.array_equal(*first) and "100%" in capsys.readouterr().err
    assert mcmc.get_samples().keys() == {"alpha", "z", "first_two"}
    idata = to_arviz(mcmc)
    assert idata["sample_stats"]["diverging"].shape == (2, 50)
    assert "z[0]" not in az.summary(idata, kind="stats", var_names="~first_two").index
    assert "alpha: adaptive Metropolis" in kernel.explain()
    assert pickle.loads(pickle.dumps(kernel)).explain(Y) == kernel.explain()


def test_starting_values():
    kernel = AutoGibbs(
        mixture, init_strategy=init_to_value(values={"z": np.array([4, 4, 1, 1, 0])})
    )
    state = kernel.init(random.key(0), 0, {"alpha": 0.25}, (Y,), {})
    assert state.z["z"].tolist() == [0, 0, 1, 1, 2] and state.z["alpha"] == 0.25
    for start, message in [
        ({"z": np.arange(1, 6)}, "`z` must be from 0 to 4"),
        ({"zz": 1.0}, "latent sites are"),
        ({"alpha": np.ones(2)}, "must have shape"),
        ({"alpha": -1.0}, "no start"),
    ]:
        with pytest.raises(ValueError, match=message):
            kernel.init(random.key(0), 0, start, (Y,), {})


@slow
def test_as_a_block_of_numpyros_gibbs():
    kernel = Gibbs([(PartitionGibbs(mixture), ["z"]), (NUTS(mixture), None)])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(random.key(0), Y)
    alphas = stats.gamma.ppf((np.arange(400) + 0.5) / 400, 2, scale=0.5)
    states = enumerate_posterior(lambda: numpyro.sample("z", pdist.CRP(5, 1.0)), 5)[0]
    joint = pdist.CRP(5, alphas[:, None]).log_prob(states) + pdist.CollapsedNormal(states).log_prob(
        Y
    )
    joint = np.exp(joint) / np.exp(joint).sum()
    assert_mean(mcmc.get_samples()["z"].max(1), joint.sum(0) @ states.max(1))
    assert_mean(mcmc.get_samples()["alpha"], joint.sum(1) @ alphas)


@pytest.mark.parametrize(
    ("target", "arguments"), [(model, (RECORDS, PROBS, pdist.ESCNB, None, True)), (mixture, (Y,))]
)
@compiling_for("gpu")
def test_lowers_for_cuda(target, arguments):
    kernel = AutoGibbs(target)
    state = jax.eval_shape(lambda key: kernel.init(key, 10, None, arguments, {}), random.key(0))
    step = jax.jit(lambda state: kernel.sample(state, arguments, {}))
    exported = jax.export.export(step, platforms=["cuda"])(state)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": ["shuffle"]}, "`moves` must name"),
        ({"target_accept_prob": 0.9}, "go in `nuts="),
        ({"block_size": 64}, "at most 32"),
        ({"continuous": "slice"}, "`continuous` must be"),
        ({"nuts": {"target": 0.9}}, "not options of NUTS"),
        ({"moves": ["sequential"]}, "do not apply to site 'z'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        AutoGibbs(linkage(), **options).explain()
