"""Runs that are too long to keep every draw, or to start again after a kill.

A checkpoint holds the chains' states, the summaries gathered so far, and a *header*: a few JSON
entries that identify the run. A run resumes only from a checkpoint whose header matches its own.
"""

from collections.abc import Mapping
from pathlib import Path
import time
from typing import Any, NamedTuple

import jax
from jax import Array, random
from jax.experimental import multihost_utils
import numpy as np
from tqdm.auto import tqdm

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import FilePath, GivenValues, Shape
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.kernels.plan import Plan
from numpyro_partitions._src.runs import checkpoint as files
from numpyro_partitions._src.runs.chains import Chains, start_chains
from numpyro_partitions._src.runs.fingerprints import fingerprint
from numpyro_partitions._src.runs.running import Gatherer, LongRun
from numpyro_partitions._src.runs.same_model import (
    describe_model,
    impossible_sites,
    model_difference,
)

#: The entries of a header that are hashes, and what it means if one differs.
_DIFFERENCES = {
    "data": "other data or arguments",
    "start": "another key or other starting values",
}


class _Settings(NamedTuple):
    """The settings that a checkpoint's header lists, in this order."""

    num_warmup: int
    num_chains: int
    max_kept: int


def sample_long(
    kernel: AutoGibbs,
    rng_key: Array,
    *args: Any,
    num_warmup: int,
    num_samples: int,
    num_chains: int = 1,
    init_params: GivenValues | None = None,
    max_kept: int = 200,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 60.0,
    progress_bar: bool = True,
    **kwargs: Any,
) -> LongRun:
    """Sample a model with one partition site, summarising as the chains run.

    `args` and `kwargs` go to the model. The chains are spread over all of JAX's devices, those of
    other processes included. If there are more devices than chains, several devices divide the
    work of one chain's blocked sweep.

    :param init_params: starting values for any of the sites, the same for all chains.
    :param max_kept: at most this many evenly spaced partitions of each chain are kept. A longer
        run keeps at least half that number. Traces and link probabilities use every draw.
    :param checkpoint: a file to save to, every `checkpoint_seconds` and at the end. If it exists
        the run resumes from it, and gives the draws of an unbroken run. `num_samples` may grow.
    """
    if not isinstance(kernel, AutoGibbs):
        raise ValueError(f"`kernel` must be `AutoGibbs(model)`, not a {type(kernel).__name__}.")
    settings = _Settings(
        check_count("num_warmup", num_warmup, minimum=0),
        check_count("num_chains", num_chains),
        check_count("max_kept", max_kept),
    )
    num_steps = num_warmup + check_count("num_samples", num_samples)
    file = None
    if checkpoint is not None:
        inputs = {"data": (args, kwargs), "start": (random.key_data(rng_key), init_params or None)}
        file = _CheckpointFile(Path(checkpoint), inputs, settings)
        if file.predates_joint_moves():
            kernel = kernel._without_joint_moves()

    starts = start_chains(kernel, rng_key, num_warmup, [init_params] * num_chains, args, kwargs)
    plan = kernel.plan(args, kwargs)
    sites = list(plan.outline.labels)
    if len(sites) != 1:
        raise ValueError(
            f"`sample_long` needs one partition site, not {sites}. Use `infer.sample` instead."
        )
    chains = Chains(kernel, starts, args, kwargs, shares_blocks=True)
    gatherer = Gatherer(sites[0], max_kept)
    step = 0
    if file:
        step = file.begin(plan, chains, gatherer, num_warmup, num_steps)

    is_quiet = not progress_bar or jax.process_index() > 0
    with tqdm(initial=step, total=num_steps, disable=is_quiet, unit="draw") as bar:
        while step < num_steps:
            count = min(chains.max_steps, num_steps - step)
            values, extra = chains.advance(count)
            for turn in range(max(num_warmup - step, 0), count):
                draw = {name: x[:, turn].copy() for name, x in values.items()}
                gatherer.add(draw, extra["diverging"][:, turn].copy())
            step += count
            bar.update(step - bar.n)
            if file and (step == num_steps or file.is_older_than(checkpoint_seconds)):
                file.save(step, chains, gatherer)
    return gatherer.result()


class _CheckpointFile:
    """The checkpoint of one run. One from another run is refused, as early as that can be seen."""

    def __init__(self, path: Path, inputs: Mapping[str, object], settings: _Settings) -> None:
        self._path = path
        self._header: dict[str, object] = {"settings": list(settings)}
        self._header |= {entry: fingerprint(value) for entry, value in inputs.items()}
        self._saved_at = time.monotonic()
        self._stored = files.load(path) if path.exists() else None
        if self._stored is None:
            return
        for entry, difference in _DIFFERENCES.items():
            if not files.is_stored(inputs[entry], entry, self._stored.header):
                raise files.refuse(path, difference)
        if self._stored.header.get("settings") != list(settings):
            raise files.refuse(path, "other values of `num_warmup`, `num_chains` or `max_kept`")

    def predates_joint_moves(self) -> bool:
        """If so, the run goes on with the kernels whose tuning it holds."""
        if self._stored is None:
            return False
        return not any(name.startswith("state/.joint_states") for name in self._stored.arrays)

    def begin(
        self,
        plan: Plan,
        chains: Chains,
        gatherer: Gatherer,
        num_warmup: int,
        num_steps: int,
    ) -> int:
        """Restore the run if there is one, and return the number of steps that it has made."""
        self._header |= describe_model(plan)
        if self._stored is None:
            self.save(0, chains, gatherer)  # a path that cannot be written fails now, not later
            return 0
        header, arrays = self._stored
        first_state = chains.state()
        state = files.with_later_fields(files.without_prefix("state/", arrays), first_state)
        self._check_model(plan, header, state, first_state)
        if header["step"] > num_steps:
            num_draws = header["step"] - num_warmup
            raise files.refuse(self._path, f"{num_draws} draws, more than asked for")
        chains.restore(state)
        gatherer.restore(arrays)
        self._saved_at = time.monotonic()
        return header["step"]

    def _check_model(
        self,
        plan: Plan,
        stored_header: Mapping[str, object],
        stored_state: dict[str, np.ndarray],
        state: dict[str, np.ndarray],
    ) -> None:
        if _layout(stored_state) != _layout(state):
            raise files.refuse(self._path, "another model or another floating-point precision")
        if difference := model_difference(stored_header, self._header):
            raise files.refuse(self._path, difference)
        if impossible := impossible_sites(plan, stored_state):
            difference = f"other rules or data, as its last draw is impossible at {impossible}"
            raise files.refuse(self._path, difference)

    def is_older_than(self, seconds: float) -> bool:
        """All processes must save at the same step, so all follow the first process's clock."""
        is_older = time.monotonic() - self._saved_at >= seconds
        if jax.process_count() > 1:
            return bool(multihost_utils.broadcast_one_to_all(is_older))
        return is_older

    def save(self, step: int, chains: Chains, gatherer: Gatherer) -> None:
        state = files.with_prefix("state/", chains.state())  # every process takes part in this
        if jax.process_index() == 0:
            files.save(self._path, self._header | {"step": step}, state | gatherer.arrays())
        self._saved_at = time.monotonic()


def _layout(arrays: dict[str, np.ndarray]) -> dict[str, tuple[Shape, np.dtype]]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
