"""Reaching a Dask cluster, and making sure that its workers run the same code as this process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
import ctypes
from importlib.metadata import version
import os
import platform
from typing import TYPE_CHECKING

from numpyro_partitions import __version__

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
#: Workers may still be starting, or be waiting in a queue.
_WORKER_SECONDS = 60
#: The draws depend on the versions of these.
_LIBRARIES = ("jax", "numpy", "rapidfuzz", "scipy")
_DIGEST_SHOWN = 8
#: `M_TRIM_THRESHOLD` and `M_MMAP_THRESHOLD` of glibc's `mallopt`.
_MALLOC_OPTIONS = {-1: 64 * 2**20, -3: 32 * 2**20}


@contextmanager
def connect(scheduler: "str | Client") -> Iterator["Client"]:
    from distributed import Client

    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise ConnectionError(
                f"The Dask client is {scheduler.status}. Give one that is running."
            )
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler:
        raise ValueError(
            f"The scheduler must be a Dask client or an address such as 'tcp://HOST:8786', not "
            f"{scheduler!r:.80}. For a cluster, give `cluster.get_client()`."
        )
    if scheduler.casefold().startswith(("http://", "https://")):
        raise ValueError(
            f"{scheduler} is a web page, such as Dask's dashboard. Give the scheduler's own "
            "address, such as tcp://HOST:8786."
        )
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check that it is running, "
            "and give the address that it printed, such as tcp://HOST:8786."
        ) from None
    with client:
        yield client


def describe_build() -> str:
    """It has a hash of the source, which can change without a new version number."""
    from numpyro_partitions._src.compiling.setting import source_digest

    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return (
        f"numpyro-partitions {__version__} (source {source_digest()[:_DIGEST_SHOWN]}), {libraries}"
    )


def prepare() -> str:
    """Make this worker ready, and describe its build.

    Dask tells the C library to return memory to the system at once. Every temporary array then
    costs fresh pages, which doubles our time. So the library gets its usual upper limits instead.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") and platform.libc_ver()[0] == "glibc":
        for option, num_bytes in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, num_bytes)
    return describe_build()


class Workers:
    """Each worker is checked before its first task, also one that joins during the run."""

    def __init__(self, client: "Client") -> None:
        self._client, self._build = client, describe_build()
        self._checked: set[str] = set()

    def threads(self) -> dict[str, int]:
        """The number of threads of each worker that is there now."""
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise ConnectionError(
                f"The Dask scheduler has had no worker for {_WORKER_SECONDS} s. Start some with "
                "`dask worker ADDRESS`, or wait until the queue has started them."
            ) from None
        threads = self._client.nthreads()
        if new := sorted(threads.keys() - self._checked):
            builds = self._client.run(_reporter(), workers=new, on_error="return")
            for worker, build in builds.items():
                if isinstance(build, OSError):  # it has gone meanwhile
                    del threads[worker]
                else:
                    self._check(worker, build)
        return dict(sorted(threads.items())) or self.threads()

    def memory_limits(self) -> list[int]:
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        return [worker["memory_limit"] for worker in workers if worker["memory_limit"]]

    def _check(self, worker: str, build: object) -> None:
        if build != self._build:
            raise ValueError(
                f"The Dask worker {worker} has {build}, but this process has {self._build}. "
                "Install the same on both, and start the workers again."
            )
        self._checked.add(worker)


def _reporter() -> Callable[[], str]:
    """A local function, since Dask sends those whole. So it runs where the package is missing."""

    def report() -> str:
        try:
            from numpyro_partitions._src.linkage.engines import workers
        except ImportError as error:
            return f"no numpyro-partitions that runs on a cluster ({error})"
        return workers.prepare()

    return report
