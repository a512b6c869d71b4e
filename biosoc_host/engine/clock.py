"""Which host time belongs to which row."""

import math
from collections import deque
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from biosoc_host.model import ClockPoint

_WINDOW_POINTS = 300
"""The fit follows the latest five minutes, so that it keeps up with a crystal that warms."""
_POINTS_FOR_SLOPE = 8
_MOST_DRIFT = 0.02


class Line(NamedTuple):
    """When each row began, on the port's clock."""

    offset: float
    """The time of row 0."""
    slope: float
    """Seconds per row."""

    def time_at(self, row: float) -> float:
        return self.offset + row * self.slope

    def row_at(self, time: float) -> float:
        return (time - self.offset) / self.slope


class FittedClock:
    """A line through the least delayed arrival of each second.

    The link only ever adds delay, so the earliest arrivals are the truest. What remains is the link's
    shortest delay, which no host can see.
    """

    def __init__(self, rate: float, time: float) -> None:
        """Row 0 had begun by `time`."""
        self._rate = rate
        self._origin: float | None = None
        self._second_began = time
        self._points: deque[tuple[int, float]] = deque(maxlen=_WINDOW_POINTS)
        self._best: tuple[int, float] | None = (0, time)
        self.line = Line(time, 1 / rate)

    def time_at(self, row: float) -> float:
        return self.line.time_at(row)

    def row_at(self, time: float) -> float:
        return self.line.row_at(time)

    def wall_time_at(self, row: int, now: float) -> datetime:
        return (datetime.now().astimezone() - timedelta(seconds=now - self.time_at(row))).astimezone()

    def observe(self, row: int, time: float) -> ClockPoint | None:
        """Note that `row` had begun by `time`. About once a second, returns a point worth storing."""
        delay = time - self.time_at(row)
        if self._best is None or delay <= self._best[1] - self.time_at(self._best[0]):
            self._best = (row, time)
        if delay < 0:
            self.line = Line(self.line.offset + delay, self.line.slope)
        if time - self._second_began < 1:
            return None
        self._second_began += math.floor(time - self._second_began)
        (row, time), self._best = self._best, None
        if self._origin is None:
            self._origin = self.time_at(0)
        self._points.append((row, time))
        self._fit()
        return ClockPoint(row, time - self._origin)

    def restart(self, row: int, time: float) -> None:
        """The bridge lost count, and `row` began anew at `time`. Its crystal is the same."""
        self._points.clear()
        self._best, self._second_began = (row, time), time
        self.line = Line(time - row * self.line.slope, self.line.slope)

    def add_sleep(self, seconds: float) -> None:
        """The port's clock stood still for so long, so on it every earlier row lies that much further back."""
        self.line = Line(self.line.offset - seconds, self.line.slope)
        self._points = deque(((row, time - seconds) for row, time in self._points), _WINDOW_POINTS)
        self._best = None
        if self._origin is not None:
            self._origin -= seconds

    def _fit(self) -> None:
        rows, times = np.array(self._points).T
        slope, half = self.line.slope, len(rows) // 2
        if len(rows) >= _POINTS_FOR_SLOPE and (spans := rows[-half:] - rows[:half]).all():
            # The median ignores seconds in which every arrival was late.
            measured = float(np.median((times[-half:] - times[:half]) / spans))
            slope = measured if abs(measured * self._rate - 1) < _MOST_DRIFT else slope
        recent = slice(-_WINDOW_POINTS // 10, None)
        self.line = Line(float((times[recent] - rows[recent] * slope).min()), slope)
