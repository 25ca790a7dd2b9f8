"""Annotations joined to the leaves that they name."""

from collections import Counter
from collections.abc import Iterable, Iterator
import difflib
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.tables.categories import category_key, find_names
from numpyro_partitions._src.trees.annotation_table import Annotation
from numpyro_partitions._src.trees.forest import UNKNOWN, Forest, first_names
from numpyro_partitions._src.trees.tree_file import FileTree

_NAMING = (
    "A tree is named by its root's tag, as in (a,b)[&&NHX:FAM=kinase]; else by its name in NEXUS; "
    "else by its file, if that holds one tree; else by its root's label, as in (a,b)kinase; else "
    "by its position from 1. Name the trees, or use their present names in the annotations."
)


class _Leaf(NamedTuple):
    tree: str
    place: int  # among the leaves of its tree
    label: str
    species: str  # as `_species_key` gives it


class _Recorded(NamedTuple):
    state: int
    row: int  # the first row of the table that gave this state, counted from 1


def annotated_forest(trees: dict[str, FileTree], annotations: list[Annotation]) -> Forest:
    """One entry for each pair of a tree and a function, in the order of the annotations."""
    entries: dict[tuple[str, str], dict[int, _Recorded]] = {}
    rows = zip(annotations, _named_leaves(trees, annotations), strict=True)
    for row, (annotation, leaf) in enumerate(rows, 1):
        entry = entries.setdefault((leaf.tree, annotation.function), {})
        if annotation.state == UNKNOWN:
            continue
        first = entry.setdefault(leaf.place, _Recorded(annotation.state, row))
        if first.state != annotation.state:
            raise ValueError(
                f"Rows {first.row} and {row} of the annotations contradict each other: leaf "
                f"{leaf.label!r} of tree {leaf.tree!r} both has and lacks "
                f"{annotation.function!r}. Remove one."
            )

    most_leaves = max(len(trees[name].species) for name, _ in entries)
    values = np.full((len(entries), most_leaves), UNKNOWN, np.int8)
    for line, entry in zip(values, entries.values(), strict=True):
        line[list(entry)] = [recorded.state for recorded in entry.values()]
    functions = [function for _, function in entries]
    return Forest([trees[name].tree for name, _ in entries], functions, values)


def _named_leaves(trees: dict[str, FileTree], annotations: list[Annotation]) -> list[_Leaf]:
    """The leaf that each row means."""
    rows_by_tree: dict[str, list[int]] = {}
    for row, name in enumerate(_tree_names(trees, annotations)):
        rows_by_tree.setdefault(name, []).append(row)
    found: dict[int, _Leaf] = {}
    for name, rows in rows_by_tree.items():
        searched = [trees[name]] if name else list(trees.values())
        index = _LeafIndex(searched, [annotations[row] for row in rows])
        found |= {row: index.find(annotations[row], row + 1) for row in rows}
    return [found[row] for row in range(len(annotations))]


def _tree_names(trees: dict[str, FileTree], annotations: list[Annotation]) -> list[str]:
    """The name of each row's tree, or "" if the table has no column of trees."""
    if not annotations[0].tree:
        return [""] * len(annotations)
    counts = Counter(other for own in trees.values() for other in set(own.other_names))
    meant = {x: name for name, own in trees.items() for x in own.other_names if counts[x] == 1}
    meant |= {name: name for name in trees}
    positions = find_names([row.tree for row in annotations], meant, "the names of the trees")
    if (positions < 0).any():
        row = int(np.argmax(positions < 0))
        annotation = annotations[row]
        # A tree that is named by its position is never suggested, as a like number means nothing.
        hint = _hint(annotation.tree, (name for name in trees if not name.isdigit()), _NAMING)
        raise ValueError(
            f"Row {row + 1} of the annotations puts leaf {annotation.leaf!r} in tree "
            f"{annotation.tree!r}, but the trees are {first_names(list(trees))}. {hint}"
        )
    return np.array(list(meant.values()), object)[positions].tolist()


class _LeafIndex:
    """The leaves of some trees, by each name that the given annotations use for them."""

    def __init__(self, trees: list[FileTree], annotations: list[Annotation]) -> None:
        self.trees = trees
        self.by_name: dict[str, list[_Leaf]] = {}
        self.renamed: dict[tuple[str, str], list[_Leaf]] = {}  # by short label and species
        for leaf, short_label in self._leaves():
            self.by_name.setdefault(leaf.label, []).append(leaf)
            if leaf.species and short_label != leaf.label:
                self.renamed.setdefault((short_label, leaf.species), []).append(leaf)
        self.species = {leaf.species for own in self.by_name.values() for leaf in own} - {""}
        wanted = list(dict.fromkeys(annotation.leaf for annotation in annotations))
        if not all(name in self.by_name for name in wanted):
            self._add_other_names(wanted)

    def _leaves(self) -> Iterator[tuple[_Leaf, str]]:
        """Each leaf, and its short label."""
        for own in self.trees:
            keys = {species: _species_key(species) for species in set(own.species)}
            labels = own.tree.labels[own.tree.leaves]
            for place, (label, species) in enumerate(zip(labels, own.species, strict=True)):
                yield _Leaf(own.tree.name, place, label, keys[species]), own.short_labels[place]

    def _add_other_names(self, wanted: list[str]) -> None:
        labels = set(self.by_name)
        for leaf, short_label in self._leaves():
            for name in _other_names(leaf.label, short_label) - labels:
                self.by_name.setdefault(name, []).append(leaf)
        known = list(self.by_name)
        positions = find_names(wanted, known, "the names of the leaves")
        for name, position in zip(wanted, positions, strict=True):
            if position >= 0:
                self.by_name[name] = self.by_name[known[position]]

    def find(self, annotation: Annotation, row: int) -> _Leaf:
        name = annotation.leaf
        start = f"Row {row} of the annotations names leaf {name!r}"
        if name not in self.by_name:
            lacking = "no tree has such a leaf"
            if len(self.trees) == 1:
                lacking = f"tree {self.trees[0].tree.name!r} has no such leaf"
            raise ValueError(f"{start}, but {lacking}. {_hint(name, self.by_name)}")
        leaves = self.by_name[name]
        # A table may spell species in a way of its own, which then says nothing.
        if (species := _species_key(annotation.species)) in self.species:
            of_species = [leaf for leaf in leaves if leaf.species == species]
            of_no_species = [leaf for leaf in leaves if not leaf.species]
            leaves = of_species or self.renamed.get((name, species)) or of_no_species
        if not leaves:
            raise ValueError(
                f"{start} of the species {annotation.species!r}, but that leaf is of another. "
                "Correct or remove that row."
            )
        if len(leaves) == 1:
            return leaves[0]
        if len(trees := list(dict.fromkeys(leaf.tree for leaf in leaves))) > 1:
            raise ValueError(
                f"{start}, which is in the trees {first_names(trees)}. Add a column 'tree', or "
                "name yours with `tree=` (--tree in the command)."
            )
        raise ValueError(
            f"{start}, which in tree {trees[0]!r} may be "
            f"{first_names([leaf.label for leaf in leaves])}. Use one of those names, or add a "
            "column 'species' that is spelt as in the tree."
        )


def _other_names(label: str, short_label: str) -> set[str]:
    # Newick and NEXUS write a space as an underscore.
    names = {short_label, label.replace("_", " "), label.replace(" ", "_")}
    for part in label.split("|")[1:]:  # of a long identifier, such as UniProtKB=P07327
        database, equals, accession = part.partition("=")
        if equals:
            accession = accession.replace("=", ":")  # PANTHER writes MGI:87921 as MGI=87921
            names |= {part, accession, f"{database}:{accession}"}
    return names


def _species_key(species: str) -> str:
    return category_key(species.replace("_", " "))


def _hint(name: str, known: Iterable[str], cure: str = "Correct or remove that row.") -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"Did you mean {close[0]!r}?" if close else cure
