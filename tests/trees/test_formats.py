"""NEXUS, PANTHER's files, event tags, species and limits."""

import gzip
import tracemalloc
import warnings

from hypothesis import given, settings
from hypothesis import strategies as st
import numpy as np
import pytest

from numpyro_partitions._src.trees.data import read_trees

NEXUS = """#nexus
[ID: 12 [nested; comment]]
begin data; matrix 'a b' AC-T c AC?T; end;
BEGIN TAXA; TAXLABELS pig_1 'wild boar' cow; END;
Begin trees;
  Translate 1 cow, 2 'wild boar' [a, comment], 3 pig_1 ;
  tree STATE_0 [&lnP=-12.5] = [&R] ((1[&rate=1E-2,hpd={1,2}]:[&r=2]0.5,2:1)[&Ev="D"]:2,3:3);
  TREE * 'the best'=((3,2),1);
End;
begin trees; tree other=((3,2),1); end;
"""
PANTHER = """((AN2:0.5,AN3:1):0.1[&&NHX:Ev=1>0:ID=AN1],AN4:2)[&&NHX:Ev=0>1:S=Eukaryota:ID=AN0];
AN2:MOUSE|MGI=MGI=77|UniProtKB=Q1;
AN4:ARATH|Gene=PIP1;2(b)'|UniProtKB=Q3;

AN3:HUMAN|HGNC=77|UniProtKB=Q2"""
SPECIES = "((K1[&&NHX:S=Bos_taurus],K2[&&NHX:S=pig]),K1:2[&&NHX:S=pig]);"


def leaf_names(tree):
    return tree.labels[tree.leaves].tolist()


def test_nexus():
    forest = read_trees(NEXUS)
    assert forest.names.tolist() == ["STATE_0", "the best", "other"]
    first, best, other = forest.trees
    assert leaf_names(first) == ["cow", "wild boar", "pig_1"]
    assert first.length[1:].tolist() == [2, 0.5, 1, 3]
    assert np.flatnonzero(first.duplication).tolist() == [1]
    assert leaf_names(best) == ["pig_1", "wild boar", "cow"]
    assert leaf_names(other) == ["cow", "wild boar", "pig_1"]  # numbered as in the block of taxa
    table = {"tree": "the best", "leaf": ["pig 1", "wild_boar"], "state": [1, 0]}
    assert read_trees(NEXUS, table).annotations.tolist() == [[1, 0, -1]]


def test_nexus_files_whose_trees_have_one_name(tmp_path):
    paths = [tmp_path / "kinase.nex", tmp_path / "lipase.con.tre"]
    for path in paths:
        path.write_text("#NEXUS\nbegin trees; tree TREE1 = (a,b); end;")
    assert read_trees(paths[0]).names.tolist() == ["TREE1"]
    table = {"tree": ["lipase", "kinase"], "leaf": "a", "state": 1}
    assert read_trees(paths, table).names.tolist() == ["lipase.con", "kinase"]


@pytest.mark.parametrize(
    "leaf", ["AN2", "Q1", "UniProtKB:Q1", "UniProtKB=Q1", "MGI:77", "MOUSE|MGI=MGI=77|UniProtKB=Q1"]
)
def test_panther(tmp_path, leaf):
    paths = [tmp_path / "PTHR1.tree", tmp_path / "PTHR2.tree"]
    paths[0].write_text(PANTHER)
    paths[1].write_text(PANTHER.replace("=Q", "=R"), newline="\r\n")
    forest = read_trees(paths, {"tree": "PTHR1", "leaf": [leaf, "Q3"], "state": [1, 0]})
    assert forest.annotations.tolist() == [[1, -1, 0]]
    assert leaf_names(forest.trees[0])[2] == "ARATH|Gene=PIP1;2(b)'|UniProtKB=Q3"
    assert read_trees(paths, {"leaf": ["R2", "Q2"], "state": 1}).names.tolist() == [
        "PTHR2",
        "PTHR1",
    ]
    with pytest.raises(ValueError, match=r"in the trees PTHR1, PTHR2\. Add a column 'tree'"):
        read_trees(paths, {"leaf": ["AN2"], "state": 1})


def test_titles_and_remarks_between_trees():
    text = '# by hand\nOG1: (a,b);\nOG2\t("c, d",e);\n[&&NOTUNG-PARAMETERS:T=90:CD=1.5]\n(f,g);'
    forest = read_trees(text)
    assert forest.names.tolist() == ["OG1", "OG2", "3"]
    assert leaf_names(forest.trees[1]) == ["c, d", "e"]


def test_leaves_are_told_apart_by_species():
    assert leaf_names(read_trees(SPECIES).trees[0]) == ["K1_Bos_taurus", "K2", "K1_pig"]
    table = {
        "leaf": ["K1", "K2", "K1_pig"],
        "Species": ["bos taurus", "Sus", ""],
        "state": [1, 0, 0],
    }
    assert read_trees(SPECIES, table).annotations.tolist() == [[1, 0, 0]]
    with pytest.raises(ValueError, match=r"may be K1_Bos_taurus, K1_pig\. .* column 'species'"):
        read_trees(SPECIES, {"leaf": ["K1"], "state": 1})
    with pytest.raises(ValueError, match="that leaf is of another"):
        read_trees(SPECIES, {"leaf": ["K2"], "species": "Bos_taurus", "state": 1})
    one_tagged = {"leaf": ["K", "K"], "species": ["pig", ""], "state": [1, 0]}
    assert read_trees("(K,K[&&NHX:S=pig]);", one_tagged).annotations.tolist() == [[0, 1]]
    assert read_trees("((a,PIG*LOST),(b,PIG*LOST));").num_leaves.tolist() == [4]


DUPLICATIONS = """D=Y D=T d=yes Ev=D ev=d Ev=1>0 Ev=0>0 Ev=2>0>0>duplication Ev=GDup Ev=duplication
    Ev=T evoltype=D DD=Y D=Y:DD=Y D=?:Ev=D event=Duplication node_type=dubious H=Y@a@b E=D"""
SPECIATIONS = "D=N D=F D=? Ev=S Ev=0>1 Ev=Spec evoltype=S evoltype=L D=N:H=N E=1.1.1.1 S=D B=1"


def test_event_tags():
    for tags, is_duplication in [(DUPLICATIONS, True), (SPECIATIONS, False)]:
        for tag in tags.split():
            tree = read_trees(f"((a,b):1[&&NHX:{tag}:T=9606],c);").trees[0]
            assert tree.duplication.tolist() == [False, is_duplication, False, False, False], tag


@pytest.mark.parametrize(
    "clade",
    [
        "(a,b)[&&NHX:D=Y]x:1[&&NHX:B=90]",
        "(a,b)[&&NHX:B=90]x:[&&nhx:D=Y]1",
        "[&D=Y](a,b)",
        "(a,b)[note][&rate=1,range={1,2},duplication=true][note]",
        "(a,b)[&&PRIME ID=2 VERTEXTYPE=Duplication]",
    ],
)
def test_tags_may_stand_anywhere_in_a_node(clade):
    assert np.flatnonzero(read_trees(f"(c,{clade});").trees[0].duplication).tolist() == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a,b)[&&NHX:Ev=UNK],c)[&&NHX:D=N];", r"not known: Ev=UNK \(1\)"),
        ("((a,b)[&&NHX:Ev=1>1],c);", "not known: Ev=1>1"),
        ("((a,b)[&&NHX:WGD=1],c)[&&NHX:D=N];", "not known: WGD=1"),
        ("((a,b)[&&NHX:kind=split],c);", "not known: kind=split"),
        ("((a,b)[duplication],c);", "not known: duplication"),
        ("((a,b)[&&NHX:D=N:Ev=D],c);", "calls no duplication also have Ev=D"),
        ("((a[&&NHX:D=Y],b),c);", "leaves have D=Y"),
        ("((a,b)D,c);", "nodes are named D"),
        ("[&U] (a,b,c);", "unrooted"),
        (PANTHER.rpartition("\n")[0], "such as 'AN3', have no line"),
    ],
)
def test_marks_that_are_passed_over_get_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        read_trees(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NEXUS.replace("1 cow,", "1 cow"), "TRANSLATE table has the entry '1 cow 2 wild boar'"),
        (NEXUS.replace("1 cow,", "4 cow,"), "has the leaf 1, but no taxon"),
        (NEXUS.replace("1 cow,", "2 cow,"), "two names for '2'"),
        (NEXUS.replace("other=", "other"), "has no '='"),
        (NEXUS.replace("tree other", "tre other"), "a tree after 'tre'"),
        (PANTHER.replace("AN4:A", "AN2:A"), "two lines .* 'AN2'"),
        ("(a,b);\nc:1,d:2);", "none of its leaves"),
        ("(a,b);[&&NHX:D=Y]\n(c,d);", "tags after its semicolon"),
        ("(a:0,5,b:1,25);", "decimal point"),
        (SPECIES.replace("Bos_taurus", "pig"), "2 leaves named 'K1_pig'"),
    ],
)
def test_damaged_files(text, message):
    with pytest.raises(ValueError, match=message):
        read_trees(text)


@pytest.mark.parametrize(
    ("variable", "text", "size"),
    [
        ("TREE_DEPTH", "(((a,b),c),d);", 3),
        ("TREE_DEPTH", "[)))](((a,b),c),d);", 3),
        ("CELLS", "(((a,b),c),d);", 6),
        ("CELL_LENGTH", "(a,'b, c and d')[a comment may be longer];", 12),
        ("BYTES", f"(a,b){' ' * 994};", 1000),
    ],
    ids=["depth", "hidden depth", "nodes", "name", "bytes"],
)
def test_each_limit_can_be_moved(tmp_path, monkeypatch, variable, text, size):
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(text.encode()))
    monkeypatch.setenv(f"NUMPYRO_PARTITIONS_MAX_{variable}", str(size))
    assert len(read_trees(path)) == 1
    monkeypatch.setenv(f"NUMPYRO_PARTITIONS_MAX_{variable}", str(size - 1))
    with pytest.raises(ValueError, match=f"variable NUMPYRO_PARTITIONS_MAX_{variable} "):
        read_trees(path)


@pytest.mark.parametrize(("unit", "message"), [(b"(", "levels"), (b"a ", "characters")])
def test_a_refusal_comes_before_the_memory_is_spent(tmp_path, unit, message):
    (path := tmp_path / "t.gz").write_bytes(gzip.compress(unit * 2**20) * 100)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_trees(path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_deep_tree():
    text = "(" * 5000 + "g" + "".join(f",g{i})" for i in range(5000)) + ";"
    assert read_trees(text).trees[0].parent[:5001].tolist() == list(range(-1, 5000))


NAMES = st.text("ab1 '\"()[],:;=|_é#", max_size=5)
COMMENTS = st.sampled_from(["", " ", "\n", "[it's (a; b)]", "[a [b] c]", "[&x={1,2}]"])


@st.composite
def written_trees(draw, style):
    """The text of a tree, and for each node its parent, event, length and name."""
    nodes, taxa = [], []

    def write(parent, depth):
        node = len(nodes)
        num_children = draw(st.integers(0 if depth else 2, 3)) if depth < 3 else 0
        is_duplication = bool(num_children) and draw(st.booleans())
        length = draw(st.floats(0, 1e9))
        name = "" if num_children else f"g{draw(NAMES)}.{node}"
        nodes.append((parent, is_duplication, length, name))
        if num_children:
            text = "(" + ",".join(write(node, depth + 1) for _ in range(num_children)) + ")"
        else:
            taxa.append((node, name))
            text = {"newick": quoted(name), "nexus": str(node), "panther": f"AN{node}"}[style]
        parts = [text, ":", repr(length)]
        if is_duplication:
            parts.insert(draw(st.integers(1, 3)), "[&&NHX:Ev=D]")
        return "".join(part + draw(COMMENTS) for part in parts)

    text = write(-1, 0) + ";"
    if style == "nexus":
        table = ",\n".join(f"{node} {quoted(name)}" for node, name in taxa)
        text = f"#NEXUS\nbegin trees;{draw(COMMENTS)} translate {table}; tree t = {text} end;"
    elif style == "panther":
        text += "".join(f"\nAN{node}:{name};" for node, name in taxa)
    return text, nodes


def quoted(name):
    return "'" + name.replace("'", "''") + "'"


ANY_STYLE = st.sampled_from(["newick", "nexus", "panther"]).flatmap(written_trees)


def test_a_long_identifier_keeps_an_unclosed_bracket_but_not_a_comment():
    (tree,) = read_trees("(AN1,AN2);\nAN1:g;[.2;\nAN2:h; [a remark] ").trees
    assert tree.labels[tree.leaves].tolist() == ["g;[.2", "h"]


@settings(max_examples=75)
@given(ANY_STYLE)
def test_what_is_written_reads_back(written):
    text, nodes = written
    (tree,) = read_trees(text).trees
    assert list(zip(tree.parent, tree.duplication, tree.length, tree.labels, strict=True)) == nodes


@settings(max_examples=150)
@given(ANY_STYLE, st.floats(0, 1), st.integers(0, 9), st.text("(),:;[]'\"=\n &a1", max_size=3))
def test_damage_gives_our_own_error(tmp_path_factory, written, share, cut, added):
    text, _ = written
    at = int(share * len(text))
    path = tmp_path_factory.getbasetemp() / "damaged.nwk"
    path.write_bytes((text[:at] + added + text[at + cut :]).encode())
    with warnings.catch_warnings(action="ignore"):
        try:
            forest = read_trees(path)
        except ValueError as error:
            assert str(error).startswith(("Cannot read damaged.nwk", "Two trees are named"))
            assert any(word in str(error) for word in ("tree", "TRANSLATE"))
        else:
            assert all((tree.parent < np.arange(len(tree.parent))).all() for tree in forest.trees)
