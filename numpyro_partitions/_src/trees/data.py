"""Gene trees read from files, and joined to their annotations."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
import os
from pathlib import Path
from typing import Any
import warnings

import pandas as pd

from numpyro_partitions._src.base.types import ArrayInput, FilePath
from numpyro_partitions._src.tables.decoding import decode
from numpyro_partitions._src.tables.table import as_frame
from numpyro_partitions._src.tables.unpacking import read_bytes
from numpyro_partitions._src.trees.annotation_table import Columns, annotation_rows, normal_text
from numpyro_partitions._src.trees.annotations import annotated_forest
from numpyro_partitions._src.trees.forest import Forest
from numpyro_partitions._src.trees.tokens import measure_trees
from numpyro_partitions._src.trees.tree_file import FileTree, parse_trees

_ZIP = b"PK\x03\x04"  # the bytes with which a zip archive starts
_PIECE_CHARACTERS = 2**20


def read_trees(
    trees: FilePath | Sequence[FilePath],
    annotations: pd.DataFrame | pd.Series | Mapping[str, ArrayInput] | FilePath | None = None,
    *,
    tree: str = "tree",
    leaf: str = "leaf",
    function: str | None = None,
    state: str = "state",
    species: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | bool | None = None,
) -> Forest:
    """Read Newick, NHX, NEXUS or PANTHER trees, and join them to a table of annotations.

    The forest has one entry for each pair of a tree and a function in the table, in the table's
    order. With no table it has each tree once. Files may be gzipped.

    NHX (New Hampshire extended) is Newick with tags in square brackets. A node is a duplication if
    it has a tag such as ``D=Y``, ``Ev=D``, ``Ev=1>0`` or ``evoltype=D``. Tags that look like events
    but are not known get a warning. Leaves of one name are told apart by their ``S`` tags, as
    ``ADH1_human`` and ``ADH1_yeast``. A tree's name is its root's ``FAM`` tag; else its name in
    NEXUS; else the file's name, if it holds one tree; else its root's label; else its position
    from 1.

    :param trees: a path, a list of paths, or the text of a file.
    :param annotations: a path or a data frame, whose columns the keywords name; or a Series of
        states, labelled by leaf. A state is 1 for present, 0 for absent, or empty. The ``tree``
        column is needed only for a leaf that is in several trees. In place of states, a column
        ``qualifier`` may say ``NOT`` for an absent function, as the Gene Ontology does.
    :param function: by default ``"function"``, ``"go_term"`` or ``"go_id"``, if there is such a
        column.
    :param species: the column that chooses among leaves of one name; by default ``"species"``,
        ``"organism"`` or ``"taxon"``.
    :param encoding: of files that are not UTF-8 and have no byte-order mark. The options after it
        are those of `read_table`, for the annotations.

    >>> table = {"leaf": ["mouse", "fly"], "state": [1, 0]}
    >>> read_trees("((human,mouse),fly)[&&NHX:D=Y];", table).annotations
    array([[-1,  1,  0]], dtype=int8)
    """
    sources = [trees] if isinstance(trees, str | os.PathLike) else trees
    found: list[FileTree] = []
    for source in sources:
        found += _read(source, encoding)
    known = _by_name(found)
    if annotations is None or not known:
        return Forest([own.tree for own in known.values()], ["function"] * len(known))

    options: dict[str, Any] = {"separator": separator, "decimal": decimal, "header": header}
    if isinstance(annotations, pd.Series):
        annotations = annotations.to_frame(state)
    table = as_frame(annotations, text=True, encoding=encoding, sheet=sheet, **options)
    columns = Columns(tree, function, leaf, state, species)
    return annotated_forest(known, annotation_rows(table, columns, len(known)))


def _by_name(trees: list[FileTree]) -> dict[str, FileTree]:
    counts = Counter(own.tree.name for own in trees)
    known: dict[str, FileTree] = {}
    for own in trees:
        if counts[own.tree.name] > 1 and own.spare_name:
            own = own._replace(tree=own.tree._replace(name=own.spare_name))
        if own.tree.name in known:
            raise ValueError(
                f"Two trees are named {own.tree.name!r}. Name each in a tag after its last ')', "
                "such as [&&NHX:FAM=kinases]."
            )
        known[own.tree.name] = own
    return known


def _read(source: FilePath, encoding: str | None) -> list[FileTree]:
    """The trees of a file, or of its text."""
    is_text = isinstance(source, str) and _looks_like_trees(source) and not os.path.exists(source)
    path = Path("the text" if is_text else source).expanduser()
    try:
        if is_text:
            measure_trees(_pieces(str(source)))
            trees, doubts = parse_trees(normal_text(str(source)))
        else:
            file_name = Path(path.name.removesuffix(".gz")).stem
            trees, doubts = parse_trees(_text_of(path, encoding), normal_text(file_name))
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name}: {error}") from None
    for doubt in doubts:
        warnings.warn(f"In {path.name}, {doubt}", stacklevel=3)
    return trees


def _looks_like_trees(text: str) -> bool:
    start = text.lstrip()[:6].upper()
    return start.startswith(("(", "[", "#NEXUS")) or ("(" in text and text.rstrip().endswith(";"))


def _pieces(text: str) -> Iterator[bytes]:
    for start in range(0, len(text), _PIECE_CHARACTERS):
        yield text[start : start + _PIECE_CHARACTERS].encode(errors="replace")


def _text_of(path: Path, encoding: str | None) -> str:
    data = read_bytes(path, measure_trees)
    if data.startswith(_ZIP):
        raise ValueError("it is a workbook or a zip archive. Trees are read from text.")
    return normal_text(decode(data, encoding))
