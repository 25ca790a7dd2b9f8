"""The flags of `numpyro-partitions resolve`."""

import argparse

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.flags import Commands, Flags, add_file, add_list
from numpyro_partitions._src.linkage import options

_DESCRIPTION = """\
Find the records that describe the same person or thing, with a probability for
every link. No labels, comparisons or blocking rules are needed.

examples:
  numpyro-partitions resolve                        # a demonstration
  numpyro-partitions resolve people.csv --out resolved.csv --report report.html
  numpyro-partitions resolve a.csv b.csv --one-per-file --out linked.csv
  numpyro-partitions resolve people.csv --review pairs.csv
  numpyro-partitions resolve people.csv --answers pairs.csv --out resolved.csv

COLS is a comma-separated list of columns. Rows are numbered from 1, not counting
the header, and on through the files in the order given."""


def add_parser(commands: Commands) -> None:
    summary = "find the records that describe the same person or thing"
    usage = "[FILE ...] [--out FILE] [options]"
    parser = flags.add_command(commands, "resolve", summary, _DESCRIPTION, usage)
    parser.add_argument(
        "files",
        nargs="*",
        type=flags.path,
        metavar="FILE",
        help="CSV, TSV, Excel or Parquet; the columns of several are matched by name",
    )
    _add_outputs(parser.add_argument_group("what to write"))
    _add_columns(parser.add_argument_group("columns"))
    _add_knowledge(parser.add_argument_group("what you know"))
    _add_model(parser.add_argument_group("model and sampling"))
    flags.add_reading(parser)


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Nothing, since `Settings` and `Roles` check themselves for `linkage.resolve` too."""


def _comparisons(text: str) -> list[tuple[str, str]]:
    parts = [item.rpartition("=") for item in flags.names(text)]
    if not all(equals and kind for _, equals, kind in parts):
        raise argparse.ArgumentTypeError(f"write COL=KIND, such as born=date, not {text!r}")
    return [(column.strip(), kind.strip().lower()) for column, _, kind in parts]


def _add_count(group: Flags, flag: str, help: str, default: int | None = None) -> None:
    shown = "" if default is None else f" (default: {default})"
    group.add_argument(flag, type=int, default=default, metavar="N", help=help + shown)


def _add_outputs(group: Flags) -> None:
    add_file(group, "--out", "the rows, in order, each with a cluster and a confidence")
    add_file(group, "--report", "a page with the evidence and the doubtful entities", "FILE.html")
    add_file(group, "--entities", "each entity's most representative values")
    add_file(group, "--review", "the pairs whose answers would help most")
    _add_count(group, "--review-size", "the most pairs to review", options.DEFAULT_REVIEW_SIZE)
    add_file(group, "--plot", "the posterior of the cluster sizes", "FILE.png")


def _add_columns(group: Flags) -> None:
    add_list(group, "--ignore", "columns not to compare")
    group.add_argument(
        "--compare",
        type=_comparisons,
        action="extend",
        default=[],
        metavar="COL=KIND",
        help="compare a column as name, text, date, code, number or category; by default its "
        "cells decide",
    )
    add_list(group, "--text", "the same as --compare COL=text for each")
    add_list(group, "--categorical", "the same as --compare COL=category for each")
    add_list(group, "--missing", "texts that mean an empty cell, such as NA,n/a", "TEXTS")
    group.add_argument("--truth", metavar="COL", help="true entities, used only for scores")


def _add_knowledge(group: Flags) -> None:
    group.add_argument(
        "--one-per-file", action="store_true", help="no file has duplicates of its own"
    )
    group.add_argument(
        "--source", metavar="COL", help="an entity has at most one record from each source"
    )
    add_list(group, "--block", "an entity's records agree on these")
    group.add_argument(
        "--answers",
        type=flags.path,
        action="append",
        default=[],
        metavar="FILE",
        help="a --review file with yes or no in its match column; repeat it for each round",
    )
    add_file(group, "--matches", "pairs of rows, in columns first and second, known to match")
    add_file(group, "--non-matches", "pairs known not to")
    add_file(
        group,
        "--start",
        "an earlier --out or, quicker, its --checkpoint, from before records were added",
    )


def _add_model(group: Flags) -> None:
    group.add_argument(
        "--model",
        choices=options.MODELS,
        default=options.DEFAULT_MODEL,
        help="weigh the evidence on pairs (the default), or take records as independent "
        "miscopies of true values",
    )
    group.add_argument(
        "--prior",
        choices=options.PRIORS,
        default=options.DEFAULT_PRIOR,
        help="the prior on the partition (default: %(default)s)",
    )
    _add_count(group, "--warmup", "draws to discard from each chain")
    _add_count(group, "--samples", "draws to keep from each chain")
    _add_count(group, "--chains", "independent chains", options.DEFAULT_CHAINS)
    _add_count(group, "--seed", "the same seed gives the same result", 0)
    add_file(group, "--checkpoint", "save each stage here, and resume from here")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="share the work among this Dask scheduler's workers"
    )
    only = "with --model distortion, "
    group.add_argument(
        "--max-distortion", type=float, metavar="P", help=only + "a bound for each column"
    )
    _add_count(group, "--max-sources", only + "how many strings one may misspell")
    group.add_argument(
        "--no-cache",
        action="store_true",
        help=only + "keep no compiled code on disk; the other model keeps none",
    )


def read_settings(args: argparse.Namespace) -> options.Settings:
    options.check_at_least("The number of pairs to review", args.review_size, 1)
    return options.Settings(
        model=args.model,
        prior=args.prior,
        max_distortion=args.max_distortion,
        max_sources=args.max_sources,
        num_warmup=args.warmup,
        num_samples=args.samples,
        num_chains=args.chains,
        seed=args.seed,
        checkpoint=args.checkpoint,
    )


def read_roles(args: argparse.Namespace) -> options.Roles:
    given = [*args.compare]
    given += [(name, "text") for name in args.text]
    given += [(name, "category") for name in args.categorical]
    comparisons: dict[str, str] = {}
    for name, kind in given:
        if comparisons.setdefault(name, kind) != kind:
            raise ValueError(f"Column {name!r} is given two comparisons. Choose one.")
    return options.Roles(
        ignore=args.ignore,
        block=args.block,
        truth=args.truth,
        source=args.source,
        one_per_file=args.one_per_file,
        comparisons=comparisons,
        missing=args.missing,
    )


def read_reading(args: argparse.Namespace) -> options.Reading:
    return options.Reading(**flags.reading(args))
