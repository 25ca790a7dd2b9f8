"""Numbers for the entities, which stay the same from one run to the next where they can."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class EarlierNumbers(NamedTuple):
    #: Each record's entity in an earlier result, or -1 if the record is new.
    of_record: np.ndarray
    #: No earlier entity had a number from this on, not even one whose records are gone.
    first_unused: int


def number_entities(labels: np.ndarray, earlier: EarlierNumbers | None) -> np.ndarray:
    """The number of each cluster of `labels`, which run from 0 with no gaps.

    An earlier number goes to the cluster with most of its records. A cluster that gets several
    takes the one that it has most records of, and one that gets none takes an unused number.

    >>> earlier = EarlierNumbers(np.array([7, 7, 7, 4, -1, -1]), first_unused=9)
    >>> number_entities(np.array([0, 1, 1, 2, 2, 3]), earlier).tolist()
    [9, 7, 4, 10]
    """
    num_clusters = labels.max() + 1
    if earlier is None:
        return np.arange(num_clusters)
    records = pd.DataFrame({"cluster": labels, "number": earlier.of_record})
    overlaps = records[earlier.of_record >= 0].groupby(["cluster", "number"]).size()
    ranked = overlaps.sort_values(ascending=False, kind="stable").index.to_frame(index=False)
    heirs = ranked.drop_duplicates("number").drop_duplicates("cluster")
    numbers = np.full(num_clusters, -1)
    numbers[heirs["cluster"]] = heirs["number"]
    is_new = numbers < 0
    numbers[is_new] = earlier.first_unused + np.arange(is_new.sum())
    return numbers
