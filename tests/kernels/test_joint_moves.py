"""The joint moves, alone and with the other kernels, against enumerated posteriors."""

from functools import partial
import itertools

import jax
from jax import lax, random
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
import pytest
from scipy import stats
from scipy.special import betaln, gammaln, softmax

from numpyro_partitions import data
from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.kernels.joint import networks, slot_atoms, split_merge, weigher
from numpyro_partitions._src.kernels.joint.gaussian import Gaussian, approximate, derivatives
from numpyro_partitions._src.kernels.keys import quick_key
from numpyro_partitions._src.kernels.moves import pair_rates
from numpyro_partitions.infer import AutoGibbs
from tests.exact import LEVEL, chi_square_p, rows_of

slow = pytest.mark.slow
pytestmark = pytest.mark.optimised

N, K = 5, 3
STATES = np.array(list(itertools.product(range(K), repeat=N)), np.int32)
MEMBERS = np.eye(K)[STATES]  # [states, items, slots]
GROUP, COUNTS = np.array([[3, 0, 4, 0, 1, 3, 3], [4, 0, 1, 1, 7, 2, 6]])  # item 2 has no row
OTHER_COUNTS = np.array([0, 3, 1, 0, 2])
TIES = np.array(
    [[0, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 0, 0, 0, 1], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
)
UPPER = np.triu(np.ones((N, N), bool), 1)
DEALINGS = {"guided": (1, 0, 0), "tilted": (0, 1, 0), "alone": (0, 0, 1), "all": (0.3, 0.4, 0.3)}


def prior():
    return pdist.CRP(N, 0.8, 0.2).labelled(K)


def grouped():
    z = numpyro.sample("z", prior())
    atoms = numpyro.sample("atoms", dist.Gamma(1.2, 0.5).expand([K]).to_event(1))
    numpyro.sample("y", dist.Poisson(atoms[z[GROUP]]), obs=COUNTS)
    numpyro.sample("other", dist.Poisson(0.5 * atoms[z]), obs=OTHER_COUNTS)


def grouped_posterior():
    totals = (np.bincount(GROUP, COUNTS, N) + OTHER_COUNTS) @ MEMBERS
    exposures = (np.bincount(GROUP, minlength=N) + 0.5) @ MEMBERS
    a, b = 1.2 + totals, 0.5 + exposures
    return np.sum(gammaln(a) - a * np.log(b), 1), lambda rows: stats.gamma(
        a[rows], scale=1 / b[rows]
    )


def blocks():
    z = numpyro.sample("z", prior())
    atoms = numpyro.sample("atoms", dist.Beta(0.8, 1.1).expand([K, K]).to_event(2))
    chances = jnp.triu(atoms) + jnp.triu(atoms, 1).T
    numpyro.sample("y", dist.Bernoulli(chances[z[:, None], z]).mask(UPPER).to_event(2), obs=TIES)


def blocks_posterior():
    def by_cell(matrix):
        ordered = MEMBERS.swapaxes(1, 2) @ matrix @ MEMBERS
        return np.triu(ordered) + np.triu(ordered.swapaxes(1, 2), 1)

    a, b = 0.8 + by_cell(UPPER * TIES), 1.1 + by_cell(UPPER * (1 - TIES))
    return betaln(a, b).sum((1, 2)), lambda rows: stats.beta(a[rows], b[rows])


def collapsed():
    z = numpyro.sample("z", prior())
    graph = data.Graph(TIES * (1 + np.eye(N, k=1)), unobserved=[(3, 0), (0, 1)])
    numpyro.sample("y", pdist.CollapsedBlockPoisson(z, graph, 0.7), obs=True)
    numpyro.sample("kind", pdist.CollapsedCategorical(z, np.ones(2)), obs=np.array([0, 0, 1, 1, 1]))


def fixed():
    z = numpyro.sample("z", prior())
    chances = jnp.where(z[:, None] == z, 0.6, 0.25)
    numpyro.sample("y", dist.Bernoulli(chances), obs=TIES)
    numpyro.sample("x", dist.Poisson(jnp.array([1.0, 2.0, 1.5])[z]), obs=OTHER_COUNTS)


POSTERIORS = {grouped: grouped_posterior, blocks: blocks_posterior}


class Chains:
    """Many chains of a model, which start from exact draws with the tuning of one warm-up."""

    def __init__(self, model, count=4000):
        self.count = count
        self.kernel = AutoGibbs(model)
        self.start = self.kernel.init(random.key(0), 0, None, (), {})
        self.plan = self.kernel.plan((), {})
        if model in POSTERIORS:
            log_likelihoods, self.law = POSTERIORS[model]()
            self.probs = softmax(log_likelihoods + np.asarray(prior().log_prob(STATES)))
        else:
            scores = jax.jit(jax.vmap(lambda z: log_density(model, (), {}, {"z": z})[0]))(STATES)
            self.probs, self.law = softmax(np.asarray(scores, float)), None
        rng = np.random.default_rng(0)
        # Warm-up leaves references and anchors that differ from item to item.
        (own,) = self.start.joint_states
        uneven = jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), own.references)
        self.tuning = own._replace(references=uneven, loneliness=jnp.arange(N) ** 2.0)

    def exact_draws(self):
        rng = np.random.default_rng(1)
        rows = rng.choice(len(STATES), self.count, p=self.probs)
        atoms = {"atoms": self.law(rows).rvs(random_state=rng).astype("f4")} if self.law else {}
        return {"z": STATES[rows], **atoms}

    def joint_moves(self, monkeypatch):
        """The function from starts and the shares of the dealings, to the chains' ends."""
        (moves,) = self.plan.choice.joint_moves

        def chain(shares, inputs):
            for owner in (slot_atoms.SlotAtoms, networks._Network):
                monkeypatch.setattr(owner, "mix", weigher.Mix(6, *shares))
            key, values = inputs

            def step(turn, values):
                own_key = random.fold_in(quick_key(key), turn)
                return moves.step(own_key, self.tuning, self.plan.program, values, 0)[1]

            return lax.fori_loop(0, 2, step, values)

        keys = random.split(random.key(2), self.count)
        return jax.jit(lambda starts, shares: lax.map(partial(chain, shares), (keys, starts)))

    def all_kernels(self, starts, steps):
        def chain(inputs):
            key, values = inputs
            own = [
                x._replace(z={site: values[site] for site in x.z}) for x in self.start.block_states
            ]
            state = self.start._replace(
                block_states=tuple(own), rng_key=key, joint_states=(self.tuning,)
            )
            return lax.fori_loop(0, steps, lambda _, x: self.kernel.sample(x, (), {}), state).z

        return lax.map(chain, (random.split(random.key(3), self.count), starts))

    def least_p(self, ends):
        """Of the labels and, given those, of the rank of each atom."""
        rows = rows_of(ends["z"], STATES)
        found = [chi_square_p(rows, self.probs)]
        if self.law:
            ranks = self.law(rows).cdf(np.asarray(ends["atoms"], float)).reshape(self.count, -1)
            found += [stats.kstest(ranks.ravel(), "uniform").pvalue]
        return min(found)


@pytest.mark.parametrize(
    ("model", "platform"),
    [
        (grouped, "cpu"),
        pytest.param(grouped, "gpu", marks=slow),
        pytest.param(blocks, "cpu", marks=slow),
        pytest.param(collapsed, "cpu", marks=slow),
        pytest.param(fixed, "cpu", marks=slow),
    ],
)
def test_each_dealing_alone(model, platform, monkeypatch):
    with compiling_for(platform):
        chains = Chains(model)
        run, starts = chains.joint_moves(monkeypatch), chains.exact_draws()
        for name, shares in DEALINGS.items():
            ends = run(starts, jnp.array(shares, float))
            assert np.mean(np.any(ends["z"] != starts["z"], 1)) > 0.3, name
            assert chains.least_p(ends) > LEVEL, name


@slow
@pytest.mark.parametrize("model", [grouped, blocks])
def test_all_kernels_reach_the_posterior_from_its_least_likely_state(model, monkeypatch):
    monkeypatch.setattr(pair_rates, "_SMALL_TABLE", 0)  # as for ties that all differ
    chains = Chains(model, 3000)
    starts = chains.exact_draws()
    starts["z"] = np.tile(STATES[chains.probs.argmin()], (chains.count, 1))
    assert chains.least_p(chains.all_kernels(starts, 12)) > LEVEL


@slow
def test_splits_and_merges_without_their_choices_fail(monkeypatch):
    monkeypatch.setattr(split_merge.SplitMerge, "_log_choices", lambda *_: 0.0)
    chains = Chains(grouped)
    ends = chains.joint_moves(monkeypatch)(chains.exact_draws(), jnp.array(DEALINGS["all"]))
    assert chains.least_p(ends) < LEVEL**2


def nothing_conjugate(y=None):
    """Two sites of atoms, of which one is in the other's prior, and three shared numbers."""
    z = numpyro.sample("z", prior())
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 2.0))
    spread = numpyro.sample("spread", dist.LogNormal(0.5, 0.5))
    df = numpyro.sample("df", dist.Uniform(2.0, 8.0))
    with numpyro.plate("slots", K):
        scale = numpyro.sample("scale", dist.Gamma(3.0, 3.0))
        mu = numpyro.sample("mu", dist.Laplace(0.0, spread * scale))
    numpyro.sample("y", dist.StudentT(df, intercept + mu[z], scale[z]), obs=y)


@slow
def test_the_joint_distribution_of_atoms_and_shared_sites():
    draws = Predictive(nothing_conjugate, num_samples=6000)(random.key(0))
    y = np.asarray(draws.pop("y"))

    def chain(inputs):
        key, values, y = inputs
        plan = AutoGibbs(nothing_conjugate).plan((y,), {})
        (moves,) = plan.choice.joint_moves
        assert set(moves.sites) == set(values)

        def step(turn, now):
            return moves.step(random.fold_in(quick_key(key), turn), now[0], plan.program, now[1], 0)

        return lax.fori_loop(0, 6, step, (moves.start(plan.program, values, 0), values))[1]

    ends = jax.device_get(lax.map(chain, (random.split(random.key(1), len(y)), draws, y)))
    for name, values in ends.items():
        assert np.mean(values != draws[name]) > 0.3, name
    probs = softmax(np.asarray(prior().log_prob(STATES), float))
    assert chi_square_p(rows_of(ends["z"], STATES), probs) > LEVEL
    mu, scale = (np.take_along_axis(ends[name], ends["z"], 1) for name in ("mu", "scale"))
    ranks = {
        "intercept": stats.norm(0, 2).cdf(ends["intercept"]),
        "spread": stats.norm(0.5, 0.5).cdf(np.log(ends["spread"])),
        "df": stats.uniform(2, 6).cdf(ends["df"]),
        "scale": stats.gamma(3, scale=1 / 3).cdf(ends["scale"]),
        "mu": stats.laplace.cdf(ends["mu"] / ends["scale"] / ends["spread"][:, None]),
        "y": stats.t(ends["df"][:, None]).cdf((y - ends["intercept"][:, None] - mu) / scale),
    }
    for name, values in ranks.items():
        assert stats.kstest(values.ravel(), "uniform").pvalue > LEVEL, name


@pytest.mark.parametrize("size", [1, 3, 6])
def test_a_gaussian_is_its_own_approximation_in_any_units(size):
    rng = np.random.default_rng(size)
    units = np.geomspace(1e-4, 1e4, size)
    roots = units[:, None] * (np.eye(size) + np.triu(rng.normal(size=(2, size, size)), 1) / 2)
    means = 30 * units * rng.normal(size=(2, size))
    exact = Gaussian(*map(jnp.asarray, (means, roots, np.linalg.inv(roots))))

    def derive(points):
        return derivatives(lambda x: exact.log_density(exact.residual(x)), points)

    found = jax.jit(partial(approximate, derive))(jnp.zeros((2, size)), jnp.ones(2, bool))
    residuals = rng.normal(size=(2, size))
    np.testing.assert_allclose(exact.residual(found.point(residuals)), residuals, atol=1e-3)
    np.testing.assert_allclose(found.residual(exact.point(residuals)), residuals, atol=1e-3)
