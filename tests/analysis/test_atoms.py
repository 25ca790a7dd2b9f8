"""Which sites hold atoms, what `explain` says of the others, and odd indices of groups."""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
import numpyro.distributions as dist
from numpyro.infer.reparam import LocScaleReparam
import pandas as pd
import pytest

from numpyro_partitions import distributions as pdist
from numpyro_partitions.infer import AutoGibbs

N, K = 6, 4
Y = np.linspace(0.1, 1.0, N)


def in_slots(name, law):
    with numpyro.plate("slots", K):
        return numpyro.sample(name, law)


def normal(name="mu"):
    return in_slots(name, dist.Normal())


def correlated(z):
    root = in_slots("root", dist.LKJCholesky(2))
    return dist.MultivariateNormal(normal()[z, None], scale_tril=root[z]).log_prob(jnp.ones(2))


def also_observed(z):
    mu = normal()
    numpyro.sample("other", dist.Normal(mu[0]), obs=0.0)
    return mu[z]


def hierarchical(z):
    spread = numpyro.sample("spread", dist.HalfNormal())
    with handlers.reparam(config={"mu": LocScaleReparam(0)}):
        return in_slots("mu", dist.Normal(0.0, spread))[z]


def in_a_prior_that_ties(z):
    scale = in_slots("scale", dist.HalfNormal())
    return (scale * in_slots("mu", dist.Normal(0.0, scale.sum())))[z]


# Each case has a function from the labels to the items' means, and a part of the explanation.
CASES = {
    "a simplex": (lambda z: in_slots("p", dist.Dirichlet(np.ones(3)))[z, 0], "\np: steps fitted"),
    "a correlation": (correlated, "\nroot, mu: steps fitted"),
    "non-centred": (
        hierarchical,
        "z, mu_decentered: splits and merges, and joint steps with spread",
    ),
    "sorted": (lambda z: jnp.sort(normal())[z], "'mu' is not read at each item's own label"),
    "weights": (
        lambda z: numpyro.sample("w", dist.Dirichlet(np.ones(K)))[z],
        "'w' has a prior that ties the slots together",
    ),
    "in a prior that ties": (in_a_prior_that_ties, "'scale' has a prior that ties"),
    "also observed": (also_observed, "'mu' also enters the site 'other'"),
    "scaled": (lambda z: handlers.scale(normal, 2.0)()[z], "'mu' is scaled"),
    "flat": (
        lambda z: in_slots("mu", dist.ImproperUniform(dist.constraints.real, (), ()))[z],
        "'mu' has a prior that cannot be sampled",
    ),
    "long": (
        lambda z: in_slots("mu", dist.Normal(np.zeros(101)).to_event(1))[z].sum(1),
        "'mu' would give a slot over 100 numbers",
    ),
    "censored": (
        lambda z: dist.Gamma(in_slots("a", dist.HalfNormal())[z]).cdf(Y),
        "'a' enters a function that has no second derivative",
    ),
}


def model(means):
    z = numpyro.sample("z", pdist.CRP(N, 1.0).labelled(K))
    numpyro.sample("y", dist.Normal(means(z)), obs=Y)


@pytest.mark.parametrize("name", CASES)
def test_explain_names_the_atoms_or_says_why_there_are_none(name):
    means, expected = CASES[name]
    assert expected in AutoGibbs(model).explain(means)


def test_a_user_who_asks_for_nuts_gets_it():
    lines = AutoGibbs(model, continuous="nuts").explain(lambda z: normal()[z]).splitlines()
    assert lines[1:] == ["mu: NUTS."]


def test_a_bare_prior_on_pairs_is_told_to_take_slots():
    def communities():
        z = numpyro.sample("z", pdist.CRP(N, 1.0))
        numpyro.sample("y", dist.Normal(1.0 * (z[:, None] == z)), obs=np.eye(N))

    assert "For the fast moves, give the prior `.labelled(K)`" in AutoGibbs(communities).explain()


@pytest.mark.parametrize(
    ("group", "message"),
    [([0, 1, 2, 3, 4, -1], "codes that hold -1"), ([0, 0, 0, 1, 1, 1], "the number of groups")],
)
def test_odd_groups_get_a_warning(group, message):
    with pytest.warns(UserWarning, match=message):
        AutoGibbs(model).explain(lambda z: normal()[z[np.array(group)]])


def test_a_table_with_text_keeps_its_plan_until_it_changes():
    def of_table(table):
        model(lambda z: normal()[z] * table["x"].to_numpy())

    table = pd.DataFrame({"x": Y, "name": list("abcdef"), "tags": [[]] * N})
    kernel = AutoGibbs(of_table)
    plan = kernel.plan((table,), {})
    others = [np.asarray(table) for _ in range(5)]  # new objects take the places of old ones
    assert others and kernel.plan((table,), {}) is plan
    table.loc[0, "x"] = 9.0
    assert kernel.plan((table,), {}) is not plan
