"""Pairs of records that have a common *partner*: a third record that both probably match."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from numpyro_partitions._src.linkage.comparing.pair_space import as_keys, union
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
    second_steps: sparse.csr_array  # [partners, all records]


def partners_of_partners(
    strong: np.ndarray, num_records: int, limit: int, engine: Engine
) -> np.ndarray:
    """The set of such pairs. Only a sample of the links is followed from a record that has many.

    :param strong: `[links, 2]`, the pairs of partners.
    :param limit: the most pairs that the caller can use.
    """
    shape = num_records, num_records
    one_way = sparse.csr_array((np.ones(len(strong), bool), tuple(strong.T)), shape=shape)
    links = one_way + one_way.T
    num_links = np.diff(links.indptr)
    chances = np.minimum(_LINKS_FOLLOWED / np.maximum(num_links, 1), 1)
    num_paths = chances * (links @ num_links)
    # An entity of many thousands of records would otherwise fill the memory with its pairs.
    thinning = min(_PATHS_PER_PAIR * limit / max(num_paths.sum(), 1), 1)

    def walks() -> Iterator[_Walk]:
        # Records that are connected go to one task, since they have the same partners.
        _, component = connected_components(one_way, directed=False)
        ordered = np.argsort(component, kind="stable").astype(np.int32)
        ordered = ordered[num_paths[ordered] > num_links[ordered] * chances[ordered]]
        task_of = np.cumsum(thinning * num_paths[ordered]) // _PATHS_PER_TASK
        for records in np.split(ordered, np.flatnonzero(np.diff(task_of)) + 1):
            own = links[records]
            is_partner = np.zeros(num_records, bool)
            is_partner[own.indices] = True
            partners = np.flatnonzero(is_partner)
            yield _Walk(records, own[:, partners], thinning * chances[records], links[partners])

    return union(engine.map(_ends_of_walks, None, walks()))


def _ends_of_walks(_: None, walk: _Walk) -> np.ndarray:
    followed = walk.first_steps.copy()
    chance_of_link = np.repeat(walk.chances, np.diff(followed.indptr))
    followed.data = np.random.default_rng(0).random(followed.nnz) < chance_of_link
    followed.eliminate_zeros()
    reached = followed @ walk.second_steps
    starts = np.repeat(walk.records, np.diff(reached.indptr))
    return union([as_keys(np.stack([starts, reached.indices]).T)])
