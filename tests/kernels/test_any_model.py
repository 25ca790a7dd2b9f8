"""Every prior with every kind of likelihood gives the enumerated posterior, with no extra code."""

import itertools

import jax
from jax import random
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
import pytest
from scipy import stats
from scipy.special import softmax

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.kernels.moves import sequential_gibbs
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs
from numpyro_partitions.partitions import cluster_sizes, enumerate_partitions
from tests.exact import LEVEL, chi_square_p, rows_of
from tests.trials import Trial, run_chains

slow = pytest.mark.slow
Y = np.array([-1.2, -0.7, 0.1, 0.9, 1.6])
ATOMS = np.array([-1.0, 0.2, 1.5])


class Cubed(pdist.ExchangeablePartition):
    """A user's prior, with nothing but its weight."""

    def __init__(self, num_items, cost):
        self.cost = cost
        super().__init__(num_items, normalize=False)

    def log_weight_of_sizes(self, sizes, counts):
        return self.cost * jnp.sum(counts * sizes**3) ** 0.5


PRIORS = {
    "crp": lambda: pdist.CRP(5, 0.8, 0.3),
    "esc": lambda: pdist.ESC(5, np.array([0.4, 0.0, 0.6])),
    "escnb": lambda: pdist.ESCNB(5, 2.0, 0.4),
    "escd": lambda: pdist.ESCD(5, 2.0, 0.4),
    "mfm": lambda: pdist.MFM(5, [0.1, 0.4, 0.3, 0.2], 0.7),
    "uniform": lambda: pdist.UniformSizes(5, [0.0, 0.6, 0.0, 0.4]),
    "lorenz": lambda: pdist.LorenzPartition(
        5, dist.Poisson(2.0), pdist.LorenzCurve.from_gini(0.4), 3.0
    ),
    "own": lambda: Cubed(5, 0.4),
}


def collapsed(prior):
    z = numpyro.sample("z", prior)
    numpyro.sample("y", pdist.CollapsedNormal(z, mean_count=0.5), obs=Y)


def indexed(prior):
    z = numpyro.sample("z", prior.labelled(3))
    with numpyro.plate("items", 5):
        numpyro.sample("y", dist.StudentT(4.0, jnp.asarray(ATOMS)[z], 1.2), obs=Y)


def entangled(prior):
    z = numpyro.sample("z", prior)
    numpyro.factor("bonus", 0.3 * cluster_sizes(z).max() * (z[0] == z[4]) - (z[1] == z[2]))


def both(prior):
    z = numpyro.sample("z", prior.labelled(3))
    numpyro.sample("y", dist.Normal(jnp.asarray(ATOMS)[z], 1.5).to_event(1), obs=Y)
    numpyro.sample("w", pdist.CollapsedPoisson(z), obs=np.array([0, 4, 1, -1, 3]))


QUICK = {("crp", collapsed), ("escd", indexed), ("escnb", entangled)}


@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        pytest.param(*case, marks=[] if case in QUICK else slow)
        for case in itertools.product(PRIORS, [collapsed, indexed, entangled])
    ],
)
@pytest.mark.optimised
def test_every_prior_with_every_likelihood(prior, likelihood):
    d = PRIORS[prior]()
    kernel = PartitionGibbs(lambda: likelihood(d))
    trial = Trial(kernel, chains=3000)
    assert ("general moves" in kernel.explain()) == (likelihood is entangled)
    trial.assert_invariant(2)
    trial.assert_converges(25)


@pytest.mark.parametrize(
    ("prior", "likelihood", "move"),
    [
        ("own", collapsed, "sequential"),
        ("crp", collapsed, "allocated_split_merge"),
        pytest.param("own", both, "allocated_split_merge", marks=slow),
        pytest.param("mfm", both, "sequential", marks=slow),
        pytest.param("crp", indexed, "redeal", marks=slow),
        pytest.param("own", collapsed, "blocked", marks=slow),
        pytest.param("mfm", collapsed, "split_merge", marks=slow),
    ],
)
def test_each_move_alone(prior, likelihood, move):
    d = PRIORS[prior]()
    kernel = PartitionGibbs(lambda: likelihood(d), moves=[move], block_size=3)
    Trial(kernel, vectorized=prior != "crp").assert_invariant()


@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        ("crp", collapsed),
        pytest.param("mfm", both, marks=slow),
        pytest.param("lorenz", collapsed, marks=slow),
    ],
)
@compiling_for("gpu")
def test_an_accelerators_sequential_sweep(prior, likelihood):
    d = PRIORS[prior]()
    Trial(PartitionGibbs(lambda: likelihood(d), moves=["sequential"])).assert_invariant()


@slow
@compiling_for("gpu")
def test_an_accelerators_sequential_sweep_over_several_chunks(monkeypatch):
    monkeypatch.setattr(sequential_gibbs, "_WIDE_CHUNK", 2)
    d = PRIORS["own"]()  # a move is traced afresh for a user's prior
    Trial(PartitionGibbs(lambda: collapsed(d), moves=["sequential"])).assert_invariant()


@pytest.mark.parametrize("prior", ["crp", "escd", "lorenz"])
@compiling_for("gpu")
def test_every_move_traces_in_float64_and_lowers_for_cuda(prior, x64):
    moves = (
        "blocked split_merge chaperones detach sequential allocated_split_merge reallocate redeal"
    )
    y = Y.copy()  # jax 0.10 would keep the shared array in float64 for later tests

    def model():
        observe(pdist.CollapsedNormal(numpyro.sample("z", PRIORS[prior]())), y)

    kernel = AutoGibbs(model, moves=moves.split())
    state = jax.eval_shape(
        lambda key, z: kernel.init(key, 0, {"z": z}, (), {}), random.key(0), np.arange(5)
    )
    step = jax.jit(lambda s: jax.lax.fori_loop(0, 2, lambda _, s: kernel.sample(s, (), {}), s))
    assert "callback" not in jax.export.export(step, platforms=["cuda"])(state).mlir_module()


@slow
def test_large_clusters_change_size_under_escd():
    def model():
        # The mean size is 100. Far larger clusters would be held at equal sizes by the prior.
        z = numpyro.sample("z", pdist.ESCD(300, 1.0, 0.99, normalize=False))
        numpyro.sample("y", pdist.CollapsedNormal(z, mean_count=0.01), obs=y)

    truth = np.repeat([0, 1], [100, 200])
    y = np.random.default_rng(0).normal(3.0 * truth)
    mcmc = MCMC(AutoGibbs(model), num_warmup=0, num_samples=100, progress_bar=False)
    mcmc.run(random.key(0), init_params={"z": truth})
    assert len(np.unique(cluster_sizes(mcmc.get_samples()["z"]).max(1))) > 10


@slow
def test_more_clusters_than_one_chunk_of_slots():
    def model():
        numpyro.sample("z", pdist.CRP(40, 12.0, 0.2))

    mcmc = MCMC(
        AutoGibbs(model), num_warmup=50, num_samples=2000 * 5, thinning=5, progress_bar=False
    )
    mcmc.run(random.key(0), init_params={"z": np.zeros(40, int)})
    law = np.exp(pdist.CRP(40, 12.0, 0.2).num_clusters_log_probs())
    assert chi_square_p(mcmc.get_samples()["z"].max(1), law) > LEVEL


@slow
def test_two_partitions_beside_other_discrete_sites():
    def model(_=None):
        level = numpyro.sample("level", dist.DiscreteUniform(2, 4))
        a = numpyro.sample("a", pdist.CRP(3, level / 2))
        b = numpyro.sample("b", pdist.ESCNB(3, 1.0, 0.5))
        numpyro.sample("y", pdist.CollapsedNormal(b), obs=Y[:3])
        numpyro.factor("alike", 0.3 * level * jnp.sum((a[:, None] == a) & (b[:, None] == b)) / 3)

    parts = enumerate_partitions(3)
    states = np.array([[k, *a, *b] for k in (2, 3, 4) for a in parts for b in parts])

    def named(rows):
        return {"level": rows[..., 0], "a": rows[..., 1:4], "b": rows[..., 4:]}

    probs = softmax(jax.jit(jax.vmap(lambda x: log_density(model, (), {}, named(x))[0]))(states))
    ends = run_chains(AutoGibbs(model), named(states[[0] * 3000]), np.zeros(3000), steps=25)
    draws = np.column_stack([ends["level"], ends["a"], ends["b"]])
    assert chi_square_p(rows_of(draws, states), probs) > LEVEL


def with_atoms(y=None):
    z = numpyro.sample("z", pdist.CRP(5, 1.0).labelled(3))
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0).expand([3]).to_event(1))
    numpyro.sample("y", dist.Normal(mu[z], 1.0).to_event(1), obs=y)


@slow
def test_atoms_under_nuts_keep_the_joint_distribution():
    starts = numpyro.infer.Predictive(with_atoms, num_samples=4000)(random.key(0))
    y = starts.pop("y")
    ends = run_chains(AutoGibbs(with_atoms, nuts={"step_size": 0.3}), starts, y, steps=5)
    residuals = y - np.take_along_axis(ends["mu"], ends["z"], 1)
    assert np.mean(ends["z"] != starts["z"]) > 0.1
    for normal in residuals[:, 0], ends["mu"][:, 1] / 2:
        assert stats.kstest(normal, "norm").pvalue > LEVEL


def test_a_chain_that_fills_all_slots_warns():
    mcmc = MCMC(
        AutoGibbs(lambda: indexed(PRIORS["crp"]())),
        num_warmup=5,
        num_samples=50,
        progress_bar=False,
    )
    with pytest.warns(UserWarning, match=r"fills all 3 slots") as caught:
        mcmc.run(random.key(0))
        assert jax.device_get(mcmc.get_samples()).keys() == {"z"}
        jax.effects_barrier()
    assert len(caught) == 1


@pytest.mark.parametrize("use", [lambda mu, z: mu[z], lambda mu, z: jnp.cumsum(mu[z])])
def test_indexing_by_a_bare_prior_is_refused(use):
    def model():
        z = numpyro.sample("z", pdist.CRP(5, 1.0))
        mu = numpyro.sample("mu", dist.Normal().expand([3]).to_event(1))
        numpyro.sample("y", dist.Normal(use(mu, z)).to_event(1), obs=Y)

    with pytest.raises(ValueError, match=r"\.labelled\(K\)"):
        AutoGibbs(model).explain()


def test_too_few_atoms_and_a_plate_over_items_are_refused():
    def short():
        z = numpyro.sample("z", pdist.CRP(5, 1.0).labelled(4))
        observe(dist.Normal(jnp.asarray(ATOMS)[z]))

    def plated():
        z = numpyro.sample("z", pdist.CRP(5, 1.0))
        with numpyro.plate("items", 5):
            observe(pdist.CollapsedNormal(z))

    for model, message in (short, "3 entries by 'z', which has 4"), (plated, "plate 'items'"):
        with pytest.raises(ValueError, match=message):
            AutoGibbs(model).explain()


def observe(d, value=Y):
    return numpyro.sample("y", d, obs=value)


class Tempered(pdist.CollapsedNormal):
    def log_prob(self, value):
        return super().log_prob(value) / 2


class Remade(pdist.CollapsedNormal):
    def log_marginal(self, size, total):
        return super().log_marginal(size, total) / 2


XY = np.column_stack([Y, Y**2])
CYCLE = np.array([1, 2, 3, 4, 0])
ROOTS = np.tile(np.eye(2), (3, 1, 1))
USES = {
    "one hot": (True, lambda z, mu: observe(dist.Normal(jax.nn.one_hot(z, 3) @ mu))),
    "regression": (
        True,
        lambda z, mu: observe(dist.Normal((XY * jnp.outer(mu, mu[:2])[z]).sum(1))),
    ),
    "categories": (
        True,
        lambda z, mu: observe(dist.Categorical(logits=jnp.outer(mu, mu)[z]), np.arange(5) % 3),
    ),
    "covariances": (
        True,
        lambda z, mu: observe(
            dist.MultivariateNormal(mu[z, None], scale_tril=jnp.asarray(ROOTS)[z]), XY
        ),
    ),
    "factor": (True, lambda z, mu: numpyro.factor("y", mu[z] * Y)),
    "neighbours": (False, lambda z, mu: observe(dist.Normal(mu[z] + mu[jnp.roll(z, 1)]))),
    "reversed": (True, lambda z, mu: observe(dist.Normal(mu[z] * mu[z][::-1]))),
    "centred": (False, lambda z, mu: observe(dist.Normal(mu[z] - mu[z].mean()))),
    "pairs": (True, lambda z, mu: numpyro.factor("y", mu[z][:, None] * mu[z])),
    "shuffled": (
        True,
        lambda z, mu: observe(dist.Normal(mu[z] * mu[z][np.array([1, 0, 2, 4, 3])])),
    ),
    "triples": (False, lambda z, mu: observe(dist.Normal(mu[z] * mu[z][::-1] * mu[z][CYCLE]))),
    "mixed": (False, lambda z, mu: observe(dist.Normal(np.ones((5, 5)) @ mu[z]))),
    "size in a parameter": (False, lambda z, mu: observe(pdist.CollapsedNormal(z, mu[z[0]]))),
    "coarsened": (False, lambda z, mu: observe(pdist.CollapsedNormal(z // 2))),
    "data from labels": (False, lambda z, mu: observe(pdist.CollapsedNormal(z), Y + z)),
    "overridden": (False, lambda z, mu: observe(Tempered(z))),
    "stale shortcut": (False, lambda z, mu: observe(Remade(z))),
    "masked": (False, lambda z, mu: observe(pdist.CollapsedNormal(z).mask(mu[0] > 0))),
    "scaled": (False, numpyro.handlers.scale(lambda z, mu: observe(pdist.CollapsedNormal(z)), 0.5)),
}


@pytest.mark.parametrize("name", USES)
def test_fast_moves_only_where_the_structure_proves_them(name):
    fast, use = USES[name]

    def model():
        z = numpyro.sample("z", pdist.CRP(5, 1.0).labelled(3))
        use(z, numpyro.sample("mu", dist.Normal().expand([3]).to_event(1)))

    line = AutoGibbs(model).explain().splitlines()[0]
    assert line.startswith("z: fast" if fast else "z: general")
    assert ("For the fast moves, " in line) != fast
