"""A later run of one `MCMC` is planned and checked against its own arguments."""

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, CustomGibbs, Gibbs
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.kernels.calls import Call
from numpyro_partitions.infer import AutoGibbs, KernelOffer, PartitionGibbs

slow = pytest.mark.slow
COUNTS = np.array([0, 1, 4, 9, 7])


def counts(y):
    z = numpyro.sample("z", pdist.CRP(len(y), 1.0))
    numpyro.sample("y", pdist.CollapsedPoisson(z, 1.0, 1.0), obs=y)


def shifted(y):
    x = numpyro.sample("x", dist.Normal(0.0, 100.0))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y)


def ready_to_continue(kernel, *args, num_samples=20, **options):
    mcmc = MCMC(kernel, num_warmup=100, num_samples=num_samples, progress_bar=False, **options)
    mcmc.run(random.key(0), *args)
    mcmc.post_warmup_state = mcmc.last_state
    return mcmc


def test_a_call_sees_changes_in_place():
    y, options = np.ma.array([1.0, 2.0], mask=False), {"rate": 1.0}
    program = Program(counts, (y, options), None)
    for change in [
        lambda: y.__setitem__(0, 3.0),
        lambda: y.__setitem__(1, np.ma.masked),
    ]:
        before = Call(program)
        assert not Call(program).overwrites(before)
        change()
        assert Call(program).overwrites(before) and Call(program).has_objects_of(before)
    options["rate"] = 2.0
    assert not Call(program).has_objects_of(before)


@slow
@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (AutoGibbs(counts), {"jit_model_args": True}),
        (AutoGibbs(counts), {"num_chains": 2, "chain_method": jax.vmap}),
        (PartitionGibbs(counts), {"jit_model_args": True}),
        (Gibbs([(PartitionGibbs(counts), ["z"])]), {}),
    ],
)
def test_bad_data_are_refused_as_in_a_first_run(kernel, options):
    mcmc = ready_to_continue(kernel, COUNTS, **options)
    with pytest.raises(ValueError, match="must be") as in_a_first_run:
        AutoGibbs(counts).explain(COUNTS + 0.5)
    with pytest.raises(ValueError) as in_a_continued_run:
        mcmc.run(random.key(1), COUNTS + 0.5)
    assert str(in_a_continued_run.value) == str(in_a_first_run.value)


@slow
@pytest.mark.parametrize("jit_model_args", [False, True])
def test_new_data_are_used_even_if_written_over_the_old(jit_model_args):
    y = np.zeros(4)
    kernel = AutoGibbs(shifted, continuous="metropolis")
    mcmc = ready_to_continue(kernel, y, num_samples=300, jit_model_args=jit_model_args)
    y += 5
    mcmc.run(random.key(1), y)
    assert mcmc.get_samples()["x"][100:].mean() == pytest.approx(5, abs=0.3)
    assert mcmc.last_state.step == 700


@slow
def test_an_offered_kernel_does_not_keep_the_old_data():
    class Conjugate(dist.Normal):
        @classmethod
        def offer_kernels(cls, request):
            (y,) = request.args

            def draw(rng_key, gibbs_sites, hmc_sites):
                return {"x": dist.Normal(y / 2, 0.5**0.5).sample(rng_key)}

            return [KernelOffer(CustomGibbs(draw), ("x",), "x: conjugate.")]

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", Conjugate(0.0, 1.0))), obs=y)

    mcmc = ready_to_continue(AutoGibbs(model), 0.0, num_samples=400, jit_model_args=True)
    mcmc.run(random.key(1), 6.0)
    assert mcmc.get_samples()["x"].mean() == pytest.approx(3, abs=0.15)


@slow
def test_the_same_kernels_are_not_compiled_again_for_new_data():
    steps_traced = []

    class Counted(AutoGibbs):
        def sample(self, *args):
            steps_traced.append(True)
            return super().sample(*args)

    mcmc = ready_to_continue(Counted(counts, moves=["sequential"]), COUNTS, jit_model_args=True)
    mcmc.run(random.key(1), COUNTS + 1)
    count = len(steps_traced)
    mcmc.run(random.key(2), COUNTS + 2)
    assert len(steps_traced) == count


@slow
@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": "vectorized"}])
def test_a_state_of_another_shape_is_refused(options):
    mcmc = ready_to_continue(AutoGibbs(counts, moves=["reallocate"]), COUNTS, **options)
    with pytest.raises(ValueError, match=r"other latent sites, shapes.*post_warmup_state = None"):
        mcmc.run(random.key(1), COUNTS[:4])


@slow
def test_a_state_that_has_become_impossible_is_refused():
    def model(must_link):
        z = numpyro.sample("z", pdist.CRP(3, 1.0))
        numpyro.factor("rule", jnp.where((z[0] == z[1]) == must_link, 0.0, -jnp.inf))

    mcmc = ready_to_continue(AutoGibbs(model), True)
    mcmc.run(random.key(1), True)
    with pytest.raises(ValueError, match=r"give \['rule'\] a log probability that is not finite"):
        mcmc.run(random.key(1), False)
    mcmc.post_warmup_state = None
    mcmc.run(random.key(1), False)
    assert np.all(mcmc.get_samples()["z"][:, 1] == 1)


def by_group(first, second, y):
    z = numpyro.sample("z", pdist.CRP(4, 1.0).labelled(2))
    numpyro.sample("y", dist.Normal(jnp.array([-1.0, 1.0])[z[first]], 0.3), obs=y)


def by_pair(first, second, y):
    z = numpyro.sample("z", pdist.CRP(4, 1.0).labelled(2))
    means = jnp.array([[-1.0, -1.0], [1.0, 1.0]])
    numpyro.sample("y", dist.Normal(means[z[first], z[second]], 0.3), obs=y)


@slow
@pytest.mark.filterwarnings("ignore:A draw of 'z' fills all 2 slots")
@pytest.mark.parametrize("kernel", [AutoGibbs, PartitionGibbs])
@pytest.mark.parametrize("model", [by_group, by_pair])
def test_new_indices_of_the_same_shape_are_read_under_jit_model_args(model, kernel):
    options = {"progress_bar": False, "jit_model_args": True}
    mcmc = MCMC(kernel(model), num_warmup=30, num_samples=10, **options)
    y = np.array([-1.0, -1.0, 1.0, 1.0, 1.0])
    for first, labels in ([0, 1, 2, 3, 3], [0, 0, 1, 1]), ([3, 3, 1, 0, 2], [1, 1, 1, 0]):
        mcmc.run(random.key(0), np.array(first), (np.array(first) + 1) % 4, y)
        assert mcmc.get_samples()["z"][-1].tolist() == labels
