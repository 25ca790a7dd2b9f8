"""Telling the user that a limit on the number of clusters has been reached."""

from collections.abc import Sequence
from typing import NamedTuple
import warnings

import jax
from jax import Array, lax
import numpy as np

from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.base.labelled import Labelled


class SlotLimit(NamedTuple):
    site: str
    num_slots: int
    setting: str  # as the user would write it

    def warn(self) -> None:
        warnings.warn(
            f"A draw of '{self.site}' fills all {self.num_slots} slots, so `{self.setting}` "
            "limits the number of clusters. Raise it, unless that limit is part of the model.",
            stacklevel=1,
        )

    def warn_if(self, flag: Array) -> None:
        """The same from compiled code."""

        def warn(flag: np.ndarray) -> None:
            if flag:  # under `vmap`, both branches of the `cond` run
                self.warn()

        lax.cond(flag, lambda: jax.debug.callback(warn, flag), lambda: None)


def slot_limits(outline: Outline, uses: Sequence[PartitionUse]) -> dict[str, SlotLimit]:
    """The limit of each partition that may have fewer clusters than items."""
    caps = {use.site: use.max_clusters for use in uses}
    limits = {}
    for site, support in outline.labels.items():
        is_labelled = outline.classes[site] is Labelled
        count = support.num_labels if is_labelled else caps.get(site)
        if count and count < support.num_items:
            setting = f".labelled({count})" if is_labelled else f"max_blocks={count}"
            limits[site] = SlotLimit(site, count, setting)
    return limits
