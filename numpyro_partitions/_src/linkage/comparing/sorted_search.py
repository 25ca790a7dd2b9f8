"""Finding alike records in a large table, by sorting it in many ways.

Each record has a few *sketches*, which are short hashes of its cells (see `sketches.py`). A *field*
is a quarter of one sketch. It is equal for equal cells, and often for similar ones. A *pass* sorts
the records by several fields, and pairs each record with the next two. So the cost is the same
however many records share a value: the later fields decide which of them meet.

The passes that start with the same fields are a *family*. Those fields also cut the table into
*shards* of bounded size, and one task makes all of a family's passes over one shard.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.comparing.pair_space import (
    PairSpace,
    as_keys,
    as_pairs,
    union,
)
from numpyro_partitions._src.linkage.comparing.sketches import UNITS_PER_NAT, Sketches, sketch
from numpyro_partitions._src.linkage.engines.local import Engine

_FEWEST_FAMILIES, _MOST_FAMILIES = 8, 12
_PASSES = 4
_WINDOW = 2
#: The audit of the search pairs a few records with so many on either side.
_AUDIT_WINDOW = 8
_SHARD_RECORDS = 125_000
#: A family starts with enough fields to have this mean surprise, so that shards can be even.
_LEADING_SURPRISE = 3.0
#: A pair is kept if the surprise of what it shares is at least log(records) less `_MARGIN`, and if
#: it is among the best `_KEPT` that a family finds for one of its records.
_MARGIN = 5.0
_KEPT = 6
_FIELDS_PER_SKETCH = 4
_KEY_BITS = 63


class _Field(NamedTuple):
    sketch: int
    quarter: int

    def of(self, sketches: Sketches) -> np.ndarray:
        quarters = sketches.bits.view(np.uint16)
        return quarters[:, _FIELDS_PER_SKETCH * self.sketch + self.quarter].copy()


class _Shard(NamedTuple):
    records: np.ndarray
    sketches: Sketches
    passes: list[list[_Field]]
    is_wanted: np.ndarray  # a pair is wanted if either record is
    is_audited: np.ndarray


class SortedSearch:
    def __init__(self, columns: list[CodedColumn], space: PairSpace, engine: Engine) -> None:
        self._sketches, self._space, self._engine = sketch(columns), space, engine

    def first_pairs(self, wanted: np.ndarray, audited: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The set of pairs for the `wanted` records, and a far wider one for the `audited`."""
        least_likeness = UNITS_PER_NAT * (np.log(self._space.num_records) - _MARGIN)
        shards = self._shards(self._mask(wanted), self._mask(audited))
        found, wider = zip(*self._engine.map(_search, least_likeness, shards), strict=True)
        return self._space.allowed(union(found)), self._space.allowed(union(wider))

    def _mask(self, records: np.ndarray) -> np.ndarray:
        mask = np.zeros(self._space.num_records, bool)
        mask[records] = True
        return mask

    def _shards(self, is_wanted: np.ndarray, is_audited: np.ndarray) -> Iterator[_Shard]:
        sketches = self._sketches
        rng = np.random.default_rng(0)
        mean_surprises = sketches.surprises.mean(axis=0)
        num_families = np.clip(len(mean_surprises), _FEWEST_FAMILIES, _MOST_FAMILIES)
        for family in range(num_families):
            leading, passes = _plan(family, mean_surprises, rng)
            records = np.flatnonzero(sketches.bits[:, leading[0].sketch])
            mixed = np.zeros(records.size, np.uint16)
            for field in leading:
                mixed = mixed * np.uint16(31) + field.of(sketches)[records]
            records = records[np.argsort(mixed, kind="stable")].astype(np.int32)
            for shard in np.array_split(records, records.size // _SHARD_RECORDS + 1):
                yield _Shard(shard, sketches.of(shard), passes, is_wanted[shard], is_audited[shard])


def _plan(
    family: int, mean_surprises: np.ndarray, rng: np.random.Generator
) -> tuple[list[_Field], list[list[_Field]]]:
    """A family's leading fields, and all the fields of each of its passes.

    The sketches take turns to lead and to come second, so that most pairs of columns get a pass.
    """

    def fields_of(sketches: np.ndarray) -> list[_Field]:
        return [_Field(int(x), int(rng.integers(_FIELDS_PER_SKETCH))) for x in sketches]

    in_turn = np.roll(np.argsort(-mean_surprises, kind="stable"), -family)
    num_leading = 1 + np.sum(np.cumsum(mean_surprises[in_turn]) < _LEADING_SURPRISE)
    leading, others = fields_of(in_turn[:num_leading]), in_turn[num_leading:]
    passes = []
    for number in range(_PASSES):
        rotated = np.roll(others, -number)
        passes.append(leading + fields_of(rotated[:1]) + fields_of(rng.permutation(rotated[1:])))
    return leading, passes


def _search(least_likeness: float, shard: _Shard) -> tuple[np.ndarray, np.ndarray]:
    """The keys of the pairs that are kept, and of those for the audit."""
    near, wider = [], []
    for fields in shard.passes:
        order = np.argsort(_sort_keys(shard.sketches, fields), kind="stable")
        near += [_neighbours(order, shard.is_wanted, _WINDOW)]
        wider += [_neighbours(order, shard.is_audited, _AUDIT_WINDOW)]
    pairs = as_pairs(union(near))
    likeness = shard.sketches.likeness(*pairs.T)
    is_alike = likeness >= least_likeness
    best = _best_of_each(pairs[is_alike], likeness[is_alike])
    return as_keys(shard.records[best]), as_keys(shard.records[as_pairs(union(wider))])


def _sort_keys(sketches: Sketches, fields: list[_Field]) -> np.ndarray:
    """As many of the fields as fit in one integer. One with few values takes few bits."""
    keys = np.zeros(len(sketches.bits), np.int64)
    room = _KEY_BITS
    for field in fields:
        values = field.of(sketches)
        rank_of = np.cumsum(np.bincount(values, minlength=1) > 0) - 1
        needed = max(int(rank_of[-1]), 0).bit_length()
        taken = min(needed, room)
        keys = (keys << taken) | (rank_of >> (needed - taken))[values]
        room -= taken
        if not room:
            break
    return keys


def _neighbours(order: np.ndarray, is_chosen: np.ndarray, window: int) -> np.ndarray:
    """The keys of the pairs within `window` places in this order that have a chosen record."""
    chosen = is_chosen[order]
    keys = []
    for gap in range(1, window + 1):
        places = np.flatnonzero(chosen[:-gap] | chosen[gap:])
        keys.append(as_keys(np.stack([order[places], order[places + gap]]).T))
    return np.concatenate(keys)


def _best_of_each(pairs: np.ndarray, likeness: np.ndarray) -> np.ndarray:
    """The pairs that are among the `_KEPT` most alike for either of their records."""
    ranked = pairs[np.argsort(-likeness, kind="stable")]
    ends = ranked.ravel()
    is_kept = np.zeros(ends.size, bool)
    for _ in range(_KEPT):
        remaining = np.flatnonzero(~is_kept)
        first_place = np.full(ends.max(initial=0) + 1, ends.size)
        np.minimum.at(first_place, ends[remaining], remaining)
        is_kept[first_place[first_place < ends.size]] = True
    return ranked[is_kept.reshape(-1, 2).any(axis=1)]
