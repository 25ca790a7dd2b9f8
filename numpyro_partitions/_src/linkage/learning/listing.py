"""Choosing the candidates that the model *lists*, which are those that could plausibly match."""

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing.candidates import Compared
from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.comparing.pair_space import as_pairs, batches, find
from numpyro_partitions._src.linkage.comparing.patterns import EQUAL
from numpyro_partitions._src.linkage.learning.weights import OTHER, Listing, Weigher

#: A link is strong above these log odds.
_STRONG = 1.0
#: A candidate is listed if its weight is less than this far below the threshold.
_WORTH_LISTING = 8.0
#: Rare values come together, as a rare street does with a rare postcode, so each counts in part.
_RARITY_COUNTS = 0.4


class Rarities:
    """Each value's correction to the weight of a pair that shares it.

    :param labels: rough entities. A value is as rare as the entities that have it, however many
        records they have.
    """

    def __init__(self, columns: list[CodedColumn], labels: np.ndarray) -> None:
        self._columns = columns
        self._of_values = [_rarities(column, labels) for column in columns]

    def by_column(self, compared: Compared) -> np.ndarray:
        """The corrections `[columns, pairs]`. A value that is shared crosswise gets none."""
        first = as_pairs(compared.keys)[:, 0]
        corrections = np.zeros((len(compared.marked_levels), first.size), np.float32)
        for position, column in enumerate(self._columns):
            is_shared = (compared.marked_levels[position] == EQUAL)[compared.of_pair]
            corrections[position] = is_shared * self._of_values[position][column.codes[first]]
        return corrections


def _rarities(column: CodedColumn, labels: np.ndarray) -> np.ndarray:
    present = column.codes >= 0
    num_values = len(column.cells)
    holdings = pd.unique(labels[present].astype(np.int64) * num_values + column.codes[present])
    shares = np.bincount(holdings % num_values, minlength=num_values) / holdings.size
    usual_share = shares @ shares
    times_rarer = np.divide(usual_share, shares, out=np.ones(num_values), where=shares > 0)
    return (_RARITY_COUNTS * np.log(times_rarer)).astype(np.float32)


def strong_links(compared: Compared, weigher: Weigher) -> np.ndarray:
    """The set of pairs whose patterns alone make them likely matches."""
    is_strong = weigher.log_odds(compared.patterns.levels) > _STRONG
    return compared.keys[is_strong[compared.of_pair]]


def rough_entities(strong: np.ndarray, num_records: int) -> np.ndarray:
    """Each record labelled by its first partner, or by itself. So false links form no chains."""
    labels = np.arange(num_records, dtype=np.int32)
    np.minimum.at(labels, strong[:, 1], strong[:, 0])
    return labels


def describe(compared: Compared, rarities: Rarities, with_partner: np.ndarray) -> Listing:
    """All the pairs. `with_partner` is the set of those that have a common partner."""
    rarity = np.empty(compared.keys.size, np.float32)
    has_partner = np.empty(compared.keys.size, bool)
    for batch in batches(rarity.size):
        some = compared._replace(keys=compared.keys[batch], of_pair=compared.of_pair[batch])
        rarity[batch] = rarities.by_column(some).sum(axis=0)
        has_partner[batch] = find(some.keys, with_partner) >= 0
    return Listing(compared.keys, compared.patterns.levels, compared.of_pair, rarity, has_partner)


def plausible(described: Listing, weigher: Weigher) -> Listing:
    least = max(weigher.threshold - _WORTH_LISTING, OTHER)
    return described.of((weigher.weights(described) > least) | described.has_common_partner)
