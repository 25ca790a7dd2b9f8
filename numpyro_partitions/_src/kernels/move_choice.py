"""Which moves are valid for a partition site, and which of those to make."""

from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.kernels.moves import (
    along_ties,
    general,
    neighbours,
    parallel,
    sequential,
    unblocked,
)

Names = tuple[str, ...]

PARALLEL: Names = parallel.NAMES
SEQUENTIAL: Names = sequential.NAMES
UNBLOCKED: Names = (unblocked.NAME,)
NEIGHBOURS: Names = tuple(neighbours.MOVES)
TIES: Names = (along_ties.NAME,)
GENERAL: Names = general.NAMES
FAST = PARALLEL + UNBLOCKED + SEQUENTIAL + NEIGHBOURS + TIES
ALL_MOVES = FAST + GENERAL

#: A sequential sweep costs the number of items times that of clusters. Where clusters stay small,
#: that is too much above this many items.
_MANY_ITEMS = 2000
#: `redeal` ignores the data. Above this many items it is seldom accepted beside allocated splits.
_FEW_ITEMS = 30


def valid_moves(use: PartitionUse) -> Names:
    """The moves that leave this site's conditional unchanged."""
    if use.obstacle:
        return GENERAL
    if use.has_network:
        return TIES + GENERAL
    moves = _valid_parallel_moves(use)
    if use.has_slots and not use.num_slots:
        moves += UNBLOCKED
    if use.has_statistics:
        moves += SEQUENTIAL
    if use.has_pairs:
        moves += NEIGHBOURS
    return moves + GENERAL


def _valid_parallel_moves(use: PartitionUse) -> Names:
    if use.num_slots:
        return ()  # they rename clusters, which would change their slots
    if use.has_blocks:
        return PARALLEL
    return tuple(parallel.PAIR_MOVES)  # these need only `cluster_log_probs`


def default_moves(use: PartitionUse) -> Names:
    """The valid moves that mix fastest."""
    if use.obstacle:
        return GENERAL
    moves = _fastest_family(use)
    splits_suffice = use.gapless and moves in (SEQUENTIAL, TIES) and use.num_items > _FEW_ITEMS
    if not use.full_support and not splits_suffice:
        moves += ("redeal",)  # it jumps over forbidden sizes and numbers of clusters
    return moves


def _fastest_family(use: PartitionUse) -> Names:
    if use.has_network:
        return TIES
    if use.has_pairs:
        return NEIGHBOURS
    if use.has_slots and not use.num_slots and use.num_items <= _MANY_ITEMS and for_cpu():
        # An accelerator does better with the blocked sweep, which has far fewer steps in sequence.
        return (*UNBLOCKED, "split_merge")
    many_small_clusters = use.microclustering and use.num_items > _MANY_ITEMS and not use.num_slots
    if many_small_clusters or not use.has_statistics:
        return _valid_parallel_moves(use)
    if use.by_item and not use.by_cluster:
        # A split that leaves the atoms as they are is almost never accepted. See `joint/`.
        return ("sequential",)
    return SEQUENTIAL
