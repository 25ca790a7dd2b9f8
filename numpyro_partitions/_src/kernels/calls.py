"""Telling whether a run has the arguments of the last one."""

import zlib

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.analysis.program import Program


class Call:
    """A program's arguments as they are now. The user may later change them in place."""

    def __init__(self, program: Program) -> None:
        arguments = program.args, program.unconditioned().kwargs
        self._leaves, self._layout = jax.tree.flatten(arguments)
        self._checksums = {id(leaf): _checksum(leaf) for leaf in self._leaves}

    @property
    def is_traced(self) -> bool:
        """Whether an argument is a tracer, as arrays are in a step under `jit_model_args`."""
        return any(isinstance(leaf, jax.core.Tracer) for leaf in self._leaves)

    def has_objects_of(self, other: "Call") -> bool:
        """Whether both were given the very same objects, whatever those held at the time."""
        if self._layout != other._layout:  # type: ignore[operator]
            return False
        return all(ours is theirs for ours, theirs in zip(self._leaves, other._leaves, strict=True))

    def overwrites(self, earlier: "Call") -> bool:
        """Whether it shares an array with the earlier call, whose contents have changed since."""
        shared = self._checksums.keys() & earlier._checksums.keys()
        return any(self._checksums[key] != earlier._checksums[key] for key in shared)


def _checksum(leaf: object) -> int | None:
    """Of the contents of an array or a table that can change in place; otherwise None."""
    if not isinstance(leaf, np.ndarray | pd.DataFrame | pd.Series):
        return None
    if not isinstance(leaf, np.ndarray):
        return zlib.crc32(_row_hashes(leaf).to_numpy().tobytes())
    checksum = zlib.crc32(np.asarray(leaf).tobytes())
    if isinstance(leaf, np.ma.MaskedArray):
        checksum = zlib.crc32(np.ma.getmaskarray(leaf).tobytes(), checksum)
    return checksum


def _row_hashes(table: pd.DataFrame | pd.Series) -> pd.Series:
    """As one array, a table with text would hold new Python objects each time."""
    try:
        return pd.util.hash_pandas_object(table)
    except TypeError:  # cells such as lists
        return pd.util.hash_pandas_object(table.astype(str))
