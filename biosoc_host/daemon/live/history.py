"""The latest stretch of a stream, which every viewer of the live page draws from."""

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

SECONDS = 64.0
"""The page's longest window, and a little for the filters to settle in."""
MAX_SAMPLES = 12_000_000


class History:
    """A ring of rows in µV. One thread appends, and any may read."""

    def __init__(self, rate: float, columns: int, first_row: int = 0) -> None:
        rows = min(round(SECONDS * rate), MAX_SAMPLES // columns)
        self._ring = np.full((rows, columns), np.nan, np.float32)
        self._lock = threading.Lock()
        self._first_row = first_row
        self.end = first_row

    @property
    def start(self) -> int:
        """The oldest row that is still here."""
        return max(self.end - len(self._ring), self._first_row)

    @property
    def full(self) -> bool:
        """Whether it has begun to forget rows."""
        return self.start > self._first_row

    def append(self, row: int, microvolts: NDArray[np.floating]) -> None:
        """Store (rows, columns) from `row` on. Rows that were passed over are missing."""
        with self._lock:
            if row > self.end:
                self._store(
                    self.end, np.broadcast_to(np.float32("nan"), (row - self.end, self._ring.shape[1]))
                )
            self._store(row, microvolts)
            self.end = row + len(microvolts)

    def read(self, first: int, end: int, columns: Sequence[int]) -> NDArray[np.float32] | None:
        """A copy of those rows and columns, NaN where missing. None if the ring no longer has them all."""
        with self._lock:
            if first < self.start:
                return None
            return np.concatenate([part.take(columns, axis=1) for part in self._parts(first, end - first)])

    def _store(self, row: int, values: NDArray[np.floating]) -> None:
        surplus = max(len(values) - len(self._ring), 0)
        values = values[surplus:]
        head, tail = self._parts(row + surplus, len(values))
        head[:], tail[:] = values[: len(head)], values[len(head) :]

    def _parts(self, row: int, rows: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        head = self._ring[row % len(self._ring) :][:rows]
        return head, self._ring[: rows - len(head)]
