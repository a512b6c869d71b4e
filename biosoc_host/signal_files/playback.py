"""Plays traces at any rate, over and over."""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from biosoc_host.dsp.resample import Resampler
from biosoc_host.dsp.rows import Signal
from biosoc_host.signal_files.annotations import Annotation
from biosoc_host.signal_files.traces import Trace, length_of

LEAD_IN = 1 << 24
"""The resampler knows no negative rows, so the file begins about this many rows into what it reads."""


class Playback:
    """Channels in volts, each at its own rate."""

    def __init__(self, traces: list[Trace], annotations: list[Annotation], notes: list[str]) -> None:
        self.labels = tuple(trace.label for trace in traces)
        self.annotations = tuple(annotations)
        self.notes = tuple(notes)
        """What was skipped, assumed or bridged, as sentences for the user."""
        self.length = length_of(traces)
        """Seconds until it loops, exactly."""
        self.duration = float(self.length)
        self._loops: list[tuple[list[int], _Loop]] = []
        for rate in dict.fromkeys(trace.rate for trace in traces):
            columns = [column for column, trace in enumerate(traces) if trace.rate == rate]
            self._loops.append((columns, _Loop([traces[column].values for column in columns], rate)))

    def sample(self, rate: float, first_row: int, rows: int) -> Signal:
        """Band-limited volts at the times `row / rate`, (rows, channels). The first value holds before 0."""
        volts = np.empty((rows, len(self.labels)))
        for columns, loop in self._loops:
            resampler, origin = loop.resampler(rate)
            volts[:, columns] = resampler.read(origin + first_row, origin + first_row + rows)
        return volts


class _Loop:
    """The channels that share a rate."""

    def __init__(self, columns: list[Signal], rate: Fraction) -> None:
        self._columns, self._rate = columns, rate
        self.resampler = lru_cache(maxsize=4)(self._make_resampler)

    def _make_resampler(self, rate: float) -> tuple[Resampler, int]:
        """A resampler, and which of its rows is time 0."""
        step = self._rate / Fraction(rate).limit_denominator(10**6)
        # Time 0 must fall on a whole row at both rates.
        periods = LEAD_IN // min(step.numerator, step.denominator) + 1

        def read(first: int, end: int) -> Signal:
            rows = np.arange(end - first) + (first - periods * step.numerator)
            rows = np.maximum(rows, 0) % len(self._columns[0])
            return np.stack([column[rows] for column in self._columns], axis=1)

        return Resampler(read, 1 << 200, step, interpolate=True), periods * step.denominator
