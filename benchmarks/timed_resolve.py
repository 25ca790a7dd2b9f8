"""The command `resolve`, and then one line of JSON on its stages, its memory and its chains."""

import importlib
import json
from pathlib import Path
import re
import sys
from unittest import mock


def megabytes(field: str) -> float:
    """This process's memory on Linux: "VmRSS" now, or "VmHWM" at its peak."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


def megabytes_after_imports() -> float:
    importlib.import_module("numpyro_partitions.linkage")
    return megabytes("VmRSS")


def main(arguments: list[str]) -> None:
    imports = megabytes_after_imports()
    from numpyro_partitions._src.linkage import api
    from numpyro_partitions._src.main import main as command

    found, solve = [], api.solve

    def solve_and_keep(*args: object, **kwargs: object) -> api.Resolution:
        found.append((args[-1], solve(*args, **kwargs)))
        return found[-1][1]

    with mock.patch.object(api, "solve", solve_and_keep):
        command(["resolve", *arguments])
    ((clock, result),) = found
    facts = {
        "stages": clock.seconds,
        "imports_megabytes": imports,
        "peak_megabytes": megabytes("VmHWM"),
        "num_touched": result._fit.changes and result._fit.changes.num_touched,
        **result.diagnostics._asdict(),
    }
    print(json.dumps(facts))


if __name__ == "__main__":
    main(sys.argv[1:])
