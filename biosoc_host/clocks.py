"""The host's clocks, and how they relate."""

import sys
import time
from collections.abc import Callable


def offset(source: Callable[[], float], target: Callable[[], float]) -> float:
    """What to add to a time on `source` to get that on `target`, in seconds.

    A thread can be interrupted for milliseconds between two readings, so the quickest of several counts.
    """
    readings = [(source(), target(), source()) for _ in range(3)]
    before, there, after = min(readings, key=lambda reading: reading[2] - reading[0])
    return there - (before + after) / 2


def with_sleep() -> float:
    """Seconds on a clock that never steps, and that goes on while the computer sleeps."""
    if sys.platform == "linux":
        now = time.clock_gettime(time.CLOCK_BOOTTIME)
    elif sys.platform == "darwin":
        now = time.clock_gettime(time.CLOCK_MONOTONIC_RAW)
    else:
        now = time.perf_counter()  # The performance counter of Windows counts sleep.
    return now


def slept() -> float:
    """A figure that grows by the seconds of sleep that `time.perf_counter` leaves out."""
    return offset(time.perf_counter, with_sleep)
