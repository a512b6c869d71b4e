"""The average of a recording around its events."""

import logging
from collections import Counter

import numpy as np

from biosoc_host.dsp.average import Average, RunningAverage, by_reason, peak_to_peak_limits
from biosoc_host.errors import InputError
from biosoc_host.export.selection import ReportProgress
from biosoc_host.reading.events import Labels, labelled
from biosoc_host.reading.view import RecordingView
from firmware_protocol.quantities import parse_duration
from firmware_protocol.text import context, either

_log = logging.getLogger(__name__)


def event_average(
    view: RecordingView,
    event: Labels,
    before: float | str,
    after: float | str,
    *,
    reject: float | str | None = "auto",
    start: float | None = None,
    stop: float | None = None,
    progress: ReportProgress = lambda done: None,
) -> Average:
    """`Recording.average` for a view."""
    with context("before"):
        before = parse_duration(before)
    with context("after"):
        after = parse_duration(after)
    events, span, ignored = labelled(view.recording, event), view.row_range(start, stop), view.bad_channels
    if len(ignored) == len(view.channels):
        ignored = {}
    limits = peak_to_peak_limits([channel.kind for channel in view.channels], reject)
    running = RunningAverage(float(view.rate), limits, before, after, ignored)
    # Two labels at one row are one epoch.
    rows = dict.fromkeys(round(entry.row * view.rate / view.recording.rate) for entry in events)
    epochs = [running.rows(row) for row in rows if row in span or (start is None and stop is None)]
    if not epochs:
        raise InputError("there is no event to average: name one that occurs between the start and the stop")

    marks = _Marks(view, [index for index in range(len(view.channels)) if index not in ignored])
    left_out: Counter[str] = Counter()
    for done, epoch in enumerate(epochs, 1):
        if epoch.start < 0 or epoch.stop > view.rows:
            left_out["incomplete"] += 1
        elif reason := running.add(
            view.read_volts(epoch.start, epoch.stop), view.read_bad(epoch.start, epoch.stop)
        ):
            left_out[marks.cause(epoch) if reason == "marked" else reason] += 1
        progress(done / len(epochs))

    rejections = {
        label: int(count) for label, count in zip(view.labels, running.rejections, strict=True) if count
    }
    if not running.count:
        raise InputError(_why_none(left_out, rejections))
    volts = running.volts
    for index in np.flatnonzero(np.isnan(volts).any(axis=0)):
        _log.warning("%s is marked bad, and has no average where an epoch is marked", view.labels[index])
    labels = tuple(dict.fromkeys(entry.label for entry in events))
    return Average(
        labels, view.labels, running.times, volts, running.noise, running.count, dict(left_out), rejections
    )


class _Marks:
    """The bad spans of some channels, to look up by row."""

    def __init__(self, view: RecordingView, channels: list[int]) -> None:
        self._spans = view.bad_spans(channels)
        self._edges = np.array([(span.row, span.row + span.length) for span in self._spans]).reshape(-1, 2).T

    def cause(self, rows: range) -> str:
        """That of the first bad span in `rows`. Samples that are missing without one count as a gap."""
        found = np.flatnonzero((self._edges[0] < rows.stop) & (self._edges[1] > rows.start))
        return self._spans[found[0]].cause if len(found) else "gap"


def _why_none(left_out: Counter[str], rejections: dict[str, int]) -> str:
    remedies = []
    if "oversized" in left_out:
        remedies += ["raise the limit with `reject=VOLTS`", "remove hum with `mains=auto`"]
    if rejections:
        remedies.append(f"leave out the channel {max(rejections, key=rejections.__getitem__)}")
    if "incomplete" in left_out:
        remedies.append("shorten the epoch")
    return f"no epoch is left to average ({by_reason(left_out)}): {either(remedies)}"
