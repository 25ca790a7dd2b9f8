"""Runs whose draws are given, so that what is computed from them has an exact answer."""

import numpy as np

from numpyro_partitions._src.posterior.run import FinishedRun, HasRun


class GivenRun(HasRun):
    """One chain of these draws of `model(*args, **kwargs)`."""

    def __init__(self, draws, model, *args, **kwargs):
        samples = {name: np.asarray(values)[None] for name, values in draws.items()}
        self._given = FinishedRun(samples, {}, model, args, kwargs)

    @property
    def _run(self):
        return self._given


def in_proportion(states, probs, count):
    """`count` draws, in which each state's share is within 1 / `count` of its probability."""
    return np.asarray(states)[np.searchsorted(np.cumsum(probs), (np.arange(count) + 0.5) / count)]
