"""The flags of `numpyro-partitions cluster`."""

import argparse

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.flags import Commands

_DESCRIPTION = """\
Cluster the rows of a table with a Gaussian mixture, without fixing the number of
clusters.

examples:
  numpyro-partitions cluster                        # the Palmer penguins
  numpyro-partitions cluster data.csv --columns x,y --out clusters.csv

COLS is a comma-separated list of columns."""


def add_parser(commands: Commands) -> None:
    summary = "cluster the rows of a table of measurements"
    usage = "[FILE] [--columns COLS] [--out FILE] [options]"
    parser = flags.add_command(commands, "cluster", summary, _DESCRIPTION, usage)
    help = "CSV, TSV, Excel or Parquet"
    parser.add_argument("file", nargs="?", type=flags.path, metavar="FILE", help=help)
    flags.add_file(parser, "--out", "write the rows with a cluster and a confidence")
    flags.add_file(parser, "--plot", "save the co-clustering heat map, as .png, .pdf or .svg")

    columns = parser.add_argument_group("columns")
    flags.add_list(
        columns, "--columns", "the measurements; by default, all numbers but identifiers"
    )
    columns.add_argument("--truth", metavar="COL", help="true clusters, used only for a score")

    model = parser.add_argument_group("model and sampling")
    help = "the prior on the partition (default: lorenz)"
    model.add_argument("--prior", choices=["lorenz", "mfm", "dp"], default="lorenz", help=help)
    help = "about how many clusters you expect (default: 3)"
    model.add_argument("--clusters", type=float, default=3.0, metavar="K", help=help)
    help = "how unequal you expect them to be, for lorenz (default: 0.25)"
    model.add_argument("--gini", type=float, default=0.25, metavar="G", help=help)
    flags.add_sampling(model, default=1000, fewest=20)
    flags.add_reading(parser)


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    if not args.clusters > 1:
        parser.error("--clusters must be above 1")
