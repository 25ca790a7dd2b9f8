"""How a subcommand speaks: warnings and errors in one line each, with no traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
import io
import sys
import warnings

_INTERRUPTED = 130  # the shell's status for Ctrl-C


def show(text: object) -> None:
    print(text, flush=True)  # a log file should show how far a long run has come


@contextmanager
def in_one_line() -> Iterator[None]:
    """Print each distinct warning once, and end the process on an error in the user's input."""
    shown = set()

    def show_warning(message: Warning | str, *details: object, **more: object) -> None:
        if str(message) not in shown:
            print(f"warning: {message}", file=sys.stderr)
        shown.add(str(message))

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show a column's name must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show_warning
            yield
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt as stop:
        print(" ".join(["Stopped.", *stop.args]), file=sys.stderr)
        sys.exit(_INTERRUPTED)
