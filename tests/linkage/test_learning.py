"""What the laws learn with no labels, judged on pairs, where no chain is needed."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from numpyro_partitions._src.linkage.clock import Clock
from numpyro_partitions._src.linkage.comparing import candidates as search
from numpyro_partitions._src.linkage.comparing import census, sorted_search
from numpyro_partitions._src.linkage.comparing.candidates import Candidates
from numpyro_partitions._src.linkage.comparing.columns import read_columns
from numpyro_partitions._src.linkage.comparing.pair_space import as_keys, as_pairs
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.learning import lessons
from numpyro_partitions._src.linkage.learning.learned import Audit, learn
from numpyro_partitions._src.linkage.learning.listing import Rarities
from numpyro_partitions._src.linkage.notes import notes_on
from numpyro_partitions._src.linkage.stages import Stages
from tests.linkage.invented import changed, mistyped, people

EVERYONE = people(400)
COPIES = mistyped(EVERYONE[:60])


def weigh(table, rules=None, teach=False):
    columns = [column for column in read_columns(table, {}, []) if column.kind != "unused"]
    candidates = Candidates(columns, rules or {}, Engine(), Clock())

    def by_pattern_alone(model, pairs):
        patterns = candidates.comparer.compare(pairs)
        return expit(model.weigher.log_odds(patterns.levels))

    return candidates, learn(candidates, Stages(None, {}), Clock(), teach, by_pattern_alone)


def links(weighed):
    _, (listing, weigher, *_) = weighed
    return set(map(tuple, listing.pairs[weigher.weights(listing) > weigher.threshold].tolist()))


def notes(table):
    candidates, model = weigh(table)
    return " ".join(notes_on(candidates, model, model.weigher.laws))


def shares_linked(*parts, columns=EVERYONE.columns, **options):
    """Each part's rows are indexed by the person that they derive from.

    Gives the share of each part that is linked to that person, and then the number of other links.
    """
    table = pd.concat([EVERYONE, *parts])
    found = links(weigh(table[list(columns)], **options))
    ends = np.cumsum([len(EVERYONE), *map(len, parts)])
    derived = [
        {(person, start + row) for row, person in enumerate(part.index)}
        for start, part in zip(ends, parts, strict=False)
    ]
    shares = [len(found & pairs) / len(pairs) for pairs in derived]
    return *shares, len(found - set().union(*derived))


def test_couples_and_twins_are_kept_apart():
    couples = changed(EVERYONE[100:160], ["first", "born"])
    twins = changed(EVERYONE[200:212], ["first"])
    copies, couples, twins, others = shares_linked(COPIES, couples, twins)
    assert (copies, couples, others) == (1, 0, 0) and twins <= 1 / 12


def test_another_first_name_is_a_nickname_where_there_are_no_households():
    nicknames = changed(EVERYONE[100:130], ["first"])
    assert shares_linked(COPIES, nicknames, columns=["first", "last", "born"]) == (1, 1, 0)


def test_people_who_moved_are_linked_and_couples_still_are_not():
    moved = changed(EVERYONE[100:140], ["street", "town", "phone"])
    couples = changed(EVERYONE[200:250], ["first", "born"])
    copies, moved, couples, others = shares_linked(COPIES, moved, couples)
    assert (copies, couples, others) == (1, 0, 0) and moved > 0.9


def test_a_few_who_moved_are_linked_and_namesakes_are_not():
    moved = changed(EVERYONE[100:140], ["street", "town", "phone"])
    assert shares_linked(COPIES, moved[:6]) == (1, 1, 0)
    namesakes = changed(EVERYONE[300:330], ["born", "street", "town", "phone"])
    assert shares_linked(COPIES, moved, namesakes) == (1, 1, 0, 0)


def test_swapped_names_and_respelt_dates_are_linked():
    swapped = EVERYONE[100:120].rename(columns={"first": "last", "last": "first"})
    respelt = EVERYONE[200:220].copy()
    respelt["born"] = pd.to_datetime(respelt["born"]).dt.strftime("%d %b %Y")
    assert shares_linked(COPIES, swapped, respelt, columns=["first", "last", "born"]) == (
        1,
        1,
        1,
        0,
    )


def test_columns_that_say_nothing_do_not_hide_the_matches():
    table = pd.concat([EVERYONE, COPIES], ignore_index=True)
    noise = people(len(table), seed=5)[["last", "born", "town"]].add_prefix("clerk_")
    noise["amount"] = np.random.default_rng(0).gamma(2, 50, len(table)).round(2)
    assert links(weigh(table.join(noise))) == {(i, len(EVERYONE) + i) for i in range(len(COPIES))}


def test_a_shared_first_name_is_not_counted_again_in_an_email():
    rng = np.random.default_rng(0)
    firsts, lasts = EVERYONE["first"].unique()[:30], EVERYONE["last"].unique()[:40]
    names = rng.permutation([f"{first} {last}" for first in firsts for last in lasts])[:400]
    emails = [f"{name.replace(' ', '.')}{rng.integers(99)}@example.org" for name in names]
    table = pd.DataFrame({"name": names, "email": emails}).join(EVERYONE[["born", "town", "phone"]])
    assert links(weigh(pd.concat([table, table[:80]]))) == {(i, 400 + i) for i in range(80)}


def test_namesakes_are_not_linked_through_a_gap_that_no_match_has():
    strangers = people(100, seed=3).assign(born=None)
    namesakes = EVERYONE[100:102].assign(born=None)
    found = shares_linked(COPIES, namesakes, strangers, columns=["first", "last", "born"])
    assert found == (1, 0, 0, 0)


def test_equal_names_that_no_other_column_confirms_are_pointed_out():
    table = pd.concat([EVERYONE, EVERYONE[:60]])
    names = pd.DataFrame({"name": table["first"] + " " + table["last"]})
    amounts = np.random.default_rng(0).normal(size=len(table))
    assert "equal names are kept apart" in notes(names.assign(amount=amounts))
    assert "kept apart" not in notes(table)


def test_a_duplicate_with_a_typo_is_found_among_a_few_rows():
    few = EVERYONE[["last", "born", "phone"]][:3]
    assert links(weigh(pd.concat([few, mistyped(few[:1], share=1)]))) == {(0, 3)}


def test_one_row_has_no_pairs():
    assert not links(weigh(EVERYONE[:1]))


def test_nothing_links_without_duplicates_even_among_households():
    assert shares_linked(changed(EVERYONE[:100], ["first", "born"])) == (0, 0)
    assert links(weigh(EVERYONE)) == set()


@pytest.mark.parametrize("columns", [["name"], ["first", "last"], ["name", "country"]])
def test_one_or_two_columns_are_enough(columns):
    table = pd.concat([EVERYONE, COPIES], ignore_index=True)
    table["name"] = table["first"] + " " + table["last"]
    table = table.assign(country="UK")
    found = links(weigh(table[columns]))
    true = {(i, len(EVERYONE) + i) for i in range(len(COPIES))}
    assert 2 * len(found & true) / (len(found) + len(true)) > 0.9


def test_candidates_grow_to_hold_large_entities_or_say_that_they_could_not(monkeypatch):
    table = mistyped(EVERYONE.loc[[0] * 200 + [1] * 120 + list(range(2, 200)) * 2])
    _, model = weigh(table)
    first, second = table.index.to_numpy()[model.listing.pairs.T]
    sizes = table.index.value_counts()
    assert np.sum(first == second) == np.sum(sizes * (sizes - 1) // 2)
    assert not model.reached_limit

    monkeypatch.setattr(search, "MOST_PAIRS", 0)
    monkeypatch.setattr(search, "MOST_PAIRS_PER_RECORD", 10)
    assert "stopped at its limit" in notes(table)


def test_the_share_that_the_listed_pairs_miss_is_estimated():
    candidates, model = weigh(pd.concat([EVERYONE[:150], mistyped(EVERYONE[:150])]))
    assert model.audit.missed_share(model.weigher) < 0.01
    listed = model.listing.keys
    without_a_third = listed[model.listing.pairs[:, 0] >= 50]
    audit = Audit.of(candidates, candidates.search(np.arange(300)), listed, without_a_third)
    assert audit.missed_share(model.weigher) == pytest.approx(1 / 3, abs=0.02)


@pytest.fixture
def by_sorting(monkeypatch):
    """The ways of a large table: a search by sorting, in shards, and a sample of the patterns."""
    monkeypatch.setattr(search, "_MOST_FOR_NEAREST", 0)
    monkeypatch.setattr(search, "_MOST_FOR_NEAREST_IN_TEXT", 0)
    monkeypatch.setattr(sorted_search, "_SHARD_RECORDS", 200)
    monkeypatch.setattr(census, "_MOST_PATTERNS", 200)


def test_the_ways_of_a_large_table_find_the_same_links(by_sorting):
    couples = changed(EVERYONE[100:160], ["first", "born"])
    assert shares_linked(COPIES, couples) == (1, 0, 0)
    candidates, model = weigh(pd.concat([EVERYONE, COPIES, couples]))
    assert model.census.stands_for.max() > 1
    assert model.census.everything.sum() == pytest.approx(candidates.space.num_pairs, rel=0.02)


def test_values_that_all_records_share_leave_the_search_linear(by_sorting):
    crowd = people(3000).assign(town=["York", "Bath"] * 1500, last=["Li", "Wu", "Ng"] * 1000)
    table = pd.concat([crowd, mistyped(crowd[:200])])
    candidates = Candidates(read_columns(table, {}, []), {}, Engine(), Clock())
    pairs = as_pairs(candidates.search(np.arange(len(table))).keys)
    assert len(pairs) < 30 * len(table)
    assert np.sum(np.equal(*table.index.to_numpy()[pairs.T])) >= 198


def test_a_rare_shared_value_counts_for_more_than_a_common_one():
    table = pd.concat([EVERYONE, EVERYONE[:60]], ignore_index=True)
    table.loc[[0, 400, *range(100, 200)], "last"] = "Smith"
    candidates, model = weigh(table)
    compared = candidates.compare(as_keys(np.array([[0, 400], [1, 401]])))
    rarity = Rarities(candidates.columns, model.counted_labels).by_column(compared)
    assert rarity[1, 0] < 0 < rarity[1, 1]


def test_answers_decide_the_pairs_that_are_like_them():
    renamed = changed(EVERYONE[100:140], ["first"])
    start = len(EVERYONE) + len(COPIES)
    answered = np.array([(100 + row, start + row) for row in range(12)])
    couples = changed(EVERYONE[200:260], ["first", "born"])
    assert shares_linked(COPIES, renamed, couples)[1] < 0.1
    taught = shares_linked(COPIES, renamed, couples, rules={"matches": answered}, teach=True)
    assert taught[1] > 0.9 and taught[2] == 0


def test_context_explains_a_link_only_where_draws_can_measure_it():
    found = lessons.context(np.array([0.5, 0.0, 1.0]), np.array([-3.0, -9.0, 12.0]))
    assert found.tolist() == [3.0, 0.0, 0.0]
