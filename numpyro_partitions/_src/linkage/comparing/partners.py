"""Pairs of records that have a common *partner*: a third record that both probably match."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_partitions._src.linkage.comparing.pair_space import NO_KEYS, as_keys, union
from numpyro_partitions._src.linkage.data.graphs import components_of, graph_of
from numpyro_partitions._src.linkage.engines.local import Engine

#: About this many of a record's links are followed to their other partners.
_LINKS_FOLLOWED = 16
#: The paths of two links that are walked number about this many times the limit on pairs, at most.
_PATHS_PER_PAIR = 4
_PATHS_PER_TASK = 5_000_000


class _Walk(NamedTuple):
    """Some records' links, and all the links of the partners that those lead to."""

    records: np.ndarray
    first_steps: sparse.csr_array  # [records, partners]
    chances: np.ndarray  # for each record, that of following one of its links
    second_steps: sparse.csr_array  # [partners, ends]
    ends: np.ndarray  # the records that the second steps can reach


def partners_of_partners(
    strong: np.ndarray, num_records: int, limit: int, engine: Engine
) -> np.ndarray:
    """The set of such pairs. Only a sample of the links is followed from a record that has many.

    :param strong: `[links, 2]`, the pairs of partners.
    :param limit: the most pairs that the caller can use.
    """
    # Connected records are put side by side, so that a task concerns one short run of places.
    component = components_of(strong, num_records)
    record_at = np.argsort(component, kind="stable").astype(np.int32)
    place = np.empty_like(record_at)
    place[record_at] = np.arange(num_records)
    one_way = graph_of(place[strong], num_records)
    links = one_way + one_way.T

    num_links = np.diff(links.indptr)
    chances = np.minimum(_LINKS_FOLLOWED / np.maximum(num_links, 1), 1)
    num_paths = chances * (links @ num_links)
    # An entity of many thousands of records would otherwise fill the memory with its pairs.
    thinning = min(_PATHS_PER_PAIR * limit / max(num_paths.sum(), 1), 1)
    starts = np.flatnonzero(num_paths > num_links * chances)  # some path does not lead back
    if not starts.size:
        return NO_KEYS

    def walk_from(places: np.ndarray) -> _Walk:
        first_steps, partners = _without_empty_columns(links[places])
        second_steps, ends = _without_empty_columns(links[partners])
        own_chances = thinning * chances[places]
        return _Walk(record_at[places], first_steps, own_chances, second_steps, record_at[ends])

    task_of = np.cumsum(thinning * num_paths[starts]) // _PATHS_PER_TASK
    tasks = np.split(starts, np.flatnonzero(np.diff(task_of)) + 1)
    return union(engine.map(_ends_of_walks, None, map(walk_from, tasks)))


def _without_empty_columns(rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """The narrower matrix, and the columns that it keeps."""
    first = rows.indices.min()
    offsets = rows.indices - first
    is_used = np.zeros(offsets.max() + 1, bool)
    is_used[offsets] = True
    renumbered = np.cumsum(is_used, dtype=np.int32) - 1
    kept = first + np.flatnonzero(is_used)
    shape = rows.shape[0], kept.size
    return sparse.csr_array((rows.data, renumbered[offsets], rows.indptr), shape=shape), kept


def _ends_of_walks(_: None, walk: _Walk) -> np.ndarray:
    followed = walk.first_steps.copy()
    chance_of_link = np.repeat(walk.chances, np.diff(followed.indptr))
    followed.data = np.random.default_rng(0).random(followed.nnz) < chance_of_link
    followed.eliminate_zeros()
    reached = followed @ walk.second_steps
    starts = np.repeat(walk.records, np.diff(reached.indptr))
    return union([as_keys(np.stack([starts, walk.ends[reached.indices]]).T)])
