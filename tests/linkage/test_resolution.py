"""What a result makes of its draws."""

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions import summary
from numpyro_partitions._src.linkage.summary import estimate
from tests.linkage.given_draws import resolution_of, run_of

FOUR = pd.DataFrame({"name": ["Ann", "Anne", "Bo", "Cy"]}, index=[9, 9, 3, 1])


@pytest.mark.parametrize("seed", range(3))
def test_the_quick_estimate_is_as_good_as_a_search_of_all_records(seed):
    rng = np.random.default_rng(seed)
    # Groups of six, from settled to vague. In the vague ones, likely links do not form clusters.
    group = np.arange(120) // 6
    options = rng.integers(2, size=(5, 120)) * (rng.random((5, 120)) < group / 19)
    chosen = rng.integers(5, size=(2, 31, 20))[..., group]
    run = run_of(2 * group + options[chosen, np.arange(120)])
    labels = estimate.estimate_labels(run)
    searched = summary.point_estimate(run.draws, "binder")
    losses = [summary.expected_loss(run.draws, z, "binder") for z in (labels, searched)]
    assert losses[0] == pytest.approx(losses[1])
    assert ((run.links.toarray() > 0.5) != (labels[:, None] == labels)).any()
    expected = summary.confidence(run.draws, labels, exact=True)
    np.testing.assert_allclose(estimate.record_confidence(run, labels), expected)


@pytest.mark.parametrize(
    ("second_chain", "agree", "words"),
    [
        ([0, 0, 1, 2], True, "agree: every draw has the same number"),
        ([0, 1, 2, 3], False, "do not agree: each is stuck at its own number"),
        ([0, 1, 2, 2], False, "do not agree on every link: one nearly always makes 2 links"),
    ],
)
def test_constant_chains_agree_only_if_they_are_equal(second_chain, agree, words):
    result = resolution_of(FOUR, [[[0, 0, 1, 2]] * 20, [second_chain] * 20])
    assert result.diagnostics.chains_agree is agree
    assert words in result.summary().splitlines()[-1] and "nan" not in result.summary()


def test_independent_draws_agree_and_a_drifting_chain_does_not():
    states = np.array([[0, 0, 1, 2], [0, 1, 2, 3]])
    rng = np.random.default_rng(0)
    mixed = resolution_of(FOUR, states[(rng.random((2, 500)) < 0.25).astype(int)]).diagnostics
    assert mixed.chains_agree and mixed.interval == (3, 4) and mixed.ess > 700
    assert mixed.num_entities == pytest.approx(3.25, abs=0.05)
    drift = (rng.random((1, 500)) < np.linspace(0, 1, 500)).astype(int)
    drifting = resolution_of(FOUR, states[drift]).diagnostics
    assert not drifting.chains_agree and drifting.r_hat > 1.05 and not drifting.num_disputed


def test_the_table_keeps_the_frames_index_and_is_scored_where_the_truth_is_known():
    table = FOUR.assign(person=["a", "a", "a", None])
    result = resolution_of(table, [[[0, 0, 1, 2]] * 3 + [[0, 1, 2, 3]]], truth="person")
    expected = table.assign(cluster=[0, 0, 1, 2], confidence=[0.75, 0.75, 1.0, 1.0])
    pd.testing.assert_frame_equal(result.table, expected, check_dtype=False)
    assert result.scores[:2] == pytest.approx((1, 1 / 3))
    assert result.columns.loc["person", "read_as"] == "truth"
    assert result.review().empty


def test_an_entity_takes_its_commonest_or_most_central_values_and_no_placeholder():
    rows = [
        ("Ann Meyr", "2 Mar 1970", "unknown", None),
        ("Ann Meyer", "1970-03-02", "unknown", "DE"),
        ("Anne Meyer", "1971-03-02", "Bonn", None),
        ("BO LI", "1980-01-05", None, "FR"),
        ("Bo Li", "1980-01-05", None, "FR"),
        ("Bo Li", "1980-01-06", "unknown", "FR"),
    ]
    table = pd.DataFrame(rows, columns=["name", "born", "town", "land"]).assign(id=range(6))
    roles = {"block": ["land"], "ignore": ["id"], "comparisons": {"born": "date"}}
    entities = resolution_of(table, [[[0, 0, 0, 1, 1, 1]] * 4], **roles).entities()
    assert entities.fillna("").to_dict("list") == {
        "cluster": [0, 1],
        "num_records": [3, 3],
        "confidence": [1.0, 1.0],
        "name": ["Ann Meyer", "Bo Li"],
        "born": ["2 Mar 1970", "1980-01-05"],
        "town": ["Bonn", ""],
        "land": ["DE", "FR"],
    }
