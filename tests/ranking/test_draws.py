"""Draws and home advantage, against formulas that are written out again here."""

import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from numpyro_partitions import infer
from numpyro_partitions._src.ranking.command.model import model as default_model
from numpyro_partitions.data import Matches
from numpyro_partitions.distributions import POMM, BlockDavidson, DirichletLabels, TruncatedPoisson
from numpyro_partitions.summary import ranking
from tests.contract import check_distribution
from tests.exact import LEVEL, assert_matches, chi_square_p
from tests.ranking.test_posterior import run
from tests.trials import Trial

MATRIX = np.array([[0.5, 0.62, 0.8], [0.38, 0.5, 0.66], [0.2, 0.34, 0.5]])
MATCHES = Matches.from_table(
    {
        "home": list("abacdbd"),
        "away": list("bacdacb"),
        "home_wins": [4, 1, 5, 2, 0, 3, 1],
        "away_wins": [0, 2, 0, 1, 4, 0, 2],
        "draws": [1, 2, 0, 3, 1, 2, 1],
        "neutral": [0, 0, 1, 0, 0, 1, 0],
    }
)


def chances(p, weight, advantage):
    lead = special.logit(p) + advantage
    return special.softmax(
        np.stack(np.broadcast_arrays(lead / 2, np.log(weight), -lead / 2), -1), -1
    )


def pair_log_probs(z, matrix, weight, advantage, m=MATCHES):
    probs = chances(matrix[z[m.first], z[m.second]], weight, advantage * m.at_home)
    return stats.multinomial.logpmf(m.results, m.results.sum(1), probs)


def test_the_density_is_multinomial_and_a_mask_hides_pairs():
    z, seen = np.array([0, 1, 1, 2]), np.arange(7) % 3 > 0
    games, wanted = BlockDavidson(z, MATRIX, MATCHES, 0.7, 0.4), pair_log_probs(z, MATRIX, 0.7, 0.4)

    @jax.jit
    def score():
        methods = games.log_prob, games.pointwise_log_prob, games.mask(seen).log_prob
        return [method(MATCHES.results) for method in methods]

    for found, right in zip(score(), [wanted.sum(), wanted, wanted[seen].sum()], strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-5)


@pytest.mark.slow
def test_contract_and_samples():
    check_distribution(
        lambda *p: BlockDavidson([0, 1, 1, 2], p[0], MATCHES, *p[1:]), MATRIX, 0.7, 0.4
    )
    m = Matches.from_table({"home": ["a"] * 2, "away": ["b"] * 2, "result": ["H", "D"]})
    drawn = BlockDavidson([1, 0], MATRIX, m, 0.7, 0.4).sample(jax.random.key(0), (4000,))[:, 0]
    states = np.array([x for x in itertools.product(range(3), repeat=3) if sum(x) == 2])
    assert_matches(drawn, states, stats.multinomial.pmf(states, 2, chances(0.38, 0.7, 0.4)))


def test_the_moves_on_labels_match_enumeration():
    def model():
        z = numpyro.sample("z", DirichletLabels(4, np.array([0.6, 1.0, 2.0])))
        numpyro.sample("games", BlockDavidson(z, MATRIX, MATCHES, 0.7, 0.4), obs=MATCHES.results)

    chains = Trial(infer.LabelGibbs(model, num_sweeps=1), 4000, vectorized=False)
    chains.assert_invariant()
    chains.assert_converges(20)


@pytest.mark.slow
def test_the_whole_posterior_matches_quadrature():
    def model(_):
        k = numpyro.sample("k", TruncatedPoisson(1.0, 2))
        matrix = numpyro.sample("matrix", POMM(2, 1.0, beta_max=0.9, num_active=k))
        z = numpyro.sample("z", DirichletLabels(4, np.ones(2), num_active=k))
        weight = numpyro.sample("weight", dist.Uniform(0.2, 2.0))
        advantage = numpyro.sample("advantage", dist.Uniform(-1.0, 2.0))
        numpyro.sample(
            "games", BlockDavidson(z, matrix, MATCHES, weight, advantage), obs=MATCHES.results
        )

    # The one band is from 0.7 to 0.9. Each range is cut into 24 cells, and these into 4 bins.
    ranges = [(0.7, 0.9), (0.2, 2.0), (-1.0, 2.0)]
    midpoints = [low + (high - low) * (np.arange(24) + 0.5) / 24 for low, high in ranges]
    p, weight, advantage = (x[..., None] for x in np.meshgrid(*midpoints, indexing="ij"))

    def likelihood(z):
        lead = z[MATCHES.second] - z[MATCHES.first]
        probs = chances(0.5 + lead * (p - 0.5), weight, advantage * MATCHES.at_home)
        return (probs**MATCHES.results).prod((-2, -1))

    states = np.array(list(itertools.product(range(2), repeat=4)))
    joint = [likelihood(states[0])]  # one tier; two have half its prior probability
    joint += [likelihood(z) * special.beta(1 + z.sum(), 5 - z.sum()) / 2 for z in states]
    joint = np.reshape(joint, (17, 4, 6, 4, 6, 4, 6)).sum((2, 4, 6))

    kernel = infer.AutoGibbs(model)
    draws = {name: x[:, 0] for name, x in run(kernel, draws=1, chains=4000, warmup=15).items()}
    assert kernel.explain().startswith("z, matrix, k, weight, advantage: LabelGibbs")
    has_two = draws["k"] == 2
    assert chi_square_p(has_two * (1 + draws["z"] @ [8, 4, 2, 1]), joint.sum((1, 2, 3))) > LEVEL
    values = draws["matrix"][:, 0, 1], draws["weight"], draws["advantage"]
    bins = [
        (4 * (x - low) / (high - low)).astype(int)
        for x, (low, high) in zip(values, ranges, strict=True)
    ]
    cells = np.ravel_multi_index([own[has_two] for own in bins], (4, 4, 4))
    assert chi_square_p(cells, joint[1:].sum(0).ravel()) > LEVEL


@pytest.mark.slow
@pytest.mark.optimised
def test_chains_agree_on_a_simulated_league_and_recover_it():
    rng = np.random.default_rng(0)
    tiers = np.arange(24) % 3
    home, away = np.tile(np.nonzero(~np.eye(24, dtype=bool)), 6)
    outcome = rng.multinomial(1, chances(MATRIX[tiers[home], tiers[away]], 0.8, 0.5)).argmax(1)
    table = {"home": home, "away": away, "result": np.array(list("HDA"))[outcome]}
    matches = Matches.from_table(table, players=range(24))
    result = infer.sample(default_model, matches, 3, False, num_warmup=300, num_samples=500)
    draws = result.get_samples()
    truth = {"draw_weight": 0.8, "home_advantage": 0.5, "win_probs": MATRIX}
    for name, value in truth.items():
        assert np.all(abs(draws[name].mean(0) - value) <= 3 * draws[name].std(0) + 1e-6), name
    assert draws["draw_weight"].std() < 0.05 and draws["home_advantage"].std() < 0.06
    assert np.mean(ranking.point_estimate(draws["tiers"]) == tiers) > 0.9


def test_predictions_and_comparisons_use_draws_and_the_ground():
    tiers, weights = np.array([[0, 1, 1, 2], [0, 0, 2, 2]] * 100), np.array([0.5, 0.9] * 100)
    found = ranking.result_probabilities(tiers, MATRIX, 1, 2, weights, 0.4, at_home=[True, False])
    advantages = np.array([0.4, 0.0])
    np.testing.assert_allclose(
        found, (chances(0.5, 0.5, advantages) + chances(0.8, 0.9, advantages)) / 2
    )

    fit = tiers[[0] * 200], MATRIX, 0.7, 0.4
    elpd = ranking.compare(MATCHES, {"draws": fit})["elpd"].item()
    assert elpd == pytest.approx(pair_log_probs(tiers[0], MATRIX, 0.7, 0.4).sum())
    decided = ranking.compare(MATCHES, {"draws": fit[:3], "none": fit[:2]})["elpd"]
    assert decided["draws"] == pytest.approx(decided["none"])


def test_bad_input():
    games = BlockDavidson([0, 1, 1, 2], MATRIX, MATCHES)
    with pytest.raises(ValueError, match=r"obs=matches\.results"):
        games.log_prob(MATCHES.wins)
    with pytest.raises(ValueError, match=r"index 0 has .* not its 5 games"):
        games.log_prob(MATCHES.results + 1)
    with pytest.raises(ValueError, match="drawn, but `draw_weight` is 0"):
        games._check_before_sampling(MATCHES.results)
    with pytest.raises(ValueError, match="`draw_weight` must be 0 or more"):
        BlockDavidson([0, 1, 1, 2], MATRIX, MATCHES, -1.0)
