import pickle

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from numpyro_partitions._src.mle.fit_result import FitWarning
from numpyro_partitions._src.teams.distribution import ERPM
from numpyro_partitions._src.teams.fit import fit_erpm
from numpyro_partitions._src.teams.moments import Paths
from numpyro_partitions.terms import group
from tests.teams.helpers import AGE, allowed, expected, four_terms, hackathon, term_of

slow = pytest.mark.slow
TEAMS = list("abacbcabdd")
TERMS = four_terms(10)


@pytest.mark.parametrize("name", ["exact_small", "exact_small_sizes_2_5"])
def test_exact_fits_match_the_reference(reference, name):
    case = expected(reference)[name]
    terms = [term_of(key, case) for key in case["effects"]]
    fit = fit_erpm(case["partition"], terms, *case["sizes"])
    np.testing.assert_allclose([fit.coef, fit.se], [case["mle"]["coef"], case["mle"]["se"]], 1e-6)
    np.testing.assert_allclose(fit.aic, 8 - 2 * case["mle"]["loglik"])
    at = case["at_theta"]
    moments = Paths(fit.model.design).moments(np.array(at["theta"]))
    for found, key in zip(moments, ["log_normaliser", "mean", "cov"], strict=True):
        np.testing.assert_allclose(found, at[key], rtol=1e-10)
    d = ERPM(len(case["partition"]), terms, at["theta"], *case["sizes"])
    log_prob = jax.jit(d.log_prob)(np.array(case["partition"]))
    np.testing.assert_allclose(log_prob, at["loglik"], rtol=1e-5)


def test_the_groups_only_fit_matches_the_reference(reference):
    wanted = expected(reference)["num_groups_only_mle"]
    fit = fit_erpm(hackathon(reference)[0], [group.num_groups()], 2, 5)
    np.testing.assert_allclose(
        [*fit.coef, fit.log_likelihood], [wanted["coef"], wanted["loglik"]], 1e-6
    )


@slow
@pytest.mark.optimised
def test_the_hackathon_fit_matches_the_reference(reference):
    wanted = expected(reference)["hackathon"]["reference_mle"]
    fit = fit_erpm(*hackathon(reference), 2, 5)
    assert np.all(abs(fit.coef - wanted["coef"]) < 0.1 * np.array(wanted["se"]))
    assert fit.diagnostics["convergence_ratios"].abs().max() < 0.1
    assert abs(fit.log_likelihood - wanted["loglik"]) < 0.3
    np.testing.assert_allclose(fit.se, wanted["se"], rtol=0.1)


def assert_agree(simulated, exact):
    finite = np.isfinite(exact.se)
    np.testing.assert_array_equal(simulated.coef[~finite], exact.coef[~finite])
    assert np.all(abs(simulated.coef[finite] - exact.coef[finite]) < 0.1 * exact.se[finite])
    np.testing.assert_allclose(simulated.se, exact.se, rtol=0.1)
    assert (
        abs(simulated.log_likelihood - exact.log_likelihood)
        < 4.5 * simulated.log_likelihood_se
        < 0.3
    )


@pytest.mark.parametrize("fixed", [None, {"tie": 0.5, "num_groups": -1.0}])
@pytest.mark.parametrize("labels", [TEAMS, [TEAMS, list("aabbbccccb")]])
def test_simulation_agrees_with_the_exact_fit(labels, fixed):
    fits = [fit_erpm(labels, TERMS, 2, 5, fixed=fixed, exact=exact) for exact in (False, True)]
    assert_agree(*fits)
    assert fits[0].df == 4 - len(fixed or {})
    assert "convergence ratio" in repr(fits[0]) and "+/-" not in repr(fits[1])


def test_the_exact_fit_solves_the_moment_equation_across_waves():
    waves = [list("aabbbcc"), list("aabccbb"), list("aaabbb")]
    before = [None, waves[0], ["a", "a", "b", None, "c", "c"]]
    terms = [[group.num_groups(), group.inertia_1(z)] for z in before]
    fit = fit_erpm(waves, terms, max_groups=4)
    gap, value = 0.0, 0.0
    for z, own in zip(waves, terms, strict=True):
        values = group.statistics(allowed(len(z), max_groups=4), own) - group.statistics(z, own)
        total = logsumexp(values @ fit.coef)
        gap, value = gap + np.exp(values @ fit.coef - total) @ values, value - total
    np.testing.assert_allclose(gap, 0, atol=1e-8)
    np.testing.assert_allclose(fit.log_likelihood, value)
    assert fit.bootstrap(5).shape == (5, 2)


def test_a_coefficient_fixed_at_zero_is_a_term_left_out():
    full, without = fit_erpm(TEAMS, TERMS, 2, 5), fit_erpm(TEAMS, TERMS[:3], 2, 5)
    held = fit_erpm(TEAMS, TERMS, 2, 5, fixed={"same": 0.0})
    np.testing.assert_allclose([*held.coef, held.aic], [*without.coef, 0, without.aic], atol=1e-7)
    np.testing.assert_allclose(full.lr_test(held), full.lr_test(without))


@pytest.mark.parametrize("exact", [True, False])
def test_all_coefficients_fixed_gives_the_log_likelihood(exact):
    fit = fit_erpm(
        TEAMS,
        TERMS,
        2,
        5,
        exact=exact,
        fixed=dict(zip(["num_groups", "tie", "diff", "same"], [0.3, 0.8, -0.05, 0.4], strict=True)),
    )
    values = group.statistics(allowed(10, 2, 5), TERMS) - group.statistics(TEAMS, TERMS)
    assert (
        abs(fit.log_likelihood + logsumexp(values @ fit.coef)) < 4.5 * fit.log_likelihood_se + 1e-9
    )


def test_a_missing_mle_gives_the_limit():
    labels = list("abcdeabcde")
    with pytest.warns(FitWarning, match="does not exist.*num_groups: \\+1"):
        simulated, exact = (fit_erpm(labels, TERMS, 2, 5, exact=exact) for exact in (False, True))
    pairs = fit_erpm(labels, TERMS[1:], 2, 2)
    assert exact.coef[0] == np.inf and not simulated.mle_exists
    np.testing.assert_allclose(
        [*exact.coef[1:], exact.log_likelihood], [*pairs.coef, pairs.log_likelihood], atol=1e-6
    )
    assert_agree(simulated, exact)


def test_data_that_are_extreme_in_every_way_have_probability_one():
    with pytest.warns(FitWarning, match="does not exist"):
        fit = fit_erpm([0] * 6, [group.num_groups()])
    assert fit.coef[0] == -np.inf and fit.log_likelihood == pytest.approx(0, abs=1e-9)


def test_a_simulated_limit_counts_the_partitions_on_the_face():
    # Ties within each team. With a second set of such teams, two partitions are equally extreme.
    labels, others = np.repeat([0, 1, 2], 3), np.tile([0, 1, 2], 3)
    within = labels[:, None] == labels
    for ties, wanted in [(within, 1), (within | (others[:, None] == others), 2)]:
        with pytest.warns(FitWarning, match="does not exist"):
            fit = fit_erpm(labels, [group.tie(ties)], 3, 3, exact=False, precision=0.1)
        assert abs(fit.log_likelihood + np.log(wanted)) <= 4 * fit.log_likelihood_se < 0.5


@pytest.mark.parametrize("exact", [True, False])
def test_a_penalised_fit_solves_its_own_equation(exact):
    labels, strengths = list("abcdeabcde"), np.array([0.5, 1.0, 0.0, 2.0])  # these have no MLE
    fit = fit_erpm(labels, TERMS, 2, 5, penalty=strengths, fixed={"same": 0.3}, exact=exact)
    values = (group.statistics(allowed(10, 2, 5), TERMS) - group.statistics(labels, TERMS)).values
    total = logsumexp(values @ fit.coef)
    probs = np.exp(values @ fit.coef - total)
    information = np.cov(values.T, aweights=probs, ddof=0)[:3, :3]
    cov = np.linalg.inv(information + np.diag(strengths[:3]))
    step = cov @ (probs @ values + strengths * fit.coef)[:3]
    tolerance = 1e-6 if exact else 0.1
    assert np.all(abs(step) < tolerance * fit.se[:3])
    np.testing.assert_allclose(fit.se[:3], np.sqrt(np.diag(cov)), rtol=tolerance)
    np.testing.assert_allclose(fit.df, np.trace(cov @ information), rtol=tolerance)
    assert abs(fit.log_likelihood + total) < 4.5 * fit.log_likelihood_se + 1e-9


def test_a_fit_can_be_pickled():
    terms = [
        *TERMS,
        group.inertia_1(list("aabbbccccb")).named("again"),
        group.custom(np.ptp, AGE[:10]),
    ]
    fit = fit_erpm([TEAMS, list("aabbbccccb")], terms, 2, 5, penalty=0.5)
    loaded = pickle.loads(pickle.dumps(fit))
    assert repr(loaded) == repr(fit) and loaded.model[0].design == fit.model[0].design
    np.testing.assert_allclose(loaded.bootstrap(2), fit.bootstrap(2))


LOPSIDED = np.repeat(np.arange(39), [10] * 4 + [2] * 15 + [1] * 20)


@pytest.mark.parametrize("exact", [True, pytest.param(False, marks=slow)])
def test_a_degenerate_model_is_reported(exact):
    with pytest.warns(FitWarning, match="degenerate"):
        fit_erpm(
            LOPSIDED,
            [group.num_groups(), group.sizes_squared()],
            exact=exact,
            precision=0.2,
            num_chains=8,
            thinning=200,
        )
    assert fit_erpm(LOPSIDED, [group.num_groups(), group.sum_log_factorials()]).problem() is None


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((TEAMS, TERMS, 3, 5), {}, "group 'c' has 2 member"),
        ((TEAMS, TERMS, 4, 4), {}, "No partition"),
        ((TEAMS, TERMS), {"max_groups": 3}, "has 4 groups"),
        (([*TEAMS[1:], None], TERMS), {}, "missing.*row 10"),
        ((TEAMS[1:], TERMS), {}, "describes 10 people"),
        (([], TERMS), {}, "for each person"),
        (([TEAMS] * 3, [TERMS] * 2), {}, "each of the 3"),
        ((TEAMS, TERMS), {"fixed": {"ties": 1}}, "the terms are"),
        ((TEAMS, TERMS), {"precision": 0}, "precision"),
        ((TEAMS, [*TERMS, group.isolates()], 2), {}, r"\['isolates'\] are collinear or constant"),
        ((TEAMS, [*TERMS, group.diff(AGE[:10] / 3)]), {}, r"\['diff', 'diff.2'\] are collinear"),
        ((TEAMS, [group.num_ties(), group.sizes_squared()]), {}, "collinear"),
        pytest.param(
            (TEAMS, [*TERMS, group.diff(AGE[:10] / 3)]),
            {"exact": False},
            r"\['diff', 'diff.2'\] are collinear",
            marks=slow,
        ),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fit_erpm(*arguments, **options)
