import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from numpyro_partitions._src.ranking.data import Matches
from numpyro_partitions.plot import ranking as plot
from numpyro_partitions.summary import ranking

MATRIX = np.array([[0.5, 0.62, 0.8], [0.38, 0.5, 0.66], [0.2, 0.34, 0.5]])


def test_point_estimate_minimises_the_expected_error():
    draws = np.random.default_rng(0).integers(4, size=(2, 7, 3))
    risks = [np.abs(draws - z).sum() for z in itertools.product(range(4), repeat=3)]
    assert np.abs(draws - ranking.point_estimate(draws)).sum() == min(risks)


def test_win_probabilities_are_complementary():
    draws, players = np.random.default_rng(0).integers(3, size=(2, 20, 4)), np.arange(4)
    table = ranking.win_probability(draws, MATRIX, players[:, None], players)
    np.testing.assert_allclose(table + table.T, 1)
    assert table[0, 3] == pytest.approx(MATRIX[draws[..., 0], draws[..., 3]].mean())


def test_new_player_is_what_a_refit_gives():
    # Two known players without games: these 12 draws are exactly their prior.
    draws = np.array([*itertools.product(range(3), repeat=2), (0, 0), (1, 1), (2, 2)])
    joint = np.zeros(3)
    for a, b, new in itertools.product(range(3), repeat=3):
        prior = {1: 6, 2: 2, 3: 1}[len({a, b, new})]
        joint[new] += prior * MATRIX[new, a] ** 3 * MATRIX[new, b] * MATRIX[b, new] ** 2
    found = ranking.new_player(draws, MATRIX, [0, 1], [3, 1], 3)
    np.testing.assert_allclose(found, joint / joint.sum())
    np.testing.assert_allclose(ranking.new_player([0, 0], MATRIX, [], []), [0.6, 0.2, 0.2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ranking.tier_probabilities([[0, 3]], 3), "from 0 to 2"),
        (lambda: ranking.point_estimate([[0.5]]), "integer draws"),
        (lambda: ranking.standings([[0, 1]], ["a"]), "1 names for 2"),
        (lambda: ranking.win_probability([0, 1], MATRIX, "a", 1), "matches.index"),
        (lambda: ranking.win_probability([0, 1], MATRIX, 0, -1), "`second`"),
        (lambda: ranking.win_probability([[0, 1]], [MATRIX] * 2, 0, 1), "one for each"),
        (lambda: ranking.new_player([0, 1], MATRIX, [0], [2]), "`wins`"),
        (lambda: plot.tiers(np.zeros((2, 2))), "standings"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_plots_show_the_numbers():
    _, (left, right) = plt.subplots(2)
    assert plot.win_matrix([MATRIX - 0.1, MATRIX + 0.1], left).texts[2].get_text() == "0.80\n±0.10"
    plot.tiers(ranking.standings([[2, 0], [2, 0], [1, 0], [2, 0]], ["low", "high"]), right)
    assert [label.get_text() for label in right.get_yticklabels()] == ["high", "low"]
    assert right.images[0].get_array().tolist() == [[1, 0, 0], [0, 0.25, 0.75]]
    plt.close()


def test_leave_one_out_matches_enumeration():
    m = Matches.from_table({"winner": [0, 1, 0, 1], "loser": [1, 0, 2, 2], "count": [3, 1, 4, 2]})
    states = np.array(list(itertools.product(range(3), repeat=3)))
    pairs = stats.binom.pmf(m.wins, m.total_count, MATRIX[states[:, m.first], states[:, m.second]])
    joint = pairs.prod(1)
    exact = np.log(joint.sum() / (joint[:, None] / pairs).sum(0)).sum()
    draws = np.repeat(states, np.round(20_000 * joint / joint.sum()).astype(int), axis=0)
    table = ranking.compare(m, {"coins": (0 * draws[:200], [[0.5]]), "tiers": (draws, MATRIX)})
    assert table.loc["tiers", "elpd"] == pytest.approx(exact, abs=0.02)
    assert table.loc["coins", "elpd"] == pytest.approx(np.log(4 / 2**10))
    with pytest.warns(UserWarning, match="unreliable"):
        ranking.compare(m, {"short": (draws[:20], MATRIX)})
