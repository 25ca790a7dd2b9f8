import gzip

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions._src.trees.forest import Forest

TWO = (
    "((a:1,b:2,c:3e-1)x:4[&&NHX:S=Mus:D=Y],d:5)[&&NHX:D=N:FAM=kinase];\n"
    "(a,(e,f)[&&NHX:Ev=1>0])[&&NHX:Ev=0>1:FAM=lipase];\n"
)
ROWS = [
    ("lipase", "f", "GO:2", 0),
    ("kinase", "b", "GO:1", 1),
    ("kinase", "d", "GO:2", 0),
    ("kinase", "b", "GO:1", 1),
    ("kinase", "a", "GO:1", None),
]


def table(*more):
    return pd.DataFrame([*ROWS, *more], columns=["tree", "leaf", "go_term", "state"])


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: gzip.compress(text.encode(), mtime=0),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("[&R] " + text.replace(",", " ,\n  [a; comment] ")).encode("utf-8-sig"),
    ],
    ids=["plain", "gzip", "utf16", "wrapped"],
)
def test_files(tmp_path, encode):
    (tmp_path / "trees").write_bytes(encode(TWO))
    table().to_csv(tmp_path / "table.csv", index=False)
    forest = read_trees(tmp_path / "trees", tmp_path / "table.csv")
    assert forest.names.tolist() == ["lipase", "kinase", "kinase"]
    assert forest.functions.tolist() == ["GO:2", "GO:1", "GO:2"]
    assert forest.annotations.tolist() == [[-1, -1, 0, -1], [-1, 1, -1, -1], [-1, -1, -1, 0]]
    nodes = forest[:2].nodes
    assert nodes["parent"].tolist() == [-1, 0, 0, 2, 2, -1, 5, 6, 6, 6, 5]
    assert np.flatnonzero(nodes["duplication"]).tolist() == [2, 6]
    assert nodes["length"][6:].tolist() == [4, 1, 2, 0.3, 5]


def test_names(tmp_path):
    forest = read_trees("('a, b':1,'it''s',007,a_b)top; (a,b)95;")
    assert forest.names.tolist() == ["top", "2"]
    assert forest.nodes["name"][1:5].tolist() == ["a, b", "it's", "007", "a_b"]
    paths = [tmp_path / "PTHR1.tree", tmp_path / "PTHR2.nhx.gz"]
    for path in paths:
        path.write_text("(a,b)AN0;")
    assert read_trees(paths).names.tolist() == ["PTHR1", "PTHR2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a,b);((a,b),c;", r"tree '2' .* '\)' is missing"),
        ("(a,b),c)top;", r"tree 'top' .* '\(' is missing"),
        ("(a,b)", "semicolon may be missing"),
        ("(a,b)\n(c,d);", "tree '1' .* semicolon may be missing"),
        ("(a,b):1[&&NHX:FAM=F1]\n(c,d)[&&NHX:FAM=F2]", "tree 'F1' .* semicolon may be missing"),
        ("(a,b),(c,d))top;", r"tree 'top' .* '\(' is missing"),
        ("(a,b(c,d));", "comma or a semicolon"),
        ("(Homo sapiens,b)[&&NHX:FAM=F1];", "tree 'F1' .*sapiens.* needs 'quotes'"),
        ("(a:,b);", "one branch length"),
        ("(a:x,b);", "near '.a:"),
        ("(a:0,5,b:1:2);", "one branch length"),
        ("(a,,b);", "a leaf is empty"),
        ("(a,'b);", "no partner"),
        ("(a,b)[&&NHX:D=Y;", "no partner"),
        ("(a,b)[&&NHX:D=maybe];", "D=maybe"),
        ("(a,(b,a))top;", "tree 'top' has 2 leaves named 'a'"),
        ("(a,b)top;(c,d)top;", "Two trees are named 'top'"),
        ("[nothing]", "holds no tree"),
    ],
)
def test_bad_trees(text, message):
    with pytest.raises(ValueError, match=message):
        read_trees(text)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"#NEXUS\nbegin trees;", "holds no tree"),
        (b"<phyloxml>", "it is XML"),
        (b"tree,leaf\n", "starts with"),
        (gzip.compress(TWO.encode(), mtime=0)[:-9], "Cannot read t.nwk"),
    ],
    ids=["nexus", "xml", "table", "truncated"],
)
def test_other_files(tmp_path, data, message):
    (tmp_path / "t.nwk").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_trees(tmp_path / "t.nwk")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("kinase", "e", "GO:1", 1), "Row 6 .* leaf 'e', but tree 'kinase' has no such leaf"),
        (("kinase", "x", "GO:1", 1), "leaf 'x', but tree 'kinase' has no such leaf"),
        (("kinases", "a", "GO:1", 1), "leaf 'a' in tree 'kinases'.* Did you mean 'kinase'"),
        (("kinase", "b", "GO:1", 0), "Rows 2 and 6 .* leaf 'b' of tree 'kinase' both has and"),
        (("kinase", "c", "GO:1", 2), "leaf 'c' of tree 'kinase' the state '2'"),
        (("kinase", "c", None, 1), "Row 6 .* no go_term"),
    ],
)
def test_bad_annotations(row, message):
    with pytest.raises(ValueError, match=message):
        read_trees(TWO, table(row))


def test_numbered_trees_say_how_to_name_them():
    with pytest.raises(ValueError, match=r"the trees are 1, 2\. A tree is named by .*FAM="):
        read_trees("(a,b);(e,f);", table())


def test_a_column_of_another_name():
    renamed = table().rename(columns={"leaf": "gene"})
    with pytest.raises(ValueError, match="Rename the column of gene names to 'leaf'"):
        read_trees(TWO, renamed)
    assert len(read_trees(TWO, renamed, leaf="gene")) == 3


def test_selection_by_name():
    forest = read_trees(TWO, table())
    np.testing.assert_array_equal(forest["kinase"].annotations, forest.annotations[1:])
    assert forest[["kinase", "lipase"]].names.tolist() == ["kinase", "kinase", "lipase"]
    assert forest[forest.names == "lipase"].names.tolist() == ["lipase"]
    with pytest.raises(ValueError, match=r"No tree is named 'kinas'.* lipase, kinase\."):
        forest["kinas"]


def test_spellings_of_states():
    states = ["1.0", "0,00", "1E+00", " TRUE", "no", "9", "NA"]
    forest = read_trees("(a,b,c,d,e,f,g);", {"leaf": list("abcdefg"), "state": states})
    assert forest.annotations.tolist() == [[1, 0, 1, 1, 0, -1, -1]]


def test_functions_are_never_pooled_in_silence():
    renamed = table().rename(columns={"go_term": "activity", "tree": "Tree", "leaf": "LEAF"})
    with pytest.raises(ValueError, match=r"\['activity'\] names the function"):
        read_trees(TWO, renamed)
    assert len(read_trees(TWO, renamed, function="activity")) == 3


def test_joint_forests():
    forest = read_trees(TWO, table())
    named, counted = forest.joint(["GO:2", "GO:1"]), forest.joint(2)
    assert named.annotations[0].T.tolist() == [[-1, -1, 0, -1], [-1] * 4]
    assert counted.names.tolist() == ["kinase"]
    assert counted.annotations[0].T.tolist() == [[-1, 1, -1, -1], [-1, -1, -1, 0]]
    np.testing.assert_array_equal(named[1].annotations[..., ::-1], counted.annotations)
    with pytest.raises(ValueError, match="No tree has"):
        forest.joint(3)


def test_new_annotations_are_checked():
    forest = Forest.simulate(2, [2, 3])
    assert forest.with_annotations([[1, np.nan, -1], [0, 0, 1]]).annotations[0, 1] == -1
    with pytest.raises(ValueError, match=r"Leaf 'gene2' of tree 'tree2' is annotated 0\.5"):
        forest.with_annotations([[1, 0, -1], [0, 0.5, 1]])
    with pytest.raises(ValueError, match="Tree 'tree1' has 2 leaves"):
        forest.with_annotations(np.zeros((2, 3)))
    with pytest.raises(ValueError, match=r"must end in \(2, 3\)"):
        forest.with_annotations([1, 0, 1])
