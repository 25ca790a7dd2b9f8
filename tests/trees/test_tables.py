"""Annotations and classes as people write them, and pandas input with labels."""

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.trees.classes import read_classes
from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions._src.trees.distribution import TreeAnnotations

TREES = "((Abc,b),c)kinase; (d,c)lipase;"
ONE = "((a,b),c);"


def test_spellings_are_merged_with_a_note():
    table = {
        "Tree ": ["Kinase.", "kinase", "kinase"],
        "leaf": ["ABC", "b", "c"],
        "GO-term": ["binding", "Binding ", "binding"],
        "state": ["Yes.", "FALSCH", "y"],
    }
    with pytest.warns(UserWarning, match="taken as one") as caught:
        forest = read_trees(TREES, table)
    assert forest.annotations.tolist() == [[1, 0, 1]] and forest.functions.tolist() == ["binding"]
    notes = " ".join(str(warning.message) for warning in caught)
    assert all(spelling in notes for spelling in ["'Kinase.'", "'ABC'", "'Binding'"])


def test_leaves_that_the_tree_tells_apart_stay_apart():
    assert read_trees("(Adh,ADH);", {"leaf": ["ADH"], "state": 1}).annotations.tolist() == [[-1, 1]]
    with pytest.raises(ValueError, match="no such leaf"):
        read_trees("(Adh,ADH);", {"leaf": ["adh"], "state": 1})


def test_the_qualifier_not():
    table = pd.DataFrame({"leaf": list("abc"), "Qualifier": ["enables", "NOT|enables", None]})
    assert read_trees(ONE, table).annotations.tolist() == [[1, 0, 1]]
    assert read_trees(ONE, table.assign(state=[0, 0, 1])).annotations.tolist() == [[0, 0, 1]]
    with pytest.warns(UserWarning, match="If the column 'status' holds the states"):
        read_trees(ONE, table.assign(status=[0, 0, 1], function="f"))
    flags = {"leaf": list("abc"), "negated": [True, False, False]}
    assert read_trees(ONE, flags).annotations.tolist() == [[0, 1, 1]]
    for name in ("Qualifier", "remark"):
        renamed = table.rename(columns={"Qualifier": name}).assign(state=1, function="f")
        with pytest.warns(UserWarning, match=f"'{name}' says NOT in 1 of the rows.* row 2"):
            assert read_trees(ONE, renamed).annotations.tolist() == [[1, 1, 1]]


def test_a_count_is_pointed_out():
    with pytest.warns(UserWarning, match="'Count' may change what a row means"):
        read_trees(ONE, {"leaf": ["a", "b"], "state": 1, "Count": [3, 0]})


def test_labelled_annotations():
    states = pd.Series({"c": 0, "a": 1})
    assert read_trees(ONE, states).annotations.tolist() == [[1, -1, 0]]
    assert read_trees(ONE).with_annotations(states).annotations.tolist() == [[1, -1, 0]]
    table = pd.DataFrame({"tree": ["lipase", "kinase"], "leaf": "c", "state": [1, 0]})
    forest = read_trees(TREES, table.set_index(["tree", "leaf"]))
    assert forest.annotations.tolist() == [[-1, 1, -1], [-1, -1, 0]]
    wide = pd.DataFrame({"c": [1, 0], "d": [np.nan, 1], "Abc": [0, np.nan]}, ["kinase", "lipase"])
    assert forest.with_annotations(wide).annotations.tolist() == [[1, 0, -1], [0, -1, 1]]
    with pytest.raises(ValueError, match="label 'e' is repeated or names no leaf"):
        forest.with_annotations(wide.assign(e=1))


def test_labelled_parameters():
    gain = pd.Series({"speciation": 0.1, "duplication": 0.2})
    loss = pd.DataFrame({"speciation": [0.1, 0.2], "duplication": [0.3, 0.4]}, ["lipase", "kinase"])
    root = pd.Series({"lipase": 0.6, "kinase": 0.7})
    model = TreeAnnotations(read_trees(TREES), gain, loss, [0, 0], root)
    assert model.gain.tolist() == [0.2, 0.1] and model.root.tolist() == [0.7, 0.6]
    assert model.loss.tolist() == [[0.4, 0.2], [0.3, 0.1]]


def test_classes(tmp_path):
    forest = read_trees(ONE, {"leaf": "a", "function": ["GO:1", "GO:2", "GO:3"], "state": 1})
    path = tmp_path / "classes.csv"
    path.write_text("Class;weight;Function\nbind;2;go:3\nBind.;1;GO:1\nmove;1;GO:2\nbind;1;GO:4\n")
    with pytest.warns(UserWarning) as caught:
        assert read_classes(path, forest).tolist() == ["bind", "move", "bind"]
    notes = " ".join(str(warning.message) for warning in caught)
    assert all(word in notes for word in ["'weight'", "'Bind.'", "'go:3'"])
    path.write_text("term,aspect\nGO:1,bind\nGO:1,move\n")
    with pytest.raises(ValueError, match="two classes for the function 'GO:1'"):
        read_classes(path, forest)
