"""From one of the host's clocks to another."""

from collections.abc import Callable


def offset(source: Callable[[], float], target: Callable[[], float]) -> float:
    """What to add to a time on `source` to get that on `target`.

    A thread can lose its turn for milliseconds between two readings, so the quickest of several counts.
    """
    readings = [(source(), target(), source()) for _ in range(3)]
    before, there, after = min(readings, key=lambda reading: reading[2] - reading[0])
    return there - (before + after) / 2
