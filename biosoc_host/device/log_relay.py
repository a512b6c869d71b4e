"""The engine's log entries on their way to the user's handlers, which may block."""

import logging
import threading
from collections import deque

from biosoc_host.engine.messages import LogEntry

MAX_WAITING = 1000
_FLUSH_SECONDS = 1.0


class LogRelay:
    """A bounded queue with a thread of its own. It drops what does not fit, and says so."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._entries: deque[LogEntry] = deque()
        self._dropped = 0
        self._blocked = self._closed = False
        self._thread = threading.Thread(target=self._run, name="biosoc log", daemon=True)
        self._thread.start()

    def put(self, entry: LogEntry) -> None:
        with self._changed:
            if len(self._entries) < MAX_WAITING:
                self._entries.append(entry)
            else:
                self._dropped += 1
            self._changed.notify_all()

    def flush(self) -> None:
        """Wait until the handlers have every entry, so that warnings precede results. Blocked ones are left."""
        if threading.current_thread() is not self._thread:
            with self._changed:
                if not self._blocked:
                    self._blocked = not self._changed.wait_for(lambda: not self._entries, _FLUSH_SECONDS)

    def close(self) -> None:
        self.flush()
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._entries or self._closed)
                if not self._entries:
                    return
                name, level, text = self._entries[0]
            logging.getLogger(name).log(level, "%s", text)
            with self._changed:
                self._entries.popleft()
                if self._dropped and not self._entries:
                    text = f"{self._dropped} log messages were dropped, because a handler did not keep up"
                    self._entries.append(LogEntry(__name__, logging.WARNING, text))
                    self._dropped = 0
                self._blocked &= bool(self._entries)
                self._changed.notify_all()
