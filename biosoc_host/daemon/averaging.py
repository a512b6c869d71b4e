"""The running average around an event. The daemon keeps it, so that it outlasts a reload of the page."""

import math
from collections import deque
from typing import Any, NamedTuple, Self

import numpy as np

from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.jobs import RecordingJob
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.station import Station
from biosoc_host.dsp.average import RunningAverage, peak_to_peak_limits
from biosoc_host.errors import InputError
from biosoc_host.reading.bad_channels import marked_bad
from biosoc_host.reading.montages import derive

_POINTS = 600
"""Of the curve that a page gets."""
_MOST_SECONDS = 30
_MOST_WAITING = 10_000


class AverageChoice(NamedTuple):
    """What to average: the events with this label, from `before` to `after` seconds around them."""

    event: str
    before: float
    after: float
    montage: str

    @classmethod
    def parse(cls, request: Fields) -> Self:
        """From the page's request."""
        before, after = (request.number(name, 0, _MOST_SECONDS) for name in ("before", "after"))
        return cls(request.text("event"), before, after, request.text("montage", "") or "recorded")


class _Epochs:
    """The average of one `choice`, over the rows of `job` or, without one, over the stream."""

    def __init__(self, choice: AverageChoice, station: Station, feed: Feed, job: RecordingJob | None) -> None:
        self.choice, self.feed, self.job = choice, feed, job
        channels = feed.stream.setup.channels
        metadata = job.plan.metadata if job else station.scheduler.metadata
        bad = feed.bad_columns().union(marked_bad(metadata, channels))
        self.montage = derive(choice.montage, channels, bad)
        ignored = [index for index, entry in enumerate(self.montage.derivations) if bad & {*entry.inputs}]
        limits = peak_to_peak_limits([channel.kind for channel in self.montage.channels])
        self.average = RunningAverage(feed.rate, limits, choice.before, choice.after, ignored)
        self.first_row = max(feed.history.safe_start, job.progress.first_row if job else 0)
        self._events_seen = 0
        self._waiting: deque[range] = deque(maxlen=_MOST_WAITING)

    def advance(self) -> None:
        """Add the epochs that have become complete."""
        self._events_seen, events = self.feed.events.since(self._events_seen)
        epochs = (self.average.rows(event.row) for event in events if event.label == self.choice.event)
        self._waiting.extend(rows for rows in epochs if rows.start >= self.first_row)
        end = min(self.feed.history.end, self.job.end_row if self.job else math.inf)
        while self._waiting and self._waiting[0].stop <= end:
            rows = self._waiting.popleft()
            if (found := self.feed.history.read(rows.start, rows.stop, self.montage.inputs)) is None:
                self.average.left_out["too old"] += 1
            else:
                volts = np.where(found.marks, np.nan, found.microvolts * np.float64(1e-6))
                self.average.add(self.montage.combine(volts))


class Averager:
    """Begins anew with each recording, and stands still after it. One thread uses it."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._choice: AverageChoice | None = None
        self._epochs: _Epochs | None = None
        self._problem: str | None = None

    @property
    def active(self) -> bool:
        """Whether an event has been chosen."""
        return self._choice is not None

    def choose(self, choice: AverageChoice | None) -> None:
        """Start again, with the epochs that the history still has. None ends the average."""
        station = self._station
        self._epochs = choice and _Epochs(choice, station, station.current_feed(), self._running_job())
        self._choice, self._problem = choice, None

    def advance(self) -> None:
        """Follow the stream and the recordings. Call it a few times a second."""
        feed, job, epochs = self._station.feed, self._running_job(), self._epochs
        if feed is None or self._choice is None or epochs is None:
            return
        if epochs.feed is not feed or (job and job is not epochs.job):
            try:
                self._epochs = epochs = _Epochs(self._choice, self._station, feed, job)
            except InputError as error:
                self.fail(f"it does not fit the new settings: {error}")
                return
        epochs.advance()

    def fail(self, problem: str) -> None:
        """End the average, and let the pages say why."""
        self._choice, self._epochs, self._problem = None, None, problem

    def message(self, label: str) -> dict[str, Any]:
        """For a page, with the curve in µV of the channel `label`, or of the first if it has no such channel."""
        if (epochs := self._epochs) is None:
            return {"type": "average", "choice": None, "problem": self._problem}
        average, labels = epochs.average, epochs.montage.labels
        column = labels.index(label) if label in labels else 0
        starts = np.unique(np.linspace(0, len(average.times), _POINTS, endpoint=False).astype(int))
        sizes = np.diff(starts, append=len(average.times))
        curve = np.add.reduceat(average.volts[:, column], starts) / sizes * 1e6
        noise = float(average.noise[column]) * 1e6
        return {
            "type": "average",
            "choice": epochs.choice._asdict(),
            "file": epochs.job and epochs.job.path.name,
            "since": epochs.feed.unix_time(epochs.first_row),
            "label": labels[column],
            "count": average.count,
            "left_out": dict(average.left_out),
            "noise": None if math.isnan(noise) else noise,
            "times": (np.add.reduceat(average.times, starts) / sizes).tolist(),
            "microvolts": [None if math.isnan(value) else value for value in curve.tolist()],
        }

    def _running_job(self) -> RecordingJob | None:
        job = self._station.scheduler.job
        return job if job and job.running else None
