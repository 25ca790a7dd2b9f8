"""Predictions for new rows, against enumeration, SciPy's densities and quadrature."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

from numpyro_partitions import infer, summary
from numpyro_partitions._src.posterior.prediction import predict as predicting
import numpyro_partitions.distributions as pdist
from numpyro_partitions.partitions import enumerate_partitions
from tests.exact import LEVEL
from tests.posterior.given_runs import GivenRun, in_proportion

Y = np.array([-1.3, -0.8, 0.9, 1.6])
FLAGS = np.array([1, 1, -1, 0])
NAMES = np.array(["low", "low", "high", "high"])


def two_sites(y, flags):
    z = numpyro.sample("z", pdist.CRP(len(y), 0.8, 0.3))
    numpyro.sample("y", pdist.CollapsedNormal(z, y.mean(), 0.4, 3.0, y.var()), obs=y)
    numpyro.sample("flags", pdist.CollapsedBernoulli(z), obs=flags)


def log_joint(z, y, flags):
    """That of `two_sites`, with the prior that it computes from the fitted data."""
    sizes = np.bincount(z)
    opened = np.prod(0.8 + 0.3 * np.arange(1, len(sizes)))
    total = np.log(opened * special.poch(0.7, sizes - 1).prod() / special.poch(1.8, len(z) - 1))
    for label in range(len(sizes)):
        own = y[(z == label) & ~np.isnan(y)] - Y.mean()
        if len(own):
            shape = Y.var() / 3 * (np.eye(len(own)) + 1 / 0.4)
            total += stats.multivariate_t.logpdf(own, shape=shape, df=6)
        total += special.betaln(1 + sum(flags[z == label] == 1), 1 + sum(flags[z == label] == 0))
    return total


def enumerated(y, flags):
    """The partitions, their posterior, and the log evidence."""
    states = np.asarray(enumerate_partitions(len(y)))
    scores = np.array([log_joint(z, y, flags) for z in states])
    return states, special.softmax(scores), special.logsumexp(scores)


def exact_prediction(y, flag):
    """The log density of a fifth item, and its probabilities for "high", "low" and "new"."""
    states, posterior, log_evidence = enumerated(np.append(Y, [y]), np.append(FLAGS, [flag]))
    mates = states[:, :4] == states[:, 4:]
    of_mates = [mates[:, pair].sum(1) / mates.sum(1).clip(1) for pair in ([2, 3], [0, 1])]
    probabilities = np.array([*of_mates, ~mates.any(1)]) @ posterior
    return log_evidence - enumerated(Y, FLAGS)[2], probabilities


def test_collapsed_sites_match_the_enumeration_of_one_more_item(monkeypatch):
    monkeypatch.setattr(predicting, "_NUMBERS_PER_CHUNK", 30_000)  # several, of unequal size
    states, posterior, _ = enumerated(Y, FLAGS)
    run = GivenRun({"z": in_proportion(states, posterior, 4001)}, two_sites, Y, FLAGS)
    # As many new rows as fitted ones, with a cell missing from each site and a row from both.
    y, flags = np.array([1.2, np.nan, -3.0, np.nan]), np.array([0, 1, -1, -1])
    ours = summary.predict(run, y, flags, estimate=NAMES)

    log_density, probabilities = zip(*map(exact_prediction, y, flags), strict=True)
    np.testing.assert_allclose(ours.log_density, log_density, atol=2e-3)
    np.testing.assert_allclose(ours.probabilities, probabilities, atol=2e-3)
    assert list(ours.probabilities) == ["high", "low", "new"]

    chance = np.exp(exact_prediction(-3.0, 1)[0] - log_density[2])
    assert stats.binomtest(int(ours.draws["flags"][:, 2].sum()), 4001, chance).pvalue > LEVEL
    assert ours.mean["flags"][2] == pytest.approx(chance, abs=4 * 0.5 / np.sqrt(4001))
    assert ours.mean["y"][0] == 1.2 and np.all(ours.draws["y"][:, 0] == 1.2)


@pytest.mark.slow
def test_a_real_run_predicts_one_row():
    log_density, probabilities = exact_prediction(1.2, 0)
    result = infer.sample(two_sites, Y, FLAGS, num_samples=5000, progress_bar=False)
    ours = result.predict(flags=0, y=1.2, estimate=NAMES)
    np.testing.assert_allclose(ours.log_density, [log_density], atol=0.01)
    np.testing.assert_allclose(ours.probabilities, [probabilities], atol=0.01)

    by_default = result.predict(1.2, 0, max_draws=100)
    assert list(by_default.probabilities) == [*np.unique(result.point_estimate()), "new"]
    assert by_default.draws["y"].shape == (100, 1)


X = np.column_stack([np.ones(4), [-1.0, 0.5, 0.2, 1.5]])
#: The last draw fills all three slots, and so can open no cluster.
SLOTS = {
    "z": np.array([[2, 2, 0, 0], [1, 1, 1, 1], [0, 1, 2, 2]]),
    "alpha": np.array([0.5, 2.0, 1.0]),
    "beta": np.random.default_rng(0).normal(size=(3, 3, 2)),
}


def lines(x, y):
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 2.0))
    z = numpyro.sample("z", pdist.CRP(4, alpha).labelled(3))  # with the number written in
    beta = numpyro.sample("beta", dist.Normal().expand([3, 2]).to_event(2))
    numpyro.sample("y", dist.Normal((x * beta[z]).sum(-1), 0.6).to_event(1), obs=y)


def chances_of_slots():
    sizes = np.array([np.bincount(z, minlength=3) for z in SLOTS["z"]])
    num_empty = np.sum(sizes == 0, axis=1, keepdims=True)
    weights = np.where(sizes > 0, sizes, SLOTS["alpha"][:, None] / num_empty.clip(1))
    return weights / weights.sum(1, keepdims=True) / 3  # [draws, slots], over all draws


def test_a_labelled_model_gives_the_mixture_of_its_slots():
    grid, row = np.linspace(-9, 9, 181), np.array([1.0, 0.7])
    run = GivenRun(SLOTS, lines, X, Y)
    ours = summary.predict(run, np.tile(row, (181, 1)), grid, estimate=[5, 5, 7, 7])
    joint = chances_of_slots() * stats.norm.pdf(grid[:, None, None], SLOTS["beta"] @ row, 0.6)
    density = joint.sum((1, 2))
    np.testing.assert_allclose(ours.log_density, np.log(density), rtol=1e-5, atol=1e-5)
    assert integrate.simpson(np.exp(ours.log_density), x=grid) == pytest.approx(1, abs=1e-5)
    with_the_first_two = joint[:, 0, 2] + joint[:, 1, 1] / 2 + joint[:, 2, :2].sum(1)
    alone = joint[:, 0, 1] + joint[:, 1, 0] + joint[:, 1, 2]
    np.testing.assert_allclose(ours.probabilities[5], with_the_first_two / density, atol=1e-4)
    np.testing.assert_allclose(ours.probabilities["new"], alone / density, atol=1e-4)


@pytest.mark.slow
def test_a_labelled_model_predicts_a_response_that_is_left_out():
    many = {name: np.repeat(draws, 1000, axis=0) for name, draws in SLOTS.items()}
    rows = np.array([[1.0, 0.7], [1.0, -2.0]])
    ours = summary.predict(GivenRun(many, lines, X, Y), rows, estimate=NAMES)
    chances, centres = chances_of_slots().ravel(), (SLOTS["beta"] @ rows.T).reshape(9, 2)
    np.testing.assert_allclose(ours.mean["y"], chances @ centres, atol=1e-5)
    np.testing.assert_allclose(ours.log_density, 0, atol=1e-5)
    for drawn, own in zip(ours.draws["y"].T, centres.T, strict=True):
        ranks = stats.norm.cdf(drawn[:, None], own, 0.6) @ chances
        assert stats.kstest(ranks, "uniform").pvalue > LEVEL


@pytest.mark.slow
def test_a_missing_cell_is_predicted_from_the_rest_of_its_item():
    centres = np.array([[-2.0, 2.0], [1.0, 9.0]])

    def model(table):  # with the items on the last axis
        z = numpyro.sample("z", pdist.CRP(table.shape[1], 1.0).labelled(2))
        shift = numpyro.sample("shift", dist.Normal())
        numpyro.sample("y", dist.Normal(shift + jnp.asarray(centres)[:, z]), obs=table)

    shifts = np.array([-1.0, 1.5])
    draws = {"z": np.tile([0, 0, 0, 1], (2000, 1)), "shift": np.repeat(shifts, 1000)}
    new = np.array([[-0.5, 3.0, np.nan], [np.nan, np.nan, 4.0]])
    ours = summary.predict(GivenRun(draws, model, np.stack([Y, Y])), new)
    for item, (seen, missing) in enumerate([(0, 1), (0, 1), (1, 0)]):
        means = centres[:, None] + shifts[:, None]  # [columns, draws, slots]
        weights = np.array([3, 1]) * stats.norm.pdf(new[seen, item], means[seen])
        weights, own = weights.ravel() / weights.sum(), means[missing].ravel()
        assert ours.mean["y"][missing, item] == pytest.approx(weights @ own, abs=1e-4)
        ranks = stats.norm.cdf(ours.draws["y"][:, missing, item, None], own) @ weights
        # Resampling repeats draws, which leaves fewer independent ones.
        _, repeats = np.unique(ranks, return_counts=True)
        num_independent = len(ranks) ** 2 // np.sum(repeats**2)
        assert stats.kstwo.sf(stats.kstest(ranks, "uniform").statistic, num_independent) > LEVEL


def growth(table, num_subjects):
    z = numpyro.sample("z", pdist.CRP(num_subjects, 1.0))
    design = table[["visit"]].assign(one=1.0)
    precision = 0.1 * design.T @ design / len(design)  # which the new rows would change
    curves = pdist.CollapsedRegression(z, design, precision=precision, group=table["subject"])
    numpyro.sample("y", curves, obs=table["y"])


# The visits are numbered as the subjects are, so only their use tells which is the index.
PANEL = pd.DataFrame(
    {
        "visit": [0, 0, 1, 2, 0, 2, 1],
        "subject": [2, 0, 0, 0, 1, 2, 1],
        "y": [0.1, 0.0, 1.1, 1.9, 0.2, -1.5, 0.8],
    }
)


@pytest.mark.slow
def test_a_new_group_is_one_item_and_its_seen_rows_inform_the_others():
    new = pd.DataFrame({"y": [0.3, np.nan, 1.0, -0.9], "subject": [1, 1, 1, 0], "visit": range(4)})
    run = GivenRun({"z": np.tile([0, 0, 1], (2000, 1))}, growth, PANEL, 3)
    ours = summary.predict(run, new, 2)

    def design(rows):
        return np.column_stack([rows["visit"], np.ones(len(rows))])

    def density(rows):
        x, prior = design(rows), np.linalg.inv(0.1 * design(PANEL).T @ design(PANEL) / 7)
        shape = (np.eye(len(x)) + x @ prior @ x.T) / 2
        return stats.multivariate_t.pdf(rows["y"], shape=shape, df=4)

    def by_cluster(rows):
        clusters = [(2, PANEL[PANEL.subject < 2]), (1, PANEL[PANEL.subject == 2])]
        joined = [size * density(pd.concat([own, rows])) / density(own) for size, own in clusters]
        return np.array([*joined, density(rows)]) / 4

    exact = np.array([by_cluster(new[3:]), by_cluster(new.iloc[[0, 2]])])
    np.testing.assert_allclose(ours.log_density, np.log(exact.sum(1)), atol=1e-4)
    np.testing.assert_allclose(ours.probabilities, exact / exact.sum(1)[:, None], atol=1e-4)

    grid = np.linspace(-12, 12, 161)
    of_gap = np.array([by_cluster(new[:3].fillna(y)).sum() for y in grid]) / exact[1].sum()
    assert ours.mean["y"][1] == pytest.approx(integrate.simpson(grid * of_gap, x=grid), abs=1e-3)
    cdf = integrate.cumulative_simpson(of_gap, x=grid, initial=0)
    assert stats.kstest(np.interp(ours.draws["y"][:, 1], grid, cdf), "uniform").pvalue > LEVEL

    with pytest.raises(ValueError, match="number the new items 0, 1, 2"):
        summary.predict(run, new.assign(subject=2), 1)


def with_likelihood(observe, prior=lambda n: pdist.CRP(n, 1.0).labelled(3), **more):
    """A run of one draw, whose model calls `observe(z, y)`."""

    def model(y):
        observe(numpyro.sample("z", prior(len(y))), y)

    return GivenRun({"z": [[0, 0, 1, 1]], **more}, model, Y)


def observe(distribution, y):
    numpyro.sample("y", distribution, obs=y)


def with_effects(z, y):
    effects = numpyro.sample("effects", dist.Normal().expand([len(y)]).to_event(1))
    observe(dist.Normal(effects + z), y)


def tempered(z, y):
    with numpyro.handlers.scale(scale=0.5):
        observe(dist.Normal(z), y)


REFUSED = {
    "standardised inside": (
        lambda z, y: observe(pdist.CollapsedNormal(z), (y - y.mean()) / y.std()),
        "changes the data of 'y'",
    ),
    "a scale from the data": (
        lambda z, y: observe(dist.Normal(z, y.std()), y),
        "changes the density of",
    ),
    "closed over": (lambda z, y: observe(pdist.CollapsedNormal(z), Y), "all its data as arguments"),
    "no product": (
        lambda z, y: observe(dist.Normal(z[::-1] + z), y),
        "product over items or clusters",
    ),
    "a latent for each item": (with_effects, "'effects' grows with the new rows"),
    "scaled": (tempered, "'y' is scaled"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_model_that_cannot_take_new_rows_is_refused(name):
    likelihood, message = REFUSED[name]
    run = with_likelihood(likelihood, effects=np.zeros((1, 4)))
    with pytest.raises(ValueError, match=message):
        summary.predict(run, Y + 1)


@pytest.mark.slow
def test_a_missing_response_does_not_spoil_a_prior_from_the_data():
    def model(x, y):
        z = numpyro.sample("z", pdist.CRP(len(y), 1.0))
        observe(pdist.CollapsedRegression(z, x, np.array([y.mean(), 0.0]), rate=y.var()), y)

    ours = summary.predict(GivenRun({"z": [[0, 0, 0, 0]]}, model, X, Y), X[0], None)
    slopes = np.linalg.solve(0.1 * np.eye(2) + X.T @ X, X.T @ (Y - Y.mean()))
    np.testing.assert_allclose(ours.mean["y"], [Y.mean() + 0.8 * X[0] @ slopes], atol=1e-5)


@pytest.mark.slow
def test_a_family_of_ones_own_reads_the_covariates_of_the_new_rows():
    class Waits(pdist.Collapsed):
        """Exponential waits, whose rate is a known speed times one that is Gamma(2, 1)."""

        def __init__(self, labels, speeds):
            self.speeds = jnp.asarray(speeds)
            super().__init__(labels)

        def statistics(self, value):
            return jnp.stack([value * self.speeds, jnp.log(self.speeds)], axis=1)

        def log_marginal(self, size, total):
            return total[1] + gammaln(2 + size) - (2 + size) * jnp.log1p(total[0])

    def model(speeds, y):
        observe(Waits(numpyro.sample("z", pdist.CRP(len(y), 1.0)), speeds), y)

    run = GivenRun({"z": [[0, 0, 0, 0]]}, model, np.ones(4), np.full(4, 0.5))
    speeds, waits = np.array([2.0, 3.0, 4.0, 5.0]), np.array([0.1, 0.2, 0.3, np.nan])
    with pytest.warns(UserWarning, match="stay missing, as Waits cannot be sampled"):
        ours = summary.predict(run, speeds, waits)
    joining = stats.lomax.pdf(waits, 6, scale=3 / speeds)
    exact = 0.8 * joining + 0.2 * stats.lomax.pdf(waits, 2, scale=1 / speeds)
    np.testing.assert_allclose(ours.log_density, np.nan_to_num(np.log(exact)), atol=1e-5)


def test_a_prior_with_no_room_is_refused():
    def collapsed(z, y):
        observe(pdist.CollapsedNormal(z), y)

    run = with_likelihood(collapsed, lambda n: pdist.ESC(n, np.array([0.0, 0.5, 0.0, 0.0, 0.5])))
    with pytest.raises(ValueError, match="one more item in no cluster"):
        summary.predict(run, 0.0)


def test_a_missing_covariate_is_refused():
    with pytest.raises(ValueError, match="new item 1 is NaN in every cluster"):
        summary.predict(GivenRun(SLOTS, lines, X, Y), [[1, 0], [1, None]], Y[:2], estimate=NAMES)


def regression(design, y, rate=1.0):
    z = numpyro.sample("z", pdist.CRP(len(y), 1.0))
    numpyro.sample("y", pdist.CollapsedRegression(z, design, rate=rate), obs=y)


FRAME = pd.DataFrame(X, columns=["one", "age"])


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        ((), {}, "No argument holds new rows"),
        ((FRAME.rename(columns={"age": "year"}),), {}, r"columns \['one', 'year'\], but"),
        ((np.ones((2, 3)),), {}, r"shape \(2, 3\), but the fitted one has 2 columns"),
        ((FRAME, np.ones((4, 2))), {}, r"`y` has the shape \(4, 2\)"),
        ((FRAME, Y[:3]), {}, "`y` has 3 rows and the new `design.*` has 4"),
        ((FRAME.assign(age="old"),), {}, "holds numbers, but the new one holds 'old'"),
        ((FRAME.assign(age=np.nan),), {}, "`design` must be finite"),
        ((FRAME, Y, 2.0), {}, "`rate` differs"),
        ((FRAME,), {"labels": NAMES}, "options are `site`, `estimate`"),
        ((FRAME,), {"site": "w"}, "`site` must name"),
        ((FRAME,), {"estimate": [0, 1]}, "one label for each of the 4"),
        ((FRAME,), {"max_draws": 0}, "`max_draws` must be"),
    ],
)
def test_bad_arguments(args, kwargs, message):
    run = GivenRun({"z": [[0, 0, 1, 1]]}, regression, FRAME, Y)
    with pytest.raises(ValueError, match=message):
        summary.predict(run, *args, **kwargs)


def test_too_many_drawn_values_are_refused(monkeypatch):
    monkeypatch.setattr(predicting, "MAX_DRAWN", 20)
    with pytest.raises(ValueError, match="max_draws=5"):
        summary.predict(GivenRun({"z": [[0, 0, 1, 1]] * 9}, regression, FRAME, Y), FRAME, None)
