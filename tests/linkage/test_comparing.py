"""The quick routines of the search, against plain ones."""

from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st
import networkx as nx
import numpy as np
import pytest
from rapidfuzz.distance import OSA, Postfix

from numpyro_partitions._src.linkage.comparing import partners
from numpyro_partitions._src.linkage.comparing.packed_texts import PackedTexts
from numpyro_partitions._src.linkage.comparing.pair_space import as_pairs
from numpyro_partitions._src.linkage.comparing.sketches import UNITS_PER_NAT, Sketches
from numpyro_partitions._src.linkage.data.graphs import components_of
from numpyro_partitions._src.linkage.engines.local import Engine

NUM_RECORDS = 14
RECORD = st.integers(0, NUM_RECORDS - 1)
PAIRS = st.lists(st.tuples(RECORD, RECORD).filter(lambda x: x[0] != x[1]), max_size=20)


def graph_and_array(pairs):
    graph = nx.empty_graph(NUM_RECORDS)
    graph.add_edges_from(pairs)
    return graph, np.array(pairs, np.int32).reshape(-1, 2)


@pytest.mark.parametrize("scorer", [OSA.distance, Postfix.similarity])
def test_packed_texts_measure_as_strings_do_in_any_script_and_length(scorer):
    texts = ["", "anna", "ann ", "annä", "анна", "李娜", "a" * 70, "a" * 69 + "n", "na"]
    first, second = np.indices((len(texts),) * 2).reshape(2, -1)
    expected = [scorer(texts[one], texts[other]) for one, other in zip(first, second, strict=True)]
    assert PackedTexts(texts).measure(scorer, first, second).tolist() == expected


@given(PAIRS)
def test_components_are_those_of_the_graph(pairs):
    graph, pairs = graph_and_array(pairs)
    labels = components_of(pairs, NUM_RECORDS)
    found = [set(np.flatnonzero(labels == label)) for label in range(labels.max() + 1)]
    assert found == sorted(nx.connected_components(graph), key=min)


@given(PAIRS)
def test_partners_of_partners_are_found_across_tasks(pairs):
    graph, pairs = graph_and_array(pairs)
    expected = {pair for record in graph for pair in combinations(sorted(graph[record]), 2)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partners, "_PATHS_PER_TASK", 5)
        keys = partners.partners_of_partners(pairs, NUM_RECORDS, 1000, Engine())
    assert {(one, other) for one, other in as_pairs(keys).tolist() if one != other} == expected


def test_likeness_credits_the_lesser_surprise_and_cannot_overflow():
    bits = np.array([[7, 0x0101010101010101], [7, 0x0202020202020202]], np.uint64)
    surprises = np.array([[5, 9], [3, 9]], np.uint8)
    first, second = np.array([[0], [1]])
    assert Sketches(bits, surprises).likeness(first, second) == [3 * UNITS_PER_NAT]
    wide = Sketches(np.tile(bits, 1000), np.tile(surprises, 1000))
    assert wide.likeness(first, second) == [np.iinfo(np.int16).max]
