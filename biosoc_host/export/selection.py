"""What goes into an export or a plot: channels, a span of time, and the annotations within it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from biosoc_host.dsp.rows import Signal
from biosoc_host.errors import InputError
from biosoc_host.export.losses import losses
from biosoc_host.reading.filtered import FilteredView
from biosoc_host.reading.recording import Recording
from biosoc_host.storage.reader import Channels
from biosoc_host.version import __version__

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""

EMULATED = "EMULATED data, not measured by a chip"
_BLOCK_SAMPLES = 2**18


def stage(progress: Progress, index: int, stages: int) -> Progress:
    """The progress of one of several equal stages."""
    return lambda done: progress((index + done) / stages)


class Marker(NamedTuple):
    """An event, `onset` seconds into the selection."""

    onset: Fraction
    label: str
    source: str


class Hole(NamedTuple):
    """Rows `first` to `end` of the selection, in which some of its channels have no signal."""

    first: int
    end: int
    label: str
    channels: tuple[int, ...]


class Selection:
    """Part of a recording, filtered as asked. Rows and channels are counted within that part.

    `start` and `stop` are seconds into the recording.
    """

    def __init__(
        self,
        recording: Recording,
        start: float | None = None,
        stop: float | None = None,
        channels: Channels = None,
        dc: bool = False,
        mains: int | str | None = None,
        resample: float | None = None,
    ) -> None:
        self.recording = recording
        self.columns = list(dict.fromkeys(recording.columns(channels)))
        self.channels = [recording.channels[column] for column in self.columns]
        if not self.channels:
            raise InputError("no channel is chosen: name one or more")
        uses = Counter(channel.label for channel in self.channels)
        self.labels = [
            channel.label if uses[channel.label] == 1 else f"{channel.label} {channel.chip}.{channel.channel}"
            for channel in self.channels
        ]
        recording.row_range(start, stop)  # Refuses a span outside the recording.
        self._view = FilteredView(recording, self.columns, mains, resample, dc)
        self.dc, self.mains = dc, self._view.mains
        self.rate = self._view.rate
        self._first, end = (
            round(min(seconds * float(self.rate), self._view.rows))
            for seconds in (start or 0, math.inf if stop is None else stop)
        )
        self.rows = end - self._first
        if not self.rows:
            raise InputError(
                f"the span holds no rows: choose a start before the stop, within {recording.duration:g} s"
            )
        self.offset = self._first / self.rate
        """Seconds from the recording's first row to ours."""
        step = recording.rate / self.rate
        self._stored_rows = range(math.floor(self._first * step), min(math.ceil(end * step), recording.rows))
        self.start_time = recording.start_time + timedelta(
            seconds=float(self.offset) - recording.filter_delay
        )
        """When the input was as our first row shows it."""

    def read(self, first: int, end: int) -> Signal:
        """Volts, (rows, channels), NaN where missing."""
        return self._view.read_volts(self._first + first, self._first + min(end, self.rows))

    def blocks(self, progress: Progress, multiple: int = 1) -> Iterator[tuple[int, Signal]]:
        """Each block's first row and volts. All but the last have a whole `multiple` of rows."""
        length = max(_BLOCK_SAMPLES // len(self.channels) // multiple, 1) * multiple
        for first in range(0, self.rows, length):
            yield first, self.read(first, first + length)
            progress(min((first + length) / self.rows, 1))

    @property
    def processing(self) -> list[str]:
        """What was done to the stored samples, in words."""
        steps = {
            "DC restored": self.dc,
            f"{self.mains} Hz mains cancelled": self.mains,
            f"resampled from {self.recording.sample_rate:.7g} Hz": self.rate != self.recording.rate,
        }
        return [step for step, done in steps.items() if done]

    @property
    def remarks(self) -> list[str]:
        """What anyone who looks at these samples has to know."""
        warnings = {EMULATED: self.recording.emulated, "gain assumed": self.recording.scale_assumed}
        return [remark for remark, applies in warnings.items() if applies] + self.processing

    @property
    def description(self) -> str:
        return "; ".join([*self.remarks, f"exported by biosoc {__version__}"])

    @cached_property
    def scales(self) -> list[list[float]]:
        """For each channel, the volts per count that are in force in the span."""
        scales = {column: [self.recording.channels[column].volts_per_count] for column in self.columns}
        for change in self.recording.scale_changes:
            if change.column in scales and change.row < self._stored_rows.stop:
                earlier = scales[change.column] if change.row > self._stored_rows.start else []
                scales[change.column] = [*earlier, change.volts_per_count]
        return list(scales.values())

    @cached_property
    def volts_per_count(self) -> Signal:
        """Each channel's finest scale, (channels,). Counts at a lower gain are multiples of it."""
        return np.array([min(scales) for scales in self.scales])

    @cached_property
    def markers(self) -> list[Marker]:
        """The events in the span, in order. One whose row lies outside the recording moves to its nearest."""
        markers, last = [], self.recording.rows - 1
        for event in sorted(self.recording.events, key=lambda event: event.row):
            onset = min(max(event.row, 0), last) / self.recording.rate - self.offset
            if 0 <= onset < self.rows / self.rate:
                markers.append(Marker(onset, event.label, event.source))
        return markers

    @cached_property
    def holes(self) -> list[Hole]:
        """Exactly the cells that read as NaN, in order."""
        found: dict[tuple[int, int, str], set[int]] = defaultdict(set)
        index_of = {column: index for index, column in enumerate(self.columns)}
        for rows, label, columns in losses(
            self.recording, self.columns, self._stored_rows if self.dc else None
        ):
            first, end = self._view.cover(rows.start, rows.stop)
            first, end = max(first - self._first, 0), min(end - self._first, self.rows)
            if first < end:
                found[first, end, label].update(index_of[column] for column in columns)
        return sorted(Hole(*key, tuple(sorted(indices))) for key, indices in found.items())

    def labels_of(self, hole: Hole, labels: Sequence[str] | None = None) -> list[str]:
        """The labels of a hole's channels, or none if it concerns them all."""
        labels = labels or self.labels
        return [labels[index] for index in hole.channels] if len(hole.channels) < len(labels) else []

    def row_of(self, marker: Marker) -> int:
        return min(math.floor(marker.onset * self.rate + Fraction(1, 2)), self.rows - 1)
