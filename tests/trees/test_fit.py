import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

from numpyro_partitions._src.mle.fit_result import FitWarning
from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions._src.trees.distribution import JointTreeAnnotations
from numpyro_partitions._src.trees.fit import fit_trees
from numpyro_partitions._src.trees.fit_parameters import parameter_space
from numpyro_partitions._src.trees.forest import Forest
from numpyro_partitions.terms import transition
from tests.trees import helpers

EXACT_LABELS = {"mislabel.false_present": 0, "mislabel.false_absent": 0}


@pytest.mark.slow
def test_a_star_is_a_binomial_and_lengths_give_a_rate():
    # The root has the function, and each of 20 branches of length 2 loses it with 1 - exp(-2 rate).
    stars = read_trees("(a:2,b:2,c:2,d:2,e:2);" * 4)
    forest = stars.with_annotations(np.arange(5) >= np.array([[0], [1], [2], [2]]))
    fixed = {"gain.speciation": 0, "root": 1}  # and the parameters of duplications are not used
    fit = fit_trees(forest, fixed=fixed | EXACT_LABELS, rates=True)
    assert fit.converged and fit.df == 1 and np.isnan(np.delete(fit.se, 3)).all()
    np.testing.assert_allclose(fit.coef[3], -np.log(0.75) / 2, rtol=1e-6)
    np.testing.assert_allclose(fit.se[3], np.sqrt(0.25 * 0.75 / 20) / (2 * 0.75), rtol=1e-5)
    # On the scale of the rate's square root, the interval is symmetric.
    ends = np.sqrt(fit.summary().loc["loss.speciation", ["lower", "upper"]])
    margin = stats.norm.isf(0.025) * fit.se[3] / (2 * np.sqrt(fit.coef[3]))
    np.testing.assert_allclose(ends, np.sqrt(fit.coef[3]) + np.array([-margin, margin]))
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.model.log_prob(forest.annotations).sum() == pytest.approx(fit.log_likelihood)
    lost = 20 * -np.expm1(-2 * fit.bootstrap(20)["loss.speciation"])
    assert lost.std() > 0.5
    np.testing.assert_allclose(lost, lost.round(), atol=1e-4)


@pytest.mark.slow
def test_joint_coefficients_are_recovered():
    forest = Forest(Forest.simulate(150, 16, duplication=0.5).trees, [["A", "B"]] * 150)
    terms = [transition.gains(), transition.losses()]
    terms += [transition.subfunctionalization(event="duplication")]
    truth = JointTreeAnnotations(forest, terms, [-2.5, -2.5, 3.0], [0.05, 0.05], 0.8)
    forest = forest.with_annotations(jax.jit(truth.sample)(jax.random.key(0)))
    fit = fit_trees(forest, terms, num_starts=3)
    assert np.all(np.abs(fit.coef - [-2.5, -2.5, 3.0, 0.05, 0.05, 0.8]) < 4 * fit.se)
    assert fit.se.max() < 0.5
    table = pickle.loads(pickle.dumps(fit)).summary()
    assert table["p"].notna().tolist() == [True] * 3 + [False] * 3
    np.testing.assert_allclose((table["upper"] - table["coef"])[:3], 1.96 * fit.se[:3], rtol=1e-4)


@pytest.mark.slow
def test_an_estimate_on_the_boundary_with_and_without_a_penalty():
    # None of 40 branches loses the function, so the log-likelihood is 40 log(1 - loss).
    forest = read_trees("(a,b,c,d,e);" * 8).with_annotations(np.ones((8, 5)))
    options = {"fixed": {"gain.speciation": 0, "root": 1} | EXACT_LABELS, "num_starts": 1}
    with pytest.warns(FitWarning, match="On the boundary"):
        fit = fit_trees(forest, **options)
    row = fit.summary().loc["loss.speciation"]
    by_likelihood_ratio = -np.expm1(-stats.chi2.ppf(0.95, 1) / 2 / 40)
    assert row["lower"] == 0 and row["upper"] == pytest.approx(by_likelihood_ratio, rel=0.01)
    assert row[["z", "p"]].isna().all() and "z" not in repr(fit).splitlines()[0]

    strengths = pd.Series([9, 9, 9, 0.5, 9, 9, 9], fit.names).sort_values()
    fit = fit_trees(forest, penalty=strengths, **options)
    log_odds = optimize.brentq(lambda x: 40 * special.expit(x) + 0.5 * x, -10, 0)
    assert fit.converged and 0 < fit.df < 1
    assert fit.coef[3] == pytest.approx(special.expit(log_odds), rel=1e-5)


def test_an_interval_just_inside_the_boundary_stays_near_walds():
    space = parameter_space(helpers.small_forest(), None, {}, None, {}, False, None)
    values, errors = np.full(7, 1e-4), np.full(7, 0.02)
    errors_in_u = errors / (2 * np.sqrt(values * (space.scale - values)))
    lower, upper = space.interval(values, errors, errors_in_u, 2.0)
    assert (lower == 0).all() and ((upper > 0.04) & (upper < 0.1)).all()


@pytest.mark.slow
def test_parameters_that_the_data_say_nothing_about():
    forest = read_trees("(a,b);").with_annotations([[1, 0]])
    with pytest.warns(FitWarning, match="did not reach a single maximum"):
        assert not fit_trees(forest, num_starts=1).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"psi": 0}}, "keys among"),
        ({"fixed": {"root": 2}}, "`root` must be a probability"),
        ({"start": {"root": 1}}, "strictly inside"),
        ({"prior": {"gain": dist.Beta(np.ones(3), 1)}}, "distribution of 2 values"),
        ({"max_offspring": 2}, "for one with them"),
        ({"penalty": -1}, "`penalty` must be finite"),
        ({"penalty": [1, 2]}, "one for each of"),
    ],
    ids=["name", "fixed", "start", "prior", "max_offspring", "penalty", "penalties"],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit_trees(helpers.small_forest(), **options)


def test_no_annotations():
    with pytest.raises(ValueError, match="No leaf is annotated"):
        fit_trees(read_trees("(a,b);"))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (1, "No annotation is 0.* Add negative annotations, or a prior"),
        (0, "unreliable. No annotation is 1.* Add positive"),
    ],
    ids=["ones", "zeros"],
)
@pytest.mark.slow
def test_annotations_of_one_kind(state, message):
    forest = read_trees("(a,b);").with_annotations([[state, state]])
    fixed = {"gain.speciation": 0} | EXACT_LABELS
    with pytest.warns(FitWarning, match=message) as caught:
        fit_trees(forest, fixed=fixed, num_starts=1)
    assert "terms" not in str(caught[0].message)
