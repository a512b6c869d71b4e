"""Pin levels over time, as the readers of logic analysers' files give them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]
"""Ascending, in any unit."""
UNDEFINED = 2
"""The level of a pin that is neither 0 nor 1."""


class PinTrace(NamedTuple):
    """One pin in one stretch of time."""

    level: int
    """Before the first toggle."""
    toggles: Times
    undefined: Times = np.empty(0)
    """When the level became unknown. It then counts as 0."""

    def edges(self, rising: bool) -> Times:
        """The times of the rising edges, or of the falling ones."""
        return self.toggles[int(self.level == rising) :: 2]


class Pins(NamedTuple):
    """All pins of a capture."""

    names: Mapping[str, int]
    """Each name's pin, numbered from 0. A pin can have several names, and is called by the first."""
    read: Callable[[Sequence[int]], Iterator[list[PinTrace]]]
    """The traces of these pins, stretch by stretch. Changes at the same time are in the same stretch."""


class TraceBuilder:
    """Turns one pin's levels into consecutive traces."""

    def __init__(self) -> None:
        self._level: int | None = None

    def add(self, times: Times, levels: NDArray[np.uint8]) -> PinTrace:
        """The trace of the next stretch, in which the pin is 0, 1 or `UNDEFINED` from each of `times` on."""
        high = levels == 1
        before = int(high[:1].any()) if self._level is None else self._level
        if len(high):
            self._level = int(high[-1])
        return PinTrace(before, times[np.diff(high, prepend=bool(before))], times[levels == UNDEFINED])


def numbered(names: Sequence[str]) -> dict[str, int]:
    """`Pins.names` for one name each. A name that is empty or taken gets its pin's number."""
    found: dict[str, int] = {}
    for pin, name in enumerate(names):
        found[name if name and name not in found else f"{name}#{pin}"] = pin
    return found


def sampled_traces(pieces: Iterator[bytes], unit: int, bits: Sequence[int]) -> Iterator[list[PinTrace]]:
    """The traces of these `bits` of evenly spaced samples. A sample has `unit` bytes, the lowest bits first."""
    builders, rest, done = [TraceBuilder() for _ in bits], b"", 0
    for piece in pieces:
        data = rest + piece
        count = len(data) // unit
        samples, rest = np.frombuffer(data, np.uint8, count * unit).reshape(count, unit), data[count * unit :]
        changed = np.zeros(count, bool)
        changed[:1] = True
        for byte in {bit // 8 for bit in bits}:
            changed[1:] |= samples[1:, byte] != samples[:-1, byte]
        changes = np.flatnonzero(changed)
        times, samples = (changes + done).astype(np.float64), samples[changes]
        yield [
            builder.add(times, (samples[:, bit // 8] >> bit % 8 & 1).astype(np.uint8))
            for builder, bit in zip(builders, bits, strict=True)
        ]
        done += count


def joined(traces: Sequence[PinTrace]) -> PinTrace:
    """Consecutive traces of one pin as one, without the times at which it was undefined."""
    level = next((trace.level for trace in traces if len(trace.toggles)), traces[-1].level)
    return PinTrace(level, np.concatenate([trace.toggles for trace in traces]))
