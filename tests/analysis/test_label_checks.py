"""Too few atoms, and labels that matter under a bare prior, however the labels are used."""

import jax
from jax import lax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.partitions import canonical

N = 6
Y = np.array([-1.2, -0.8, 0.1, 1.0, 1.5, -0.6])
GROUP = np.array([0, 0, 2, 5, 5, 1])


def added_up_in_a_loop(mu, z):
    def add(state):
        item, total = state
        return item + 1, total + mu[z[item]]

    return lax.while_loop(lambda state: state[0] < N, add, (0, 0.0))[1]


def by_switch(mu, z):
    return lax.switch(z[0], [lambda atom=atom: atom for atom in mu])


#: Ways to look up an atom of `mu` by the labels.
LOOKUPS = {
    "another index": lambda mu, z: mu[z[GROUP]],
    "two dimensions": lambda mu, z: jnp.outer(mu, mu)[z[:, None], z].mean(1),
    "take": lambda mu, z: jnp.take(mu, z),
    "take along": lambda mu, z: jnp.take_along_axis(jnp.tile(mu, (N, 1)), z[:, None], 1)[:, 0],
    "one hot": lambda mu, z: jax.nn.one_hot(z, mu.size) @ mu,
    "comparison": lambda mu, z: ((z[:, None] == np.arange(mu.size)) * mu).sum(1),
    "dynamic slice": lambda mu, z: lax.dynamic_slice(mu, (z[2],), (1,)),
    "segment sum": lambda mu, z: jax.ops.segment_sum(Y, z, mu.size) @ mu,
    "totals": lambda mu, z: (jax.nn.one_hot(z, mu.size).T @ Y) @ mu,
    "masked totals": lambda mu, z: (jax.nn.one_hot(z, mu.size) * Y[:, None]).sum(0) @ mu,
    "bincount": lambda mu, z: jnp.bincount(z, length=mu.size) @ mu,
    "jit": jax.jit(lambda mu, z: mu[z]),
    "vmap": lambda mu, z: jax.vmap(lambda label: mu[label])(z),
    "scan": lambda mu, z: lax.scan(lambda last, label: (label, mu[last]), 0, z)[1],
    "while": added_up_in_a_loop,
    "cond": lambda mu, z: lax.cond(z[0] > 0, lambda: mu[z], lambda: jnp.zeros(N)),
    "switch": by_switch,
    "sorted": lambda mu, z: mu[jnp.sort(z)],
}


def sizes(z):
    return jnp.bincount(z, length=N)


def totals_by_sorting(mu, z):
    running = jnp.cumsum(jnp.asarray(Y)[jnp.argsort(z)])
    ends = jnp.cumsum(sizes(z))
    through = jnp.where(ends > 0, running[ends - 1], 0.0)
    return mu[0] * jnp.diff(through, prepend=0.0)[z]


#: Uses of a partition that do not depend on its labels.
INVARIANT = {
    "same cluster": lambda mu, z: jnp.where(z[:, None] == z, mu[0], mu[1]).mean(1),
    "own size": lambda mu, z: mu[0] * sizes(z)[z],
    "number of clusters": lambda mu, z: mu[0] * (sizes(z) > 0).sum(),
    "cluster mean": lambda mu, z: mu[0] * (jax.ops.segment_sum(Y, z, N)[z] / sizes(z)[z]),
    "one hot": lambda mu, z: jax.nn.one_hot(z, N) @ (jax.nn.one_hot(z, N).T @ Y),
    "identity rows": lambda mu, z: (jnp.eye(N)[z] @ jnp.eye(N)[z].T) @ Y,
    "first member": lambda mu, z: jnp.asarray(Y)[jax.ops.segment_min(jnp.arange(N), z, N)[z]],
    "left out": lambda mu, z: jax.ops.segment_sum(Y, jnp.where(Y > 0, z, N), N)[z],
    "sorting": totals_by_sorting,
}

#: Uses of four labels with three atoms that say what the last label means.
ON_PURPOSE = {
    "minimum": lambda mu, z: mu[jnp.minimum(z, 2)],
    "clip": lambda mu, z: mu[jnp.clip(z, 0, 2)],
    "remainder": lambda mu, z: mu[z % 3],
    "table": lambda mu, z: mu[jnp.array([0, 1, 1, 2])[z]],
    "fill": lambda mu, z: jnp.take(mu, z, fill_value=0.0),
    "baseline": lambda mu, z: jnp.where(z == 0, 0.0, mu[z - 1]),
    "dummies": lambda mu, z: (z[:, None] == jnp.arange(1, 4)) @ mu,
}


def cases(uses, *quick):
    """The names of the uses, with all but a few left to the slow tests."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in uses]


def explain(use, num_atoms, num_labels=None, y=Y, noise=1.0):
    def model(y):
        prior = pdist.CRP(N, 1.0)
        z = numpyro.sample("z", prior.labelled(num_labels) if num_labels else prior)
        mu = numpyro.sample("mu", dist.Normal().expand([num_atoms]).to_event(1))
        numpyro.deterministic("unused", mu[:1][z])
        numpyro.sample("y", dist.Normal(use(mu, z) + jnp.zeros(N), noise).to_event(1), obs=y)

    return AutoGibbs(model).explain(y)


@pytest.mark.parametrize("name", cases(LOOKUPS, "another index", "one hot", "segment sum", "scan"))
def test_one_atom_too_few_is_refused_and_enough_are_not(name):
    with pytest.raises(ValueError, match="'y' indexes 3 entries by 'z', which has 4"):
        explain(LOOKUPS[name], 3, 4)
    assert "\nmu: " in explain(LOOKUPS[name], 4, 4)


@pytest.mark.parametrize("name", cases(LOOKUPS, "two dimensions", "bincount"))
@pytest.mark.filterwarnings("ignore:.*too coarse")  # such data are, and that hides the labels
def test_a_bare_prior_is_refused_where_the_log_probability_hides_the_labels(name):
    # There is an atom for every label, and beside these data none changes a float32 density.
    with pytest.raises(ValueError, match=r"prior\.labelled\(K\)"):
        explain(LOOKUPS[name], N, y=1e12 + Y, noise=1e9)


@pytest.mark.parametrize("name", cases(INVARIANT, "same cluster", "cluster mean"))
def test_a_use_that_ignores_the_labels_is_accepted(name):
    assert "general moves" in explain(INVARIANT[name], 2)


@pytest.mark.parametrize("name", cases(ON_PURPOSE, "minimum"))
def test_labels_may_share_an_atom_on_purpose(name):
    assert "mu: NUTS" in explain(ON_PURPOSE[name], 3, 4)


def test_a_label_that_matters_only_among_several_clusters_is_refused():
    with pytest.raises(ValueError, match=r"prior\.labelled\(K\)"):
        explain(lambda mu, z: mu[0] * (z[:, None] < z).sum(1), 2)


def test_clusters_that_the_model_numbers_itself_need_an_atom_each():
    assert "general moves" in explain(lambda mu, z: mu[canonical(z)], N)
    with pytest.raises(ValueError, match="indexes 5 entries by 'z', which has 6"):
        explain(lambda mu, z: mu[canonical(z)], N - 1)


@pytest.mark.slow
def test_traced_data_are_checked_like_any_other():
    def check(use, *counts):
        def traced(y, group):
            explain(lambda mu, z: use(mu, z[group]), *counts, y=y)

        jax.jit(traced)(Y, GROUP)

    check(INVARIANT["own size"], 2)
    with pytest.raises(ValueError, match="indexes 3 entries"):
        check(LOOKUPS["take"], 3, 4)
    with pytest.raises(ValueError, match=r"prior\.labelled\(K\)"):
        check(LOOKUPS["two dimensions"], N)


def test_an_index_made_of_two_partitions_needs_an_atom_for_each_pair():
    def model(num_atoms):
        rows = numpyro.sample("rows", pdist.CRP(N, 1.0).labelled(2))
        columns = numpyro.sample("columns", pdist.CRP(N, 1.0).labelled(3))
        mu = numpyro.sample("mu", dist.Normal().expand([num_atoms]).to_event(1))
        numpyro.sample("y", dist.Normal(mu[3 * rows + columns]).to_event(1), obs=Y)

    assert "fast moves" in AutoGibbs(model).explain(6)
    with pytest.raises(ValueError, match="indexes 5 entries"):
        AutoGibbs(model).explain(5)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [pdist.CRP(N, 1.0), pdist.CRP(N, 1.0).labelled(N + 3)])
def test_a_cluster_likelihood_on_some_of_the_labels_is_accepted(prior):
    def model():
        z = numpyro.sample("z", prior)
        numpyro.sample("y", pdist.CollapsedNormal(z[:4]), obs=Y[:4])
        numpyro.sample("x", pdist.CollapsedCategorical(z[GROUP], np.ones(6)), obs=GROUP)

    assert "general moves" in AutoGibbs(model).explain()
