"""Summaries of draws of ranked tiers, of which tier 0 is the strongest.

Draws may have any leading axes, such as chains and draws. They must come from an ordered prior,
`POMM` or `SSTMatrix`, except for :func:`win_probability` and :func:`compare`.
"""

from numpyro_partitions._src.ranking.summary import (
    compare,
    new_player,
    point_estimate,
    result_probabilities,
    standings,
    tier_probabilities,
    win_probability,
)

__all__ = [
    "compare",
    "new_player",
    "point_estimate",
    "result_probabilities",
    "standings",
    "tier_probabilities",
    "win_probability",
]
