"""Refusing a run at its start if the memory or the disk could not see it through.

Each need is a little below the least that was measured, so that a run that could finish is let be.
"""

from contextlib import suppress
from pathlib import Path
import re
import shutil

import pandas as pd

from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.tables.limits import Limit

#: Bytes for each record, beyond the table itself: in the calling process, in all the workers
#: together, and in a checkpoint.
_MEMORY_PER_RECORD, _WORKER_MEMORY_PER_RECORD, _CHECKPOINT_PER_RECORD = 500, 100, 50
#: What one worker needs for its libraries and one task.
_MEMORY_PER_WORKER = 400e6
_SAMPLED_ROWS = 1000
#: A Parquet file or a workbook takes at least this share of the room of a text file.
_PACKED_SHARE = 0.05
_MEMORY_VARIABLE = "NUMPYRO_PARTITIONS_FREE_MEMORY"
#: Where Linux gives a control group's limit on memory, in each of its two versions.
_GROUP_LIMITS = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))


def check_memory(num_records: int, engine: Engine) -> None:
    needed = _MEMORY_PER_RECORD * num_records
    free = Limit(_MEMORY_VARIABLE, free_memory(), "bytes").value
    if needed > free:
        raise ValueError(
            f"{num_records:,} records need at least {_size(needed)} more memory, and {_size(free)} "
            "is free. Use a larger machine, or resolve the table in pieces, cut by a column that "
            f"is never wrong. If more is free, set the environment variable {_MEMORY_VARIABLE} to "
            "that many bytes."
        )
    limits = engine.memory_limits()
    for limit in limits:
        share = _MEMORY_PER_WORKER + _WORKER_MEMORY_PER_RECORD * num_records / len(limits)
        if share > limit:
            raise ValueError(
                f"A worker is limited to {_size(limit)}, and its share of {num_records:,} records "
                f"needs at least {_size(share)}. Raise the workers' memory limit, or start more."
            )


def free_memory() -> int:
    """The bytes that this process could still take, or a huge number if the system does not say."""
    amounts = [2**62]
    with suppress(OSError):  # only Linux has these files
        if free := re.findall(r"(?:MemAvailable|SwapFree):\s*(\d+) kB", _read("/proc/meminfo")):
            amounts.append(1024 * sum(map(int, free)))
        # A container or a Slurm job has a limit of its own, on its group or on one above that.
        for controller, name in _GROUP_LIMITS:
            root = Path("/sys/fs/cgroup", controller)
            for own in re.findall(rf"(?m)^\d+:{controller}:/(.*)$", _read("/proc/self/cgroup")):
                files = (root / group / name for group in [Path(own), *Path(own).parents])
                limits = (_read(file) for file in files if file.exists())
                amounts += [int(limit) for limit in limits if limit.isdigit()]
    return min(amounts)


def check_room_for_checkpoint(path: Path, num_records: int) -> None:
    _check_room(path, _CHECKPOINT_PER_RECORD * num_records)


def check_room_for_table(path: Path, table: pd.DataFrame) -> None:
    sample = table.iloc[:: max(len(table) // _SAMPLED_ROWS, 1)]
    as_text = len(sample.to_csv(index=False)) * len(table) / len(sample)
    is_packed = path.suffix.lower() in (".parquet", ".xlsx")
    _check_room(path, as_text * _PACKED_SHARE if is_packed else as_text)


def _check_room(path: Path, needed: float) -> None:
    free = shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise ValueError(
            f"{path} will need at least {_size(needed)}, and its disk has {_size(free)} free. Make "
            "room, or choose another folder."
        )


def _read(path: str | Path) -> str:
    return Path(path).read_text().strip()


def _size(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e9 else f"{num_bytes / 1e6:,.1f} MB"
