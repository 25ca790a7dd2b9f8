"""Cutting the model into the shares that workers make their parts of."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing.census import Census
from numpyro_partitions._src.linkage.comparing.pair_space import NO_PAIRS, as_keys
from numpyro_partitions._src.linkage.data.conflicts import Rules
from numpyro_partitions._src.linkage.data.graphs import components_of
from numpyro_partitions._src.linkage.learning.weights import Listing, Weigher
from numpyro_partitions._src.linkage.sampling.components import MOST_EXACT, pack
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules, leaders
from numpyro_partitions._src.linkage.sampling.part import Progress, Share

#: A bundle that is in no doubt is visited at the rate that would make a sweep of all such bundles
#: cover this many records and pairs, but at no less than `_LEAST_RATE`.
_WORK_WITHOUT_DOUBT = 50_000
_LEAST_RATE = 1 / 16
#: The order of the records makes no difference to the speed in a component of up to so many.
_FITS_THE_CACHE = 2000


class Target(NamedTuple):
    """The model to draw from, with the weigher that it starts with."""

    listing: Listing
    weigher: Weigher
    rules: Rules
    prior: str


class Division:
    def __init__(self, target: Target) -> None:
        self._target = target
        self.num_records = target.weigher.num_records
        pairs = target.listing.pairs
        connecting = np.concatenate([pairs, target.rules.get("matches", NO_PAIRS).astype(np.int32)])
        self._component = components_of(connecting, self.num_records)
        self._packing = pack(self._component, pairs)
        self._rules = LocalRules.of_table(target.rules, self.num_records)
        sizes = np.bincount(self._component)[self._component]
        #: The most records that a cluster can have.
        self.largest = int(sizes.max())

        part = self._packing.part
        #: For each part, its records and listed pairs.
        self.costs = self._packing.work.tolist()
        kind = np.where(sizes > MOST_EXACT, 0, sizes)
        order = np.lexsort((self._cores(pairs, sizes), self._component, kind, part)).astype(
            np.int32
        )
        starts = np.searchsorted(part[order], np.arange(len(self._packing.shapes)))
        #: The records with no listed pair, and those of each part in the order that it has them.
        self.alone, *self.records = np.split(order, starts)

    def _cores(self, pairs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Rough entities within large components. Side by side, their records share the cache."""
        is_large = sizes > _FITS_THE_CACHE
        if not is_large.any():
            return np.zeros(self.num_records, int)
        listing, weigher, *_ = self._target
        is_likely = weigher.weights(listing) > weigher.threshold
        return is_large * components_of(pairs[is_likely], self.num_records)

    def first_progress(self, start: np.ndarray | None, num_chains: int) -> list[Progress]:
        """Chains at `start`, cut where it spans components, or with only known matches joined."""
        if start is None:
            known = self._rules.known
            start = known[:, 0] if known.size else np.arange(self.num_records)
        within = pd.factorize(start.astype(np.int64) * self.num_records + self._component)[0]
        first = (leaders(pd.factorize(within[records])[0]) for records in self.records)
        return [Progress(np.tile(labels, (num_chains, 1)), None, (), ()) for labels in first]

    def shares(self, progress: list[Progress], census: Census | None) -> Iterator[Share]:
        listing, packing = self._target.listing, self._packing
        least_rate = np.clip(_WORK_WITHOUT_DOUBT / max(packing.chained_work, 1), _LEAST_RATE, 1)
        part_type = np.min_scalar_type(-len(self.records))  # a short one sorts in linear time
        part_of_pair = packing.part.astype(part_type)[listing.pairs[:, 0]]
        order = np.argsort(part_of_pair, kind="stable")
        stops = np.searchsorted(part_of_pair[order], np.arange(1, len(self.records)))
        place = np.full(self.num_records, -1, np.int32)
        for number, (records, pairs) in enumerate(
            zip(self.records, np.split(order, stops), strict=False)
        ):
            place[records] = np.arange(records.size)
            own = listing.of(pairs)
            yield Share(
                number=number,
                component=pd.factorize(self._component[records])[0].astype(np.int32),
                listing=own._replace(keys=as_keys(place[own.pairs])),
                in_census=census.positions(own.levels) if census else np.zeros(0, int),
                rules=self._rules.of(records, place),
                shape=packing.shapes[number],
                least_rate=float(least_rate),
                first_weigher=self._target.weigher,
                progress=progress[number],
            )
            place[records] = -1
