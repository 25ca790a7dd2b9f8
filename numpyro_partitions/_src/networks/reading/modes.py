"""Finding the two *modes*, or kinds of node, of a network whose ties only join different kinds."""

from collections.abc import Mapping, Sequence
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.networks.matrices import numbered_modes
from numpyro_partitions._src.networks.reading.listing import Listing
from numpyro_partitions._src.tables.meanings import plain_name

_MODE_NAMES = ("bipartite", "mode")  # NetworkX and statnet use the first
_IGRAPH_NAME = "type"  # with the values TRUE and FALSE, it is igraph's mode
#: With fewer ties than this, the sources and the targets of a list may differ by chance.
_TELLING_TIES = 10


def find_modes(
    listing: Listing, attributes: Mapping[str, Sequence | np.ndarray], two_mode: str | bool | None
) -> np.ndarray | None:
    """Each node's mode, 1 or 2; or None if the networks have one mode.

    :param two_mode: the attribute that holds the modes; True or False; or None to look for one.
    """
    if listing.modes is not None or two_mode is False:
        return listing.modes
    if isinstance(two_mode, str):
        found = [key for key in attributes if plain_name(key) == plain_name(two_mode)]
        if not found:
            raise ValueError(
                f"`two_mode` names {two_mode!r}, but the nodes' attributes are {list(attributes)}."
            )
        return numbered_modes(attributes[found[0]], repr(found[0]))
    for key, values in attributes.items():
        if (modes := _usual_modes(listing, key, values, bool(two_mode))) is not None:
            return modes
    return _modes_by_end(listing) if two_mode else None


def _usual_modes(
    listing: Listing, key: str, values: Sequence | np.ndarray, is_expected: bool
) -> np.ndarray | None:
    """The modes in an attribute that has a usual name for them, if the ties agree."""
    name = plain_name(key)
    if name not in (*_MODE_NAMES, _IGRAPH_NAME):
        return None
    cells = pd.Series(values, dtype=object)
    kinds = {str(cell).strip().casefold() for cell in cells.dropna().unique()}
    if len(kinds) != 2:
        return None
    if cells.isna().any() and name != "bipartite":
        return None
    modes = numbered_modes(values, repr(key))
    ties = listing.ties()
    within = ties[modes[ties[:, 0]] == modes[ties[:, 1]]]
    if len(within):
        if name == "bipartite" or len(within) < len(ties) / _TELLING_TIES:
            warnings.warn(
                f"{listing.describe(within[0])}, which have the same {key!r}, so it is read with "
                "one mode. If it has two, remove that tie; if not, pass `two_mode=False`.",
                stacklevel=2,
            )
        return None
    if name in _MODE_NAMES or kinds == {"true", "false"} or is_expected:
        return modes
    if len(ties):
        warnings.warn(
            f"Every tie joins nodes that differ in {key!r}. If no other tie is possible, pass "
            f"`two_mode={key!r}` (--mode {key}).",
            stacklevel=2,
        )
    return None


def _modes_by_end(listing: Listing) -> np.ndarray:
    """The sources are of the first mode, and the targets of the second."""
    is_source, is_target = (np.isin(np.arange(len(listing.nodes)), end) for end in listing.pairs.T)
    if (unclear := np.flatnonzero(is_source == is_target)).size:
        node = unclear[0]
        role = "both a source and a target" if is_source[node] else "in no tie"
        raise ValueError(
            f"Node {listing.nodes[node]!r} of network {listing.names[listing.network[node]]!r} is "
            f"{role}, so its mode is not known. Give the nodes an attribute `mode`."
        )
    return np.where(is_source, 1, 2)


def point_out_two_sides(listing: Listing) -> None:
    """Warn if a list of ties that is read with one mode looks as if it has two."""
    sources, targets = (np.unique(end) for end in listing.ties().T)
    is_telling = len(listing.ties()) >= _TELLING_TIES and min(len(sources), len(targets)) > 1
    if is_telling and not np.isin(sources, targets).any():
        warnings.warn(
            "No node is both a source and a target. If those are two kinds of node, such as people "
            "and events, pass `two_mode=True` (--two-mode); if not, `two_mode=False`.",
            stacklevel=2,
        )


def point_out_one_way(listing: Listing) -> None:
    """Warn if the ties of directed two-mode networks all run from one mode to the other."""
    if listing.modes is not None and len(set(listing.modes[listing.ties()[:, 0]])) == 1:
        warnings.warn(
            "All ties run from one mode to the other, but in a directed network those back count "
            "as possible too. If they are not, make the network undirected.",
            stacklevel=2,
        )
