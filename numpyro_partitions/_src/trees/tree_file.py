"""All the trees of one file, with the final names of their leaves.

A file is NEXUS, or a series of Newick trees. In PANTHER's files, a line for each leaf follows the
tree, such as `AN5:HUMAN|HGNC=249|UniProtKB=P07327;`, and gives it a *long identifier*.
"""

from collections import Counter
from collections.abc import Iterator
import re
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.trees.forest import Tree
from numpyro_partitions._src.trees.newick import Parsed, parse_newick
from numpyro_partitions._src.trees.nexus import is_nexus, nexus_trees
from numpyro_partitions._src.trees.tags import EventReader, marks_a_loss, species_of
from numpyro_partitions._src.trees.tokens import COMMENT, WORD, statement_at

# What may stand between trees. Comments right before a tree belong to it, and are left there.
_GAP = re.compile(rf"(?:[\s;]++|#[^\r\n]*+|(?:{COMMENT}\s*+)++(?![(\[]))*+")
_TITLE = re.compile(r"([^\s(),:;=\[\]']++) *+[:=\t]\s*+(?=\()")  # as in OG0001: (a,b);
_LONG_IDENTIFIER = re.compile(rf"({WORD})[ \t]*+:[ \t]*+([^\s(][^\r\n]*+)")
_LATE_TAGS = re.compile(r"[ \t]*+\[&&NHX[^\[\]]*+\][ \t]*+(?![^\r\n])")
_LOST = "*LOST"  # ends Notung's name for a lineage that died out


class FileTree(NamedTuple):
    """A tree, and the other ways in which a table may refer to it and to its leaves."""

    tree: Tree
    other_names: list[str]
    spare_name: str | None  # for a tree whose own name is taken, as TREE1 is by many files
    short_labels: np.ndarray  # [leaves]: before a long identifier or a species was put in
    species: np.ndarray  # [leaves]: "" if unknown


class _Entry(NamedTuple):
    title: str | None
    newick: str
    taxa: dict[str, str]
    long_identifiers: dict[str, str]


def parse_trees(text: str, file_name: str | None = None) -> tuple[list[FileTree], list[str]]:
    """Each tree of the text, and sentences on what may have been misread."""
    if text.startswith("<"):
        raise ValueError("it is XML. Export the trees as Newick, NHX or NEXUS.")
    if is_nexus(text):
        entries = [_Entry(*tree, long_identifiers={}) for tree in nexus_trees(text)]
    else:
        entries = list(_newick_entries(text))
    if not entries:
        raise ValueError("it holds no tree.")
    lone_name = file_name if len(entries) == 1 else None
    events = EventReader()
    trees, unrooted = [], []
    doubts: list[str] = []
    for number, entry in enumerate(entries, 1):
        parsed = parse_newick(entry.newick, entry.title or lone_name, number, events)
        trees.append(_named(parsed, entry, lone_name))
        doubts += _unmatched_lines(trees[-1], entry.long_identifiers)
        if parsed.is_unrooted:
            unrooted.append(parsed.tree.name)
    if unrooted:
        doubts.append(
            f"tree {unrooted[0]!r} is marked as unrooted, by [&U]. Its outermost node is taken as "
            "the root. If that is wrong, root the tree first."
        )
    return trees, [*doubts, *events.doubts()]


def _newick_entries(text: str) -> Iterator[_Entry]:
    position = _after_gap(text, 0)
    while position < len(text):
        if title := _TITLE.match(text, position):
            position = title.end()
        newick = statement_at(text, position)
        position += len(newick)
        if _LATE_TAGS.match(text, position):
            raise ValueError("a tree has tags after its semicolon. Put the root's tags before it.")
        position = _after_gap(text, position)
        long_identifiers: dict[str, str] = {}
        while line := _LONG_IDENTIFIER.match(text, position):
            limits.CELL_LENGTH.check(len(line[2]), "a name")
            # A gene's name may hold a semicolon, and the last line may lack its own.
            identifier = re.sub(r";\s*+(\[.*\]\s*+)?$", "", line[2]).strip()
            if long_identifiers.setdefault(line[1], identifier) != identifier:
                raise ValueError(f"two lines below a tree name the leaf {line[1]!r}. Remove one.")
            position = _after_gap(text, line.end())
        yield _Entry(title[1] if title else None, newick, {}, long_identifiers)


def _after_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _named(parsed: Parsed, entry: _Entry, file_name: str | None) -> FileTree:
    """The tree with the final name of each leaf."""
    tree, leaves = parsed.tree, parsed.tree.leaves
    tags = [parsed.tags.get(leaf, {}) for leaf in leaves.tolist()]
    short_labels = _translated(tree.labels[leaves].tolist(), entry.taxa, tree.name)
    labels = [entry.long_identifiers.get(label, label) for label in short_labels]
    species = [species_of(own) or _organism(label) for own, label in zip(tags, labels, strict=True)]

    counts = Counter(filter(None, labels))
    for place, label in enumerate(labels):
        if counts[label] > 1 and (label.endswith(_LOST) or marks_a_loss(tags[place])):
            labels[place] = f"{label}_{place + 1}"
        elif counts[label] > 1 and species[place]:
            labels[place] = f"{label}_{species[place]}"
    for label, count in Counter(filter(None, labels)).items():
        if count > 1:
            raise ValueError(
                f"tree {tree.name!r} has {count} leaves named {label!r}. Rename them, or tag each "
                "with a species of its own, as in [&&NHX:S=human]."
            )
    tree.labels[leaves] = labels

    before_first_dot = file_name and file_name.partition(".")[0]  # as in PTHR10000.orig.tree
    other_names = [name for name in (entry.title, file_name, before_first_dot) if name]
    spare_name = None if parsed.family else file_name
    return FileTree(
        tree, other_names, spare_name, np.array(short_labels, object), np.array(species, object)
    )


def _translated(labels: list[str], taxa: dict[str, str], tree: str) -> list[str]:
    for label in labels if taxa else []:
        if label.isdigit() and label not in taxa:
            raise ValueError(
                f"tree {tree!r} has the leaf {label}, but no taxon has that number. Add it to the "
                "TRANSLATE table."
            )
    return [taxa.get(label, label) for label in labels]


def _organism(label: str) -> str:
    """The first part of a long identifier, and "" for any other name."""
    organism, _, rest = label.partition("|")
    return organism if "=" in rest else ""


def _unmatched_lines(own: FileTree, long_identifiers: dict[str, str]) -> Iterator[str]:
    if not long_identifiers:
        return
    name, labels = own.tree.name, set(own.short_labels)
    if labels.isdisjoint(long_identifiers):
        raise ValueError(
            f"a line below tree {name!r} starts with {next(iter(long_identifiers))!r}, which is "
            "none of its leaves. Remove the line, or the semicolon that ends the tree too early."
        )
    if lacking := sorted(labels - long_identifiers.keys()):
        yield (
            f"{len(lacking):,} of the leaves of tree {name!r}, such as {lacking[0]!r}, have no "
            "line below the tree, and keep their short names. The file may be cut short."
        )
