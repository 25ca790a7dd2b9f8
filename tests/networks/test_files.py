"""Each way to keep a network in files gives the same network, or a message with the cause."""

import re
import tracemalloc
import warnings

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from numpyro_partitions.data import Graph, Networks
from numpyro_partitions.distributions import ERGM
from numpyro_partitions.terms import graph

NODES = "name,role\nAnn,p\nBo,q\nCy,p\nDi,q\nEd,p\n"
TIES = {("Ann", "Bo"), ("Bo", "Cy"), ("Cy", "Ann"), ("Di", "Ann")}
ROWS = "Ann,Bo\nBo,Cy\nCy,Ann\nDi,Ann\n"
GRID = ["0,1,0,0,0", "0,0,1,0,0", "1,0,0,0,0", "1,0,0,0,0", "0,0,0,0,0"]
NAMES = ["Ann", "Bo", "Cy", "Di", "Ed"]
LABELLED = "".join(f"{name},{row}\n" for name, row in zip(NAMES, GRID, strict=True))
PROPERTY = settings(
    max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def read(tmp_path):
    """From the texts of files, the networks and all warnings as one text."""

    def call(nodes, *edges, **options):
        paths = [tmp_path / f"{name}.csv" for name in ["nodes", "red", "blue"]]
        for path, text in zip(paths, [nodes or "", *edges], strict=False):
            path.write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = Networks.from_tables(nodes and paths[0], paths[1 : 1 + len(edges)], **options)
        return found, " ".join(str(each.message) for each in caught)

    return call


def ties(networks, index=0, value=1):
    nodes = networks.nodes[index]
    return {(nodes[i], nodes[j]) for i, j in np.argwhere(networks.adjacency[index] == value)}


def weighted(header, weights, more=""):
    rows = zip(ROWS.split(), weights, strict=True)
    return f"{header}\n" + "".join(f"{row},{weight}\n" for row, weight in rows) + more


LAYOUTS = {
    "from and to": ("From,To\n" + ROWS, ""),
    "columns in another order": ("alter_id,ego_id\nBo,Ann\nCy,Bo\nAnn,Cy\nAnn,Di\n", ""),
    "other names": ("asks,asked\n" + ROWS, ""),
    "no header": (ROWS, ""),
    "spaces": (ROWS.replace(",", " "), ""),
    "a title": ("Advice\n\n" + ROWS, ""),
    "a saved index": ('"",V1,V2\n1,Ann,Bo\n2,Bo,Cy\n3,Cy,Ann\n4,Di,Ann\n', ""),
    "other spellings": ("from,to\n" + ROWS.replace("Cy,", "cy.,"), "'Cy' and 'cy.'"),
    "zero weights": (weighted("from,to,Weight", "1111", "Ed,Ann,0\nEd,Ed,0\n"), ""),
    "counts": (weighted("from,to,freq", "1231", "Ed,Ann,0\n"), "from 1 to 3 count as a tie"),
    "weights and no header": (weighted("", "2222", "Ed,Ann,0\n"), ""),
    "yes and no": (weighted("from,to,tie", ["TRUE"] * 4, "Ed,Ann,FALSE\n"), ""),
    "an unused switch": (weighted("from,to,friend", "1101"), "'friend' may say which rows"),
    "an unused count": (weighted("from,to,n_contacts", "1231"), "'n_contacts' may change"),
    "an unused wave": (weighted("from,to,wave", "1122"), "all rows are of one network"),
    "a matrix": (",".join(["", *NAMES]) + "\n" + LABELLED, ""),
    "a matrix from R": (",".join(NAMES) + "\n" + LABELLED, ""),
    "names only above": ("\n".join([",".join(NAMES), *GRID]), ""),
    "a column of notes": (
        ",".join(["", *NAMES, "note"]) + "\n" + LABELLED.replace("\n", ",ok\n"),
        "without 'note'",
    ),
    "a loop": ("from,to\nBo,Bo\n" + ROWS, "to itself"),
    "R's numbered columns": (",V1,V2,V3,V4,V5\n" + LABELLED, ""),
    "TRUE and FALSE": (
        ",".join(["", *NAMES]) + "\n" + LABELLED.replace("0", "FALSE").replace("1", "TRUE"),
        "",
    ),
    "crosses": (
        ",".join(["", *NAMES]) + "\n" + LABELLED.replace("0", "").replace("1", "x"),
        "empty cells",
    ),
    "names only before": (LABELLED, ""),
    "columns out of order": (
        "who,Bo,Ann,Cy,Di,Ed\nAnn,1,-,0,0,0\nBo,-,0,1,0,0\nCy,0,1,-,0,0\nDi,0,1,0,-,0\nEd,0,0,0,0,-",
        "",
    ),
    "blanks for zeros": (
        ",".join(["", *NAMES]) + "\n" + LABELLED.replace("0", ""),
        "empty cells count as no tie",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_network(read, layout):
    text, note = LAYOUTS[layout]
    networks, notes = read(NODES, text, directed=True)
    assert networks.nodes == [NAMES] and ties(networks) == TIES and networks.num_dyads == 20
    assert graph.statistics(networks, graph.nodematch("Role")).to_numpy().item() == 1
    assert note in notes if note else not notes


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_block_model_reads_each_layout_too(tmp_path, layout):
    (tmp_path / "ties.csv").write_text(LAYOUTS[layout][0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = Graph(tmp_path / "ties.csv", nodes=NAMES, directed=True)
    assert {(NAMES[i], NAMES[j]) for i, j in found.pairs} == TIES and not len(found.unobserved)


def test_a_list_alone_says_that_it_lacks_the_isolates(read):
    networks, notes = read(None, ROWS.replace("Cy,", "cy,"), directed=True)
    assert networks.sizes.tolist() == [4] and networks.adjacency.sum() == 4
    assert "only the 4 nodes that the ties name" in notes and "spellings" in notes
    networks, notes = read(None, "from,to\n" + ROWS + "Ed,\n", directed=True)
    assert networks.nodes == [NAMES] and ties(networks) == TIES


@pytest.mark.parametrize(
    "text", ["1,2\n2,3\n", "1 2 1\n2 3 4\n1 3 0\n", "# a\n1\t2\n2\t3\n", "1,2.0\n2e+00,3\n"]
)
def test_a_short_list_of_numbers_is_no_matrix(read, text):
    assert ties(read(None, text, directed=True)[0]) == {(1, 2), (2, 3)}


def test_a_list_of_nodes_may_have_no_header(read):
    networks, notes = read("\n".join(NAMES), ROWS, directed=True)
    assert networks.nodes == [NAMES] and not notes
    assert "starts with 'Ed'" in read("\n".join(NAMES[::-1]), ROWS, directed=True)[1]


def test_gephis_files_give_the_direction(read):
    nodes = "Label,Id\nAnn,7\nBo,8\nCy,9\n"
    networks, notes = read(nodes, "Source,Target,Type,Id,Weight\n7,8,Undirected,0,1.0\n")
    assert not networks.directed and ties(networks) == {(7, 8), (8, 7)} and not notes


def test_matrices_in_several_files(read):
    nodes = "node,age\nCy,30\nBo,20\nAnn,10\n"
    red, blue = ",Ann,Bo,Cy\nAnn,0,1,0\nBo,0,0,0\nCy,NA,1,0\n", ",Cy,Bo\nCy,0,0\nBo,1,0\n"
    networks, notes = read(nodes, red, blue)
    assert networks.names == ["red", "blue"] and networks.directed
    assert ties(networks, 1) == {("Bo", "Cy")} and ties(networks, 0, -1) == {("Cy", "Ann")}
    assert [ages.tolist() for ages in networks.node_values("age")] == [[10, 20, 30], [30, 20]]
    assert "1 of the weights are missing" in notes
    bare, _ = read(nodes, "0,1,0\n0,0,0\n1,0,0\n")
    assert ties(bare) == {(0, 1), (2, 0)} and bare.node_values("age")[0].tolist() == [30, 20, 10]


@pytest.mark.parametrize(
    ("rows", "directed"),
    [
        ("a,0,1,0\nb,1,0,1\nc,0,1,0", None),
        ("a,,,\nb,1,,\nc,0,1,", None),
        ("a,0,1,0\nb,0,0,1\nc,0,0,0", False),
    ],
)
def test_an_undirected_matrix_may_be_whole_or_half(read, rows, directed):
    networks, _ = read(None, ",a,b,c\n" + rows, directed=directed)
    assert not networks.directed and networks.adjacency.tolist() == [
        [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    ]


def test_weights_can_be_cut_ignored_or_missing(read):
    text = weighted("from,to,weight", ["3", "-1", "1", ""], "Cy,Ann,1\n")
    networks, notes = read(NODES, text, directed=True, min_weight=2)
    assert ties(networks) == {("Ann", "Bo"), ("Cy", "Ann")}
    assert ties(networks, value=-1) == {("Di", "Ann")} and "not observed" in notes
    assert ties(read(NODES, text, directed=True, weight=False)[0]) == TIES
    path = nx.Graph([(0, 1, {"weight": 0}), (1, 2, {"weight": 2})])
    assert ties(Networks.from_networkx(path)) == {(1, 2), (2, 1)}


@pytest.mark.parametrize(
    ("nodes", "text", "options"),
    [
        (None, ",x,y\nAnn,1,1\nBo,0,1\nCy,0,0\n", {}),
        (None, "who,x,y\nAnn,1,1\nBo,0,1\nCy,0,0\n", {"two_mode": True}),
        (None, "1,1\n0,1\n0,0\n", {"two_mode": True}),
        (None, "person,event\n1,1\n1,2\n2,2\n3,\n", {"two_mode": True}),
        ("id,Mode\nAnn,man\nBo,Man\nCy,man\nx,day\ny,day\n", "Ann,x\ny,Ann\nBo,y\n", {}),
        ("id,type\nAnn,FALSE\nBo,FALSE\nCy,FALSE\nx,TRUE\ny,TRUE\n", "Ann,x\nAnn,y\nBo,y\n", {}),
        ("id,k\nAnn,0\nBo,0\nCy,0\nx,1\ny,1\n", "Ann,x\nAnn,y\nBo,y\n", {"two_mode": "k"}),
    ],
)
def test_each_layout_of_two_modes(read, nodes, text, options):
    networks, _ = read(nodes, text, **options)
    first, second = (np.flatnonzero(networks.modes[0] == mode) for mode in (1, 2))
    assert networks.adjacency[0][np.ix_(first, second)].tolist() == [[1, 1], [0, 1], [0, 0]]
    assert networks.num_dyads == 6 and not networks.directed


@pytest.mark.parametrize(
    ("nodes", "text", "options", "message"),
    [
        (NODES, ROWS, {}, "does not say whether they have a direction"),
        (NODES, weighted("from,to,weight", [1, -9, 1, 1]), {}, "'Bo' to 'Cy' whose weight is -9"),
        (NODES, weighted("from,to,weight", [1, "1x", 1, 1]), {}, "row 2 holds '1x'"),
        (NODES, ROWS, {"min_weight": 0}, "must be a positive number"),
        (NODES, ROWS, {"network": "team"}, "No table has a column 'team'"),
        (NODES, ROWS, {"two_mode": "role", "directed": True}, "two modes, but a tie between"),
        (NODES, ROWS, {"two_mode": True}, "'Ann' .* both a source and a target"),
        (NODES, "0,1\n0,0\n", {}, "5 rows, which do not fit"),
        (NODES, ",Ann,Flo\nAnn,0,1\nFlo,1,0\n", {}, "'Flo' in its matrix"),
        (None, "who,x,y,note\na,1,0,ok\nb,0,1,\nc,1,1,\n", {}, "a stray row or column"),
        (None, "from,to\n", {}, "no rows, so its nodes are not known"),
        (None, "0,1\n0,0\n", {}, "only one side of its diagonal"),
        (None, LABELLED, {"directed": False}, "'Ann' to 'Bo' but none back"),
        (None, ",a,b,c\na,0,1,0\nb,1,0,0\n", {}, "2 rows and 3 columns"),
    ],
)
def test_what_is_ambiguous_is_refused(read, nodes, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(nodes, text, **options)


def test_spellings_of_a_category_are_merged_across_networks():
    genders = [{"g": ["Female", "female", "male"]}, {"g": ["female.", "female", "NA"]}]
    networks = Networks([1 - np.eye(3)] * 2, genders, directed=False)
    terms = [graph.nodematch("g"), graph.nodefactor("g", ["FEMALE"])]
    with pytest.warns(UserWarning) as caught:
        assert graph.statistics(networks, terms).to_numpy().tolist() == [[1, 4], [1, 4]]
    merged, missing = (str(each.message) for each in caught)
    assert "'female' and 'Female' and 'female.'" in merged and "'NA' is taken as a" in missing


@pytest.mark.parametrize("names", [list("abcd"), [0, 1, 2, 3], [7, 5, 6, 4]])
def test_pandas_input_is_matched_by_its_labels(names):
    chain = pd.DataFrame(np.eye(4, k=1), names, names)
    age = pd.Series([1, 10, 100, 1000], names)
    distance = pd.DataFrame(np.arange(16).reshape(4, 4), names, names)
    one, other = ([names[i] for i in order] for order in ([2, 0, 3, 1], [3, 2, 0, 1]))
    terms = [graph.nodeocov("age"), graph.edgecov("distance")]
    attributes = {"age": age.loc[other], "distance": distance.loc[one, other]}
    for networks in [
        Networks([chain[one]], [attributes]),
        Networks([chain.loc[other, one].rename(columns=str)], [attributes]),
        Networks([chain.loc[one, other]], [attributes], nodes=[names]),
    ]:
        assert graph.statistics(networks, terms).to_numpy().tolist() == [[111, 1 + 6 + 11]]
    assert Graph(chain[one], directed=True).pairs.tolist() == [[0, 1], [1, 2], [2, 3]]


def test_the_columns_of_a_table_of_nodes_stay_in_its_order():
    people = pd.DataFrame({"id": [2, 0, 1], "age": [1, 10, 100]})
    networks = Networks([np.eye(3, k=1)], [{"age": people["age"]}], nodes=[people["id"]])
    assert networks.node_values("age")[0].tolist() == [1, 10, 100]


def test_too_many_nodes_are_refused_before_a_matrix_is_made(monkeypatch):
    chain = pd.DataFrame({"from": np.arange(6000), "to": np.arange(6000) + 1})
    tracemalloc.start()
    for call in [
        lambda: Networks.from_tables({"node": np.arange(6001)}, chain, directed=True),
        lambda: Networks.from_networkx(nx.empty_graph(6001)),
        lambda: Networks([sparse.eye_array(6001, k=1)]),
    ]:
        with pytest.raises(ValueError, match=r"6,001 nodes .* NUMPYRO_PARTITIONS_MAX_PAIRS"):
            call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 6001**2 / 2
    monkeypatch.setenv("NUMPYRO_PARTITIONS_MAX_PAIRS", "17")
    with pytest.raises(ValueError, match="2 networks of up to 3 nodes"):
        Networks([np.eye(3, k=1), [[0]]])


@st.composite
def named_matrices(draw):
    name = st.one_of(
        st.integers(0, 99), st.from_regex(r"[A-Zé][a-z]{2,4}( [0-9])?", fullmatch=True)
    )
    names = draw(
        st.lists(name, min_size=2, max_size=6, unique_by=lambda x: str(x).replace(" ", ""))
    )
    cells = draw(st.lists(st.booleans(), min_size=len(names) ** 2, max_size=len(names) ** 2))
    matrix = np.reshape(cells, (len(names),) * 2) * (1 - np.eye(len(names), dtype=int))
    return pd.DataFrame(matrix, names, names)


@PROPERTY
@given(named_matrices(), st.sampled_from(",;\t"), st.sampled_from(["matrix", "list", "long"]))
def test_what_is_written_reads_back(read, matrix, separator, layout):
    rows = matrix.stack().rename_axis(["from", "to"]).reset_index(name="weight")
    nodes = "node\n" + "".join(f"{name}\n" for name in matrix.index)
    if layout == "matrix":
        text = matrix.iloc[:, ::-1].to_csv(sep=separator)
    else:
        text = (rows if layout == "long" else rows[rows["weight"] > 0]).to_csv(sep=separator)
    networks, _ = read(nodes, text, directed=True)
    assert networks.nodes == [list(matrix.index)]
    np.testing.assert_array_equal(networks.adjacency[0], matrix)


@settings(PROPERTY, max_examples=80)
@given(
    st.sampled_from([text for text, _ in LAYOUTS.values()]),
    st.sampled_from([NODES, None]),
    st.data(),
)
def test_a_damaged_file_is_read_or_gets_our_own_error(read, text, nodes, data):
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        patch = data.draw(st.text(',;"\n -.01Ax', max_size=3))
        text = text[:start] + patch + text[start + data.draw(st.integers(0, 12)) :]
    try:
        read(nodes, text, directed=True)
    except ValueError as error:
        assert_is_our_own(error)


def assert_is_our_own(error):
    frame = error.__traceback__
    while frame.tb_next:
        frame = frame.tb_next
    assert frame.tb_frame.f_globals["__name__"].startswith("numpyro_partitions")
    assert re.search(r"\.$|\?$", str(error)), "a sentence of ours, and not NumPy's message"


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        (None, "from,to,rating\na,b,4\nb,c,-10", "'rating' may say which rows are ties"),
        (None, "from,to,type\na,b,friend\nb,c,enemy", "'type' is not used"),
        (None, "from,to\na,b\nc,NA", "'NA' is read as a node"),
        ("name,age,grade\nAnn,20,3\nBo,21,1\nCy,22,2", "from,to\n1,2", "in the column 'grade'"),
    ],
)
def test_a_doubtful_guess_is_pointed_out(tmp_path, nodes, edges, message):
    (tmp_path / "edges.csv").write_text(edges)
    (tmp_path / "nodes.csv").write_text(nodes or "node\n" + "\n".join("abc"))
    with pytest.warns(UserWarning) as caught:
        Networks.from_tables(
            nodes and tmp_path / "nodes.csv", tmp_path / "edges.csv", directed=True
        )
    assert any(message in str(warning.message) for warning in caught)


def test_new_ties_and_coefficients_are_aligned_by_their_labels():
    ties = pd.DataFrame(np.eye(3, k=1), list("abc"), list("abc"))
    networks = Networks([ties], directed=True)
    shuffled = networks.with_adjacency([ties.loc[list("cab"), list("bca")]])
    np.testing.assert_array_equal(shuffled.adjacency, networks.adjacency)
    coef = pd.Series({"mutual": 2.0, "edges": -1.0})
    assert ERGM(networks, [graph.edges(), graph.mutual()], coef).coef.tolist() == [-1.0, 2.0]
