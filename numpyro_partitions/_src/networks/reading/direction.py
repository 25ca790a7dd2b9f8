"""Whether the ties of some tables have a direction, if the user has not said."""

import warnings

import numpy as np

from numpyro_partitions._src.networks.reading.listing import Listing
from numpyro_partitions._src.networks.reading.modes import point_out_one_way
from numpyro_partitions._src.networks.reading.tie_files import Layout, TieFile

_CHOICE = "Pass `directed=False` or `directed=True` (--undirected or --directed)."


def choose_direction(
    listing: Listing, files: list[TieFile], directed: bool | None, lists_are_directed: bool
) -> bool:
    """:param lists_are_directed: if False, a list that does not tell is refused."""
    if directed:
        point_out_one_way(listing)
    if directed is not None:
        return bool(directed)
    layouts = {file.layout for file in files}
    if listing.modes is not None:
        return False
    if Layout.DIRECTED in layouts:
        return True
    if Layout.UNDIRECTED in layouts:
        return False
    if Layout.TRIANGLE in layouts:
        raise ValueError(
            "A matrix has ties on only one side of its diagonal, so they may or may not have a "
            f"direction. {_CHOICE}"
        )
    if layouts == {Layout.SYMMETRIC}:
        warnings.warn(
            "Every matrix is symmetric, so the ties are taken to have no direction. If they have "
            "one, and all are mutual, pass `directed=True` (--directed).",
            stacklevel=2,
        )
        return False
    if not lists_are_directed:
        raise ValueError(f"A list of ties does not say whether they have a direction. {_CHOICE}")
    _point_out_doubt(listing)
    return True


def _point_out_doubt(listing: Listing) -> None:
    """An undirected network is listed with each tie once, or with each both ways."""
    ties = listing.ties()
    size = len(listing.nodes)
    is_returned = np.isin(ties @ [size, 1], ties @ [1, size])
    if len(set(is_returned)) == 1:
        warnings.warn(
            f"The ties are read as directed, but {'every' if is_returned[0] else 'no'} tie is "
            "returned. If they have no direction, add --undirected.",
            stacklevel=2,
        )
