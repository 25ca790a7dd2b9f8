"""How columns are read, and how their values are compared."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from numpyro_partitions._src.linkage.comparing import dates, spelling
from numpyro_partitions._src.linkage.comparing.columns import naming_columns, read_columns
from numpyro_partitions._src.linkage.comparing.patterns import Comparer
from numpyro_partitions._src.linkage.data import placeholders
from numpyro_partitions._src.linkage.summary.entities import representative_values
from tests.linkage.invented import people


def read(cells, choice=None):
    (column,) = read_columns(pd.DataFrame({"x": cells}), {"x": choice} if choice else {}, [])
    return column


def level(first, second, choice, others=()):
    comparer = Comparer([read([first, second, *others], choice)])
    return comparer.level_name(0, comparer.compare(np.array([[0, 1]])).levels[0, 0])


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["Ann", "Bo", "Chidi"], "name"),
        (["Иван Петров", "王小明", "محمد علي"], "name"),
        (["A history of the lighthouse at the end of the pier", "On tides and their use"], "text"),
        (["1986-03-06", "17/12/1976", "4 May 1990", "May 5th, 1991", "19560409"], "date"),
        (["020 7946 0011", "+44 20 7946 0958", "(020) 7946-0123"], "code"),
        (["SW1A 1AA", "EH8 9YL", "CF10 3AT"], "code"),
        (["60614", "60622", "60601"], "code"),
        (["$1,250.50", "3.5", "-12"], "number"),
        (["1986", "1990", "1871"], "number"),
        (["3:45", "12:01", "0:59"], "number"),
        (["M", "F"] * 10, "category"),
    ],
)
def test_the_kind_follows_from_the_cells(cells, kind):
    assert read(cells).kind == kind


def test_names_of_columns_and_order_of_rows_play_no_part():
    table = people(200)
    scrambled = table.set_axis(np.roll(table.columns, 1), axis=1)[::-1]
    for one, other in zip(*(read_columns(t, {}, []) for t in (table, scrambled)), strict=True):
        assert one.kind == other.kind
        assert np.array_equal(one.codes, other.codes[::-1])


@pytest.mark.parametrize(
    ("first", "second", "kind", "expected"),
    [
        ("O'Brien-Müller", "obrien muller", "name", "equal"),
        ("Ana", "Anna", "name", "85% alike"),
        ("Петров", "Петрав", "name", "85% alike"),
        ("किरण", "करण", "name", "85% alike"),
        ("C", "Charles", "name", "55% alike"),
        ("Ann", "Felix", "name", "different"),
        ("1986-03-06", "6 March 1986", "date", "equal"),
        ("1986-03-17", "03/17/1986", "date", "equal"),
        ("1986-03-06", "1986-06-03", "date", "day and month swapped"),
        ("1986-03-06", "1986-03-07", "date", "one typo"),
        ("1986-03-06", "1986", "date", "equal as far as given"),
        ("1986-03-06", "1951-11-20", "date", "different"),
        ("212/496-6031", "(212) 496 6031", "code", "equal"),
        ("+44 20 7946 0958", "020 7946 0958", "code", "one is part of the other"),
        ("EH8 9YL", "EH8 9LY", "code", "one typo"),
        ("1,250.50", "$1250.5", "number", "equal"),
        ("1947", "1948", "number", "one apart"),
        ("-3.5", "3.5", "category", "different"),
        ("A+", "A-", "category", "different"),
        ("Female", "female.", "category", "equal"),
        ("Ann", " ", "name", "missing"),
    ],
)
def test_levels(first, second, kind, expected):
    assert level(first, second, kind) == expected


def test_text_is_alike_in_any_order_and_rare_words_count_most():
    others = [f"University of {name}" for name in people(60)["last"]]
    assert level("Dept of Physics, Kyoto", "Kyoto physics dept of", "text", others) == "85% alike"
    assert level("University of Kyoto", "University of Genova", "text", others) == "different"


def test_numbers_are_graded_alike_in_any_unit():
    numbers = np.random.default_rng(0).normal(size=200)
    pairs = np.column_stack([np.arange(199), np.arange(1, 200)])
    small, large = (Comparer([read(x)]).compare(pairs).levels for x in (numbers, 1024 * numbers))
    assert np.array_equal(small, large) and len(np.unique(small)) > 3


def test_values_in_each_others_column_are_compared_crosswise():
    table = pd.DataFrame({"a": ["Irene", "Wexbury", "Omar"], "b": ["Wexbury", "Irine", "Vance"]})
    patterns = Comparer(read_columns(table, {}, [])).compare(np.array([[0, 1], [0, 2]]))
    assert patterns.levels.T.tolist() == [[6, 7], [0, 0]]
    assert patterns.swapped.T.tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize(
    ("column", "placeholder"), [("born", "1899-12-30"), ("phone", "555 0100"), ("last", "UNKNOWN")]
)
def test_a_placeholder_is_pointed_out_and_counts_as_empty(column, placeholder):
    table = people(300)
    table.loc[:24, column] = placeholder
    (found,) = [c for c in read_columns(table, {}, []) if c.notes]
    assert found.name == column and placeholder in found.notes[0]
    assert np.array_equal(found.codes < 0, table.index < 25)


def test_the_values_of_a_large_entity_and_the_name_na_are_no_placeholders():
    table = people(300)
    table.loc[300] = table.loc[1].replace(table.loc[1, "last"], "Na")
    columns = read_columns(pd.concat([table, table.loc[[0] * 40]]), {}, [])
    assert all((column.codes >= 0).all() for column in columns)


def test_row_numbers_and_empty_columns_are_not_used():
    table = people(30).assign(row=range(30), key=[f"r-{i}" for i in range(30)], empty=None)
    unused = [column.name for column in read_columns(table, {}, []) if column.kind == "unused"]
    assert unused == ["row", "key", "empty"]
    with pytest.raises(ValueError, match=r"No column is left.*all distinct.*--compare"):
        read_columns(table[["row", "empty"]], {}, [])


def test_the_name_is_the_first_column_of_words_or_its_two_parts():
    table = people(200)
    assert naming_columns(read_columns(table[["born", "street", "last", "first"]], {}, [])) == [
        2,
        3,
    ]
    table["full"] = table["first"] + " " + table["last"]
    assert naming_columns(read_columns(table[["full", "town"]], {}, [])) == [0]
    assert naming_columns(read_columns(table[["born", "street"]], {}, [])) == []


@pytest.mark.parametrize(
    ("headings", "expected"),
    [
        (["town", "surname", "first_name"], [1, 2]),
        (["Name", "HomeTown", "Nickname"], [0, 2]),
        (["CITY NAME", "LNAME", "FNAME"], [1, 2]),
        (["estate", "surname", "first_name"], [0, 1]),
        (["town", "mayor", "county_name"], [0, 1]),
    ],
)
def test_a_place_is_not_the_name_if_another_column_is_headed_as_one(headings, expected):
    table = people(200)
    table = table.assign(other=table["last"].to_numpy()[::-1])[["other", "last", "first"]]
    assert naming_columns(read_columns(table.set_axis(headings, axis=1), {}, [])) == expected


def test_a_function_sees_the_cells_as_written_and_must_give_a_similarity():
    assert level("Bill", "William", lambda a, b: {a, b} == {"Bill", "William"}) == "85% alike"
    with pytest.raises(ValueError, match=r"gave 80 for the cells 'Bill' and 'Will'.*from 0 to 1"):
        level("Bill", "Will", lambda a, b: 80)


def letter_groups(text):
    words = [f" {word} " for word in text[: spelling.MAX_CHARACTERS].split()]
    groups = (word[start : start + 3] for word in words for start in range(len(word) - 2))
    return list(dict.fromkeys(groups))


def incidence(lists):
    """A row for each list, a column for each token, and a one where they meet."""
    columns, tokens = pd.factorize(np.array([token for own in lists for token in own], object))
    entries = np.ones(columns.size, np.float32), columns, np.cumsum([0, *map(len, lists)])
    matrix = sparse.csr_array(entries, shape=(len(lists), len(tokens)))
    matrix.sum_duplicates()
    return matrix


def test_group_vectors_in_parts_are_those_of_the_letter_groups(monkeypatch):
    monkeypatch.setattr(spelling, "_CHARACTERS_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    texts = ["".join(rng.choice(list("ab é王😀\t"), size)) for size in rng.integers(12, size=100)]
    assert letter_groups("al b") == [" al", "al ", " b "]
    wanted = spelling.weighted(incidence(list(map(letter_groups, texts))))
    np.testing.assert_array_equal(spelling.group_vectors(texts).toarray(), wanted.toarray())


@pytest.mark.parametrize("form", ["{} {} 1996", "{}-{}-2012", "{1} {0}, 1900"])
def test_usual_worded_dates_are_read_as_dateutil_reads_them(form):
    days, months = ["0", "07", "13", "29", "31", "32"], ["Feb", "sept", "MARCH"]
    cells = [form.format(day, month) for day in days for month in months]
    assert dates.read_dates(cells) == list(map(dates._read_words, cells))


def test_every_stock_placeholder_is_a_possible_one():
    cells = ["N / A", "(blank)", "NaN", "xxx", "(000) 000-0000", "_99999", "111-1111", "Nan", "10"]
    stock = [i for i, cell in enumerate(cells) if placeholders.is_stock_placeholder(cell, "code")]
    assert placeholders.possible_placeholders(cells) == stock == list(range(7))


def test_a_tie_for_an_entitys_value_goes_to_the_one_most_like_the_others():
    table = pd.DataFrame({"x": ["Johnsen", "Johnson", "Jonson", "Al", "Alan", None]})
    codes, labels = np.array([0, 1, 2, 3, 4, -1]), np.array([0, 0, 0, 1, 1, 2])
    best = representative_values(table, {"x": codes}, labels)["x"]
    assert best.fillna("").tolist() == ["Johnson", "Alan", ""]
