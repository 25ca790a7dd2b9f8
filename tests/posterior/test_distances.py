from itertools import combinations, permutations

from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.posterior.distances import (
    adjusted_rand,
    confidence,
    credible_ball,
    distance,
    pairwise_scores,
)
from numpyro_partitions._src.posterior.links import coclustering
from numpyro_partitions._src.posterior.relabelling import relabel
from numpyro_partitions._src.posterior.traces import counts_by_size, lorenz_curves, partition_traces

small_draws = arrays(int, (2, 3, 7), elements=st.integers(-1, 2), fill=st.nothing())


def pairs(labels):
    return {(i, j) for i, j in combinations(range(len(labels)), 2) if labels[i] == labels[j]}


def entropy(*labels):
    shares = np.unique(np.stack(labels), axis=1, return_counts=True)[1] / len(labels[0])
    return -np.sum(shares * np.log2(shares))


@given(small_draws)
def test_distances_and_scores_follow_their_definitions(draws):
    truth = np.array([0, 0, 0, 1, 1, 2, 3])
    scores = pairwise_scores(draws, truth)
    for index in np.ndindex(2, 3):
        z = draws[index]
        made, true = pairs(z), pairs(truth)
        hit, false, missed = len(made & true), len(made - true), len(true - made)
        rest = 21 - hit - false - missed
        vi = 2 * entropy(z, truth) - entropy(z) - entropy(truth)
        rand = 2 * (hit * rest - false * missed)
        rand /= (hit + false) * (false + rest) + (hit + missed) * (missed + rest)
        assert distance(draws, truth)[index] == pytest.approx(vi)
        assert distance(draws, truth, "binder")[index] == pytest.approx(2 * (false + missed) / 49)
        assert distance(draws, truth, "adjusted_rand")[index] == pytest.approx(1 - rand)
        assert scores.fnr[index] == pytest.approx(missed / len(true))
        assert scores.fdr[index] == pytest.approx(false / len(made))
        assert scores.f1[index] == pytest.approx(2 * hit / (len(made) + len(true)))


def test_scores_without_pairs_and_with_names():
    assert pairwise_scores([0, 1], ["a", "b"]) == (1, 1, 1, 0, 0)
    assert pairwise_scores([0, 1], ["a", "a"]) == (1, 0, 0, 1, 0)
    assert adjusted_rand(["x", "x"], [1, 1]) == adjusted_rand([0], [0]) == 1
    for truth, message in [
        (["a", None], "no label for item 1"),
        (["a", float("nan")], "no label for item 1"),
        ([0], "each of the 2 items"),
    ]:
        with pytest.raises(ValueError, match=message):
            pairwise_scores([0, 1], truth)


@given(small_draws)
def test_confidence_and_traces_follow_their_definitions(draws):
    rows, traces = draws.reshape(6, 7), partition_traces(draws)
    same = rows[:, :, None] == rows[:, None]
    overlap = (same & same[0]).sum(2) / (same | same[0]).sum(2)
    np.testing.assert_allclose(confidence(draws, rows[0]), overlap.mean(0))
    np.testing.assert_allclose(confidence(draws, rows[0], exact=True), (overlap == 1).mean(0))
    grid = np.linspace(0, 1, 13)
    for index in np.ndindex(2, 3):
        sizes = np.unique(draws[index], return_counts=True)[1]
        gini = np.abs(sizes[:, None] - sizes).sum() / (2 * sizes.size * 7)
        wanted = [sizes.size, sizes.max(), entropy(draws[index]), gini]
        assert [trace[index] for trace in traces.values()] == pytest.approx(wanted)
        assert (
            counts_by_size(draws, 7)[index].tolist() == np.bincount(sizes, minlength=8)[1:].tolist()
        )
        assert 1 - 2 * np.trapezoid(lorenz_curves(draws[index], grid)[0], grid) == pytest.approx(
            gini
        )


@pytest.mark.parametrize(
    ("num_draws", "num_items", "top"), [(130, 600, 300), (3, 1100, 1100), (1, 1, 1)]
)
def test_dense_and_sparse_coclustering(num_draws, num_items, top):
    draws = np.random.default_rng(0).integers(top, size=(num_draws, num_items))
    wanted = (draws[:, :, None] == draws[:, None]).mean(0)
    for least in (0, 0.01):
        kept = np.where(wanted >= least, wanted, 0)
        np.testing.assert_array_equal(coclustering(draws, min_probability=least), kept)
        links = coclustering(draws, sparse=True, min_probability=least)
        np.testing.assert_array_equal(links.toarray(), kept)


def test_a_matrix_that_would_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"80\.0 GB.*sparse=True"):
        coclustering(np.arange(100_000))
    with pytest.raises(ValueError, match="even for a sparse"):
        coclustering(np.zeros(100_000, int), sparse=True)


def test_credible_ball():
    centre, fewer, more, far = [0, 0, 1, 1, 2], [0, 0, 1, 1, 1], [0, 1, 2, 2, 3], [0] * 5
    draws = [centre] * 15 + [fewer] * 2 + [more, [3, 3, 0, 1, 2], far]
    ball = credible_ball(draws, centre, 0.95)
    assert ball.radius == pytest.approx(distance(fewer, centre))
    assert ball.horizontal.tolist() == ball.upper.tolist() == [fewer]
    assert ball.lower.tolist() == [more, [0, 0, 1, 2, 3]]
    assert credible_ball(draws, centre, 0.75).radius == 0
    assert credible_ball(draws, centre, 1.0).upper.tolist() == [far]


@given(small_draws)
def test_relabelling_keeps_partitions_and_maximises_agreement(draws):
    estimate = np.array([0, 0, 0, 1, 1, 2, 2])
    labels = relabel(draws, estimate).labels
    for index in np.ndindex(2, 3):
        assert pairs(labels[index]) == pairs(draws[index])
        most = max(np.sum(np.array(p)[draws[index]] == estimate) for p in permutations(range(4)))
        assert np.sum(labels[index] == estimate) == most


def test_atoms_follow_their_clusters():
    draws = np.array([[[2, 2, 0]], [[1, 1, 1]]])
    atoms = {"mu": np.arange(12).reshape(2, 1, 3, 2)}
    wanted = [[[[4, 5], [0, 1]]], [[[8, 9], [np.nan, np.nan]]]]
    np.testing.assert_equal(relabel(draws, [0, 0, 1], atoms).atoms["mu"], wanted)
    with pytest.raises(ValueError, match="counted from 0"):
        relabel(draws + 1, [0, 0, 1], atoms)
    with pytest.raises(ValueError, match="leading shape"):
        relabel(draws, [0, 0, 1], np.zeros((2, 3)))


def test_two_labelled_partitions_are_aligned():
    teams = pd.Series(["red", "red", "blue", "blue"], list("abcd"))
    assert adjusted_rand(teams, teams[list("acbd")]) == 1
