"""Every form of one network gives the same graph, and bad ones are refused with their cause."""

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from numpyro_partitions import distributions as pdist
from numpyro_partitions.data import Graph

ROWS = [(0, 1, 2), (3, 1, 1), (2, 3, 4)]  # node 4 has no tie
MATRIX = np.zeros((5, 5))
for source, target, weight in ROWS:
    MATRIX[source, target] = MATRIX[target, source] = weight
TABLE = pd.DataFrame(ROWS, columns=["From", "To", "Count"])

FORMS = {
    "tuples": lambda: Graph(ROWS, nodes=5),
    "an array": lambda: Graph(np.array([*ROWS, (0, 4, 0)]), nodes=5),
    "both sides": lambda: Graph(ROWS + [(b, a, w) for a, b, w in ROWS], nodes=5),
    "a row for each contact": lambda: Graph(
        [(a, b) for a, b, w in ROWS for _ in range(w)], nodes=5
    ),
    "a matrix": lambda: Graph(MATRIX),
    "a blank diagonal": lambda: Graph(np.where(np.eye(5), np.nan, MATRIX)),
    "half a matrix": lambda: Graph(np.triu(MATRIX), directed=False),
    "a sparse matrix": lambda: Graph(sparse.csr_array(MATRIX)),
    "a labelled matrix": lambda: Graph(pd.DataFrame(MATRIX, list("abcde"), list("abcde"))),
    "networkx": lambda: Graph(nx.from_numpy_array(MATRIX)),
    "tuples as names": lambda: Graph(
        nx.relabel_nodes(nx.from_numpy_array(MATRIX), lambda x: (x, 0))
    ),
    "a table": lambda: Graph(TABLE[["Count", "To", "From"]], nodes=range(5)),
    "other columns": lambda: Graph(TABLE.set_axis(["a", "b", "n"], axis=1), nodes=5, weight="n"),
    "names": lambda: Graph([("vwxyz"[a], "vwxyz"[b], w) for a, b, w in ROWS], nodes=list("vwxyz")),
}


def assert_is_the_network(graph):
    assert (len(graph), graph.directed, len(graph.unobserved)) == (5, False, 0)
    assert graph.pairs.tolist() == [[0, 1], [1, 3], [2, 3]]
    assert graph.weights.tolist() == [2, 1, 4]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_network(form):
    assert_is_the_network(FORMS[form]())


def test_a_file_is_read(tmp_path):
    TABLE.to_csv(tmp_path / "ties.csv", index=False, sep=";")
    assert_is_the_network(Graph(tmp_path / "ties.csv", nodes=5))


def test_directions_are_kept_where_the_input_has_them():
    for graph in (
        Graph(nx.DiGraph([(0, 1), (1, 0), (2, 1)])),
        Graph([(0, 1), (1, 0), (2, 1)], directed=True),
    ):
        assert graph.directed and graph.pairs.tolist() == [[0, 1], [1, 0], [2, 1]]
        assert graph.weights.tolist() == [1, 1, 1]
    assert Graph(MATRIX + np.eye(5, k=1)).directed


def test_listed_nodes_are_sorted_and_may_count_from_one():
    assert Graph([(10, 2), (2, 1)]).nodes.tolist() == [1, 2, 10]
    assert Graph([("b", "c"), ("b", "a")]).pairs.tolist() == [[0, 1], [1, 2]]


def test_unobserved_pairs_hide_their_ties():
    graph = Graph([*ROWS, (4, 0, np.nan)], nodes=5, unobserved=[(1, 0), (0, 1), (2, 4)])
    assert graph.pairs.tolist() == [[1, 3], [2, 3]]
    assert graph.unobserved.tolist() == [[0, 1], [0, 4], [2, 4]]


def test_loops_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="1 ties from a node to itself"):
        assert_is_the_network(Graph([*ROWS, (2, 2, 3)], nodes=5))


LABELS = np.array([0, 0, 1, 1, 2])
BAD = {
    "unknown node 7. The 5 nodes run from 0 to 4": lambda: pdist.CollapsedBlockBernoulli(
        LABELS, [(0, 7)]
    ),
    "count from 1, subtract 1": lambda: pdist.CollapsedBlockBernoulli(LABELS, [(1, 5)]),
    "unknown node -1": lambda: Graph([(0, -1)], nodes=5),
    "unknown node 0.5": lambda: Graph(np.array([[0, 0.5]]), nodes=5),
    "from 'a' to 'c' names the unknown node 'c'": lambda: Graph([("a", "c")], nodes=["a", "b"]),
    "The pair from 0 to 9 names": lambda: Graph(ROWS, unobserved=[(0, 9)]),
    "joins node 1 to itself": lambda: Graph(ROWS, unobserved=[(1, 1)]),
    "2 nodes, but there are 5 labels": lambda: pdist.CollapsedBlockPoisson(LABELS, [("a", "b")]),
    "lists 'a' twice": lambda: Graph([("a", "b")], nodes=["a", "b", "a"]),
    "Row 1 of the ties lacks a node": lambda: Graph(pd.DataFrame({"a": [0, 1], "b": [1, None]})),
    "at least 0 and finite": lambda: Graph([(0, 1, -2)]),
    "must be numbers": lambda: Graph([(0, 1, "strong")]),
    "whole numbers": lambda: pdist.CollapsedBlockPoisson(LABELS, [(0, 1, 0.5)]),
    "could be a matrix or a list": lambda: Graph(np.array(ROWS)),
    "transpose two": lambda: Graph(np.zeros((2, 6), int)),
    "must be square": lambda: Graph(sparse.csr_array(np.ones((4, 5)))),
    "only one side of its diagonal": lambda: Graph(np.triu(MATRIX)),
    "no attribute 'calls'": lambda: Graph(nx.path_graph(3), weight="calls"),
    "No column 'calls'": lambda: Graph(TABLE, weight="calls"),
    "Pass `nodes`": lambda: Graph([]),
    "must be known when the model is traced": lambda: jax.eval_shape(Graph, MATRIX),
    "one number": lambda: pdist.CollapsedBlockBernoulli(LABELS, ROWS, np.ones(2)),
    "at most 2,000": lambda: pdist.CollapsedBlockBernoulli(LABELS, ROWS, max_blocks=10**5),
    "Pass `obs=True`": lambda: pdist.CollapsedBlockBernoulli(LABELS, ROWS).log_prob(MATRIX),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
