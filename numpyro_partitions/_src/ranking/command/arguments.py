"""The flags of `numpyro-partitions rank`."""

import argparse

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.flags import Commands, Flags

_MOST_TIERS = 50
_DESCRIPTION = """\
Sort players into ranked tiers, with their uncertainty, from the results of games.

examples:
  numpyro-partitions rank                           # a simulated season
  numpyro-partitions rank results.csv --out tiers.csv
  numpyro-partitions rank games.xlsx --sides us,them --scores ours,theirs --tiers 4

A row of FILE has a winner and a loser, or two sides with their scores or a result
such as H, D or A. FILE may also be a square matrix of each row's wins over each
column. Columns with usual names are found. Draws and a home advantage are part of
the model if the file has them."""


def add_parser(commands: Commands) -> None:
    summary = "sort players into ranked tiers, from the results of games"
    usage = "[FILE] [--tiers K] [--out FILE] [options]"
    parser = flags.add_command(commands, "rank", summary, _DESCRIPTION, usage)
    parser.add_argument(
        "file", nargs="?", type=flags.path, metavar="FILE", help="CSV, TSV, Excel or Parquet"
    )
    flags.add_file(parser, "--out", "write every player's tier probabilities")
    _add_columns(parser.add_argument_group("columns, if their names are not usual"))
    _add_model(parser.add_argument_group("model and sampling"))
    flags.add_reading(parser)


def _add_columns(group: Flags) -> None:
    one_column = {
        "--winner": "the winner of each game",
        "--loser": "its loser",
        "--count": "how many games a row stands for; half a win is a draw",
        "--draw": "whether a game was drawn",
        "--result": "how the first side fared, such as H, D or A; 2-1; or the winner's name",
        "--neutral": "whether a game was on neutral ground",
    }
    for flag, help in one_column.items():
        group.add_argument(flag, metavar="COL", help=help)
    two_columns = {
        "--sides": "the two players, if they are not a winner and a loser",
        "--scores": "their scores",
        "--wins": "their numbers of wins",
    }
    for flag, help in two_columns.items():
        group.add_argument(flag, type=flags.names, metavar="COL,COL", help=help)
    help = "what --result holds for a win of the first side, a draw and a loss"
    group.add_argument("--outcomes", type=flags.names, metavar="W,D,L", help=help)
    help = "whether the first side is at home; by default the columns' names tell"
    group.add_argument("--home", action=argparse.BooleanOptionalAction, help=help)
    flags.add_list(group, "--ignore", "columns to leave alone, whatever their names")


def _add_model(group: argparse._ArgumentGroup) -> None:
    number = group.add_mutually_exclusive_group()
    number.add_argument(
        "--tiers", type=int, metavar="K", help="the number of tiers; by default it is inferred"
    )
    help = "the most tiers to infer (default: 10)"
    number.add_argument("--max-tiers", type=int, default=10, metavar="K", help=help)
    help = "the prior on the win matrix (default: overlap)"
    group.add_argument("--prior", choices=["overlap", "bands", "sst"], default="overlap", help=help)
    help = "the highest win probability (default: 0.85)"
    group.add_argument("--beta-max", type=float, default=0.85, metavar="P", help=help)
    flags.add_sampling(group, default=1000, fewest=10)


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    if not 1 <= size(args) <= _MOST_TIERS:
        parser.error(f"--tiers and --max-tiers must be from 1 to {_MOST_TIERS}")
    if not 0.5 < args.beta_max < 1:
        parser.error("--beta-max must be above 1/2 and below 1")


def size(args: argparse.Namespace) -> int:
    """The number of tiers, or the most that may be inferred."""
    return args.max_tiers if args.tiers is None else args.tiers
