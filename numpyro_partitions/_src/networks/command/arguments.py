"""The flags of `numpyro-partitions networks`."""

import argparse

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.flags import Commands, Flags

_DESCRIPTION = """\
Find what makes a tie likely, in one network or in many small ones, with an exact
exponential random graph model (ERGM).

examples:
  numpyro-partitions networks                       # simulated teams
  numpyro-partitions networks nodes.csv edges.csv --undirected --match gender,role
  numpyro-partitions networks nodes.csv edges.csv --terms "edges + nodecov(wealth)"
  numpyro-partitions networks edges.csv --terms "edges + mutual"
  numpyro-partitions networks team1.csv team2.csv team3.csv   # matrices

The table of nodes has a row for each node, with its attributes. A table of ties
has a row for each tie, or is a matrix. A column `net` tells networks apart, or
each has a file. COLS is a comma-separated list of columns."""
_FEWEST_SAMPLES = 10
_ABOUT_FILES = (
    *("nodes", "directed", "match", "two_mode", "weight", "min_weight"),
    *("network", "node", "source", "target"),
)


def add_parser(commands: Commands) -> None:
    summary = "find what makes a tie likely in one network, or in many small ones"
    usage = "[[NODES] TIES ...] [--terms FORMULA] [options]"
    parser = flags.add_command(commands, "networks", summary, _DESCRIPTION, usage)
    help = "a table of nodes, if there is one, and then one or more of ties"
    parser.add_argument("files", nargs="*", type=flags.path, metavar="FILE", help=help)
    nodes = parser.add_mutually_exclusive_group()
    flags.add_file(nodes, "--nodes", "the table of nodes; every FILE then holds ties")
    nodes.add_argument("--no-nodes", action="store_true", help="there is no table of nodes")
    _add_model(parser.add_argument_group("model and sampling"))
    _add_ties(parser.add_argument_group("ties"))
    columns = parser.add_argument_group("columns that have no usual name")
    for flag, help in [
        ("--network", "tells networks apart"),
        ("--node", "names the nodes in their table"),
        ("--source", "names the sender of a tie"),
        ("--target", "names its receiver"),
    ]:
        columns.add_argument(flag, metavar="COL", help=help)
    flags.add_reading(parser)


def _add_model(group: Flags) -> None:
    help = (
        "as in R's ergm (default: edges, with ttriad, or with kstar(2) and triangle if undirected, "
        "where those can be exact)"
    )
    group.add_argument("--terms", metavar="FORMULA", help=help)
    flags.add_list(group, "--match", "attributes for homophily; each adds a term nodematch")
    help = "a ridge penalty, which keeps the maximum likelihood estimates finite"
    group.add_argument("--penalty", type=float, metavar="X", help=help)
    flags.add_sampling(group, 1000, _FEWEST_SAMPLES, if_zero="the MLE alone")


def _add_ties(group: Flags) -> None:
    def add_choice(to: Flags, flag: str, dest: str, value: bool, help: str) -> None:
        to.add_argument(flag, dest=dest, action="store_const", const=value, help=help)

    direction = group.add_mutually_exclusive_group()
    add_choice(direction, "--undirected", "directed", False, "ties have no direction")
    add_choice(direction, "--directed", "directed", True, "they have one (default for a list)")
    weights = group.add_mutually_exclusive_group()
    weights.add_argument("--weight", metavar="COL", help="the ties' weights; 0 is no tie")
    add_choice(weights, "--no-weights", "weight", False, "every row of a list is a tie")
    help = "the least weight of a tie (default: any above 0)"
    group.add_argument("--min-weight", type=float, metavar="X", help=help)
    modes = group.add_mutually_exclusive_group()
    help = "sources and targets, or rows and columns, are two kinds of node"
    add_choice(modes, "--two-mode", "two_mode", True, help)
    modes.add_argument("--mode", dest="two_mode", metavar="COL", help="the nodes' two kinds")
    add_choice(modes, "--one-mode", "two_mode", False, "any two nodes can have a tie")


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    needs_files = any(getattr(args, name) not in (None, []) for name in _ABOUT_FILES)
    if needs_files and not args.files:
        parser.error("give a file of ties, or no option that needs one")
