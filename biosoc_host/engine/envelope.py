"""Each channel's lowest and highest sample in every tenth of a second, for about the last minute."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.window import extreme
from biosoc_host.model import Block
from firmware_protocol.blocks import MISSING

Floats = NDArray[np.float64]

BIN_SECONDS = 0.1
"""Whole periods of either mains."""
BINS = 640
_HIGHEST = 2**31 - 1


class LevelBins:
    """`feed` gathers the counts of each bin. `store` keeps them, as volts of the caller's choice."""

    def __init__(self, rate: float, columns: int) -> None:
        self._bin_rows = max(round(BIN_SECONDS * rate), 1)
        self._history = np.full((BINS, 2, columns), np.nan)
        self._stored = 0
        self._counts = np.empty((2, columns), np.int32)
        self.drop_bin()

    def drop_bin(self) -> None:
        """Forgets the counts of the unfinished bin."""
        self._counts[0], self._counts[1], self._rows = _HIGHEST, MISSING, 0

    def feed(self, block: Block) -> Iterator[tuple[int, Floats]]:
        """Yields for each finished bin its first row and its counts, (2, columns). NaN if it had none."""
        lowest, highest = self._counts
        done = 0
        while len(piece := block.samples[done : done + self._bin_rows - self._rows]):
            np.maximum(highest, extreme(np.maximum, piece), out=highest)
            known = np.where(piece == MISSING, _HIGHEST, piece) if block.gaps else piece
            np.minimum(lowest, extreme(np.minimum, known), out=lowest)
            done, self._rows = done + len(piece), self._rows + len(piece)
            if self._rows == self._bin_rows:
                counts = np.where(highest == MISSING, np.nan, self._counts)
                self.drop_bin()
                yield block.row + done - self._bin_rows, counts

    def store(self, volts: Floats) -> None:
        """Appends a bin, (2, columns), with NaN for the columns of which it tells nothing."""
        self._history[self._stored % BINS] = volts
        self._stored += 1

    def latest(self, column: int, seconds: float) -> Floats:
        """One column's lowest and highest volts in so many seconds, (bins, 2), oldest first."""
        bins = min(round(seconds / BIN_SECONDS), BINS)
        return self._history[np.arange(self._stored - bins, self._stored) % BINS, :, column]

    def forget(self, column: int) -> None:
        """Empties one column's history."""
        self._history[:, :, column] = np.nan
