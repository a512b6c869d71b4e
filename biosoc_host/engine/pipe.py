"""Commands and news between a device and an engine in another process, as pickles on two private pipes."""

import itertools
import logging
import pickle
import threading
import traceback
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from biosoc_host.engine.messages import Delivery, LogEntry, News, Outcome
from biosoc_host.errors import BiosocError, DeviceError
from biosoc_host.model import Block, Event, Setup

NEWS_FOLLOW = b"biosoc news\n"
"""Sent first, since a site's own hooks may print to the same pipe while Python starts."""
LIVE_BYTES = 64 * 10**6
MAX_LOG_ENTRIES = 1000
_MAX_EVENTS = 10_000


def send(pipe: IO[bytes], data: bytes) -> None:
    """Write all of `data` to an unbuffered pipe."""
    view = memoryview(data)
    while view:
        view = view[pipe.write(view) :]


def receive(pipe: IO[bytes]) -> Iterator[Any]:
    """The objects that come through a buffered pipe, until its other end is closed."""
    while True:
        try:
            yield pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):  # The second, if the sender died in mid-message.
            return


def receive_news(pipe: IO[bytes]) -> Iterator[tuple[int, News]]:
    """What an `Outbox` sends."""
    setup: Setup
    for batch in receive(pipe):
        for number, news in batch:
            if type(news) is tuple:
                since, row, samples, dac, gaps, changed, events, clock = news
                if changed:
                    setup = changed
                news = Delivery(since, Block(row, samples, dac, gaps, setup, events, clock))
            yield number, news


class Outbox:
    """News on their way to the device. Posting never waits, and a device that does not read fills no memory.

    A status replaces the one before it. Blocks and log entries are dropped beyond a limit. The consumer then
    finds a gap, with the events of the dropped blocks, and the log says how many entries are missing.
    """

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._changed = threading.Condition()
        self._waiting: dict[object, tuple[int, News]] = {}
        self._keys = itertools.count()
        self._live_bytes = self._log_entries = 0
        self._dropped_events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._sent_setup: Setup | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="biosoc outbox", daemon=True)
        self._thread.start()

    def post(self, number: int, news: News) -> None:
        with self._changed:
            key: object = next(self._keys)
            if isinstance(news, Delivery):
                if self._live_bytes > LIVE_BYTES:
                    self._dropped_events.extend(news.block.events)
                    return
                if self._dropped_events:
                    news = news._replace(
                        block=replace(news.block, events=(*self._dropped_events, *news.block.events))
                    )
                    self._dropped_events.clear()
                self._live_bytes += news.size
            elif isinstance(news, LogEntry):
                self._log_entries += 1
                if (dropped := self._log_entries - MAX_LOG_ENTRIES) > 0:
                    key = "dropped"
                    news = LogEntry(__name__, logging.WARNING, f"{dropped} log messages were dropped")
            elif isinstance(news, Outcome):
                news = news._replace(error=news.error and _portable(news.error))
            else:
                key = number, type(news)
            self._waiting[key] = number, news
            self._changed.notify()

    def close(self, timeout: float | None) -> None:
        """Send what is left, for up to `timeout` seconds."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(timeout)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                batch, self._waiting = self._waiting.values(), {}
                self._live_bytes = self._log_entries = 0
            data = pickle.dumps([(number, self._compact(news)) for number, news in batch], protocol=5)
            try:
                send(self._pipe, data)
            except OSError:  # The device has gone, which the other pipe shows too.
                return

    def _compact(self, news: News) -> object:
        """A block leaves out its setup while that stays the same."""
        if not isinstance(news, Delivery):
            return news
        block = news.block
        changed, self._sent_setup = None if block.setup is self._sent_setup else block.setup, block.setup
        return news.since, block.row, block.samples, block.dac, block.gaps, changed, block.events, block.clock


def _portable(error: BaseException) -> BaseException:
    """An error that the other process can rebuild, and that says where a bug arose."""
    if isinstance(error, BiosocError | OSError):
        return error
    return DeviceError("the engine failed:\n" + "".join(traceback.format_exception(error)))
