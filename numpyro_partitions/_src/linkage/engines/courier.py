"""Sending data and tasks to a named Dask worker, and noticing if it is lost."""

from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from numpyro_partitions._src.linkage.engines.local import Result, WorkLost

if TYPE_CHECKING:
    from distributed import Client, Future

#: While it waits for a result, the courier checks this often that the worker is still there.
_PATIENCE_SECONDS = 2
LOST = (
    "Workers keep being lost, perhaps because they run out of memory: their logs will say. Raise "
    "their memory limit, or start more. With a checkpoint, the same command resumes the run."
)


class Sent(NamedTuple):
    worker: str
    future: "Future"


@dataclass
class Parcel:
    """Dask would take a tuple or a list apart, but it sends an object's arrays as they are."""

    content: object


class Courier:
    def __init__(self, client: "Client") -> None:
        self._client = client

    def scatter(self, value: object, worker: str) -> "Future":
        """The value, as a parcel on that worker."""
        try:
            options = {"workers": [worker], "hash": False, "timeout": _PATIENCE_SECONDS}
            return self._client.scatter([Parcel(value)], **options)[0]
        except (OSError, KeyError):  # which includes its timeout
            raise WorkLost(LOST) from None

    def submit(self, worker: str, function: Callable[..., object], *inputs: "Future") -> Sent:
        """Start a task. Inputs that are parcels reach the function unwrapped."""
        task = partial(_on_contents, function)
        try:
            future = self._client.submit(task, *inputs, workers=[worker], pure=False)
        except CancelledError:  # an input is lost already, as will be found when it is waited for
            return Sent(worker, next(x for x in inputs if x.cancelled()))
        return Sent(worker, future)

    def result(self, sent: Sent, suppliers: Collection[str] = ()) -> Result:  # type: ignore[type-var]
        """Wait for a task. An error in the task itself is raised as it is.

        :param suppliers: other workers that may hold its inputs.
        """
        from distributed import KilledWorker

        while True:
            try:
                return sent.future.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                if sent.future.status == "error":
                    raise
                if {sent.worker, *suppliers} - self._client.nthreads().keys():
                    raise WorkLost(LOST) from None
            except (CancelledError, KilledWorker):
                raise WorkLost(LOST) from None


def _on_contents(function: Callable[..., Result], *inputs: object) -> Result:
    return function(*(x.content if isinstance(x, Parcel) else x for x in inputs))
