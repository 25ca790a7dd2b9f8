"""The *engine* runs the tasks of each stage. This one runs them in threads of the calling process.

The stages cut their work into tasks by the data alone, so every engine gives the same results.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
import os
from typing import Generic, Protocol, TypeVar

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")
State = TypeVar("State")
Message = TypeVar("Message")

#: Each thread has at most this many tasks under way or waiting, which bounds their memory.
TASKS_IN_HAND = 2


class WorkLost(ConnectionError):
    """A worker has gone, and with it the states that it held."""


class Held(Protocol[State]):
    """States that stay where they are worked on. Only messages and replies travel."""

    def update(
        self, function: Callable[[State, Message], tuple[State, Result]], message: Message
    ) -> list[Result]:
        """Replace each state by what `function` makes of it, and return the replies in order."""


class Engine:
    def __init__(self) -> None:
        is_confined = hasattr(os, "sched_getaffinity")  # as by Slurm, to some of a node's cores
        self.num_threads = len(os.sched_getaffinity(0)) if is_confined else os.cpu_count() or 1

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Result]:
        """`function(shared, task)` for each task in order. Tasks are made only as they are due."""
        threads = ThreadPoolExecutor(self.num_threads)
        pending: deque[Future[Result]] = deque()
        try:
            for task in tasks:
                pending.append(threads.submit(function, shared, task))
                if len(pending) >= TASKS_IN_HAND * self.num_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            threads.shutdown(cancel_futures=True)

    def hold(
        self, function: Callable[[Task], State], tasks: Iterable[Task], costs: Sequence[float]
    ) -> Held[State]:
        """The states that `function` makes of the tasks, which come with the costliest first."""
        return _HeldHere(self, list(self.map(lambda _, task: function(task), None, tasks)))

    def threads_for_each(self, num_states: int) -> int:
        """How many threads each of so many states may use for itself."""
        return max(self.num_threads // max(num_states, 1), 1)

    def memory_limits(self) -> list[int]:
        """The bytes that each worker may use, for those that have a limit."""
        return []


class _HeldHere(Generic[State]):
    def __init__(self, engine: Engine, states: list[State]) -> None:
        self._engine, self._states = engine, states

    def update(
        self, function: Callable[[State, Message], tuple[State, Result]], message: Message
    ) -> list[Result]:
        def update_one(_: None, position: int) -> Result:
            self._states[position], reply = function(self._states[position], message)
            return reply

        if len(self._states) == 1:  # starting a thread would take longer than a small table's draw
            return [update_one(None, 0)]
        return list(self._engine.map(update_one, None, range(len(self._states))))
