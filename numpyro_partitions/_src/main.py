"""The command `numpyro-partitions`. It is the one file that knows every application.

Each application's `command/arguments.py` adds its flags and imports nothing heavy, so that a
mistake in them is reported before pandas and JAX load. Its `command/main.py` does the work.
"""

import argparse
from collections.abc import Callable, Sequence
import importlib
import sys
from types import ModuleType

from numpyro_partitions import __version__
from numpyro_partitions._src.command.reporting import in_one_line

#: Each subcommand, and the application's folder.
_FOLDERS = {
    "genes": "trees",
    "resolve": "linkage",
    "cluster": "mixtures",
    "rank": "ranking",
    "teams": "teams",
    "networks": "networks",
}


def main(argv: Sequence[str] | None = None) -> None:
    parser, _ = _parsers()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        parser.exit()
    run(args.command, argv=(sys.argv[1:] if argv is None else argv)[1:])


def run(
    name: str, model: Callable[..., None] | None = None, *, argv: Sequence[str] | None = None
) -> None:
    """Run a subcommand of `numpyro-partitions`, with your model in place of its own.

    It reads the flags and the files, samples, and prints and writes the results. On bad input it
    ends the process with a message. The scripts in `models/` call it, so copy one and edit it.

    :param name: "cluster", "genes", "networks", "rank" or "teams".
    :param model: a NumPyro model with the arguments and the sites of the one in that script.
    :param argv: the flags. By default they are those that Python was started with.
    """
    _, parsers = _parsers()
    if name not in parsers:
        raise ValueError(f"There is no subcommand {name!r}. Choose among {list(parsers)}.")
    if model is not None and name == "resolve":
        raise ValueError("`resolve` takes no model. Write yours with `PairEvidence` instead.")
    args = parsers[name].parse_args(argv)
    _module(name, "arguments").check(parsers[name], args)
    with in_one_line():
        analyse = _module(name, "main").analyse
        if model is None:
            analyse(args)
        else:
            analyse(args, model)


def _module(command: str, file: str) -> ModuleType:
    return importlib.import_module(f"numpyro_partitions._src.{_FOLDERS[command]}.command.{file}")


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser of the whole command, and that of each subcommand."""
    parser = argparse.ArgumentParser(
        prog="numpyro-partitions",
        epilog="Without a file, each gives a demonstration, such as: numpyro-partitions resolve",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name in _FOLDERS:
        _module(name, "arguments").add_parser(commands)
    return parser, dict(commands.choices)
