from collections import Counter
import math
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from numpyro_partitions._src.mle import supports
from numpyro_partitions._src.mle.supports import Tally
from numpyro_partitions._src.networks import graph_classes
from numpyro_partitions._src.networks import supports as graph_supports
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.model_choice import graph_model
from numpyro_partitions.summary.networks import support
from numpyro_partitions.terms import graph
from tests.networks.helpers import brute_force, empty, parse, random_networks

SHARED = (
    "triangle + isolates + twopath + cycle(3:5) + balance + gwesp(0.5) + gwdsp(0.5) + esp(0:3) + "
    "transitiveties + nodematch('g') + nodematch('g',diff=TRUE) + nodefactor('g') + nodecov('x') + "
    "absdiff('x') + edgecov(W) + nodemix('g') + triadcensus"
)
DIRECTED = (
    "mutual + asymmetric + ttriad + ctriad + istar(2:3) + ostar(2:3) + idegree(0:3) + odegree(0:3)"
    " + gwidegree(0.7) + gwodegree(0.7) + nodeicov('x') + nodeocov('x') + nodeifactor('g') + "
    "nodeofactor('g')"
)
UNDIRECTED = "kstar(2:3) + degree(0:4) + gwdegree(0.7) + concurrent"


def tabulated(rows, counts):
    found = Counter()
    for row, count in zip(np.round(np.asarray(rows), 7).tolist(), counts, strict=True):
        found[tuple(row)] += count
    return found


def assert_support_is_right(network, terms):
    _, statistics, log_probs = brute_force(network, terms)
    statistics = statistics[log_probs > -np.inf]
    ours = support(network, terms)
    assert tabulated(ours.iloc[:, :-1], ours["count"]) == tabulated(
        statistics, [1] * len(statistics)
    )


@pytest.mark.parametrize(
    ("size", "directed"), [(1, True), (2, True), (4, True), (2, False), (5, False)]
)
def test_every_term_matches_brute_force(size, directed):
    network = random_networks([size], directed)
    formula = f"{SHARED} + {DIRECTED if directed else UNDIRECTED}"
    for part in formula.split(" + "):
        if size > 1 or "'g'" not in part:
            assert_support_is_right(network, [graph.edges(), *parse(part)])


def test_many_terms_and_many_chunks(monkeypatch):
    monkeypatch.setattr(graph_classes, "_CHUNK", 2**9)
    monkeypatch.setattr(supports, "_FEW_ROWS", 10)
    assert_support_is_right(random_networks([6], False), parse("triangle + nodecov('x')"))
    terms = parse("triadcensus + gwesp(0.3) + nodemix('g') + degree(0:5) + gwdegree(2.0)")
    assert_support_is_right(random_networks([6], False), terms)


def test_derived_terms_and_constraints():
    terms = [
        graph.edges().transform(np.sqrt),
        graph.mutual().times(graph.nodematch("g")),
        graph.ttriad().times("size"),
        graph.constraint(graph.edges(), min=5),
        graph.offset(graph.isolates(), -np.inf),
    ]
    network = random_networks([4], True)
    assert_support_is_right(network, terms)
    assert support(network, terms)["sqrt(edges)"].min() == np.sqrt(5)
    edges, mutual, match, ttriad = graph.statistics(
        network, parse("edges + mutual + nodematch('g') + ttriad")
    ).iloc[0]
    assert graph.statistics(network, terms).iloc[0].to_dict() == {
        "sqrt(edges)": np.sqrt(edges),
        "mutual:nodematch.g": mutual * match,
        "ttriple:size": 4 * ttriad,
    }


def test_a_text_covariate_gives_a_product_per_level():
    networks = Networks([1 - np.eye(3)] * 3, [{"town": town} for town in "cab"], False)
    found = graph.statistics(networks, graph.edges().times("town"))
    assert found.to_dict("list") == {"edges:town.b": [0, 0, 3], "edges:town.c": [3, 0, 0]}


@pytest.mark.parametrize(
    "term",
    [
        lambda a: jnp.sum(a[0]) - a[1, 2],
        graph.custom(lambda a: nx.number_connected_components(nx.Graph(a)), exchangeable=True),
        graph.custom(lambda a, x: x @ a @ a @ x, attributes=["x"], exchangeable=True),
        graph.custom(lambda a, g: np.sum(a[g == "a"]), attributes="g", exchangeable=True),
    ],
)
def test_custom_terms(term):
    assert_support_is_right(random_networks([4], False), [graph.nodefactor("g"), term])


def test_a_false_promise_of_exchangeability_is_caught():
    with pytest.raises(ValueError, match="changes when the nodes are reordered"):
        support(empty(4, False), graph.custom(lambda a: a[0].sum(), exchangeable=True))


def test_networks_equal_up_to_relabelling_share_a_support():
    attributes = [
        {"g": list(each), "day": i} for i, each in enumerate(["aab", "aba", "bba", "aaa"])
    ]
    networks = Networks([np.zeros((3, 3))] * 4, attributes, True)
    model = graph_model(networks, [graph.ttriad().times("day"), graph.nodematch("g")])
    first, second, third, fourth = (plan.enumeration for plan in model.plans)
    assert first is second is third is not fourth


@pytest.mark.parametrize(("size", "directed", "known"), [(4, True, 218), (7, False, 1044)])
def test_classes_cover_all_graphs_with_little_waste(size, directed, known):
    codes, weights = graph_classes.classes((0,) * size, directed)
    assert weights.sum() == 2 ** graph_classes.num_ties(size, directed)
    assert known <= len(codes) < 2 * known


def test_undirected_nine_against_closed_forms():
    found = support(empty(9, False), [graph.edges(), graph.triangle()])
    assert found.groupby("edges")["count"].sum().tolist() == [math.comb(36, m) for m in range(37)]
    assert (found["triangle"] * found["count"]).sum() == math.comb(9, 3) * 2**33
    # Mantel's theorem: the densest triangle-free graphs are the complete bipartite ones.
    assert found.query("triangle == 0").iloc[-1].tolist() == [20, 0, math.comb(9, 4)]


@pytest.mark.parametrize(
    ("network", "terms", "message"),
    [
        (empty(8, True), graph.ttriad(), r"Network 0 has 8 nodes .* 2\^56 graphs.*limit is 2\^33"),
        (empty(11, False), graph.triangle(), r"2\^55 graphs"),
        (empty(500, False), graph.triangle(), r"2\^124750 graphs"),
        (empty(7, True, x=np.arange(7)), parse("ttriad + nodecov('x')"), r"2\^42 graphs"),
        (empty(6, True), lambda a: a.sum(), r"limit is 2\^24"),
    ],
)
def test_large_supports_are_refused_before_any_work(network, terms, message, monkeypatch):
    monkeypatch.delattr(graph_classes, "_extensions")
    with pytest.raises(ValueError, match=message):
        graph_model(network, terms)


def test_only_long_work_shows_progress(monkeypatch, capsys):
    support(empty(3, False), graph.gwesp(0.11))
    assert not capsys.readouterr().err
    monkeypatch.setattr(graph_supports, "_QUIET_SECONDS", 0)
    support(empty(3, False), graph.gwesp(0.12))
    assert "Enumerating graphs on 3 nodes" in capsys.readouterr().err


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(graph_supports, "MAX_ROWS", 1000)
    with pytest.raises(ValueError, match=r"Network 0 has more than .* distinct values"):
        support(random_networks([7], False, seed=5), parse("triangle + edgecov(W)"))


@given(
    st.lists(st.tuples(*[st.integers(-128, 127)] * 2, st.integers(1, 5)), min_size=2),
    st.sampled_from([(np.int8, 1), (np.int64, 2**20), (np.int64, 2**40), (float, 0.1)]),
)
def test_tally_counts_like_a_dictionary(entries, kind):
    dtype, unit = kind
    entries = np.array(entries)
    rows, found = (entries[:, :2] * unit).astype(dtype), Tally()
    with mock.patch.object(supports, "_FEW_ROWS", 1):
        for part in np.array_split(np.arange(len(rows)), min(len(rows), 5)):
            found.add(list(rows[part].T), entries[part, 2])
    assert tabulated(*found.result()) == tabulated(rows, entries[:, 2])
    assert len(found.result().counts) == len(np.unique(rows, axis=0))
