"""Every reason for which rows cannot be trusted, as the intervals that exports annotate."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from biosoc_host.dsp.rows import Mask, runs
from biosoc_host.export.selection import BadInterval
from biosoc_host.reading.dc import MEMORY, dac_share
from biosoc_host.storage import gaps
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.blocks import MISSING_DAC
from firmware_protocol.circuit import Dac

_PIECE_SAMPLES = 2**20


def missing(
    recording: StoredRecording, columns: Sequence[int], dc_rows: range | None
) -> Iterator[BadInterval]:
    """Where `columns` read as NaN. `dc_rows` are the rows that are read with their DC, if any."""
    by_chip: dict[int, list[int]] = {}
    for column in columns:
        by_chip.setdefault(recording.channels[column].chip, []).append(column)
    for gap in recording.gaps:
        if gap.chip in by_chip and gap.length > 0:
            yield BadInterval(gap.row, gap.row + gap.length, f"BAD_gap {gap.cause}", tuple(by_chip[gap.chip]))
    for change in recording.scale_changes:
        end = min(change.row + change.uncertain_rows, recording.rows)
        if change.row < end and change.column in columns:
            yield BadInterval(change.row, end, "BAD_gain_change", (change.column,))
    if dc_rows:
        yield from _unknown_dc(recording, columns, dc_rows)


def distorted(recording: StoredRecording, columns: Sequence[int], margin: int) -> Iterator[BadInterval]:
    """Where `columns` have values that are not the input's: at the rail, and while a step of the DAC settles.

    margin: rows by which each clipped span grows on both sides.
    """
    wanted = set(columns)
    for span in recording.bad_spans:
        if span.cause in ("clipped", "offset_step") and span.column in wanted:
            more = margin if span.cause == "clipped" else 0
            first, end = max(span.row - more, 0), min(span.row + span.length + more, recording.rows)
            yield BadInterval(first, end, f"BAD_{span.cause}", (span.column,))


def merged(intervals: Iterable[BadInterval]) -> list[BadInterval]:
    """In order, with those of one label joined where they overlap, and where only their channels differ."""
    by_channels: dict[tuple[str, tuple[int, ...]], list[range]] = defaultdict(list)
    for interval in intervals:
        by_channels[interval.label, interval.channels].append(range(interval.first, interval.end))
    found: dict[tuple[int, int, str], set[int]] = defaultdict(set)
    for (label, channels), spans in by_channels.items():
        for span in gaps.union(spans):
            found[span.start, span.stop, label].update(channels)
    return sorted(BadInterval(*key, tuple(sorted(channels))) for key, channels in found.items())


class IntervalMask:
    """Intervals as a flag on each sample of so many `channels`."""

    def __init__(self, intervals: Iterable[BadInterval], channels: int) -> None:
        self._intervals, self._channels = list(intervals), channels
        self._edges = np.array([interval[:2] for interval in self._intervals], np.int64).reshape(-1, 2).T

    def read(self, first: int, end: int) -> Mask:
        """Rows `first` to `end`, (rows, channels)."""
        mask = np.zeros((end - first, self._channels), bool)
        for index in np.flatnonzero((self._edges[0] < end) & (self._edges[1] > first)):
            interval = self._intervals[index]
            mask[max(interval.first - first, 0) : interval.end - first, interval.channels] = True
        return mask


def _unknown_dc(recording: StoredRecording, columns: Sequence[int], rows: range) -> Iterator[BadInterval]:
    """A gap can hide a change of the DAC, and leave the DC unknown until its filter has settled."""
    memory = math.ceil(MEMORY * Dac.of(recording.profile).time_constant * recording.sample_rate)
    after_gaps = gaps.union(
        range(max(span.stop, rows.start), min(span.stop + memory, rows.stop))
        for span in gaps.spans(recording.gaps)
    )
    length = _PIECE_SAMPLES // len(columns)
    for span in after_gaps:
        for start in span[::length]:
            piece = start, min(start + length, span.stop), columns
            unknown = np.isnan(dac_share(recording, *piece)) & (recording.read_dac(*piece) != MISSING_DAC)
            for column, flags in zip(columns, unknown.T, strict=True):
                for first, end in runs(flags):
                    yield BadInterval(start + first, start + end, "BAD_dc_unknown", (column,))
