"""About a second of a stream, reduced to a few hundred rows whatever its rate."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.blocks import MISSING, MISSING_DAC

Cells = TypeVar("Cells", np.int32, np.uint16)

_LOWEST_RATE = 400
_BATCH_SAMPLES = 2**16
"""Few enough for the cache, and enough to outweigh Python's overhead."""
_WIDE = 512
"""NumPy reduces down the rows several times faster once they are about this long."""


class ReducedWindow:
    """Keeps the extremes, and of every `step` rows their average, their first row and its DAC codes.

    It spans the rows from `row` up to `end`, of which `rows` came. In what it returns, a missing value is
    replaced by its neighbour's.
    """

    def __init__(self, rate: float, columns: int) -> None:
        self.step = min(max(int(rate // _LOWEST_RATE), 1), 1024)
        shape = (max(round(rate / self.step), 1), columns)
        self._sums, self._firsts = np.empty(shape, np.int32), np.empty(shape, np.int32)
        self._codes = np.empty(shape, np.uint16)
        self._batch = np.empty(
            (self.step * max(_BATCH_SAMPLES // (self.step * columns), 1), columns), np.int32
        )
        self.row = self.end = 0
        self.clear()

    def clear(self) -> None:
        """Begins the next window."""
        self.row, self.rows = self.end, 0
        self._batched = self._groups = 0
        self.lowest = np.full(self._sums.shape[1], 2**31 - 1, np.int64)
        self.highest = np.full(self._sums.shape[1], MISSING, np.int64)

    @property
    def room(self) -> int:
        """Rows until it is full."""
        return self.row + len(self._sums) * self.step - self.end

    def take(self, row: int, samples: NDArray[np.int32], dac: NDArray[np.uint16]) -> int:
        """Takes some of these rows, which begin at `row` within its room, and returns how many."""
        if not self.rows:
            self.row = self.end = row
        while self.end < row:
            hole = (row - self.end, samples.shape[1])
            self._append(
                np.broadcast_to(np.int32(MISSING), hole), np.broadcast_to(np.uint16(MISSING_DAC), hole)
            )
        taken = self._append(samples, dac)
        self.rows += taken
        return taken

    def _append(self, samples: NDArray[np.int32], dac: NDArray[np.uint16]) -> int:
        count = min(len(samples), len(self._batch) - self._batched, self.room)
        group, skipped = divmod(self.end - self.row + self.step - 1, self.step)
        codes = dac[self.step - 1 - skipped : count : self.step]
        self._codes[group : group + len(codes)] = codes
        self._batch[self._batched : self._batched + count] = samples[:count]
        self._batched += count
        self.end += count
        if self._batched == len(self._batch):
            self.reduce()
        return count

    def reduce(self) -> None:
        """Works off the rows that wait. Call it before reading the results."""
        samples, self._batched = self._batch[: self._batched], 0
        if not len(samples):
            return
        groups = samples[: len(samples) // self.step * self.step].reshape(-1, self.step, samples.shape[1])
        sums = np.einsum("gsc->gc", groups)
        lowest = extreme(np.minimum, samples).astype(np.int64)
        if (lowest == MISSING).any():
            # One less than MISSING wraps round to the largest number, and so out of the minimum's way.
            lowest = extreme(np.minimum, samples - np.int32(1)).astype(np.int64) + 1
            sums[groups.min(axis=1) == MISSING] = MISSING
        np.minimum(self.lowest, lowest, out=self.lowest)
        np.maximum(self.highest, extreme(np.maximum, samples), out=self.highest)
        new = slice(self._groups, self._groups + len(groups))
        self._sums[new], self._firsts[new], self._groups = sums, groups[:, 0], new.stop

    def missing(self) -> NDArray[np.intp]:
        """How many of each column's averages are missing."""
        count: NDArray[np.intp] = (self._sums[: self._groups] == MISSING).sum(axis=0)
        return count

    def half_known(self) -> NDArray[np.bool_]:
        """Which columns have at least half of a whole window's averages."""
        return 2 * (self._groups - self.missing()) >= max(len(self._sums), 4)

    def averages(self) -> NDArray[np.float64]:
        """Counts, (groups, columns)."""
        return _filled(self._sums[: self._groups], MISSING) / self.step

    def single_rows(self) -> NDArray[np.int32]:
        """Counts, (groups, columns)."""
        return _filled(self._firsts[: self._groups], MISSING)

    def codes(self) -> NDArray[np.uint16]:
        """Of the DACs, (groups, columns)."""
        return _filled(self._codes[: self._groups], MISSING_DAC)


def extreme(which: np.ufunc, samples: NDArray[Cells]) -> NDArray[Cells]:
    """Each column's `np.minimum` or `np.maximum`. There is at least one row."""
    columns = samples.shape[1]
    side_by_side = max(_WIDE // columns, 1)
    if (whole := len(samples) // side_by_side * side_by_side) > 4 * side_by_side:
        wide = which.reduce(samples[:whole].reshape(-1, side_by_side * columns))
        samples = np.concatenate([wide.reshape(-1, columns), samples[whole:]])
    result: NDArray[Cells] = which.reduce(samples)
    return result


def _filled(values: NDArray[Cells], missing: int) -> NDArray[Cells]:
    known = values != missing
    if known.all():
        return values
    latest = np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(latest), axis=0)
