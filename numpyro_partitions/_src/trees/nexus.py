"""The trees of a NEXUS file, with the names that its TRANSLATE and TAXLABELS commands give."""

from collections.abc import Iterator
from itertools import groupby
import re
from typing import NamedTuple

from numpyro_partitions._src.trees.tokens import (
    COMMENT,
    QUOTED,
    is_comment,
    split_tokens,
    statement_at,
    unquoted,
)

_SPACE = rf"(?:\s++|{COMMENT})*+"
_HEADER = re.compile(rf"{_SPACE}#NEXUS\b", re.IGNORECASE)
_COMMAND = re.compile(rf"{_SPACE}([a-zA-Z]++)")
_TITLE = re.compile(rf"((?:{QUOTED}|{COMMENT}|[^=(])*+)=")


class NexusTree(NamedTuple):
    title: str | None
    newick: str
    taxa: dict[str, str]  # the name for each label that the tree may use; empty if none is listed


def is_nexus(text: str) -> bool:
    return _HEADER.match(text) is not None


def nexus_trees(text: str) -> Iterator[NexusTree]:
    block = ""
    numbered: dict[str, str] = {}  # from the block of taxa
    taxa: dict[str, str] = {}
    for command, rest in _commands(text):
        if command == "begin":
            block = "".join(_words(rest)[:1]).lower()
            taxa = numbered
        elif command in ("end", "endblock"):
            block = ""
        elif command == "taxlabels":
            names = [unquoted(word) for word in _words(rest)]
            numbered = {str(number): name for number, name in enumerate(names, 1)}
            numbered |= {name: name for name in names}
        elif command == "translate" and block == "trees":
            taxa = _translations(_words(rest))
        elif command in ("tree", "utree") and block == "trees":
            yield _tree(rest, taxa)
        elif block == "trees" and command not in ("title", "link") and "(" in _words(rest):
            raise ValueError(
                f"the block of trees has a tree after {command!r}. Start each with TREE and its "
                "name, and end each command with ';'."
            )


def _commands(text: str) -> Iterator[tuple[str, str]]:
    """Each command's first word in lower case, and the rest of it."""
    header = _HEADER.match(text)
    position = header.end() if header else 0
    while statement := statement_at(text, position):
        position += len(statement)
        if header := _HEADER.match(statement):  # several files were joined
            statement = statement[header.end() :]
        word = _COMMAND.match(statement)
        yield (word[1].lower(), statement[word.end() :]) if word else ("", statement)


def _words(text: str) -> list[str]:
    return [token for token in split_tokens(text) if token != ";" and not is_comment(token)]


def _translations(words: list[str]) -> dict[str, str]:
    taxa: dict[str, str] = {}
    for is_comma, group in groupby(words, lambda word: word == ","):
        if is_comma:
            continue
        entry = list(map(unquoted, group))
        if len(entry) != 2:
            raise ValueError(
                f"its TRANSLATE table has the entry {' '.join(entry[:5])[:80]!r}. Write a label "
                "and a name, with 'quotes' around a name that has spaces or punctuation, and then "
                "a comma, or a semicolon after the last."
            )
        label, name = entry
        if taxa.setdefault(label, name) != name:
            raise ValueError(f"its TRANSLATE table has two names for {label!r}. Remove one.")
    return {name: name for name in taxa.values()} | taxa


def _tree(text: str, taxa: dict[str, str]) -> NexusTree:
    title = _TITLE.match(text)
    if title is None:
        raise ValueError(f"a tree near {text.strip()[:40]!r} has no '='. Write TREE name = (a,b);")
    words = _words(title[1].strip().removeprefix("*"))  # a star marks the default tree
    return NexusTree(" ".join(map(unquoted, words)) or None, text[title.end() :], taxa)
