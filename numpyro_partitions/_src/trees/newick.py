"""One tree from Newick text, or from NHX, which is Newick with tags in square brackets.

The library TreeSwift parses the text, with no recursion. It would accept some malformed trees and
keeps only one comment for each node, so the text is checked here, and its comments are set aside.
"""

from collections.abc import Iterator
import re
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.trees.forest import Tree
from numpyro_partitions._src.trees.tags import EventReader, Tags, parse_tags
from numpyro_partitions._src.trees.tokens import is_comment, is_quoted, split_tokens, unquoted

# A message quotes this many tokens, and at most this many characters, around a fault.
_TOKENS_BEFORE, _TOKENS_AFTER = 5, 3
_CHARACTERS_BEFORE, _CHARACTERS = 50, 80
# Faults are patterns in a tree's *outline*, which has one character for each token: `w` for a word,
# `n` for a number, `?` for a lone quote or bracket, and other punctuation as it is.
_SYMBOLS = {mark: mark for mark in "(),:;"} | dict.fromkeys("'[]", "?")
_FAULTS = {
    r"\?": "a quote or a square bracket has no partner",
    r"[wn][wn]": "a comma is missing, or a name with spaces needs 'quotes'",
    r"[wn)]\(": "a comma or a semicolon is missing",
    r":(?!n)|:n:": "a colon must be followed by one branch length",
    r"\(\)|[(,],|,\)": "a leaf is empty",
}
_DECIMAL_COMMA = re.compile(r":n,n(?=[,);])")  # or a leaf with a number for a name, and no length
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?")
#: TreeSwift would drop an escaped apostrophe. So it gets a quoted name as this character, which no
#: word holds, followed by the name's position among the tokens.
_STAND_IN = "]"


class Parsed(NamedTuple):
    """A tree with the names that its text has."""

    tree: Tree
    tags: dict[int, Tags]  # of the nodes that have any
    family: str | None  # the root's FAM tag
    is_unrooted: bool


def parse_newick(statement: str, title: str | None, number: int, events: EventReader) -> Parsed:
    """The tree's name is its root's FAM tag, or else `title`, its root's label or `number`."""
    with_comments = _first_tree(split_tokens(statement))
    family, label = _names_at_root(with_comments)
    name = family or title or label or str(number)
    tokens = [token for token in with_comments if not is_comment(token)]
    _check(tokens, name)
    parent, lengths, labels = _nodes(tokens, name)

    before_root = with_comments[: with_comments.index("(")]
    # Of the comments before a tree, only some are about its root.
    of_root = [text for text in before_root if text.startswith("[&") and "NOTUNG" not in text]
    tags = _tags_by_node(of_root + with_comments[len(before_root) :])
    is_fork = np.bincount(parent[1:], minlength=len(parent)) > 0
    duplication = np.zeros(len(parent), bool)
    for node, own in tags.items():
        duplication[node] = events.is_duplication(own, not is_fork[node], name)
    events.look_at_names(labels[is_fork & ~duplication], labels)
    is_unrooted = "[&U]" in map(str.upper, before_root)
    return Parsed(Tree(name, parent, duplication, lengths, labels), tags, family, is_unrooted)


def _first_tree(tokens: list[str]) -> list[str]:
    """Cut off a second tree that follows with no semicolon, so that the first gets the blame."""
    depth, root_closed = 0, False
    for at, token in enumerate(tokens):
        if token == "(":
            if root_closed:
                return tokens[:at]
            depth += 1
        elif token == ")":
            depth -= 1
            root_closed = depth == 0
        elif token == ",":
            root_closed = False
    return tokens


def _names_at_root(tokens: list[str]) -> tuple[str | None, str | None]:
    """The root's FAM tag and its label. They are read from the end, as the text may be damaged."""
    family = label = None
    for token in reversed(tokens):
        if token == ")":
            return family, label
        if is_comment(token):
            tags = {key.upper(): value for key, value in parse_tags(token).items()}
            family = tags.get("FAM") or family
        else:
            label = unquoted(token) if _symbol(token) == "w" else None
    return None, None


def _symbol(token: str) -> str:
    """The token's character in the outline of a tree; see `_FAULTS`."""
    return _SYMBOLS.get(token) or ("n" if _NUMBER.fullmatch(token) else "w")


def _check(tokens: list[str], name: str) -> None:
    """Raise at the first fault, if there is one."""
    faults = list(_faults("".join(map(_symbol, tokens)), tokens))
    if faults:
        at, why = min(faults)
        before = "".join(tokens[max(at - _TOKENS_BEFORE, 0) : at + 1])
        after = "".join(tokens[at + 1 : at + 1 + _TOKENS_AFTER])
        near = f"{before[-_CHARACTERS_BEFORE:]} {after}"[:_CHARACTERS].strip()
        raise ValueError(f"tree {name!r} is malformed near {near!r}: {why}.")


def _faults(outline: str, tokens: list[str]) -> Iterator[tuple[int, str]]:
    """Where each kind of fault first occurs, and its description."""
    for pattern, why in _FAULTS.items():
        if match := re.search(pattern, outline):
            yield match.start(), why
    colons = [match.start() for match in _DECIMAL_COMMA.finditer(outline)]
    split_numbers = [at for at in colons if tokens[at + 1].isdigit()]
    if len(split_numbers) > max(1, outline.count(":") / 2):
        yield split_numbers[0], "branch lengths need a decimal point, not a comma"
    symbols = np.frombuffer(outline.encode(), "S1")
    depth = np.cumsum(symbols == b"(") - np.cumsum(symbols == b")")
    limits.TREE_DEPTH.check(depth.max(initial=0), "a tree")
    outside = (depth < 0) | ((depth == 0) & (symbols == b","))
    if outside.any():
        yield int(outside.argmax()), "a '(' is missing"
    if not outline.startswith("("):
        yield 0, "a tree starts with '('"
    elif depth[-1] > 0:
        yield len(outline) - 1, "a ')' is missing, or the text is cut short"
    elif not outline.endswith(";"):
        yield len(outline) - 1, "a semicolon may be missing. End each tree with ';'"


def _nodes(tokens: list[str], name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's parent, branch length and label, in preorder."""
    plain = (f"{_STAND_IN}{at}" if is_quoted(token) else token for at, token in enumerate(tokens))
    try:
        root = import_extra("treeswift", "trees").read_tree_newick("".join(plain)).root
    except RuntimeError:
        raise ValueError(f"tree {name!r} is malformed: it is not valid Newick.") from None
    # Walk with a stack, since a deep tree would pass Python's limit on recursion.
    parent: list[int] = []
    lengths, labels = [], []
    pending = [(-1, root)]
    while pending:
        above, node = pending.pop()
        pending += [(len(parent), child) for child in reversed(node.children)]
        label = node.label or ""
        if label.startswith(_STAND_IN):
            label = unquoted(tokens[int(label.removeprefix(_STAND_IN))])
        parent.append(above)
        lengths.append(node.edge_length)
        labels.append(label)
    return np.array(parent), np.array(lengths, float), np.array(labels, object)


def _tags_by_node(tokens: list[str]) -> dict[int, Tags]:
    """The tags of each node, by its position in preorder, wherever they stand in its text."""
    tags: dict[int, Tags] = {}
    node = newest = 0
    ancestors = []
    for token in tokens:
        if token == "(":
            ancestors.append(node)
        if token in ("(", ","):
            node = newest = newest + 1
        elif token == ")":
            node = ancestors.pop()
        elif is_comment(token) and (own := parse_tags(token)):
            tags.setdefault(node, {}).update(own)
    return tags
