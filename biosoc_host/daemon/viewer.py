"""What one open live page is sent, frame by frame."""

import time
from collections.abc import Iterator
from typing import Any

from biosoc_host.daemon.averaging import Averager
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.lanes import Lanes
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.live.heart import heart_message
from biosoc_host.daemon.live.views import View
from biosoc_host.daemon.station import Station
from biosoc_host.reading.bad_channels import marked_bad

Message = bytes | dict[str, Any]

_PANEL_SECONDS = 0.5
"""Between renewals of what changes slowly, like the spectrum."""


class Viewer:
    """Follows the station's streams and the page's requests."""

    def __init__(self, station: Station, averager: Averager) -> None:
        self._station, self._averager = station, averager
        self._feed: Feed | None = None
        self._asked: str | None = None
        self._view: View | None = None
        self._bad: set[int] = set()
        self._marked: set[int] = set()
        self._events_sent = 0
        self._panels_due = 0.0

    def frame(self, asked: str | None) -> list[Message]:
        """The messages for the page, whose latest request is `asked`."""
        if (feed := self._station.feed) is not self._feed:
            self._feed, self._asked, self._view, self._events_sent = feed, None, None, 0
            if feed:
                self._marked = set(marked_bad(self._station.scheduler.metadata, feed.stream.setup.channels))
        if feed is None or asked is None:
            return []
        request = Fields.parse(asked)
        if request.values.get("stream") != feed.id:
            return []
        return list(self._messages(feed, request, asked))

    def _messages(self, feed: Feed, request: Fields, asked: str) -> Iterator[Message]:
        self._events_sent, events = feed.events.since(self._events_sent)
        if events:
            start = feed.unix_time(0)
            timed = [event._asdict() | {"time": start + event.row / feed.rate} for event in events]
            yield {"type": "events", "stream": feed.id, "events": timed}
        if "count" not in request:  # the page shows no traces just now
            self._view = self._asked = None
            return
        panels_due = time.monotonic() >= self._panels_due
        if self._view is None or asked != self._asked or (panels_due and self._reference_moved(feed)):
            self._asked, self._bad = asked, self._marked | feed.bad_columns()
            lanes = Lanes(request, feed.stream.setup.channels, feed.rate, self._bad)
            self._view, panels_due = View(request, feed.history, feed.rate, lanes), True
            yield {"type": "lanes", "id": self._view.id} | lanes.describe()
        if traces := self._view.traces():
            yield traces
        if panels_due:
            self._panels_due = time.monotonic() + _PANEL_SECONDS
            selected = self._view.selected
            yield self._view.spectrum()
            yield self._averager.message(selected.labels[0])
            if selected.channels[0].kind == "ecg":
                yield heart_message(feed.history, feed.rate, selected) | {"id": self._view.id}

    def _reference_moved(self, feed: Feed) -> bool:
        averaged = self._view is not None and self._view.lanes.montage.reference.startswith("average")
        return averaged and self._bad != self._marked | feed.bad_columns()
