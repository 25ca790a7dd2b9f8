"""Finding the columns that change together when an entity *moves*, as those of an address do.

If its columns erred independently, a match would hardly ever differ in four of them. People who
have moved do, and would be lost. They are known by what stays: the name, and a column such as a
date of birth in which strangers very seldom agree. Namesakes have no such column in common.
"""

import numpy as np

from numpyro_partitions._src.linkage.comparing.census import Census
from numpyro_partitions._src.linkage.comparing.patterns import ALIKE, DIFFERENCE, EQUAL, MISSING

#: A column can confirm a name if at most this share of all pairs are equal in it.
_SELDOM_EQUAL = 1e-3
_FEWEST_MOVING = 2
#: A column moves if pairs that seem to have moved differ in it this often, relative to all pairs.
_AS_STRANGERS = 0.8


def moving_columns(census: Census, everything: np.ndarray, naming: np.ndarray) -> np.ndarray:
    """Whether each column is one of them. Most tables have none.

    :param everything: `[columns, levels]`, the shares of the levels among all pairs.
    """
    patterns = census.patterns
    of_names = patterns.levels[naming]
    has_like_name = np.all((of_names >= ALIKE) & (of_names != MISSING), axis=0) & naming.any()
    can_confirm = ~naming & (everything[:, EQUAL] <= _SELDOM_EQUAL)
    is_confirmed = np.any(patterns.levels[can_confirm] == EQUAL, axis=0)
    differs_widely = patterns.differences.sum(axis=0) >= _FEWEST_MOVING
    counts = census.candidates * (has_like_name & is_confirmed & differs_widely)

    by_chance = np.sum(patterns.present * counts, axis=1) * (everything @ DIFFERENCE)
    moving = ~naming & (np.sum(patterns.differences * counts, axis=1) > _AS_STRANGERS * by_chance)
    return moving & (moving.sum() >= _FEWEST_MOVING)
