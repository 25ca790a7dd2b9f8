"""An engine that runs the tasks on the workers of a Dask cluster.

A task's input is sent straight to the worker that will run it, and is kept here until the result
is back. So if a worker is lost, its tasks are simply sent to another. The states that it held
cannot be made again here, and the caller is told so by `WorkLost`.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeAlias, Union

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.linkage.engines.courier import LOST, Courier, Sent
from numpyro_partitions._src.linkage.engines.hands import HeldOnWorkers
from numpyro_partitions._src.linkage.engines.local import (
    TASKS_IN_HAND,
    Engine,
    Held,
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


class ClusterEngine(Engine):
    def __init__(self, client: "Client") -> None:
        self._courier, self._workers = Courier(client), Workers(client)
        self._threads = self._workers.threads()
        #: What the latest `map` shared, and its copy on each worker that has needed it.
        self._shared: object = None
        self._copies: dict[str, Future] = {}

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Result]:
        self._threads = self._workers.threads()
        pending: deque[tuple[Task, Sent | None]] = deque()

        def send(task: Task) -> Sent | None:
            running = Counter(x.worker for _, x in pending if x and not x.future.done())
            worker = min(self._threads, key=lambda x: running[x] / self._threads[x])
            try:
                inputs = self._copy_of(shared, worker), self._courier.scatter(task, worker)
            except WorkLost:
                return None
            return self._courier.submit(worker, function, *inputs)

        def finish(task: Task, sent: Sent | None) -> Result:
            for _ in range(_MOST_LOSSES):
                with suppress(WorkLost):
                    if sent:
                        return self._courier.result(sent)
                self._threads = self._workers.threads()
                sent = send(task)
            raise WorkLost(LOST)

        for task in tasks:
            pending.append((task, send(task)))
            if len(pending) >= TASKS_IN_HAND * sum(self._threads.values()):
                yield finish(*pending.popleft())
        while pending:
            yield finish(*pending.popleft())

    def hold(
        self, function: Callable[[Task], State], tasks: Iterable[Task], costs: Sequence[float]
    ) -> Held[State]:
        self._shared, self._copies = None, {}  # comparing is over, so its memory is freed
        self._threads = self._workers.threads()
        most = max(self._threads.values())
        seats = [x for turn in range(most) for x, count in self._threads.items() if turn < count]
        return HeldOnWorkers(self._courier, seats, function, tasks, costs)

    def threads_for_each(self, num_states: int) -> int:
        spare = sum(self._threads.values()) // max(num_states, 1)
        return max(min(spare, *self._threads.values()), 1)

    def memory_limits(self) -> list[int]:
        return self._workers.memory_limits()

    def _copy_of(self, shared: object, worker: str) -> "Future":
        if shared is None:
            return self._courier.scatter(None, worker)
        if shared is not self._shared:
            self._shared, self._copies = shared, {}
        if worker not in self._copies or self._copies[worker].status != "finished":
            self._copies[worker] = self._courier.scatter(shared, worker)
        return self._copies[worker]
