"""The latest stretch of a stream, which every viewer of the live page draws from."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SECONDS = 64.0
"""The page's longest window, and a little for the filters to settle in."""
MAX_SAMPLES = 12_000_000


class Rows(NamedTuple):
    """Each is (rows, columns)."""

    microvolts: NDArray[np.float32]
    """NaN where missing."""
    marks: NDArray[np.uint8]
    """Those of `lanes.MARKS` for samples that are there, but cannot be trusted."""


class History:
    """A ring of rows in µV. One thread appends, and any may read."""

    def __init__(self, rate: float, columns: int, first_row: int = 0) -> None:
        rows = min(round(SECONDS * rate), MAX_SAMPLES // columns)
        self._ring = np.full((rows, columns), np.nan, np.float32)
        self._marks = np.zeros((rows, columns), np.uint8)
        self._lock = threading.Lock()
        self._first_row = first_row
        self.end = first_row

    @property
    def start(self) -> int:
        """The oldest row that is still here."""
        return max(self.end - len(self._ring), self._first_row)

    @property
    def safe_start(self) -> int:
        """The oldest row that will still be here in a moment."""
        start = self.start
        return start + (self.end - start) // 50 if start > self._first_row else start

    def append(self, row: int, microvolts: NDArray[np.floating], marks: NDArray[np.uint8] | int = 0) -> None:
        """Store (rows, columns) from `row` on. Rows that were skipped are missing."""
        with self._lock:
            skipped = max(row - self.end, 0), self._ring.shape[1]
            for ring, absent, values in ((self._ring, np.nan, microvolts), (self._marks, 0, marks)):
                _store(ring, self.end, np.broadcast_to(absent, skipped))
                _store(ring, row, np.broadcast_to(values, microvolts.shape))
            self.end = row + len(microvolts)

    def read(self, first: int, end: int, columns: Sequence[int]) -> Rows | None:
        """A copy of those rows and columns. None if the ring no longer has them all."""
        with self._lock:
            if first < self.start:
                return None
            return Rows._make(
                np.concatenate([part.take(columns, axis=1) for part in _parts(ring, first, end - first)])
                for ring in (self._ring, self._marks)
            )


def _store(ring: NDArray[Any], row: int, values: NDArray[Any]) -> None:
    surplus = max(len(values) - len(ring), 0)
    values = values[surplus:]
    head, tail = _parts(ring, row + surplus, len(values))
    head[:], tail[:] = values[: len(head)], values[len(head) :]


def _parts(ring: NDArray[Any], row: int, rows: int) -> tuple[NDArray[Any], NDArray[Any]]:
    head = ring[row % len(ring) :][:rows]
    return head, ring[: rows - len(head)]
