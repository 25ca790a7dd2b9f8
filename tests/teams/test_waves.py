"""Labelled people, and waves from which some are absent."""

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.teams.kernel_sites import read_partitions
from numpyro_partitions.distributions import ERPM
from numpyro_partitions.infer import fit_erpm
from numpyro_partitions.summary import teams
from numpyro_partitions.terms import group

NAMES, SHUFFLED = list("abcdef"), list("dbfaec")
AGE = pd.Series([20, 22, 31, 35, 40, 27], NAMES, name="age")
KNEW = pd.DataFrame(np.eye(6, k=1) + np.eye(6, k=-1), NAMES, NAMES)
WAVES = pd.DataFrame(
    {"wave1": [0, 0, 1, 1, 2, 2], "wave2": [None, 0, 0, 1, 1, 0], "wave3": [0, 1, 1, 0, None, 2]},
    NAMES,
)


def terms_of(age, knew, earlier):
    attributes = [group.diff(age), group.custom(np.ptp, age), group.inertia_1(earlier)]
    return [group.tie(knew), group.tie_X_diff(knew, age), *attributes]


def test_pandas_data_are_aligned_with_the_partition():
    labels, earlier = WAVES["wave1"], WAVES["wave2"]
    wanted = group.statistics(labels.values, terms_of(AGE.values, KNEW.values, earlier.values))
    shuffled = terms_of(AGE[SHUFFLED], KNEW.loc[NAMES[::-1], SHUFFLED], earlier.dropna()[::-1])
    assert group.statistics(labels, shuffled).tolist() == wanted.tolist()

    def observed(age, knew):
        return teams.goodness_of_fit(labels, [[0] * 6], numeric=age, ties=knew).observed.tolist()

    np.testing.assert_allclose(observed(AGE[SHUFFLED], KNEW[SHUFFLED]), observed(AGE, KNEW.values))


def test_a_model_aligns_its_terms_and_its_data():
    with pytest.warns(UserWarning, match=r"\['diff.age'\] list the people in another order"):
        erpm = ERPM(6, [group.tie(KNEW), group.diff(AGE[SHUFFLED])], [0.5, -0.1], normalize=False)
    labels = WAVES["wave1"]
    assert erpm.log_prob(labels[SHUFFLED]) == pytest.approx(0.5 * 3 - 0.1 * (2 + 4 + 13))
    site = {"fn": erpm, "value": labels[SHUFFLED], "scale": None}
    assert read_partitions(site).labels.ravel().tolist() == labels.tolist()


def test_spellings_are_one_category():
    with pytest.warns(UserWarning, match="taken as one"):
        assert group.statistics(["x", "X.", "x"], [group.same(["f", "F", "f "])]).item() == 3


def oldest_position(members):
    return members.max()


@pytest.mark.parametrize(
    "arguments",
    [
        {"labels": WAVES},
        {"labels": WAVES.T},
        {"labels": WAVES.values},
        {"labels": WAVES.values.T},
        {"labels": [WAVES[name].values.tolist() for name in WAVES]},
        {"labels": WAVES.fillna(0), "presence": WAVES.notna().loc[SHUFFLED]},
        {"labels": WAVES.fillna(9).values, "presence": WAVES.notna().values.T.astype(int)},
    ],
)
def test_absent_people_are_left_out_of_the_terms(arguments):
    fit = fit_erpm(terms=[group.tie(KNEW), group.diff(AGE), oldest_position], **arguments)
    for erpm, (_, wave) in zip(fit.model, WAVES.items(), strict=True):
        rows = np.flatnonzero(wave.notna())
        by_hand = [group.tie(KNEW.values[np.ix_(rows, rows)]), group.diff(AGE.values[rows])]
        by_hand.append(group.custom(oldest_position, rows))
        labels = wave.values[rows].astype(int)
        assert erpm.design.statistics(labels).tolist() == group.statistics(labels, by_hand).tolist()


def test_an_array_of_waves_is_read_by_its_numbering_or_refused():
    waves = np.array([[0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 2, 0], [0, 1, 1, 0, 2, 2]])
    for array in waves, waves.T:
        assert [erpm.num_items for erpm in fit_erpm(array, [group.num_groups()]).model] == [6] * 3
    many = np.array([[0, 0, 1], [0, 1, 2], [0, 0, 0], [0, 1, 0], [0, 1, 1]])
    assert len(fit_erpm(many, [group.num_groups()]).model) == 5
    with pytest.raises(ValueError, match="6 partitions of 3 people, or 3 of 6"):
        fit_erpm(waves.T * 7, [group.num_groups()])


@pytest.mark.parametrize(
    ("labels", "presence", "message"),
    [
        (WAVES, np.ones((6, 3)), "Person 1 is marked as present in wave 2"),
        (WAVES, np.ones((5, 3)), "each of 6 people in each of 3 waves"),
        (WAVES, np.full((6, 3), 2), "only 1 for present"),
        (WAVES.assign(age=AGE), None, "not named as waves are"),
        (WAVES.assign(wave4=None), None, "Nobody is present in wave 4"),
    ],
)
def test_bad_waves(labels, presence, message):
    with pytest.raises(ValueError, match=message):
        fit_erpm(labels, [group.num_groups()], presence=presence)


def test_the_text_na_is_an_absence():
    waves = [["a", "a", "b", "b", "c"], ["x", "NA", "x", "NA", "y"]]
    with pytest.warns(UserWarning, match="'NA' is taken to mean"):
        assert fit_erpm(waves, [group.num_groups()]).num_observations == 8


def test_coefficients_and_penalties_are_found_by_name():
    terms, labels = [group.num_groups(), group.diff(AGE)], WAVES["wave1"]
    erpm = ERPM(6, terms, pd.Series({"diff.age": 0.25, "num_groups": -1.0}))
    assert erpm.coef.tolist() == [-1.0, 0.25]
    by_name, by_place = (fit_erpm(labels, terms, penalty=x) for x in ({"diff.age": 2}, [0, 2]))
    np.testing.assert_allclose(by_name.coef, by_place.coef)
    with pytest.raises(ValueError, match="needs one number"):
        fit_erpm(labels, terms, penalty="ridge")
