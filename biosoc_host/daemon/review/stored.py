"""One stored recording, as the page describes and draws it."""

import math
from bisect import bisect_left
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.client import wire
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.lanes import MARKS, Bins, Lanes, reduce_to_bins
from biosoc_host.driver.triggers import TRIGGER
from biosoc_host.export.metadata import subject_table, text
from biosoc_host.files import is_being_written
from biosoc_host.model import BadSpan, Event
from biosoc_host.reading.bad_channels import bad_columns
from biosoc_host.reading.summary import SCANNED_SAMPLES, lasting_flags
from biosoc_host.reading.view import RecordingView
from biosoc_host.storage.gaps import spans
from biosoc_host.storage.reader import StoredRecording

FILTERED_SAMPLES = 1_300_000
"""A view of more is drawn from the stored overview, which knows no montage and no filter."""
_LISTED = 2000
"""Markers, triggers and gaps that the page lists, each."""
_DAY = 86_400


def overview(recording: StoredRecording) -> dict[str, Any]:
    """Its subject, length and health, as the API lists them."""
    lost, metadata = spans(recording.gaps), recording.metadata
    live = any(map(is_being_written, recording.paths))
    flags = zip(recording.channels, map(lasting_flags, recording.quality), strict=True)
    return {
        "file": recording.path.name,
        "state": "recording" if live else "complete" if recording.state == "complete" else "interrupted",
        "end_reason": recording.end_reason,
        "subject": text(subject_table(metadata), "id"),
        **{key: text(metadata, key) for key in ("session", "task", "notes")},
        "start_time": recording.start_time.isoformat(),
        "seconds": recording.duration,
        "sample_rate": recording.sample_rate,
        "channels": len(recording.channels),
        "emulated": recording.emulated,
        "parts": len(recording.paths),
        "bytes": sum(path.stat().st_size for path in recording.paths),
        "gaps": len(lost),
        "lost_rows": sum(map(len, lost)),
        "flags": {channel.label: own for channel, own in flags if own},
    }


class OpenRecording:
    """The recording at `path`, with the rows that it has now."""

    def __init__(self, path: Path) -> None:
        self._recording = StoredRecording.open(path)
        self._view: tuple[object, RecordingView] | None = None

    def close(self) -> None:
        """Release its file."""
        self._recording.close()

    def describe(self) -> dict[str, Any]:
        """The `overview`, and what the viewer needs besides."""
        recording, rate = self._recording, self._recording.sample_rate
        markers = [event for event in recording.events if event.source != TRIGGER]
        triggers = [event for event in recording.events if event.source == TRIGGER]
        causes = {gap.row: gap.cause for gap in recording.gaps}
        gaps = [
            Event(rows.start, f"gap of {len(rows) / rate:.4g} s: {causes[rows.start]}", "gap")
            for rows in spans(recording.gaps)
        ]
        listed = sorted(event for events in (markers, triggers, gaps) for event in events[:_LISTED])
        return overview(recording) | {
            "rows": recording.rows,
            "start": recording.start_time.timestamp(),
            "utc_offsets": self._utc_offsets(),
            "labels": [channel.label for channel in recording.channels],
            "montage": text(recording.metadata, "default_montage"),
            "events": [event._asdict() for event in listed],
            "unlisted_events": len(markers) + len(triggers) + len(gaps) - len(listed),
        }

    def picture(self, request: Fields) -> bytes:
        """The bins from the row `first` up to `end`, with the rows at their edges, the lanes and the events."""
        recording = self._recording
        first, end = (min(request.integer(name, 0, 2**53), recording.rows) for name in ("first", "end"))
        rows = range(first, max(first, end))
        plain = len(rows) * len(recording.channels) > FILTERED_SAMPLES
        lanes = Lanes(request, recording.channels, recording.sample_rate, self._bad_columns, plain)
        if not rows:
            edges, bins = np.array([first]), np.empty((0, len(lanes.indices), 3), np.float32)
        elif lanes.montage.name or any(lanes.band) or lanes.mains:
            edges, bins = self._filtered(rows, lanes)
        else:
            edges, bins = self._as_recorded(rows, lanes)
        self._mark(bins, edges, lanes)
        header = lanes.describe() | {"edges": edges.tolist(), "events": self._events_between(edges)}
        return wire.pack(header, bins)

    def _as_recorded(self, rows: range, lanes: Lanes) -> tuple[NDArray[np.int64], Bins]:
        start, stop = (row / self._recording.sample_rate for row in (rows.start, rows.stop))
        edges, low, high = self._recording.envelope(start, stop, lanes.indices, width=lanes.width)
        return edges, np.stack(
            [low * 1e6, high * 1e6, np.isnan(low) * MARKS["gap"]], axis=-1, dtype=np.float32
        )

    def _filtered(self, rows: range, lanes: Lanes) -> tuple[NDArray[np.int64], Bins]:
        choice = lanes.montage_name, lanes.indices, lanes.band, lanes.mains
        if self._view is None or self._view[0] != choice:  # it keeps the pieces that it has filtered
            view = RecordingView(
                self._recording,
                lanes.indices,
                montage=lanes.montage_name,
                mains=lanes.mains or None,
                highpass=lanes.band.highpass,
                lowpass=lanes.band.lowpass,
            )
            self._view = choice, view
        count = min(len(rows), lanes.width)
        cuts = np.arange(count + 1) * len(rows) // count
        return rows.start + cuts, reduce_to_bins(
            self._view[1].read_volts(rows.start, rows.stop) * 1e6, cuts[:-1]
        )

    def _mark(self, bins: Bins, edges: NDArray[np.int64], lanes: Lanes) -> None:
        """Add the mark of every bad span to the bins that it touches, in the lanes that are made from it."""
        first, end, columns, marks = self._bad_spans
        marked = np.zeros((len(bins), len(self._recording.channels)), np.uint8)
        for mark in set(MARKS.values()):
            if (chosen := (marks == mark) & (end > edges[0]) & (first < edges[-1])).any():
                steps = np.zeros((len(edges), marked.shape[1]), np.int32)
                np.add.at(steps, (np.searchsorted(edges[1:], first[chosen], "right"), columns[chosen]), 1)
                np.add.at(steps, (np.searchsorted(edges[:-1], end[chosen]), columns[chosen]), -1)
                marked[steps.cumsum(axis=0)[:-1] > 0] |= mark
        lanes.add_marks(bins, marked[:, lanes.montage.inputs])

    def _events_between(self, edges: NDArray[np.int64]) -> list[dict[str, Any]]:
        """At most one marker and one trigger in each bin."""
        found = []
        for rows, events in self._events_by_source:
            positions = np.searchsorted(rows, edges)
            found += [events[index]._asdict() for index in positions[:-1][np.diff(positions) > 0]]
        return found

    @cached_property
    def _events_by_source(self) -> list[tuple[NDArray[np.int64], list[Event]]]:
        groups: dict[bool, list[Event]] = {}
        for event in self._recording.events:
            groups.setdefault(event.source == TRIGGER, []).append(event)
        return [(np.array([event.row for event in events]), events) for events in groups.values()]

    @cached_property
    def _bad_columns(self) -> dict[int, str]:
        return bad_columns(self._recording, self._recording.metadata)

    @cached_property
    def _bad_spans(self) -> NDArray[np.int64]:
        """The first rows, end rows, columns and marks, (4, spans)."""
        recording = self._recording
        if recording.clipping_is_stored or recording.rows * len(recording.channels) <= SCANNED_SAMPLES:
            found = recording.bad_spans
        else:  # finding the clipping of a long, older recording would take minutes
            found = tuple(
                BadSpan(gap.row, gap.length, column, "gap")
                for gap in recording.gaps
                for column, channel in enumerate(recording.channels)
                if channel.chip == gap.chip
            )
        table = [(row, row + length, column, MARKS[cause]) for row, length, column, cause in found]
        return np.array(table, np.int64).reshape(-1, 4).T

    def _utc_offsets(self) -> list[tuple[int, float]]:
        """Each row from which the clocks had another offset from UTC, with that offset in seconds."""
        recording = self._recording

        def offset(row: int) -> float:
            return (recording.local_time(row).utcoffset() or timedelta()).total_seconds()

        changes, day = [(0, offset(0))], math.ceil(_DAY * recording.sample_rate)
        for start in range(0, recording.rows, day):
            rows = range(start, min(start + day, recording.rows) + 1)
            if (later := offset(rows[-1])) != changes[-1][1]:
                changes.append((start + bisect_left(rows, True, key=lambda row: offset(row) == later), later))
        return changes
