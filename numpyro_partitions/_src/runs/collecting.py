"""Keeping the draws of running chains, and showing their progress."""

import math
import os
import time

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_partitions._src.kernels.state import AutoState
from numpyro_partitions._src.runs.chains import Chains, Draws

#: The draws may take this share of the machine's memory. Joining their pieces needs as much again.
_SHARE_OF_MEMORY = 1 / 3


class Collector:
    """Runs chains through warm-up, and then keeps every `thinning`-th draw."""

    def __init__(self, chains: Chains, num_warmup: int, thinning: int, progress_bar: bool) -> None:
        self._chains = chains
        self._num_warmup = num_warmup
        self._thinning = thinning
        self._is_quiet = not progress_bar or jax.process_index() > 0
        self._bar: tqdm | None = None
        self._num_steps = 0
        self._pieces: list[Draws] = []

    @property
    def num_kept(self) -> int:
        """The number of draws that each chain has so far."""
        return sum(piece.extra["diverging"].shape[1] for piece in self._pieces)

    def check_memory(self, starts: list[AutoState], num_kept: int) -> None:
        """Refuse a run whose draws could not be kept."""
        num_bytes = num_kept * sum(x.nbytes for start in starts for x in jax.tree.leaves(start.z))
        if num_bytes > _SHARE_OF_MEMORY * _memory_bytes():
            raise ValueError(
                f"The draws would take {num_bytes / 1e9:,.1f} GB, which is over a third of this "
                "machine's memory. Keep fewer with `thinning`, or use `summary.sample_long`, which "
                "summarises them as the chains run."
            )

    def extend_to(self, num_kept: int, deadline: float = math.inf) -> None:
        """Run until each chain has so many draws, or `time.monotonic()` passes the deadline."""
        last_step = self._num_warmup + num_kept * self._thinning
        if self._bar is None:
            self._bar = tqdm(desc="compiling", total=last_step, unit="draw", disable=self._is_quiet)
            self._chains.advance(0)
            self._bar.reset()
        self._bar.total = last_step
        while self._num_steps < last_step and time.monotonic() < deadline:
            is_warming_up = self._num_steps < self._num_warmup
            self._bar.set_description("warm-up" if is_warming_up else "sampling", refresh=False)
            count = min(self._chains.max_steps, last_step - self._num_steps)
            self._keep(self._chains.advance(count), count)
            self._bar.update(count)

    def _keep(self, draws: Draws, count: int) -> None:
        since_warmup = self._num_steps + np.arange(1, count + 1) - self._num_warmup
        is_kept = (since_warmup > 0) & (since_warmup % self._thinning == 0)
        self._num_steps += count
        if is_kept.any():
            self._pieces.append(jax.tree.map(lambda x: x[:, is_kept], draws))

    def draws(self) -> Draws:
        """All draws so far."""
        self._pieces = [jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self._pieces)]
        return self._pieces[0]

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _memory_bytes() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
