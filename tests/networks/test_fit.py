import copy
import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

from numpyro_partitions._src.mle.fit_result import FitWarning
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.fit import fit_ergm
from numpyro_partitions.terms import graph
from tests.networks.helpers import brute_force, empty, parse, random_networks

TERMS = parse("edges + ttriad")
NETWORKS = random_networks([4, 3, 4, 4, 3, 4, 4, 4], True)


def quiet_fit(*args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit_ergm(*args)


def brute_log_likelihood(networks, terms):
    parts = []
    for network in networks:
        graphs, statistics, log_weights = brute_force(network, terms)
        agree = ((graphs == network.adjacency) | (network.adjacency == -1)).all((1, 2))
        parts.append((statistics, log_weights, agree))
    return lambda coef: sum(
        logsumexp((s @ coef + w)[agree]) - logsumexp(s @ coef + w) for s, w, agree in parts
    )


def assert_is_the_maximum(fit, objective):
    steps = 1e-4 * np.eye(len(fit.coef))
    gradient = [(objective(fit.coef + h) - objective(fit.coef - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(gradient, 0, atol=1e-5)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(a * b * objective(fit.coef + a * g + b * h) for a, b in corners) for g in steps]
        for h in steps
    ]
    np.testing.assert_allclose(np.linalg.inv(fit.cov), np.array(hessian) / -4e-8, atol=2e-3)


@pytest.mark.parametrize(
    "formula", ["edges + ttriad + absdiff('x')", "edges + mutual + edgecov(W)"]
)
@pytest.mark.parametrize("unobserved", [False, True])
def test_fit_maximises_the_brute_force_likelihood(formula, unobserved):
    adjacency = NETWORKS.adjacency.copy()
    if unobserved:
        adjacency[0, 0, 1:] = adjacency[1, 2, 0] = adjacency[1, 0, 2] = -1
    networks, terms = NETWORKS.with_adjacency(adjacency), parse(formula)
    fit, objective = fit_ergm(networks, terms), brute_log_likelihood(networks, terms)
    assert fit.log_likelihood == pytest.approx(objective(fit.coef), abs=1e-10)
    assert fit.num_observations == 84 - 5 * unobserved
    assert_is_the_maximum(fit, objective)


@pytest.mark.parametrize(
    ("size", "directed", "formula"),
    [(4, True, "edges + mutual + ttriad"), (5, False, "edges + triangle + gwdegree(0.5)")],
)
def test_existence_is_decided_for_every_possible_observation(size, directed, formula):
    terms = parse(formula)
    graphs, statistics, _ = brute_force(empty(size, directed), terms)
    rows, examples = np.unique(statistics.round(10), axis=0, return_index=True)
    verdicts = set()
    for row, example in zip(rows, examples, strict=True):
        # A row is on the data's face if a mixture that averages to the data can give it weight.
        # With unbounded weights, one program finds all of them.
        count = len(rows)
        solved = optimize.linprog(
            np.repeat([-1, 0], count),
            A_eq=np.tile((rows - row).T, 2),
            b_eq=np.zeros(3),
            bounds=[(0, 1)] * count + [(0, 1e5)] * count,
        )
        face = solved.x[:count] > 0.5
        networks = Networks([graphs[example]], directed=directed)
        fit = quiet_fit(networks, terms)
        assert fit.converged and fit.mle_exists == face.all()
        verdicts.add(fit.mle_exists)
        log_probs = brute_force(networks, terms, fit.finite_coef)[2]
        assert log_probs[example] == pytest.approx(fit.log_likelihood, abs=1e-7)
        np.testing.assert_allclose(np.exp(log_probs) @ statistics, row, atol=1e-6)
        if not fit.mle_exists:
            np.testing.assert_array_equal((rows - row) @ fit.direction > -1e-8, face)
    assert verdicts == {True, False}


def test_a_limit_can_leave_a_coefficient_undetermined():
    with pytest.warns(FitWarning, match="does not exist"):
        fit = fit_ergm(empty(4, True), TERMS)
    np.testing.assert_array_equal(fit.coef, [-np.inf, np.nan])
    assert fit.log_likelihood == 0 and np.isnan(fit.se).all() and "does not exist" in repr(fit)


def test_networks_on_opposite_boundaries_have_an_mle_together():
    networks = Networks([np.zeros((3, 3)), 1 - np.eye(3)], directed=True)
    assert fit_ergm(networks, graph.edges()).coef == pytest.approx([0], abs=1e-12)


def test_a_boundary_that_only_some_completions_reach():
    matrix = [[0, 1, 1, 0], [1, 0, 0, 0], [-1, 0, 0, 1], [0, 0, 1, 0]]
    with pytest.warns(FitWarning, match="does not exist"):
        fit = fit_ergm(Networks([matrix]), parse("edges + mutual"))
    assert fit.coef.tolist() == [-np.inf, np.inf]
    assert fit.log_likelihood == pytest.approx(6 * np.log(0.5))


def test_badly_scaled_covariates():
    year = np.arange(8.0)
    plain = fit_ergm(NETWORKS, [*TERMS, graph.edges().times(year)])
    scaled = fit_ergm(NETWORKS, [*TERMS, graph.edges().times(1e6 * (year + 2000))])
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-9)
    assert 1e6 * scaled.coef[2] == pytest.approx(plain.coef[2])
    assert 1e6 * scaled.se[2] == pytest.approx(plain.se[2])


def test_bootstrap_equals_refitting_each_resample():
    networks = NETWORKS[:4]
    terms = [*TERMS, graph.edges().times(networks.sizes == 3)]
    replicates = fit_ergm(networks, terms).bootstrap(30, seed=0).to_numpy()
    kinds = set()
    resamples = np.random.default_rng(0).multinomial(4, [0.25] * 4, 30)
    for counts, coef in zip(resamples, replicates, strict=True):
        chosen = networks[np.repeat(np.arange(4), counts)]
        if len(set(chosen.sizes)) == 2:
            refit = quiet_fit(chosen, [*TERMS, graph.edges().times(chosen.sizes == 3)]).coef
        else:
            refit = np.append(quiet_fit(chosen, TERMS).coef, [np.nan])
        np.testing.assert_allclose(coef, refit, atol=1e-6)
        kinds.add(np.isfinite(coef).all())
    assert kinds == {True, False}


def test_bootstrap_reports_replicates_without_an_mle():
    networks = Networks([np.zeros((2, 2)), [[0, 1], [1, 0]]], directed=False)
    found = fit_ergm(networks, graph.edges()).bootstrap(40)["edges"]
    assert set(found.round(9)) == {-np.inf, 0, np.inf}


def test_penalised_fit_where_there_is_no_mle():
    networks = Networks([[[0, 1, 0], [1, 0, 0], [0, 0, 0]], np.zeros((3, 3))], directed=True)
    fit = fit_ergm(networks, TERMS, penalty=lambda coef: jnp.sum(jnp.cosh(coef)))
    objective = brute_log_likelihood(networks, TERMS)
    assert_is_the_maximum(fit, lambda coef: objective(coef) - np.cosh(coef).sum())
    assert fit.log_likelihood == pytest.approx(objective(fit.coef)) and 0 < fit.df < 2
    replicates = fit.bootstrap(20).to_numpy()
    assert np.isfinite(replicates).all() and np.isclose(replicates, fit.coef).all(1).any()
    with pytest.warns(FitWarning, match="did not reach"):
        fit_ergm(networks, TERMS, penalty=[1.0, 0.0])


def test_likelihood_ratio_and_table():
    small, large = fit_ergm(NETWORKS, graph.edges()), fit_ergm(NETWORKS, TERMS)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    assert (
        small.lr_test(large) == large.lr_test(small) == (statistic, 1, stats.chi2.sf(statistic, 1))
    )
    table = large.summary()
    np.testing.assert_allclose(table["upper"] - table["coef"], 1.959964 * large.se, rtol=1e-6)
    assert f"{large.coef[1]:.4f}" in str(large) and "AIC" in str(large)
    with pytest.raises(ValueError, match="not nested"):
        small.lr_test(fit_ergm(NETWORKS, graph.mutual()))
    with pytest.raises(ValueError, match="different data"):
        large.lr_test(fit_ergm(NETWORKS[::-1], graph.edges()))


@pytest.mark.parametrize(
    ("networks", "terms", "message"),
    [
        (
            NETWORKS,
            parse("edges + ttriad + mutual + asymmetric"),
            "'edges', 'mutual', 'asymmetric'",
        ),
        (NETWORKS, parse("edges + idegree(7)"), r"\['idegree7'\] are collinear .* network 0"),
        (NETWORKS, [*TERMS, graph.constraint(graph.edges(), max=1)], "0 breaks a constraint"),
        (empty(1, True), TERMS, "nothing to fit"),
    ],
)
def test_bad_input(networks, terms, message):
    with pytest.raises(ValueError, match=message):
        fit_ergm(networks, terms)


def with_covariate(change):
    """The attributes `x` and `W`, whose values are multiples of 1/8, after a change."""
    attributes = [
        {key: change(np.round(8 * own[key]) / 8) for key in "xW"} for own in NETWORKS.attributes
    ]
    matrices = [each.adjacency[0] for each in NETWORKS]
    return Networks(matrices, attributes, directed=True)


@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 1.0), (0.0, 1e-9), (2.0**-20, 2.0**-40)])
@pytest.mark.parametrize(
    ("formula", "per_tie"),
    [("edges + ttriad + nodecov('x')", 2), ("edges + mutual + edgecov(W)", 1)],
)
def test_the_units_of_a_covariate_do_not_matter(formula, per_tie, shift, scale):
    plain = fit_ergm(with_covariate(lambda x: x), parse(formula))
    fit = fit_ergm(with_covariate(lambda x: scale * x + shift), parse(formula))
    change = np.array([[1, 0, -per_tie * shift / scale], [0, 1, 0], [0, 0, 1 / scale]])
    np.testing.assert_allclose(fit.coef, change @ plain.coef, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, change @ plain.cov @ change.T, rtol=1e-7)
    np.testing.assert_allclose(fit.bootstrap(3), plain.bootstrap(3) @ change.T, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-9)
    if shift > 1:
        log_prob = fit.model.log_prob(NETWORKS.adjacency).sum()
        assert log_prob == pytest.approx(plain.log_likelihood, rel=1e-5)


def test_a_shift_is_taken_up_by_any_terms_that_add_up_to_edges():
    is_small = NETWORKS.sizes == 3
    parts = [graph.edges().times(is_small), graph.edges().times(~is_small)]
    time = np.arange(8.0)
    plain = fit_ergm(
        with_covariate(lambda x: x), [*parts, graph.nodecov("x"), graph.edges().times(time)]
    )
    networks = with_covariate(lambda x: x + 1.7e9)
    fit = fit_ergm(networks, [*parts, graph.nodecov("x"), graph.edges().times(time + 1.7e9)])
    np.testing.assert_allclose(fit.summary()[2:], plain.summary()[2:], rtol=1e-7)
    # Without such terms a shift is part of the model.
    networks = with_covariate(lambda x: x + 1000)
    terms = [graph.mutual(), graph.nodecov("x")]
    alone = fit_ergm(networks, terms)
    assert alone.log_likelihood == pytest.approx(brute_log_likelihood(networks, terms)(alone.coef))


def test_a_shifted_covariate_that_separates_the_ties_has_no_mle():
    star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    networks = Networks([star], [{"x": 1.7e9 + np.array([5, 1, 0])}], directed=True)
    fit = quiet_fit(networks, [graph.edges(), graph.nodeocov("x")])
    assert fit.coef.tolist() == [-np.inf, np.inf] and fit.log_likelihood == pytest.approx(0)


@pytest.mark.parametrize("name", ["edges", "ttriple", "nodecov.x"])
def test_a_fixed_coefficient_is_an_offset(name):
    adjacency = NETWORKS.adjacency.copy()
    adjacency[0, 0, 1] = -1
    networks = with_covariate(lambda x: x + 200).with_adjacency(adjacency)
    terms = dict(zip(["edges", "ttriple", "nodecov.x"], [*TERMS, graph.nodecov("x")], strict=True))
    fit = fit_ergm(networks, list(terms.values()), fixed={name: 0.01})
    same = fit_ergm(networks, list((terms | {name: graph.offset(terms[name], 0.01)}).values()))
    pd.testing.assert_frame_equal(fit.summary().drop(name), same.summary(), rtol=1e-6)
    assert fit.summary().loc[name, "coef"] == 0.01 and np.isnan(fit.summary().loc[name, "se"])
    assert fit.bic == pytest.approx(same.bic) and fit.fixed == (name,)
    assert (fit.bootstrap(2)[name] == 0.01).all()


def test_a_penalty_is_on_the_users_coefficients_and_goes_with_fixed_ones():
    networks, terms = with_covariate(lambda x: x + 200), [*TERMS, graph.nodecov("x")]
    fit = pickle.loads(pickle.dumps(fit_ergm(networks, terms, fixed={"ttriple": 0.1}, penalty=2.0)))
    objective = brute_log_likelihood(networks, terms)
    for step in np.diag([1e-4, 0, 1e-6])[[0, 2]]:
        higher, lower = (
            objective(coef) - coef @ coef for coef in (fit.coef + step, fit.coef - step)
        )
        assert higher - lower == pytest.approx(0, abs=1e-10)
    assert fit.coef[1] == 0.1 and 0 < fit.df < 2


def test_fixed_is_checked():
    with pytest.raises(ValueError, match=r"names \['ttriad'\], but .* 'ttriple'"):
        fit_ergm(NETWORKS, TERMS, fixed={"ttriad": 0})
    with pytest.raises(ValueError, match="finite"):
        fit_ergm(NETWORKS, TERMS, fixed={"edges": np.inf})


def longest_row(adjacency):
    return np.max(np.sum(np.asarray(adjacency), 1))


def test_a_fit_can_be_pickled():
    networks = NETWORKS[NETWORKS.sizes == 3]
    terms = [graph.edges().named("ties"), graph.offset(graph.mutual().times("size"), 0.1)]
    fit = quiet_fit(networks, [*terms, graph.offset(longest_row, 0.2)])
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded) == str(fit) and loaded.bootstrap(5).equals(fit.bootstrap(5))
    np.testing.assert_array_equal(loaded.model.tie_probs(), fit.model.tie_probs())

    with_lambda = fit_ergm(NETWORKS, [*TERMS, graph.edges().times(lambda each: each.sizes)])
    with pytest.raises(pickle.PicklingError, match="define it with def"):
        pickle.dumps(with_lambda)
    assert copy.deepcopy(with_lambda).model.names == with_lambda.names


def test_a_term_that_cannot_be_exact_is_named_with_those_that_can():
    message = "so triangle cannot be exact.* any size: edges, nodecov.* at most 10 nodes"
    with pytest.raises(ValueError, match=message):
        fit_ergm(empty(16, False), parse("edges + triangle"))
