import traceback

from hypothesis import given
from hypothesis import strategies as st
import numpy as np
import pandas as pd
import pytest

from numpyro_partitions.data import read_ties


def test_a_first_tie_with_a_misspelt_id_is_not_lost_as_the_header(tmp_path):
    path = tmp_path / "ties.csv"
    path.write_text("ann,bob\nbo,cy\n")
    with pytest.raises(ValueError, match=r"Row 1 .* 'bob', which is no person's id"):
        read_ties(path, ["ann", "bo", "cy"])


def test_a_first_tie_spelt_as_floats_is_kept(tmp_path):
    path = tmp_path / "ties.csv"
    path.write_text("7.0,8.0\n8.0,9.0\n")
    assert np.argwhere(np.triu(read_ties(path, [7, 8, 9]))).tolist() == [[0, 1], [1, 2]]


IDS = ["ann", "bo", "cy", "di"]
TIES = np.array([[0, 2, 0, 0], [2, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])


def read(tmp_path, text, ids=IDS, **options):
    (tmp_path / "ties.csv").write_text(text)
    return read_ties(tmp_path / "ties.csv", ids, **options)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,weight\nann,bo,2\ncy,bo,1\nann,di,0",
        "Friends\n\nann;bo;2,0\nbo;cy;1",
        ",Freq,ego,alter\n1,1,ann,bo\n2,1,ann,bo\n3,1,bo,cy\n4,1,cy,bo",
        ",cy,bo,ann\nbo,1,-,2\nann,0,2,-\ncy,-,1,0",
        "ann,bo,cy,di\n9,2,0,0\n,9,1,0\n,,9,0\n,,,9",
        "0 2 0 0\n2 0 1 0\n0 1 0 0\n0 0 0 0",
        "V1,V2,V3,V4\n0,2,0,0\n2,0,1,0\n0,1,0,0\n0,0,0,0",
    ],
)
def test_ties_in_each_layout(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), TIES)
    np.testing.assert_array_equal(read(tmp_path, text, weight=False), TIES > 0)


@pytest.mark.parametrize(
    "text",
    [
        "ann bo\nbo cy",
        ",ann,bo,cy\nann,,x,\nbo,x,,x\ncy,,x,",
        ",V1,V2,V3,V4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,0\n4,0,0,0,0",
    ],
)
def test_ties_without_weights(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), TIES > 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,n\nann,bo,2\nbo,ann,1\nbo,cy,1", "weight 2 one way and 1 the other"),
        ("a,b,n\nAnn.,bo,2\nbo,cy,1", r"'ann' and 'Ann\.'"),
        ("year,a,b,n\n1999,ann,bo,2\n2001,bo,cy,1", r"\['year'\] .* are not used"),
    ],
)
def test_doubtful_ties_are_read_with_a_warning(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read(tmp_path, text), TIES)


@pytest.mark.parametrize(
    ("text", "ids", "message"),
    [
        (",ann,ed\nann,0,1\ned,1,0", IDS, "'ed', which is no person's id"),
        ("0,1,0\n1,0,0\n0,0,0", IDS, "3 rows and no ids, but there are 4"),
        ("a,b,weight\nann,bo,", IDS, "row 1 is empty"),
        ("a,b\n1,2", range(10_001), "limited to 10,000"),
    ],
)
def test_faulty_ties_are_refused(tmp_path, text, ids, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, ids)


@given(
    st.sets(st.sampled_from([(1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)]), min_size=1),
    st.sampled_from([IDS, [1, 2, 3, 4]]),
    st.sampled_from(["list", "weighted list", "matrix"]),
    st.booleans(),
)
def test_written_ties_read_back(tmp_path_factory, pairs, ids, layout, has_names):
    first, second = np.array(sorted(pairs)).T - 1
    wanted = np.zeros((4, 4), int)
    wanted[first, second] = 1 if layout == "list" else 1 + first + second
    if layout == "matrix":
        text = pd.DataFrame(wanted, ids, ids).to_csv(index=has_names, header=has_names)
    else:
        columns = {"a": np.array(ids)[first], "b": np.array(ids)[second]}
        columns |= {} if layout == "list" else {"weight": wanted[first, second]}
        text = pd.DataFrame(columns).to_csv(index=False, header=has_names)
    found = read(tmp_path_factory.getbasetemp(), text, ids)
    np.testing.assert_array_equal(found, wanted + wanted.T)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    st.sampled_from(["from,to,weight\nann,bo,2\ncy,bo,1\n", ",ann,bo\nann,0,2\nbo,2,0\n"]),
    st.integers(0, 30),
    st.text(',"\n-1x ', max_size=4),
)
def test_damaged_ties_give_our_own_error(tmp_path_factory, text, cut, junk):
    try:
        ties = read(tmp_path_factory.getbasetemp(), text[:cut] + junk + text[cut + 2 :])
    except ValueError as error:
        assert "numpyro_partitions" in traceback.extract_tb(error.__traceback__)[-1].filename
    else:
        assert np.isfinite(ties).all() and (ties == ties.T).all()
