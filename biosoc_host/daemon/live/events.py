"""The latest events of a stream."""

import threading
from collections import defaultdict, deque
from collections.abc import Iterable

from biosoc_host.model import Event

KEPT = 1000
"""Of each source, so that frequent triggers cannot push out the markers."""


class EventLog:
    """One thread adds, and any may read."""

    def __init__(self) -> None:
        self.count = 0
        """Of all that were ever added."""
        self._by_source: dict[str, deque[tuple[int, Event]]] = defaultdict(lambda: deque(maxlen=KEPT))
        self._lock = threading.Lock()

    def add(self, events: Iterable[Event]) -> None:
        """Keep these, and forget the oldest of their sources."""
        with self._lock:
            for event in events:
                self._by_source[event.source].append((self.count, event))
                self.count += 1

    def since(self, count: int) -> tuple[int, list[Event]]:
        """The present `count`, and the events that are still kept of those added since it was `count`."""
        if count == self.count:
            return count, []
        with self._lock:
            newer = [entry for kept in self._by_source.values() for entry in kept if entry[0] >= count]
            return self.count, [event for _, event in sorted(newer)]
