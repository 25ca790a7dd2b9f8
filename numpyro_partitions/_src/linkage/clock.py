"""Where a run's time goes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
import time

#: Work that takes longer than this is reported.
_LONG_SECONDS = 10


class Clock:
    """The wall time of each kind of work. Time within an inner one counts for that alone."""

    def __init__(self, show: Callable[[str], None] | None = None) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._show = show

    @contextmanager
    def timing(self, work: str) -> Iterator[None]:
        start, counted = time.perf_counter(), sum(self.seconds.values())
        yield
        own = time.perf_counter() - start - (sum(self.seconds.values()) - counted)
        self.seconds[work] += own
        if self._show and own > _LONG_SECONDS:
            self._show(f"  {work.capitalize()} took {own:,.0f} s.")
