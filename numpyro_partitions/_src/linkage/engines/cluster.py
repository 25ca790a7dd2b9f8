"""An engine that runs the tasks on the workers of a Dask cluster. Dask is imported only here.

A task's input is sent straight to the worker that will run it, and is kept here until the result
is back. So if a worker is lost, its tasks are simply sent to another. The states that it held
cannot be made again here, and the caller is told so by `WorkLost`.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, Union

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.linkage.engines.local import (
    TASKS_IN_HAND,
    Engine,
    Held,
    Message,
    Result,
    Shared,
    State,
    Task,
    WorkLost,
)
from numpyro_partitions._src.linkage.engines.workers import Workers, connect
from numpyro_partitions._src.linkage.options import Settings

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler: TypeAlias = Union[str, "Client"]

#: A task is given up after it has been lost so many times.
_MOST_LOSSES = 3
#: While it waits for a result, the engine checks this often that the worker is still there.
_PATIENCE_SECONDS = 2
_LOST = (
    "Workers keep being lost, perhaps because they run out of memory: their logs will say. Raise "
    "their memory limit, or start more. With a checkpoint, the same command resumes the run."
)


@contextmanager
def open_engine(scheduler: "Scheduler | None", settings: Settings) -> Iterator[Engine]:
    """The engine for the user's choice. A client that the user gave stays open afterwards."""
    if scheduler is None:
        yield Engine()
        return
    if settings.model != "pairs":
        raise ValueError("Only the model 'pairs' runs on a Dask cluster. Leave out the scheduler.")
    import_extra("distributed", "dask")
    with connect(scheduler) as client:
        yield ClusterEngine(client)


class _Sent(NamedTuple):
    worker: str
    future: "Future"


@dataclass
class _Parcel:
    """Dask would take a tuple or a list apart, but it sends an object's arrays as they are."""

    content: object


class ClusterEngine(Engine):
    def __init__(self, client: "Client") -> None:
        self._client, self._workers = client, Workers(client)
        self._threads = self._workers.threads()
        #: What the latest `map` shared, and its copy on each worker that has needed it.
        self._shared: object = None
        self._copies: dict[str, Future] = {}

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Result]:
        self._threads = self._workers.threads()
        pending: deque[tuple[Task, _Sent | None]] = deque()

        def send(task: Task) -> _Sent | None:
            running = Counter(x.worker for _, x in pending if x and not x.future.done())
            worker = min(self._threads, key=lambda x: running[x] / self._threads[x])
            try:
                inputs = self._copy_of(shared, worker), self._scatter(task, worker)
            except WorkLost:
                return None
            return self.submit(worker, partial(_on_parcels, function), *inputs)

        def finish(task: Task, sent: _Sent | None) -> Result:
            for _ in range(_MOST_LOSSES):
                with suppress(WorkLost):
                    if sent:
                        return self.result(sent)
                self._threads = self._workers.threads()
                sent = send(task)
            raise WorkLost(_LOST)

        for task in tasks:
            pending.append((task, send(task)))
            if len(pending) >= TASKS_IN_HAND * sum(self._threads.values()):
                yield finish(*pending.popleft())
        while pending:
            yield finish(*pending.popleft())

    def hold(
        self, function: Callable[[Task], State], tasks: Iterable[Task], costs: Sequence[float]
    ) -> Held[State]:
        """Each state goes to the *seat*, a thread of a worker, that has the least work so far."""
        self._shared, self._copies = None, {}  # comparing is over, so its memory is freed
        self._threads = self._workers.threads()
        most = max(self._threads.values())
        seats = [x for turn in range(most) for x, count in self._threads.items() if turn < count]
        loads = [0.0] * len(seats)
        made: defaultdict[int, list[Future]] = defaultdict(list)
        seat_of_state = []
        for task, cost in zip(tasks, costs, strict=True):
            seat = loads.index(min(loads))
            loads[seat] += cost
            parcel = self._scatter(task, seats[seat])
            made[seat].append(
                self.submit(seats[seat], partial(_on_parcels, function), parcel).future
            )
            seat_of_state.append(seat)
        hands = {seat: self.submit(seats[seat], _as_hand, *own) for seat, own in made.items()}
        return _HeldOnWorkers(self, hands, seat_of_state)

    def threads_for_each(self, num_states: int) -> int:
        spare = sum(self._threads.values()) // max(num_states, 1)
        return max(min(spare, *self._threads.values()), 1)

    def memory_limits(self) -> list[int]:
        return self._workers.memory_limits()

    def submit(self, worker: str, function: Callable[..., object], *inputs: "Future") -> _Sent:
        try:
            future = self._client.submit(function, *inputs, workers=[worker], pure=False)
        except CancelledError:  # an input is lost already, as will be found when it is waited for
            return _Sent(worker, next(x for x in inputs if x.cancelled()))
        return _Sent(worker, future)

    def result(self, sent: _Sent) -> Result:  # type: ignore[type-var]
        """Wait for a task. An error in the task itself is raised as it is."""
        from distributed import KilledWorker

        while True:
            try:
                return sent.future.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                if sent.future.status == "error":
                    raise
                if sent.worker not in self._client.nthreads():
                    raise WorkLost(_LOST) from None
            except (CancelledError, KilledWorker):
                raise WorkLost(_LOST) from None

    def _scatter(self, value: object, worker: str) -> "Future":
        try:
            options = {"workers": [worker], "hash": False, "timeout": _PATIENCE_SECONDS}
            return self._client.scatter([_Parcel(value)], **options)[0]
        except (OSError, KeyError):  # which includes its timeout
            raise WorkLost(_LOST) from None

    def _copy_of(self, shared: object, worker: str) -> "Future":
        if shared is None:
            return self._scatter(None, worker)
        if shared is not self._shared:
            self._shared, self._copies = shared, {}
        if worker not in self._copies or self._copies[worker].status != "finished":
            self._copies[worker] = self._scatter(shared, worker)
        return self._copies[worker]


class _HeldOnWorkers(Generic[State]):
    """A *hand* is the states of one thread, with their latest replies. It is one task a round."""

    def __init__(
        self, engine: ClusterEngine, hands: dict[int, _Sent], seat_of_state: list[int]
    ) -> None:
        self._engine, self._hands, self._seat_of_state = engine, hands, seat_of_state

    def update(
        self, function: Callable[[State, Message], tuple[State, Result]], message: Message
    ) -> list[Result]:
        engine, work = self._engine, partial(_update_hand, function, message)
        asked = {}
        for seat, (worker, hand) in self._hands.items():
            self._hands[seat] = engine.submit(worker, work, hand)
            asked[seat] = engine.submit(worker, _replies, self._hands[seat].future)
        replies: dict[int, Iterator[Result]] = {x: iter(engine.result(asked[x])) for x in asked}
        return [next(replies[seat]) for seat in self._seat_of_state]


class _Hand:
    def __init__(self, states: list, replies: list) -> None:
        self.states, self.replies = states, replies


def _on_parcels(function: Callable[..., Result], *parcels: _Parcel) -> Result:
    return function(*(parcel.content for parcel in parcels))


def _as_hand(*states: object) -> _Hand:
    return _Hand(list(states), [])


def _update_hand(
    function: Callable[[State, Message], tuple[State, Result]], message: Message, hand: _Hand
) -> _Hand:
    states, replies = zip(*(function(state, message) for state in hand.states), strict=True)
    return _Hand(list(states), list(replies))


def _replies(hand: _Hand) -> list:
    return hand.replies
