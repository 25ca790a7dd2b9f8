"""Flags that several subcommands have. This imports nothing heavy, so `--help` is quick."""

import argparse
from pathlib import Path
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
#: A parser, or a group of its flags.
Flags: TypeAlias = argparse._ActionsContainer

_READING = ("encoding", "separator", "decimal", "sheet", "header")
_SEEDS = 2**32


def add_command(
    commands: Commands, name: str, summary: str, description: str, usage: str
) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        usage=f"%(prog)s {usage}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def path(text: str) -> Path:
    return Path(text).expanduser()


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def add_file(group: Flags, flag: str, help: str, metavar: str = "FILE") -> None:
    group.add_argument(flag, type=path, metavar=metavar, help=help)


def add_list(group: Flags, flag: str, help: str, metavar: str = "COLS") -> None:
    """A flag that takes a comma-separated list, and may be repeated."""
    group.add_argument(flag, type=names, action="extend", default=[], metavar=metavar, help=help)


def add_sampling(group: Flags, default: int, fewest: int, if_zero: str | None = None) -> None:
    """`--samples` and `--seed`. `if_zero` says what `--samples 0` gives, if it is allowed."""

    def samples(text: str) -> int:
        count = int(text)
        if count < fewest and not (count == 0 and if_zero):
            or_zero = f", or 0 for {if_zero}" if if_zero else ""
            raise argparse.ArgumentTypeError(f"must be at least {fewest}{or_zero}")
        return count

    def seed(text: str) -> int:
        if not 0 <= int(text) < _SEEDS:
            raise argparse.ArgumentTypeError("must not be negative, and must be below 2^32")
        return int(text)

    help = f"draws to keep from each chain (default: {default})"
    help += f"; 0 for {if_zero}" if if_zero else ""
    group.add_argument("--samples", type=samples, default=default, metavar="N", help=help)
    help = "the same seed gives the same result (default: 0)"
    group.add_argument("--seed", type=seed, default=0, metavar="N", help=help)


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files that are ambiguous")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    group.add_argument("--separator", metavar="CHAR", help="the character between cells")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="a point or a comma")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--header", type=int, metavar="LINE", help="the line of the column names")


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """The options for `read_table` that were given. They hold for every table of the run."""
    return {name: value for name in _READING if (value := getattr(args, name)) is not None}
