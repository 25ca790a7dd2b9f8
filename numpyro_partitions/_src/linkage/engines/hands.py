"""States that Dask workers hold from round to round.

A *seat* is one thread of a worker, and its *hand* is the states that it updates, in one task a
round. A round lasts as long as its slowest seat. So the updates are timed, and a busy seat passes
states to an idle one. Where a state sits has no effect on its results.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
import time
from typing import Generic, NamedTuple

import numpy as np

from numpyro_partitions._src.linkage.engines.courier import Courier, Parcel
from numpyro_partitions._src.linkage.engines.local import Message, Result, State, Task

#: A state moves only if that saves this share of the busiest seat's time, and so many seconds.
_LEAST_SAVING, _LEAST_SECONDS = 0.04, 0.05
#: The weight of the earlier rounds in a state's usual time.
_MEMORY = 0.7


class _Reply(NamedTuple):
    content: object
    seconds: float


@dataclass
class _Hand:
    """Both are keyed by a state's position among all the states."""

    states: dict[int, object] = field(default_factory=dict)
    replies: dict[int, _Reply] = field(default_factory=dict)


class HeldOnWorkers(Generic[State]):
    """:param seats: the worker of each seat."""

    def __init__(
        self,
        courier: Courier,
        seats: list[str],
        function: Callable[[Task], State],
        tasks: Iterable[Task],
        costs: Sequence[float],
    ) -> None:
        self._courier = courier
        seats = seats[: len(costs)]
        self._hands = [courier.submit(worker, _Hand) for worker in seats]
        self._seat_of_state = np.zeros(len(costs), int)
        self._usual_seconds, self._num_rounds = np.zeros(len(costs)), 0
        loads = np.zeros(len(seats))
        for position, (task, cost) in enumerate(zip(tasks, costs, strict=True)):
            seat = self._seat_of_state[position] = int(loads.argmin())
            loads[seat] += cost
            worker, hand = self._hands[seat]
            making = partial(_with_new_state, function, position)
            self._hands[seat] = courier.submit(worker, making, hand, courier.scatter(task, worker))

    def update(
        self, function: Callable[[State, Message], tuple[State, Result]], message: Message
    ) -> list[Result]:
        courier, work = self._courier, partial(_updated, function, message)
        for position, seat in moves(self._usual_seconds, self._seat_of_state):
            self._move(position, seat)
        self._hands = [courier.submit(worker, work, hand) for worker, hand in self._hands]
        asked = [courier.submit(worker, _replies, hand) for worker, hand in self._hands]
        workers = {hand.worker for hand in self._hands}
        by_position: dict[int, _Reply] = {}
        for sent in asked:
            by_position.update(courier.result(sent, workers))
        replies = [by_position[position] for position in sorted(by_position)]

        if self._num_rounds:  # the first round's time is mostly compiling
            seconds = np.array([reply.seconds for reply in replies])
            self._usual_seconds = _MEMORY * self._usual_seconds + (1 - _MEMORY) * seconds
        self._num_rounds += 1
        return [reply.content for reply in replies]  # type: ignore[misc]

    def _move(self, position: int, seat: int) -> None:
        submit, old_seat = self._courier.submit, self._seat_of_state[position]
        (giver, old_hand), (taker, new_hand) = self._hands[old_seat], self._hands[seat]
        state = submit(giver, partial(_state_at, position), old_hand).future
        self._hands[old_seat] = submit(giver, partial(_without_state, position), old_hand)
        self._hands[seat] = submit(taker, partial(_with_state, position), new_hand, state)
        self._seat_of_state[position] = seat


def moves(seconds: np.ndarray, seat_of_state: np.ndarray) -> list[tuple[int, int]]:
    """The states that should move to even out the seats, each with its new seat."""
    seat_of_state, found = seat_of_state.copy(), []
    while seconds.any():
        loads = np.bincount(seat_of_state, seconds)
        busiest, idlest = loads.argmax(), int(loads.argmin())
        own = np.flatnonzero(seat_of_state == busiest)
        slower_of_the_two = np.maximum(loads[busiest] - seconds[own], loads[idlest] + seconds[own])
        saving = loads[busiest] - slower_of_the_two.min()
        if saving <= max(_LEAST_SAVING * loads[busiest], _LEAST_SECONDS):
            break
        position = int(own[slower_of_the_two.argmin()])
        seat_of_state[position] = idlest
        found.append((position, idlest))
    return found


def _with_state(position: int, hand: _Hand, state: object) -> _Hand:
    return _Hand(hand.states | {position: state})


def _with_new_state(
    function: Callable[[Task], State], position: int, hand: _Hand, task: Task
) -> _Hand:
    return _with_state(position, hand, function(task))


def _without_state(position: int, hand: _Hand) -> _Hand:
    return _Hand({other: state for other, state in hand.states.items() if other != position})


def _state_at(position: int, hand: _Hand) -> Parcel:
    return Parcel(hand.states[position])


def _updated(function: Callable[..., tuple[object, object]], message: object, hand: _Hand) -> _Hand:
    updated = _Hand()
    for position, state in hand.states.items():
        start = time.perf_counter()
        updated.states[position], content = function(state, message)
        updated.replies[position] = _Reply(content, time.perf_counter() - start)
    return updated


def _replies(hand: _Hand) -> dict[int, _Reply]:
    return hand.replies
