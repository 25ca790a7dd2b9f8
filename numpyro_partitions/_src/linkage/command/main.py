"""The subcommand `resolve`.

Imports wait for the step that needs them, so that a mistake in the flags is reported before pandas
and JAX load, and one in the files before NumPyro does.
"""

import argparse
from dataclasses import replace
import sys

from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.linkage.command import arguments
from numpyro_partitions._src.linkage.options import Roles, Settings

_DEMONSTRATION = (
    "No file was given, so this is a demonstration on invented people. For your own records, run\n"
    "  numpyro-partitions resolve FILE --out OUT\n"
)


def analyse(args: argparse.Namespace) -> None:
    try:
        _resolve(args, arguments.read_settings(args), arguments.read_roles(args))
    except KeyboardInterrupt:
        if args.checkpoint and args.checkpoint.exists():
            raise KeyboardInterrupt("The same command resumes the run.") from None
        raise
    except MemoryError:
        kept = "The finished stages are in the checkpoint. " if args.checkpoint else ""
        raise OSError(
            f"The memory ran out. {kept}Ignore long columns, or use a larger machine."
        ) from None


def _resolve(args: argparse.Namespace, settings: Settings, roles: Roles) -> None:
    from numpyro_partitions._src.linkage.clock import Clock
    from numpyro_partitions._src.linkage.command import demo
    from numpyro_partitions._src.linkage.command.outputs import Outputs
    from numpyro_partitions._src.linkage.data.known_pairs import Known
    from numpyro_partitions._src.linkage.data.problem import read_problem
    from numpyro_partitions._src.linkage.engines.cluster import open_engine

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
        show(_DEMONSTRATION)
        tables = [demo.demo_records()]
        roles = replace(roles, truth=roles.truth or demo.TRUTH)
    clock = Clock(show)
    with open_engine(args.scheduler, settings) as engine:
        with clock.timing("reading"):
            problem = read_problem(tables, arguments.read_reading(args), roles, known)
        outputs.check_cells(problem.table)

        from numpyro_partitions._src.linkage.api import solve
        from numpyro_partitions._src.linkage.summary.resolution import describe_outcome
        from numpyro_partitions._src.runs.configuration import configure

        configure(settings.num_chains, cache=settings.model == "distortion" and not args.no_cache)
        has_terminal = sys.stderr.isatty()
        result = solve(problem, settings, engine, clock, show=show, progress_bar=has_terminal)
    try:
        with clock.timing("writing"):
            outputs.write(result, problem.truth, show)
        if args.files and not args.out:
            show("To save each row's cluster, add --out FILE.")
    finally:
        show(describe_outcome(result))
