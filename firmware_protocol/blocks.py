"""Decoded rows, and the holes in them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MISSING = -(2**31)
"""Stands in for a sample that was lost."""

MISSING_DAC = 0xFFFF
"""Stands in for a DAC value that was lost."""


class Gap(NamedTuple):
    """Rows in which every channel of one chip is missing."""

    row: int
    """The first of them."""
    length: int
    """How many rows."""
    chip: int
    """The chip's address."""
    cause: str
    """Why, in a few words, like "FIFO overflow"."""


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows of a stream. The arrays belong to whoever holds the block.

    Blocks follow in order and never overlap. Rows that every chip lost may lie between two blocks instead
    of inside one, so that a long outage takes no memory. A block can have no rows at all, and only tell
    how far such an outage has come.
    """

    row: int
    """The number of the first row."""
    samples: NDArray[np.int32]
    """Signed counts, (rows, channels), by chip address and then channel. `MISSING` where lost."""
    dac: NDArray[np.uint16]
    """DAC codes, in the same shape. `MISSING_DAC` where lost."""
    gaps: tuple[Gap, ...]
    """Exactly the missing cells from the end of the previous block to the end of this one."""

    @property
    def end(self) -> int:
        """The number of the row after the last."""
        return self.row + len(self.samples)
