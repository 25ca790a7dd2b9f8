"""How large an input may be. The limits keep a damaged or hostile file from exhausting memory."""

import os
from typing import NamedTuple


class Limit(NamedTuple):
    """A limit that an environment variable can change, so that one setting serves every reader."""

    variable: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable)
        if text is None:
            return self.default
        try:
            return int(float(text))
        except (ValueError, OverflowError):
            raise ValueError(f"{self.variable} must be a number, not {text!r}.") from None

    def check(self, amount: int, subject: str = "it") -> None:
        if amount > self.value:
            raise self.error(subject)

    def error(self, subject: str = "it") -> ValueError:
        return ValueError(
            f"{subject} has more than {self.value:,} {self.unit}, which is the limit. If the file "
            f"is sound, set the environment variable {self.variable} to a higher number."
        )


BYTES = Limit("NUMPYRO_PARTITIONS_MAX_BYTES", 10**9, "bytes when unpacked")
CELLS = Limit("NUMPYRO_PARTITIONS_MAX_CELLS", 10**8, "cells")
CELL_LENGTH = Limit("NUMPYRO_PARTITIONS_MAX_CELL_LENGTH", 10**6, "characters")
PAIRS = Limit("NUMPYRO_PARTITIONS_MAX_PAIRS", 25 * 10**6, "cells in its matrices of ties")
TREE_DEPTH = Limit("NUMPYRO_PARTITIONS_MAX_TREE_DEPTH", 10**5, "levels")
