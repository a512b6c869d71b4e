"""What one open live page is sent, frame by frame."""

import time
from collections.abc import Iterator
from typing import Any

from biosoc_host.daemon.averaging import Averager
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.lanes import Lanes
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.live.views import View
from biosoc_host.daemon.station import Station
from biosoc_host.reading.bad_channels import marked_bad

Message = bytes | dict[str, Any]

_REFERENCE_SECONDS = 0.5
"""Between looks at which channels an average reference must leave out."""


class Viewer:
    """Follows the station's streams and the page's requests. One thread calls `frame`, and another `panels`."""

    def __init__(self, station: Station, averager: Averager) -> None:
        self._station, self._averager = station, averager
        self._feed: Feed | None = None
        self._asked: str | None = None
        self._view: View | None = None
        self._bad: set[int] = set()
        self._marked: set[int] = set()
        self._events_sent = 0
        self._reference_due = 0.0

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

    def panels(self) -> list[Message]:
        """The spectrum, the average and the heart rate of the chosen lane, if the page shows traces."""
        if (view := self._view) is None:
            return []
        messages: list[Message] = [view.spectrum(), self._averager.message(view.selected.labels[0])]
        return [*messages, view.heart()] if view.selected.channels[0].kind == "ecg" else messages

    def _messages(self, feed: Feed, request: Fields, asked: str) -> Iterator[Message]:
        self._events_sent, events = feed.events.since(self._events_sent)
        if events:
            start = feed.unix_time(0)
            timed = [event._asdict() | {"time": start + event.row / feed.rate} for event in events]
            yield {"type": "events", "stream": feed.id, "events": timed}
        if "count" not in request:  # the page shows no traces just now
            self._view = self._asked = None
            return
        if self._view is None or asked != self._asked or self._reference_moved(feed):
            self._asked, self._bad = asked, self._marked | feed.bad_columns()
            lanes = Lanes(request, feed.stream.setup.channels, feed.rate, self._bad)
            self._view = View(request, feed.history, feed.rate, lanes)
            yield {"type": "lanes", "id": self._view.id} | lanes.describe()
        if traces := self._view.traces():
            yield traces

    def _reference_moved(self, feed: Feed) -> bool:
        if (now := time.monotonic()) < self._reference_due:
            return False
        self._reference_due = now + _REFERENCE_SECONDS
        averaged = self._view is not None and self._view.lanes.montage.reference.startswith("average")
        return averaged and self._bad != self._marked | feed.bad_columns()
