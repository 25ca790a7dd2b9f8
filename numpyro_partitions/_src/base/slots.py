"""How a likelihood keeps track of all clusters during an unblocked Gibbs sweep.

The sweep (`kernels/moves/unblocked.py`) holds each cluster in a numbered *slot*, and scores an item
in a *chunk* of consecutive slots at once. A likelihood takes part by giving a `Slots`.
"""

from typing import NamedTuple, Protocol, Self

from jax import Array, lax

#: The number of slots in a chunk. The number of all slots is a multiple of it.
CHUNK = 64


def take_chunk(by_slot: Array, first_slot: Array) -> Array:
    """One chunk of the last axis."""
    return lax.dynamic_slice_in_dim(by_slot, first_slot, CHUNK, -1, allow_negative_indices=False)


class Change(NamedTuple):
    """One item's move from one slot to another. The sizes do not count the item."""

    item: Array
    old_slot: Array
    new_slot: Array
    num_left: Array
    num_joined: Array


class Slots(Protocol):
    """A pytree with the likelihood's account of the cluster in each slot.

    It may hold a draw of some clusters' parameters. A *gain* is the log density of an item given
    the other members of a slot and any such draw, less the item's log density alone.
    """

    def log_gain_at_home(self, item: Array, slot: Array, num_others: Array) -> Array:
        """The item's gain in its own slot, which has at least one other member."""

    def log_gains(self, item: Array, first_slot: Array, sizes: Array) -> Array:
        """`[CHUNK]`: its gain in each slot of a chunk. Its own and the empty ones are ignored."""

    def moved(self, change: Change, seed: Array) -> Self:
        """The account after a change. `seed` is for `kernels/moves/streams.py`."""
