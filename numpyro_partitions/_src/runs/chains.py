"""Several chains of `AutoGibbs`, which make their draws in step with one another."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np
from numpyro.util import nested_attrgetter

from numpyro_partitions._src.analysis.hoist import hoist
from numpyro_partitions._src.base.loops import put
from numpyro_partitions._src.base.types import GivenValues, ModelArgs, ModelKwargs, PyTree
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.kernels.keys import key_like, quick_key
from numpyro_partitions._src.kernels.state import AutoState
from numpyro_partitions._src.runs.engines import make_engine
from numpyro_partitions._src.runs.packing import Packed, Packer

#: On few items, calling compiled code costs as much as a draw. So one call makes several draws,
#: which together hold about this many values.
_VALUES_PER_CALL = 50_000
_MAX_STEPS_PER_CALL = 100


class Draws(NamedTuple):
    """Consecutive draws of all chains. Each array starts with the axes `[chains, draws]`."""

    values: dict[str, PyTree]  # of the sites
    extra: dict[str, PyTree]  # fields of the kernel's state, among them "diverging"


def start_chains(
    kernel: AutoGibbs,
    key: Array,
    num_warmup: int,
    init_params: Sequence[GivenValues | None],
    args: ModelArgs,
    kwargs: ModelKwargs,
) -> list[AutoState]:
    """The first state of each chain. `init_params` has an entry for each."""

    def split(key: Array) -> list[Array]:
        return [key_like(key, own) for own in random.split(quick_key(key), len(init_params))]

    keys = Reusable(split, runs_once=True)(key)
    pairs = zip(keys, init_params, strict=True)
    return [kernel.init(own, num_warmup, given, args, kwargs) for own, given in pairs]


class Chains:
    """The chains' states, held as plain arrays by name so that they can be stored and restored.

    :param method: how the chains run together; see `make_engine`, also for `shares_blocks`.
    """

    def __init__(
        self,
        kernel: AutoGibbs,
        starts: list[AutoState],
        args: ModelArgs,
        kwargs: ModelKwargs,
        *,
        extra_fields: Sequence[str] = (),
        method: str = "auto",
        shares_blocks: bool = False,
    ) -> None:
        self._kernel, self._args, self._kwargs = kernel, args, kwargs
        self._plan = kernel.plan(args, kwargs)
        self._extra_fields = ("diverging", *extra_fields)
        self._packer = Packer(starts[0])
        values_per_draw = sum(x.size for x in jax.tree.leaves(starts[0].z))
        #: The most steps that `advance` makes in one call.
        self.max_steps = int(np.clip(_VALUES_PER_CALL // values_per_draw, 1, _MAX_STEPS_PER_CALL))
        self._engine = make_engine(self.steps, len(starts), method, shares_blocks)
        packed = [self._packer.pack(start) for start in starts]
        self._states = jax.tree.map(lambda *chains: np.stack(chains), *packed)

    def steps(self, state: Packed, count: Array) -> tuple[Packed, Draws]:
        """Step one chain. The draws fill the first `count` of `max_steps` rows."""
        step = hoist(self._step, state)  # work on the data alone is then done once for all steps

        def step_and_record(turn: Array, carry: tuple[Packed, Draws]) -> tuple[Packed, Draws]:
            state, draws = carry
            state, draw = step(state)
            return state, put(draws, turn, draw)

        _, draw = step.result_shapes
        room = jax.tree.map(lambda x: jnp.zeros((self.max_steps, *x.shape), x.dtype), draw)
        return lax.fori_loop(0, count, step_and_record, (state, room))

    def _step(self, packed: Packed) -> tuple[Packed, Draws]:
        state = self._kernel.sample(self._packer.unpack(packed), self._args, self._kwargs)
        extra = {name: nested_attrgetter(name)(state) for name in self._extra_fields}
        return self._packer.pack(state), Draws(self._plan.values_of(state), extra)

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._states |= arrays

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint stores. The flags of NaN densities do not affect later draws."""
        return {name: x for name, x in self._states.items() if name not in self._packer.nan_flags}

    def advance(self, count: int) -> Draws:
        """Make up to `max_steps` steps of all chains. Every process gets the draws."""
        before = self._states
        self._states, draws = self._engine(before, np.int32(count))
        self._warn_of_new_flags(before)
        return jax.tree.map(lambda x: x[:, :count], draws)

    def _warn_of_new_flags(self, before: dict[str, np.ndarray]) -> None:
        def is_new(name: str) -> np.ndarray:
            return self._states[name].any(0) & ~before[name].any(0)

        for name, flags in self._packer.nan_flags.items():
            flags.warn_of(is_new(name))
        for site, limit in self._plan.slot_limits.items():
            if is_new(f".filled[{site!r}]"):
                limit.warn()
