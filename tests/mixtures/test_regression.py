"""The collapsed regression, against SciPy's multivariate t."""

import jax
from jax import random
import numpy as np
import numpyro
from numpyro import handlers
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

from numpyro_partitions import distributions as pdist
from numpyro_partitions import infer, summary
from numpyro_partitions.distributions import CollapsedRegression
from tests.contract import check_distribution
from tests.exact import LEVEL
from tests.trials import Trial

RNG = np.random.default_rng(0)
LABELS = np.array([2, 0, 2, 2, 4])
GROUP = np.array([3, 0, 4, 0, 1, 3, 3, 4, 0])  # item 2 has no row
MATRIX = np.array([[2.0, 0.5], [0.5, 0.4]])
SHAPE, RATE = 3.0, 1.5


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def log_marginal(x, y, loc, precision, concentration=SHAPE, rate=RATE):
    """One cluster's responses are jointly Student's t."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if not len(y):
        return 0.0
    ones = np.ones(x.shape[1])
    matrix = precision if np.ndim(precision) == 2 else np.diag(precision * ones)
    shape = rate / concentration * (np.eye(len(y)) + x @ np.linalg.solve(matrix, x.T))
    return stats.multivariate_t.logpdf(y, x @ (loc * ones), shape, df=2 * concentration)


def log_likelihood(labels_of_rows, x, y, *prior):
    clusters = [labels_of_rows == label for label in set(labels_of_rows)]
    return sum(log_marginal(x[rows], y[rows], *prior) for rows in clusters)


# For each: the number of columns, `loc`, `precision` and `group`.
CASES = {
    "scalar": (1, 0.7, 0.4, None),
    "matrix": (2, np.array([0.3, -1.0]), MATRIX, None),
    "wide": (9, 0.1, np.linspace(0.5, 2.0, 9), None),
    "grouped": (3, 0.2, np.array([0.5, 1.0, 3.0]), GROUP),
}


@pytest.mark.parametrize("name", CASES)
def test_log_prob_and_predictives_match_scipy(name, x64):
    width, loc, precision, group = CASES[name]
    rng = np.random.default_rng(1)
    item = np.arange(5) if group is None else group
    x, y = rng.normal(size=(len(item), width)), rng.normal(size=len(item))
    y[3] = np.nan
    is_new = item == 4

    def whole(labels, rows):
        return log_likelihood(labels[item][rows], x[rows], y[rows], loc, precision)

    def make(labels, rows):
        own = None if group is None else group[rows]
        return CollapsedRegression(labels, x[rows], loc, precision, SHAPE, RATE, group=own)

    @jax.jit
    def ours():
        new_rows = {"design": x[is_new], "group": None if group is None else group[is_new] - 4}
        prior = pdist.CRP(5, 0.8, 0.3)
        new = make(LABELS[:4], ~is_new).log_predictive(y[is_new], y[~is_new], prior, **new_rows)
        d = make(LABELS, item >= 0)
        return d.log_prob(y), d.pointwise_log_prob(y), new

    log_prob, pointwise, (new,) = ours()
    assert log_prob == pytest.approx(whole(LABELS, item >= 0), rel=1e-10)
    without = np.array([whole(LABELS, item != i) for i in range(5)])
    np.testing.assert_allclose(pointwise, log_prob - without, atol=1e-9)
    joined = [whole(np.append(LABELS[:4], [label]), item >= 0) - without[4] for label in (2, 0, 1)]
    assert new == pytest.approx(special.logsumexp(joined, b=np.array([2.7, 0.7, 1.4]) / 4.8))


X = with_ones(RNG.normal(size=9))
Y = RNG.normal(size=9)


def test_masks_frames_and_batches_of_labels_give_the_same_density():
    is_seen = np.arange(9) % 4 > 0
    frame = pd.DataFrame({"one": True, "x": X[:, 1]})
    batch = np.stack([LABELS, np.zeros(5, int)])
    gaps = np.where(is_seen, Y, np.nan)

    def make(labels, design=X):
        return CollapsedRegression(labels, design, 0.2, MATRIX, SHAPE, RATE, group=GROUP)

    @jax.jit
    def ours(batch):
        masked = make(batch[0]).mask(is_seen).log_prob(Y)
        from_frame = make(batch[0], frame).log_prob(np.ma.array(Y, mask=~is_seen))
        return masked, from_frame, *make(batch).log_prob(gaps)

    first, second = (log_likelihood(labels[GROUP], X, gaps, 0.2, MATRIX) for labels in batch)
    np.testing.assert_allclose(ours(batch), [first, first, first, second], rtol=1e-5)


@pytest.mark.parametrize("is_grouped", [False, True])
def test_float32_keeps_raw_units_under_a_prior_that_suits_them(is_grouped):
    rng = np.random.default_rng(2)
    x = with_ones(rng.uniform(1990, 2020, 400), rng.normal(5e4, 2e4, 400))
    group = rng.permutation(400) % 100 if is_grouped else np.arange(400)
    labels = np.minimum(np.arange(group.max() + 1), 3)  # three lone items and a large cluster
    y = 1.7e9 + 30 * (x[:, 0:2] @ [-2005, 1]) + 0.01 * x[:, 2] + 60 * rng.normal(size=400)
    prior = np.array([1.7e9, 0, 0]), 0.1 * x.T @ x / 400, 2.0, 3600.0

    @jax.jit
    def ours(labels):
        d = CollapsedRegression(labels, x, *prior, group=group if is_grouped else None)
        return d.log_prob(y), d.pointwise_log_prob(y)[:6]

    def exact(rows):
        return log_likelihood(labels[group][rows], x[rows], y[rows], *prior)

    log_prob, pointwise = ours(labels)
    whole = exact(group >= 0)
    assert log_prob == pytest.approx(whole, abs=0.01)
    np.testing.assert_allclose(pointwise, [whole - exact(group != i) for i in range(6)], atol=1e-3)


def test_new_rows_are_aligned_by_the_names_of_their_columns():
    frame = pd.DataFrame({"one": 1.0, "x": X[:5, 1]})

    def density(design):
        d = CollapsedRegression(LABELS, frame)
        return jax.jit(lambda: d.log_predictive(Y[:5], Y[:5], pdist.CRP(6, 1.0), design=design))()

    np.testing.assert_array_equal(density(frame[["x", "one"]]), density(X[:5]))
    with pytest.raises(ValueError, match=r"columns \['one', 'age'\], but the fitted one has"):
        density(frame.rename(columns={"x": "age"}))
    with pytest.raises(ValueError, match="has 1 columns, but the fitted one has 2"):
        density(X[:5, :1])
    with pytest.raises(ValueError, match="Pass them as `design=`"):
        density(None)


@pytest.mark.slow
def test_drawn_parameters_and_data_follow_their_laws():
    loc = np.array([0.3, -1.0])
    d = CollapsedRegression(LABELS, X, loc, MATRIX, SHAPE, RATE, group=GROUP)
    keys = random.split(random.key(0), 10_000)
    drawn = jax.jit(jax.vmap(lambda key: d.sample_parameters(key, Y)))(keys)
    x, y = X[LABELS[GROUP] == 2], Y[LABELS[GROUP] == 2]
    precision = MATRIX + x.T @ x
    mean = np.linalg.solve(precision, MATRIX @ loc + x.T @ y)
    shape = SHAPE + len(y) / 2
    rate = RATE + (y @ y + loc @ MATRIX @ loc - mean @ precision @ mean) / 2
    scale, coefficients = np.asarray(drawn["scale"][:, 0]), np.asarray(drawn["coefficients"][:, 0])
    assert stats.kstest(scale**2, stats.invgamma(shape, scale=rate).cdf).pvalue > LEVEL
    normals = (coefficients - mean) @ np.linalg.cholesky(precision) / scale[:, None]
    assert stats.kstest(np.sum(normals**2, axis=1), stats.chi2(2).cdf).pvalue > LEVEL

    # Rows 0 and 1 share a cluster, and row 2 has another, so only the first two are correlated.
    offsets = np.asarray(d.sample(random.key(1), (10_000,))) - X @ loc
    contrast = X[0] - X[1]
    spread = np.sqrt(RATE / SHAPE * (2 + contrast @ np.linalg.solve(MATRIX, contrast)))
    law = stats.t(2 * SHAPE, scale=spread)
    assert stats.kstest(offsets[:, 0] - offsets[:, 1], law.cdf).pvalue > LEVEL
    assert stats.kendalltau(offsets[:, 0], offsets[:, 2]).pvalue > LEVEL


@pytest.mark.slow
def test_contract():
    def make(*parameters):
        return CollapsedRegression(LABELS, X, *parameters, group=GROUP)

    check_distribution(make, [0.3, -1.0], [0.5, 2.0], SHAPE, RATE, batched=False)


@pytest.mark.slow
@pytest.mark.parametrize("group", [None, GROUP])
def test_the_fast_moves_keep_the_enumerated_posterior(group):
    rows = slice(5 if group is None else 9)

    def model():
        z = numpyro.sample("z", pdist.CRP(5, 1.0))
        with handlers.mask(mask=np.arange(9)[rows] != 3):
            numpyro.sample("y", CollapsedRegression(z, X[rows], 0.0, 0.5, group=group), obs=Y[rows])

    kernel = infer.PartitionGibbs(model)
    Trial(kernel, chains=4000).assert_invariant()
    assert "fast moves" in kernel.explain()


@pytest.mark.slow
@pytest.mark.optimised
def test_chains_from_different_starts_agree_on_crossing_lines():
    rng = np.random.default_rng(0)
    truth, x = rng.integers(2, size=1000), rng.normal(size=1000)
    slopes = np.array([-1.0, 1.0])
    y = slopes[truth] * x + 0.25 * rng.normal(size=1000)

    def model(design, y):
        z = numpyro.sample("z", pdist.CRP(len(y), 0.5))
        numpyro.sample("y", CollapsedRegression(z, design), obs=y)

    starts = [np.zeros(1000, int), np.arange(1000) % 50, (x > 0).astype(int), (y > 0).astype(int)]
    given = [{"z": start} for start in starts]
    result = infer.sample(model, with_ones(x), y, init_params=given, progress_bar=False)
    assert result.convergence.table["r_hat"].max() < 1.05
    # Near the crossing nothing can tell the lines apart, so the true lines set the standard.
    nearest_line = np.argmin(np.abs(y[:, None] - x[:, None] * slopes), axis=1)
    is_clear = np.abs(x) > 0.5
    estimate = result.point_estimate()
    assert summary.adjusted_rand(estimate[is_clear], nearest_line[is_clear]) > 0.95


NOISE, COVARIATE = np.random.default_rng(3).normal(size=(2, 100))
YEARS = 2005 + 8 * COVARIATE


@pytest.mark.parametrize(
    ("design", "y", "prior", "message"),
    [
        (with_ones(YEARS), NOISE, {}, "raw years or incomes"),
        (with_ones(COVARIATE), NOISE + 1e4, {}, "enable_x64"),
        (with_ones(COVARIATE), NOISE, {"precision": 1e-7}, "enable_x64"),
        (COVARIATE[:, None], NOISE + 3, {}, "no intercept"),
        (with_ones(COVARIATE), NOISE + 50, {}, "far from `loc`"),
        (with_ones(COVARIATE), NOISE / 100, {}, "far narrower"),
    ],
)
def test_data_that_do_not_suit_the_prior_are_warned_of(design, y, prior, message):
    with pytest.warns(UserWarning, match=message):
        CollapsedRegression(np.zeros(100, int), design, **prior).check_value(y)


def test_a_latent_prior_is_expected_to_move_to_the_data():
    def model():
        z = numpyro.sample("z", pdist.CRP(100, 1.0))
        loc = numpyro.sample("loc", dist.Normal(0.0, 50.0).expand([2]).to_event(1))
        precision = numpyro.sample("precision", dist.LogNormal().expand([2]).to_event(1))
        rate = numpyro.sample("rate", dist.LogNormal(0.0, 5.0))
        lines = CollapsedRegression(z, with_ones(COVARIATE), loc, precision, rate=rate)
        numpyro.sample("y", lines, obs=NOISE / 100 + 50)

    assert "z: fast moves" in infer.AutoGibbs(model).explain()  # and any warning is an error


def spoilt(value):
    return pd.DataFrame({"one": 1.0, "age": [1, 2, value, 4, 5]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": X}, "9 rows, but there are 5 labels.*`group`"),
        ({"design": X[:5, 1]}, r"shape is \(5,\).*column_stack"),
        ({"design": spoilt(np.nan)}, "row 2 has nan in column 'age'"),
        ({"design": spoilt(pd.NA)}, "row 2 has nan in column 'age'"),
        ({"design": spoilt(np.inf).to_numpy()}, "row 2 has inf in column 1"),
        ({"design": spoilt("old")}, "column 'age' holds 'old'.*get_dummies"),
        ({"loc": np.zeros(3)}, "each of the 2 columns"),
        ({"loc": np.nan}, "`loc` must be finite"),
        ({"precision": np.ones(3)}, r"shape \(\), \(2,\) or \(2, 2\)"),
        ({"precision": 0.0}, "`precision` must be positive"),
        ({"precision": np.ones((2, 2))}, "positive definite"),
        ({"rate": np.ones(2)}, "single numbers"),
        ({"group": GROUP}, "each of the 5 rows"),
        ({"design": X, "group": GROUP + 1}, "from 0 to 4.*factorize"),
        ({"design": X, "group": list("abcabcabc")}, "integer codes"),
        ({"design": X, "group": GROUP}, r"9 rows.*got the shape \(5,\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        CollapsedRegression(LABELS, **{"design": X[:5], **arguments}).log_prob(Y[:5])


def test_a_labelled_response_in_another_order_is_refused():
    design = pd.DataFrame({"one": 1.0, "x": [-1.0, 0.0, 1.0]}, list("abc"))
    with pytest.raises(ValueError, match=r"another order.*loc\[design.index\]"):
        CollapsedRegression([0, 0, 1], design).log_prob(design["x"][list("cab")])
