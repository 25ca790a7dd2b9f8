import pickle
import warnings
import zlib

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions import infer, summary
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.compiling import reusable
from numpyro_partitions._src.posterior.run import import_arviz
from numpyro_partitions._src.runs.chains import Chains
from numpyro_partitions._src.runs.mixing import mixing
from tests.compilations import compilations
from tests.six_records import linkage
from tests.trials import enumerate_posterior

Y = np.array([-2.0, -1.8, 0.1, 2.0, 2.3])


def mixture(y):
    z = numpyro.sample("z", pdist.CRP(len(y), 1.0))
    numpyro.deterministic("together", z[0] == z[1])
    numpyro.sample("y", pdist.CollapsedNormal(z, loc=y.mean()), obs=y)


def sample(model=mixture, *args, **options):
    settings = {"num_warmup": 20, "num_samples": 500, "progress_bar": False} | options
    return infer.sample(model, *(args or ([Y] if model is mixture else [])), **settings)


def assert_right(result, model, num_items):
    states, probs = enumerate_posterior(model, num_items)
    counts = result.draws["z"].max(-1)
    error = counts.std() / np.sqrt(mixing(counts.astype(float)).ess)
    assert abs(counts.mean() - probs @ states.max(1)) < 4 * error


def test_the_result_has_the_posterior_and_its_summaries(capsys):
    result = sample(progress_bar=True)
    assert "520/520" in capsys.readouterr().err
    assert_right(result, lambda: mixture(Y), 5)
    assert result.draws["z"].shape == (4, 500, 5) and result.draws["together"].shape == (4, 500)
    assert len({chain.tobytes() for chain in result.draws["z"]}) == 4
    flat = result.get_samples()["z"]
    np.testing.assert_array_equal(result.point_estimate(), summary.point_estimate(flat))
    assert result.convergence.ok and str(summary.check_convergence(result)) in repr(result)
    assert result.summary().loc["z_num_clusters", "mean"] == pytest.approx(flat.max(1).mean() + 1)
    assert "z_num_clusters" in repr(result) and "fast moves" in result.explain()
    data = result.to_arviz(item_names=list("abcde"))
    assert data.log_likelihood["y"].shape == (4, 500, 5) and "lp" in data.sample_stats
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_key_fixes_the_draws_however_the_chains_run():
    draws = sample(key=3).draws["z"]
    for same in [{"key": jax.random.PRNGKey(3)}, {"key": 3, "chain_method": "sequential"}]:
        np.testing.assert_array_equal(sample(**same).draws["z"], draws)
    np.testing.assert_array_equal(sample(key=3, thinning=7).draws["z"], draws[:, 6::7])
    assert (sample(key=4).draws["z"] != draws).any()


def test_other_data_compile_nothing_and_get_their_own_posterior():
    y = Y.copy()
    first = sample(mixture, y)
    y[:] = [5.1, 5.2, 5.3, 5.1, 5.4]
    with compilations() as compiled:
        second = sample(mixture, y, key=1, num_samples=600)
    assert compiled == []
    assert_right(second, lambda: mixture(y.copy()), 5)
    np.testing.assert_array_equal(first.to_arviz().observed_data["y"], Y)


def test_a_change_to_what_the_model_closes_over_is_seen():
    centre = np.zeros(2)
    kernel = infer.AutoGibbs(lambda: numpyro.sample("x", dist.Normal(centre, 0.1)))
    for value in (3.0, -4.0):
        centre[:] = value
        means = sample(kernel, num_warmup=200).draws["x"].mean((0, 1))
        np.testing.assert_allclose(means, value, atol=0.02)


def test_single_numbers_are_data_too_under_nuts():
    def model(y, scale):
        mean = numpyro.sample("mean", dist.Normal(y.mean(), scale))
        for index, value in enumerate(y):
            numpyro.sample(f"y{index}", dist.Normal(mean, 0.1), obs=value)

    sample(model, np.array([3.11, 3.32]), 7.7, num_warmup=200)
    with compilations() as compiled:
        result = sample(model, np.array([-5.43, -5.21]), 9.3, num_warmup=200)
    assert compiled == []
    assert result.draws["mean"].mean() == pytest.approx(-5.32, abs=0.02)


def test_a_result_is_not_scored_on_data_that_changed_later():
    table, outside = pd.DataFrame({"y": Y}), {"y": Y}
    of_argument = sample(lambda table: mixture(table["y"].to_numpy()), table)
    of_global = sample(lambda: mixture(outside["y"]))
    table["y"], outside["y"] = Y + 1, Y[::-1]
    np.testing.assert_array_equal(of_argument.to_arviz().observed_data["y"], Y)
    assert "z_entropy" in repr(of_global)
    with pytest.raises(ValueError, match="site 'y' have changed"):
        of_global.to_arviz()


def test_the_cache_on_disk_holds_no_data_and_serves_other_data(cache_folder):
    def model(codes, x):
        z = numpyro.sample("z", pdist.ESCNB(len(x), 1.0, 0.5))
        records = pdist.DistortedCategorical(z, np.full((2, 500), 0.002), 0.1)
        numpyro.sample("codes", records, obs=codes)
        mean = numpyro.sample("mean", dist.Normal(x.mean()))
        numpyro.sample("x", dist.Normal(jax.jit(lambda m: m * x)(mean)), obs=x)

    def run(seed):
        rng = np.random.default_rng(seed)
        data = rng.integers(500, size=(12, 2), dtype=np.int32), rng.normal(size=12).astype("f4")
        reusable._kept.clear()
        kernel = infer.AutoGibbs(model, moves=["unblocked"])
        with compilations() as compiled:
            sample(kernel, *data, num_samples=5)
        return data, compiled

    (codes, x), _ = run(0)
    content = b"".join(zlib.decompress(file.read_bytes()) for file in cache_folder.iterdir())
    assert len(content) > 100_000
    for secret in [codes[:2], codes[:4, 0], x.mean(), -x.mean(), *x]:
        assert secret.tobytes() not in content
    assert set(run(1)[1]) <= {"jit(<lambda>)"}  # the model's own function


def two_modes():
    numpyro.factor("modes", -((numpyro.sample("x", dist.Normal(0, 10)) ** 2 - 25) ** 2))


def test_it_warns_when_chains_disagree():
    options = {"num_chains": 2, "init_params": [{"x": -5.0}, {"x": 5.0}], "num_samples": 50}
    kernel = infer.AutoGibbs(two_modes, nuts={"step_size": 0.01, "adapt_step_size": False})
    with pytest.warns(UserWarning, match="The chains disagree about parameters"):
        result = sample(kernel, extra_fields=["num_steps"], **options)
    assert not result.convergence and result.get_extra_fields()["num_steps"].shape == (100,)
    with pytest.raises(ValueError, match="no latent partition"):
        result.point_estimate()
    with pytest.warns(UserWarning, match="budget ran out after 120 draws"):
        sample(kernel, extra_fields=["num_steps"], until_converged=True, max_draws=120, **options)


def test_it_goes_on_until_the_chains_agree():
    result = sample(num_samples=10, until_converged=True, min_ess=1500)
    assert result.convergence.ok and result.convergence.table["ess"].min() >= 1500
    np.testing.assert_array_equal(result.draws["z"][:, :300], sample().draws["z"][:, :300])


def test_an_interrupt_returns_the_draws_so_far(monkeypatch):
    advance, calls = Chains.advance, []

    def interrupted(self, count):
        calls.append(count)
        if sum(calls) > 250:
            raise KeyboardInterrupt
        return advance(self, count)

    monkeypatch.setattr(Chains, "advance", interrupted)
    with pytest.warns(UserWarning, match="interrupted after 180 draws"):
        assert sample().draws["z"].shape == (4, 180, 5)


def test_it_warns_of_full_slots_and_of_nan():
    def model():
        z = numpyro.sample("z", pdist.CRP(5, 5.0).labelled(2))
        scale = numpyro.sample("scale", dist.Normal(0.2, 1))
        numpyro.sample("y", dist.Normal(0 * z, scale, validate_args=False), obs=0.1 * Y)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sample(infer.AutoGibbs(model, continuous="metropolis"), num_chains=1)
    messages = [str(warning.message) for warning in caught]
    assert sum("fills all 2 slots" in message for message in messages) == 1
    assert sum("site 'y' was NaN" in message for message in messages) == 1


def test_nuts_does_not_stick_where_a_density_is_infinite():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("pole", jax.numpy.where(x > 3.5, np.inf, 0.0))

    assert sample(model, num_warmup=200).draws["x"].max() <= 3.5


def test_float64_in_a_with_block_reaches_the_threads(x64):
    result = sample(lambda: numpyro.sample("x", dist.Normal()), num_warmup=200)
    assert result.draws["x"].dtype == np.float64


@pytest.mark.slow
@pytest.mark.optimised
def test_an_accelerators_choices_give_the_posterior():
    with compiling_for("gpu"):
        result = sample(linkage(), num_chains=16, num_samples=200)
    assert "(blocked" in result.explain()
    assert_right(result, linkage(), 6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {"num_chains": 0}, "num_chains"),
        ((), {"thinning": 600}, "num_samples"),
        ((), {"max_seconds": 5}, "until_converged"),
        ((), {"key": "a"}, "`key` must be"),
        ((), {"chain_method": "fast"}, "chain_method"),
        ((), {"init_params": [{}]}, "1 entries for 4 chains"),
        ((), {"extra_fields": ["energy"]}, "no field 'energy'"),
        ((), {"num_samples": 10**12}, "sample_long"),
        ((), {"num_draws": 10}, "num_draws"),
        (("key", Y), {}, "key=..."),
    ],
)
def test_bad_input(arguments, options, message):
    arguments = [jax.random.key(0) if isinstance(x, str) else x for x in arguments]
    with pytest.raises(ValueError, match=message):
        sample(mixture, *arguments, **options)


@pytest.mark.parametrize("kind", ["walk", "counts", "scales"])
def test_r_hat_and_ess_are_those_of_arviz(kind):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 1010))
    walk = sum(0.8**lag * noise[:, 9 - lag : 1010 - lag] for lag in range(10))
    trace = {"walk": walk, "counts": walk.round(), "scales": walk * [[1], [1], [1], [3]]}[kind]
    az = import_arviz()
    assert mixing(trace).r_hat == pytest.approx(float(az.rhat(trace)), abs=1e-3)
    assert mixing(trace).ess == pytest.approx(float(az.ess(trace)), rel=0.03)
