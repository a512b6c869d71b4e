"""What goes into an export or a plot: a span of some channels, and the annotations within it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from biosoc_host.dsp.filters import Passband
from biosoc_host.dsp.rows import Mask, Signal
from biosoc_host.errors import InputError
from biosoc_host.model import Channel
from biosoc_host.storage.reader import StoredRecording
from biosoc_host.version import __version__

ReportProgress = Callable[[float], None]
"""Is told the share of the work that is done."""

EMULATED = "EMULATED data, not measured by a chip"
PADDING = "BAD_padding"
DISTORTED = ("BAD_clipped", "BAD_offset_step")
"""The labels of samples that are there, but are not the input's."""
_BLOCK_SAMPLES = 2**18


def stage(progress: ReportProgress, index: int, stages: int) -> ReportProgress:
    """The progress of one of several equal stages."""
    return lambda done: progress((index + done) / stages)


def mixed_rows(recording: StoredRecording) -> int:
    """The stored rows on each side of a clipped span that the chip's decimator mixes with the rail."""
    return round(2 * recording.filter_delay * recording.sample_rate)


class TimedEvent(NamedTuple):
    """An event, `onset` seconds into the selection."""

    onset: Fraction
    label: str
    source: str


class BadInterval(NamedTuple):
    """Rows `first` to `end`, in which some channels cannot be trusted. The label begins with BAD_."""

    first: int
    end: int
    label: str
    channels: tuple[int, ...]


class NamedFilter(NamedTuple):
    """A filter that shaped the samples."""

    name: str
    kind: str
    """One of "highpass", "lowpass" and "notch"."""
    hertz: float

    def __str__(self) -> str:
        return f"{self.name} {self.kind.replace('pass', '-pass')} {self.hertz:.4g} Hz"


def passband(filters: set[NamedFilter]) -> Passband:
    """The band that all these filters let through."""
    highs, lows = ([f.hertz for f in filters if f.kind == kind] for kind in Passband._fields)
    return Passband(max(highs, default=None), min(lows, default=None))


class ExportSource(Protocol):
    """What a selection is taken from. `reading.view.RecordingView` is one, and describes each member."""

    recording: StoredRecording
    channels: tuple[Channel, ...]
    labels: list[str]
    inputs: list[int]
    reference: str
    rate: Fraction
    mains: int | None
    margin: float

    @property
    def processing(self) -> list[str]: ...
    @property
    def bad_channels(self) -> Mapping[int, str]: ...
    def row_range(self, start: float | None, stop: float | None) -> range: ...
    def read_volts(self, first_row: int, end_row: int) -> Signal: ...
    def read_bad(self, first_row: int, end_row: int) -> Mask: ...
    def bad_intervals(self, rows: range) -> list[BadInterval]: ...
    def filters(self, rows: range) -> list[set[NamedFilter]]: ...
    def volts_per_count(self, rows: range) -> Signal: ...
    def is_plain_counts(self, rows: range) -> bool: ...


class ExportSelection:
    """The part of `source` from `start` up to `stop` seconds. Rows are counted within that part.

    With `whole_second`, it begins up to a second earlier, on a whole second of the clock, with padding where
    that is before the recording. With `kind_prefix`, each label begins with its channel's kind, like "ECG V1".
    """

    def __init__(
        self,
        source: ExportSource,
        start: float | None = None,
        stop: float | None = None,
        *,
        whole_second: bool = False,
        kind_prefix: bool = False,
    ) -> None:
        self.source, self.recording, self.rate = source, source.recording, source.rate
        self.channels, self.labels = source.channels, source.labels
        self.kinds = ["eeg" if channel.kind == "ep" else channel.kind for channel in self.channels]
        """As other programs know them."""
        if kind_prefix:
            self.labels = [
                f"{kind.upper()} {label}" for kind, label in zip(self.kinds, self.labels, strict=True)
            ]
        span = source.row_range(start, stop)
        if not span:
            raise InputError(
                f"the span holds no rows: choose a start before the stop, within {self.recording.duration:g} s"
            )
        self.first_row = span.start
        """Our first row, among the source's."""
        self.start_time = self.time_at(float(span.start / self.rate))
        """When the input was as our first row shows it."""
        if whole_second:
            self.first_row -= round(self.start_time.microsecond * self.rate / 10**6)
            self.start_time = self.start_time.replace(microsecond=0)
        self.source_rows = range(max(self.first_row, 0), span.stop)
        self.rows = span.stop - self.first_row
        self.offset = self.first_row / self.rate
        """Seconds from the recording's first row to ours."""

    def seconds(self, row: int) -> float:
        """How far into the recording one of our rows is."""
        return float(self.offset + row / self.rate)

    def time_at(self, seconds: float) -> datetime:
        """The local time of the input that shows so many `seconds` into the recording."""
        delivered = self.recording.local_time(seconds * self.recording.sample_rate)
        return delivered - timedelta(seconds=self.recording.filter_delay)

    def read(self, first: int, end: int) -> Signal:
        """Volts, (rows, channels), NaN where missing."""
        first, end = self.first_row + first, self.first_row + min(end, self.rows)
        volts = self.source.read_volts(max(first, 0), max(end, 0))
        return (
            np.pad(volts, ((min(end, 0) - first, 0), (0, 0)), constant_values=np.nan) if first < 0 else volts
        )

    def read_trusted(self, first: int, end: int) -> Signal:
        """As `read`, and NaN in all bad intervals. It is not for a selection with padding."""
        rows = self.first_row + first, self.first_row + min(end, self.rows)
        return np.where(self.source.read_bad(*rows), np.nan, self.source.read_volts(*rows))

    def blocks(self, progress: ReportProgress, multiple: int = 1) -> Iterator[tuple[int, Signal]]:
        """Each block's first row and volts. All but the last have a whole `multiple` of rows."""
        length = max(_BLOCK_SAMPLES // len(self.channels) // multiple, 1) * multiple
        for first in range(0, self.rows, length):
            yield first, self.read(first, first + length)
            progress(min((first + length) / self.rows, 1))

    @cached_property
    def filters(self) -> list[set[NamedFilter]]:
        """For each channel, every filter that shaped it."""
        return self.source.filters(self.source_rows)

    @property
    def all_filters(self) -> set[NamedFilter]:
        """The filters that shaped any channel."""
        return set().union(*self.filters)

    @property
    def remarks(self) -> list[str]:
        """What anyone who looks at these samples has to know."""
        warnings = {EMULATED: self.recording.emulated, "gain assumed": self.recording.scale_assumed}
        tracking = [str(entry) for entry in sorted(self.all_filters) if entry.name == "track"]
        return [
            *(remark for remark, applies in warnings.items() if applies),
            *self.source.processing,
            *tracking,
        ]

    @property
    def description(self) -> str:
        """The remarks and our version, on one line."""
        return "; ".join([*self.remarks, f"exported by biosoc {__version__}"])

    @cached_property
    def volts_per_count(self) -> Signal:
        """Each channel's finest scale, (channels,)."""
        return self.source.volts_per_count(self.source_rows)

    @cached_property
    def events(self) -> list[TimedEvent]:
        """The events in the span, in order. One whose row lies outside the recording moves to its nearest."""
        events, last = [], self.recording.rows - 1
        for event in sorted(self.recording.events, key=lambda event: event.row):
            onset = min(max(event.row, 0), last) / self.recording.rate - self.offset
            if 0 <= onset < self.rows / self.rate:
                events.append(TimedEvent(onset, event.label, event.source))
        return events

    @cached_property
    def bad_intervals(self) -> list[BadInterval]:
        """The cells that read as NaN, are clipped, or lie in an offset step, in order."""
        padding = [BadInterval(0, -self.first_row, PADDING, tuple(range(len(self.channels))))]
        return padding * (self.first_row < 0) + [
            BadInterval(first - self.first_row, end - self.first_row, label, channels)
            for first, end, label, channels in self.source.bad_intervals(self.source_rows)
        ]

    def labels_of(self, interval: BadInterval, labels: Sequence[str] | None = None) -> list[str]:
        """The labels of an interval's channels, or none if it concerns them all."""
        labels = labels or self.labels
        return [labels[index] for index in interval.channels] if len(interval.channels) < len(labels) else []

    def row_of(self, event: TimedEvent) -> int:
        """The row that is nearest to `event`."""
        return min(int(event.onset * self.rate + Fraction(1, 2)), self.rows - 1)
