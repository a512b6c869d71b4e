"""The heartbeats in a recording, and their variability."""

import logging
from collections import Counter, defaultdict

import numpy as np
from numpy.typing import ArrayLike

from biosoc_host.dsp.beats import read_beats
from biosoc_host.dsp.hrv_report import HrvReport, analyse
from biosoc_host.dsp.rows import Signal, masked
from biosoc_host.errors import InputError
from biosoc_host.export.selection import ReportProgress
from biosoc_host.model import Event
from biosoc_host.reading.events import Labels, labelled
from biosoc_host.reading.montages import MontageName
from biosoc_host.reading.view import RecordingView
from biosoc_host.storage import gaps
from biosoc_host.storage.reader import Channels, StoredRecording
from firmware_protocol.text import either

MAX_REPEATS = 12
"""An event that occurs more often is taken for a stimulus, and begins a section only when it is named."""
MAX_SECTIONS = 1000
_USUAL_LEADS = ("ii", "mlii", "lead ii", "ecg ii", "ecg", "ekg")

_log = logging.getLogger(__name__)


def lead_view(recording: StoredRecording, channel: Channels, montage: MontageName) -> RecordingView:
    """The view of one channel. None means lead II, or else the first ECG channel that is not marked bad."""
    if channel is None:
        channel = _usual_lead(RecordingView(recording, montage=montage))
    view = RecordingView(recording, channel, montage=montage)
    if len(view.labels) > 1:
        raise InputError(f"beats are found in one channel, not in {len(view.labels)}: name one")
    for reason in view.bad_channels.values():
        _log.warning("%s is marked bad (%s), so its beats may be wrong", view.labels[0], reason)
    return view


def beat_times(
    view: RecordingView,
    start: float | None = None,
    stop: float | None = None,
    progress: ReportProgress = lambda done: None,
) -> Signal:
    """The R peaks in a view of one channel from `start` up to `stop`, in seconds into the recording."""
    rows, rate = view.row_range(start, stop), float(view.rate)
    return read_beats(masked(view.read_volts, view.read_bad), view.rows, rate, rows, progress)


def hrv_report(
    view: RecordingView,
    start: float | None = None,
    stop: float | None = None,
    *,
    markers: Labels | None = None,
    keep_irregular: bool = False,
    beats: ArrayLike | None = None,
    progress: ReportProgress = lambda done: None,
) -> HrvReport:
    """`Recording.hrv` for a view of one channel."""
    rows, rate, recording = view.row_range(start, stop), float(view.rate), view.recording
    events = _section_markers(recording) if markers is None else labelled(recording, markers)
    if len(events) > MAX_SECTIONS:
        raise InputError(
            f"{len(events)} markers make more than {MAX_SECTIONS} sections: name a few with `marker=LABEL`"
        )
    spans = defaultdict(list)
    for span in view.bad_spans():
        spans[span.cause].append(range(span.row, span.row + span.length))
    return analyse(
        view.labels[0],
        beat_times(view, start, stop, progress) if beats is None else _given(beats, recording.duration),
        (rows.start / rate, rows.stop / rate),
        {
            cause: np.array([(span.start, span.stop) for span in gaps.union(spans[cause])]) / rate
            for cause in sorted(spans, key=lambda cause: (cause != "gap", cause))
        },
        [(event.row / recording.sample_rate, event.label) for event in events],
        keep_irregular,
    )


def _usual_lead(view: RecordingView) -> int:
    labels, bad = [label.casefold() for label in view.labels], view.bad_channels
    leads = [labels.index(label) for label in _USUAL_LEADS if label in labels]
    leads += [
        index for index, channel in enumerate(view.channels) if channel.kind == "ecg" or len(labels) == 1
    ]
    if not leads:
        raise InputError(f"no channel is an ECG: name one with `channel=LABEL`, from {either(view.labels)}")
    return next((index for index in leads if index not in bad), leads[0])


def _section_markers(recording: StoredRecording) -> list[Event]:
    counts = Counter(event.label for event in recording.events if event.source != "biosoc")
    if frequent := [label for label, count in counts.items() if count > MAX_REPEATS]:
        _log.info("events that occur over %d times begin no section: %s", MAX_REPEATS, either(frequent, 6))
    return labelled(recording, counts.keys() - frequent)


def _given(beats: ArrayLike, duration: float) -> Signal:
    try:
        times = np.asarray(beats, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"beats must be times in seconds: {error}") from error
    if times.ndim != 1 or not (np.all(np.diff(times) > 0) and np.all((times >= 0) & (times <= duration))):
        raise InputError(f"beats must be a list of rising times in seconds, from 0 to {duration:g}")
    return times
