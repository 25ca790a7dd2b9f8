"""What a `History` says, worked out for a bounded number of records at a time.

A *circle* is a set of records that the draws link, directly or through others. It is *settled* if
all draws agree on it. The unsettled circles are summarised in *batches*, each one a task.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.linkage.comparing.pair_space import NO_PAIRS
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.sampling.chains import add_counts
from numpyro_partitions._src.linkage.sampling.history import History
from numpyro_partitions._src.linkage.sampling.part import size_counts
from numpyro_partitions._src.linkage.summary.estimate import Estimate, estimate_of, mixing
from numpyro_partitions._src.posterior.links import coclustering
from numpyro_partitions._src.posterior.traces import traces_of_table
from numpyro_partitions._src.runs.running import LongRun

_LABELS_PER_BATCH = 5_000_000
#: A result shows at most about this many labels of each chain, but a number of draws within limits.
_MOST_KEPT_LABELS = 20_000_000
_FEWEST_KEPT, _MOST_KEPT = 20, 500


class HistoryRun:
    """Has the fields of a `LongRun`. The large ones are made only if they are asked for."""

    def __init__(self, history: History) -> None:
        self.history = history
        self._circles = history.circles()
        self._is_unsettled = history.is_unsettled(self._circles)

    @cached_property
    def traces(self) -> dict[str, np.ndarray]:
        history = self.history
        settled = size_counts(self._circles[~self._is_unsettled])
        (unsettled,) = history.split([np.flatnonzero(self._is_unsettled)])
        rows = []
        for draw in unsettled.replay():
            for labels in draw:
                counts = add_counts([settled, size_counts(labels)])
                rows.append(traces_of_table(counts[None, 1:], history.num_records))
        by_name = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
        return {f"z_{name}": x.reshape(-1, history.num_chains).T for name, x in by_name.items()}

    @cached_property
    def draws(self) -> np.ndarray:
        history = self.history
        most = np.clip(_MOST_KEPT_LABELS // history.num_records, _FEWEST_KEPT, _MOST_KEPT)
        stride = -(-history.num_draws // int(most))
        shape = history.num_chains, history.num_draws // stride, history.num_records
        kept = np.empty(shape, np.int32)
        for number, draw in enumerate(history.replay(), 1):
            if number % stride == 0:
                kept[:, number // stride - 1] = [pd.factorize(labels)[0] for labels in draw]
        return kept

    @cached_property
    def links(self) -> sparse.csr_array:
        settled = np.flatnonzero(~self._is_unsettled)
        groups = self._batches(self._is_unsettled)
        blocks = list(Engine().map(_links, None, self.history.split(groups)))
        if settled.size:
            groups.append(settled)
            blocks.append(coclustering(self._circles[settled], sparse=True, max_bytes=np.inf))
        width = self.history.num_records
        rows = [
            sparse.csr_array(
                (block.data, records[block.indices], block.indptr), (records.size, width)
            )
            for records, block in zip(groups, blocks, strict=True)
        ]
        links = sparse.vstack(rows, format="csr")[np.argsort(np.concatenate(groups))]
        links.sort_indices()
        return links

    def estimate(self, engine: Engine, wanted: np.ndarray | None = None) -> Estimate:
        """If a mask of whole circles is `wanted`, the result holds only for those."""
        num_records = self.history.num_records
        groups = self._batches(
            self._is_unsettled if wanted is None else self._is_unsettled & wanted
        )
        labels, confidence = self._circles.astype(np.int64), np.ones(num_records)
        disputed, r_hats = [NO_PAIRS], [np.zeros(0)]
        found = engine.map(_estimate, None, self.history.split(groups))
        for number, (records, own) in enumerate(zip(groups, found, strict=True), 1):
            labels[records] = number * num_records + own.labels
            confidence[records] = own.confidence
            disputed.append(records[own.disputed])
            r_hats.append(own.part_r_hats)
        dense = pd.factorize(labels)[0]
        return Estimate(dense, confidence, np.concatenate(disputed), np.concatenate(r_hats))

    def _batches(self, is_chosen: np.ndarray) -> list[np.ndarray]:
        """The chosen records, in about equal groups of whole circles."""
        records = np.flatnonzero(is_chosen).astype(np.int32)
        if not records.size:
            return []
        records = records[np.argsort(self._circles[records], kind="stable")]
        num_labels = records.size * self.history.num_chains * self.history.num_draws
        num_batches = -(-num_labels // _LABELS_PER_BATCH)
        circles = self._circles[records]
        even_cuts = np.arange(num_batches) * records.size // num_batches
        starts = np.unique(np.searchsorted(circles, circles[even_cuts]))
        return np.split(records, starts[1:])


def _links(_: None, history: History) -> sparse.csr_array:
    return coclustering(history.draws(), sparse=True, max_bytes=np.inf)


def _estimate(_: None, history: History) -> Estimate:
    draws = history.draws()
    links = coclustering(draws, sparse=True, max_bytes=np.inf)
    stride = -(-history.num_draws // _MOST_KEPT)
    never_diverges = np.zeros(draws.shape[:2], bool)
    estimate = estimate_of(LongRun({}, draws[:, stride - 1 :: stride], links, never_diverges))
    num_clusters = np.sum(draws == np.arange(history.num_records, dtype=np.int32), axis=2)
    r_hat, _ess = mixing(num_clusters.astype(float))
    return estimate._replace(part_r_hats=np.array([r_hat]))
