"""The words, names and comments of Newick and NEXUS text, and the limits on its size."""

from collections.abc import Iterable
import re

import numpy as np

from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.unpacking import unbroken_runs

_COMMENT_LEVELS = 4  # how deep comments may be nested
_MOST_BYTES_PER_CHARACTER = 4
_NOT_STRUCTURE = bytes(set(range(256)) - set(b"(),"))


def _comment_pattern(levels: int) -> str:
    inner = f"|{_comment_pattern(levels - 1)}" if levels > 1 else ""
    return rf"\[(?:[^\[\]]++{inner})*+\]"


# `++` and `*+` never give back what they have matched, which keeps the time linear on damaged text.
COMMENT = _comment_pattern(_COMMENT_LEVELS)
QUOTED = r"""'(?:[^'\r\n]++|'')*+'|"[^"\r\n]*+"(?![^\s(),:;\[=])"""  # '' is an apostrophe
WORD = r"[^\s(),:;\[\]']++"

_TOKEN = re.compile(rf"{QUOTED}|{COMMENT}|{WORD}|\S")
_STATEMENT = re.compile(rf"(?:{QUOTED}|{COMMENT}|{WORD}|[^;])*+;?")


def statement_at(text: str, start: int) -> str:
    """The text from `start` through the next semicolon that is not in a name or a comment."""
    match = _STATEMENT.match(text, start)
    return match[0] if match else ""


def split_tokens(statement: str) -> list[str]:
    tokens = _TOKEN.findall(statement)
    if len(statement) > (longest := limits.CELL_LENGTH.value):
        too_long = (token for token in tokens if len(token) > longest)
        if not all(map(is_comment, too_long)):
            raise limits.CELL_LENGTH.error("a name")
    return tokens


def is_comment(token: str) -> bool:
    return token[0] == "[" and len(token) > 1


def is_quoted(token: str) -> bool:
    return token[0] in "'\"" and len(token) > 1 and token[-1] == token[0]


def unquoted(token: str) -> str:
    if not is_quoted(token):
        return token
    name = token[1:-1].replace("''", "'") if token[0] == "'" else token[1:-1]
    return name.strip()


def measure_trees(pieces: Iterable[bytes]) -> None:
    """Refuse too many nodes, too deep a tree or far too long a name, without keeping the text.

    Brackets and commas count even in a name or a comment, which matters only near a limit.
    """
    num_opened = num_closed = num_commas = 0
    for piece, unbroken in unbroken_runs(pieces, b"(),\r\n"):
        limits.CELL_LENGTH.check(unbroken // _MOST_BYTES_PER_CHARACTER, "a name")
        marks = np.frombuffer(piece.translate(None, _NOT_STRUCTURE), np.uint8)
        opens, closes = marks == ord("("), marks == ord(")")
        rises = np.cumsum(opens.view(np.int8) - closes.view(np.int8), dtype=np.int32)
        limits.TREE_DEPTH.check(num_opened - num_closed + int(rises.max(initial=0)), "a tree")
        num_opened += int(np.count_nonzero(opens))
        num_closed += int(np.count_nonzero(closes))
        num_commas += int(np.count_nonzero(marks == ord(",")))
        num_nodes = max(num_opened, num_closed) + num_commas
        limits.CELLS.check(num_nodes, "with each node as a cell, it")
