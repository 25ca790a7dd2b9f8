"""The flags of `numpyro-partitions genes`."""

import argparse

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.flags import Commands, Flags, add_file

KINDS = ("pooled", "by-class", "hierarchical")
#: The flags that name a column of the annotations, and their help.
COLUMNS = {
    "tree": "the name of the tree (default: tree)",
    "leaf": "the name of the gene (default: leaf)",
    "function": "the function (default: function, go_term or go_id)",
    "state": "1 for present and 0 for absent (default: state)",
    "species": "chooses among leaves of one name (default: species)",
}
_FEWEST_SAMPLES = 10
_DESCRIPTION = """\
Learn how a gene function is gained and lost along gene trees, and predict which
genes have it.

examples:
  numpyro-partitions genes                          # a demonstration
  numpyro-partitions genes trees.nhx annotations.csv --out leaves.csv
  numpyro-partitions genes PTHR*.tree annotations.csv --model hierarchical
  numpyro-partitions genes trees.nex annotations.csv --model by-class --classes classes.csv

TREES is one or more Newick, NHX, NEXUS or PANTHER files. ANNOTATIONS has the
columns tree, leaf, function (or go_term) and state."""


def add_parser(commands: Commands) -> None:
    summary = "predict the functions of genes from their trees"
    usage = "[TREES ... ANNOTATIONS] [--out FILE] [options]"
    parser = flags.add_command(commands, "genes", summary, _DESCRIPTION, usage)
    help = "TREES, then ANNOTATIONS"
    parser.add_argument("files", nargs="*", type=flags.path, metavar="FILE", help=help)
    add_file(parser, "--out", "a table of every leaf's probability, interval and call")
    columns = parser.add_argument_group("columns of the annotations")
    for name, help in COLUMNS.items():
        columns.add_argument(f"--{name}", metavar="COL", help=help)
    _add_model(parser.add_argument_group("model and sampling"))
    flags.add_reading(parser)


def _add_model(group: Flags) -> None:
    help = "all trees share their probabilities (the default), each class has its own, or each tree"
    group.add_argument("--model", choices=KINDS, default="pooled", help=help)
    help = "a table of functions and their classes; without it each function is a class"
    add_file(group, "--classes", help)
    help = "a ridge penalty on the log odds, for the MLE but not the posterior"
    group.add_argument("--penalty", type=float, metavar="STRENGTH", help=help)
    flags.add_sampling(group, 1000, _FEWEST_SAMPLES, if_zero="the MLE alone")


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    if len(args.files) == 1:
        parser.error("give both TREES and ANNOTATIONS, or neither")
    if args.classes and not (args.files and args.model == "by-class"):
        parser.error("--classes needs --model by-class, TREES and ANNOTATIONS")
    if args.out and not args.samples:
        parser.error("--out needs posterior draws for its intervals: leave out --samples 0")
    if args.penalty is not None and not 0 <= args.penalty < float("inf"):
        parser.error("--penalty must be finite, and not negative")
