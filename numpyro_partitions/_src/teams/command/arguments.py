"""The flags of `numpyro-partitions teams`."""

import argparse

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.flags import Commands

_DESCRIPTION = """\
Estimate what formed these teams, with an exponential random partition model.

examples:
  numpyro-partitions teams                          # a simulated event
  numpyro-partitions teams people.csv --ties ties.csv --same language,field --diff age
  numpyro-partitions teams people.csv --waves spring,summer,autumn

PEOPLE has a row for each person, with their team and, for ties, their id. TIES is a
list of pairs of ids, perhaps with a weight, or a square matrix. Without --same or
--diff, all other columns are used: text, and whole numbers from 0 to 12, as
categories, and the rest as numbers. COLS is a comma-separated list of columns."""


def add_parser(commands: Commands) -> None:
    summary = "estimate what formed observed teams"
    usage = "[PEOPLE] [--ties TIES] [options]"
    parser = flags.add_command(commands, "teams", summary, _DESCRIPTION, usage)
    help = "CSV, TSV, Excel or Parquet"
    parser.add_argument("people", nargs="?", type=flags.path, metavar="PEOPLE", help=help)
    flags.add_file(parser, "--ties", "who knew whom", "TIES")
    flags.add_file(parser, "--plot", "save the goodness-of-fit figure, as .png, .pdf or .svg")

    columns = parser.add_argument_group("columns")
    teams = columns.add_mutually_exclusive_group()
    teams.add_argument("--team", metavar="COL", help="the team names (default: team, or group)")
    flags.add_list(teams, "--waves", "the teams on several occasions, in order; empty if absent")
    columns.add_argument("--id", metavar="COL", help="what TIES refers to (default: id, or name)")
    columns.add_argument("--weight", metavar="COL", help="the strength of a tie, in TIES")
    columns.add_argument("--unweighted", action="store_true", help="every tie counts as 1")
    flags.add_list(columns, "--same", "columns of categories")
    flags.add_list(columns, "--diff", "columns of numbers")

    model = parser.add_argument_group("model and sampling")
    help = "the allowed sizes of a team; by default as seen"
    model.add_argument("--sizes", nargs=2, type=int, metavar=("MIN", "MAX"), help=help)
    help = "a ridge penalty for the maximum likelihood fit, which keeps it finite"
    model.add_argument("--penalty", type=float, metavar="STRENGTH", help=help)
    flags.add_sampling(model, default=1500, fewest=10, if_zero="the MLE alone")
    flags.add_reading(parser)


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    if args.ties and not args.people:
        parser.error("--ties needs PEOPLE")
    if (args.weight or args.unweighted) and not args.ties:
        parser.error("--weight and --unweighted need --ties")
