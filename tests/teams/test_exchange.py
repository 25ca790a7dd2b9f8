import jax
from jax import export, lax, random
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Gibbs, init_to_value
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.mixtures.distribution_discrete import CollapsedBernoulli
from numpyro_partitions._src.runs import checkpoint
from numpyro_partitions._src.runs.long_run import sample_long
from numpyro_partitions._src.teams.distribution import ERPM
from numpyro_partitions._src.teams.kernel import Exchange
from numpyro_partitions._src.teams.kernel_proposal import Proposal
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.terms import group
from tests.exact import LEVEL, assert_matches
from tests.teams.helpers import COEF, allowed, four_terms
from tests.trials import enumerate_posterior, run_chains

slow = pytest.mark.slow
TEAMS = np.array([0, 1, 0, 2, 1, 2, 0, 1, 3, 3])


def run(kernel, draws=4000, **options):
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False, **options)
    mcmc.run(random.key(0))
    return mcmc.get_samples()


def mean_and_error(x):
    x = np.asarray(x, float)
    ess = effective_sample_size(x[None])
    assert np.all(ess > 200)
    return x.mean(0), x.std(0) / np.sqrt(ess)


@slow
@pytest.mark.optimised
def test_the_posterior_matches_exact_nuts():
    def model_of(exact):
        def model():
            coef = numpyro.sample("coef", dist.Normal(0, jnp.array([2, 2, 0.2, 2])).to_event(1))
            numpyro.sample("z", ERPM(10, four_terms(10), coef, 2, 5, exact=exact), obs=TEAMS)

        return model

    ours = run(AutoGibbs(model_of(False)))["coef"]
    wanted = run(NUTS(model_of(True), dense_mass=True), 1200)["coef"]
    for f in (lambda x: x, lambda x: (x - wanted.mean(0)) ** 2):
        (a, error_a), (b, error_b) = mean_and_error(f(ours)), mean_and_error(f(wanted))
        assert np.all(abs(a - b) < 4 * np.hypot(error_a, error_b))


def test_partitions_that_share_a_constrained_coefficient_match_quadrature():
    first, others = TEAMS[:7], np.array([[0, 0, 1, 1, 1, 2, 3], [0, 1, 0, 0, 1, 2, 2]])
    terms = four_terms(7)[1:2]

    def model():
        strength = numpyro.sample("strength", dist.Exponential(1.0))
        numpyro.sample("first", ERPM(7, terms, -strength, exact=False), obs=first)
        with numpyro.plate("waves", 2):
            numpyro.sample("others", ERPM(7, terms, strength, exact=False), obs=others)

    grid = np.linspace(0, 8, 2001)[1:]
    values = group.statistics(allowed(7), terms).to_numpy()
    log_density = -grid
    for sign, z in zip([-1, 1, 1], [first, *others], strict=True):
        log_density -= logsumexp(sign * grid * (values - group.statistics(z, terms).item()), 0)
    draws = run(Exchange(model, num_steps=150))["strength"]
    for power in (1, 2):
        mean, error = mean_and_error(draws**power)
        assert abs(mean - softmax(log_density) @ grid**power) < 4 * error


@pytest.mark.optimised
def test_a_skewed_posterior_from_a_far_start_matches_quadrature():
    # All tied pairs are together, so only the prior bounds that coefficient from above.
    labels, ties = TEAMS[:7], np.zeros((7, 7))
    ties[0, 2] = ties[2, 0] = 1
    terms = [group.num_groups(), group.tie(ties)]

    def model():
        coef = numpyro.sample("coef", dist.Normal(0, 4).expand([2]).to_event(1))
        numpyro.sample("z", ERPM(7, terms, coef, exact=False, exchange_steps=400), obs=labels)

    axis = np.linspace(-20, 20, 201)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    values, counts = np.unique(group.statistics(allowed(7), terms), axis=0, return_counts=True)
    gaps = values - group.statistics(labels, terms).to_numpy()
    weights = softmax(-(grid**2).sum(1) / 32 - logsumexp(grid @ gaps.T, 1, counts))
    kernel = AutoGibbs(model, init_strategy=init_to_value(values={"coef": np.array([8.0, -8.0])}))
    draws = run(kernel, 8000)["coef"]
    for power in (1, 2):
        mean, error = mean_and_error(draws**power)
        assert np.all(abs(mean - weights @ grid**power) < 4 * error)
    assert np.all(effective_sample_size(draws[None]) > 1000)  # a random walk would have fewer


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_badly_fitted_proposal_keeps_a_normal_distribution(is_centred):
    proposal = Proposal.of(jnp.array([1.0, -0.5]), is_centred, jnp.array([[3.0, 1.0], [1.0, 0.8]]))

    def step(x, inputs):
        key, log_scale = inputs
        for_jump, for_test = random.split(key)
        new, log_hastings = proposal.draw(for_jump, x, log_scale)
        log_ratio = (x @ x - new @ new) / 2 + log_hastings
        return jnp.where(log_ratio > -random.exponential(for_test), new, x), None

    def chain(key, x):
        return lax.scan(step, x, (random.split(key, 4), jnp.array([-1.0, -0.5, 0.0, 1.0])))[0]

    starts = np.random.default_rng(0).normal(size=(20_000, 2)).astype(np.float32)
    ends = np.asarray(jax.jit(jax.vmap(chain))(random.split(random.key(0), len(starts)), starts))
    assert np.mean(ends != starts) > 0.7
    for direction in ([1, 0], [0, 1], [0.6, 0.8]):
        assert stats.kstest(ends @ direction, "norm").pvalue > LEVEL


BITS = np.array([[1, 1], [1, 0], [0, 0], [0, 0], [1, 1], [0, 1]])


@slow
def test_a_latent_partition_reaches_its_enumerated_posterior():
    def model(_=None):
        z = numpyro.sample("z", ERPM(6, four_terms(6), COEF, max_size=4, normalize=False))
        numpyro.sample("x", CollapsedBernoulli(z, 0.5 * np.ones(2), 0.5), obs=BITS)

    kernel = AutoGibbs(model)
    assert "ERPM moves" in kernel.explain()
    starts = {"z": np.tile(np.arange(6, dtype=np.int32), (5000, 1))}
    draws = run_chains(kernel, starts, np.zeros(5000), 4)["z"]
    assert_matches(draws, *enumerate_posterior(model, 6))


@slow
def test_a_labelled_partition_and_its_coefficient_keep_the_joint_distribution():
    def model(x=None, exact=False):
        coef = numpyro.sample("coef", dist.Normal(0.5, 1.0))
        prior = ERPM(6, four_terms(6)[3:], coef, 2, 4, exact=exact, exchange_steps=100)
        z = numpyro.sample("z", prior.labelled(3))
        numpyro.sample("x", dist.Normal(1.0 * z).to_event(1), obs=x)

    def prior_draw(key):
        sites = numpyro.handlers.trace(numpyro.handlers.seed(model, key)).get_trace(exact=True)
        return {name: site["value"] for name, site in sites.items()}

    start = jax.jit(jax.vmap(prior_draw))(random.split(random.key(0), 3000))
    data = start.pop("x")
    end = run_chains(AutoGibbs(model), start, data, 5)
    assert np.corrcoef(start["coef"], end["coef"])[0, 1] < 0.8
    assert stats.kstest(end["coef"], stats.norm(0.5, 1).cdf).pvalue > LEVEL
    before, after = (
        group.statistics(s["z"], four_terms(6)[3:])["same"] * np.asarray(s["coef"])
        for s in (start, end)
    )
    assert stats.ttest_rel(before, after).pvalue > LEVEL


@slow
def test_a_checkpoint_from_before_the_proposal_had_a_centre_resumes(tmp_path):
    def model():
        coef = numpyro.sample("coef", dist.Normal())
        z = numpyro.sample("z", ERPM(6, four_terms(6)[3:], coef, exact=False, exchange_steps=50))
        numpyro.sample("x", CollapsedBernoulli(z, 0.5 * np.ones(2), 0.5), obs=BITS)

    path, kernel = tmp_path / "run.npz", AutoGibbs(model)
    options = {"num_warmup": 60, "checkpoint": path, "progress_bar": False}
    sample_long(kernel, random.key(0), num_samples=10, **options)
    header, arrays = checkpoint.load(path)
    earlier = {name: x for name, x in arrays.items() if not name.endswith(("centre", "averaged"))}
    assert len(earlier) == len(arrays) - 2
    checkpoint.save(path, header, earlier)

    sample_long(kernel, random.key(0), num_samples=30, **options)
    header, later = checkpoint.load(path)
    assert header["step"] == 90 and later["state/.z['coef']"] != arrays["state/.z['coef']"]
    assert [x.item() for name, x in later.items() if name.endswith("averaged")] == [0]


def twenty(labels=None, **options):
    def model():
        mean = numpyro.sample("mean", dist.Normal())
        coef = numpyro.sample("coef", dist.Normal(mean).expand([4]).to_event(1))
        d = ERPM(20, four_terms(20), coef, 2, 5, **options)
        numpyro.sample("z", d, obs=np.arange(20) // 4 if labels is None else labels)

    return model


def test_auto_gibbs_chooses_the_exchange_algorithm_and_says_that_it_is_approximate():
    first, second = AutoGibbs(twenty(exchange_steps=1234)).explain().splitlines()
    assert first.startswith("coef: exchange") and "approximate" in first and "1,234" in first
    assert second == "mean: NUTS."


@slow
def test_it_is_a_block_of_gibbs_and_lowers_for_cuda():
    model = twenty(normalize=False)
    kernel = Gibbs([(Exchange(model), ["coef"]), (NUTS(model), ["mean"])])
    state = kernel.init(random.key(0), 10, None, (), {})
    steps = jax.jit(lambda s: lax.fori_loop(0, 30, lambda _, s: kernel.sample(s, (), {}), s))
    assert np.all(steps(state).z["coef"] != state.z["coef"])
    with compiling_for("gpu"):
        lowered = export.export(jax.jit(lambda: steps(state).z), platforms=["cuda"])()
    assert lowered.platforms == ("cuda",)


def with_indicator():
    coef = numpyro.sample("on", dist.Bernoulli(0.5)) * COEF
    numpyro.sample("z", ERPM(20, four_terms(20), coef), obs=np.arange(20) // 4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (twenty(np.arange(20) // 10), "has 10 member"),
        (twenty(normalize=False), "Remove `normalize=False`"),
        (numpyro.handlers.scale(twenty(), 0.5), "Remove its scaling"),
        (with_indicator, "discrete"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        AutoGibbs(model).explain()


def test_exchange_refuses_a_model_that_does_not_need_it():
    with pytest.raises(ValueError, match="AutoGibbs"):
        run(Exchange(lambda: numpyro.sample("x", dist.Normal())))
