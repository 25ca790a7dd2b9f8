"""The command `numpyro-partitions`.

Imports wait for the step that needs them, so that a mistake in the flags is reported before pandas
and JAX load, and one in the files before NumPyro does.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
import io
import sys
import warnings

from numpyro_partitions import __version__
from numpyro_partitions._src.linkage.command import arguments
from numpyro_partitions._src.linkage.options import Roles, Settings

_INTERRUPTED = 130  # the shell's status for Ctrl-C
_DEMONSTRATION = (
    "No file was given, so this is a demonstration on invented people. For your own records, run\n"
    "  numpyro-partitions resolve FILE --out OUT\n"
)


def main(argv: Sequence[str] | None = None) -> None:
    args = _parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show a column's name must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _resolve(args, arguments.read_settings(args), arguments.read_roles(args))
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        resumable = args.checkpoint and args.checkpoint.exists()
        print(
            "Stopped. The same command resumes the run." if resumable else "Stopped.",
            file=sys.stderr,
        )
        sys.exit(_INTERRUPTED)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="numpyro-partitions",
        epilog="For a demonstration, run: numpyro-partitions resolve",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    arguments.add_resolve(parser.add_subparsers(title="commands", dest="command"))
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        parser.exit()
    return args


def _show(text: str) -> None:
    print(text, flush=True)  # a log file should show how far a long run has come


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _resolve(args: argparse.Namespace, settings: Settings, roles: Roles) -> None:
    from numpyro_partitions._src.linkage.command import demo
    from numpyro_partitions._src.linkage.command.outputs import Outputs
    from numpyro_partitions._src.linkage.data.known_pairs import Known
    from numpyro_partitions._src.linkage.data.problem import read_problem

    known = Known(args.matches, args.non_matches, args.answers, args.start)
    inputs = [
        *args.files,
        *args.answers,
        *filter(None, [args.matches, args.non_matches, args.start]),
    ]
    outputs = Outputs(
        args.out, args.review, args.entities, args.report, args.plot, args.review_size
    )
    outputs.check(inputs, settings.checkpoint)
    tables = args.files
    if not tables:
        _show(_DEMONSTRATION)
        tables = [demo.demo_records()]
        roles = replace(roles, truth=roles.truth or demo.TRUTH)
    problem = read_problem(tables, arguments.read_reading(args), roles, known)
    outputs.check_cells(problem.table)

    from numpyro_partitions._src.linkage.api import solve
    from numpyro_partitions._src.linkage.summary.resolution import describe_outcome
    from numpyro_partitions._src.runs.configuration import configure

    configure(settings.num_chains, cache=settings.model == "distortion" and not args.no_cache)
    result = solve(problem, settings, show=_show, progress_bar=sys.stderr.isatty())
    try:
        outputs.write(result, problem.truth, _show)
        if args.files and not args.out:
            _show("To save each row's cluster, add --out FILE.")
    finally:
        _show(describe_outcome(result))
