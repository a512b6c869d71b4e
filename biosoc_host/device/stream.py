"""A running stream as the user's process sees it: its status, its clock, its markers and its consumers."""

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from biosoc_host.captures.declared import DeclaredSettings
from biosoc_host.device.engine_handle import EngineHandle
from biosoc_host.device.recorder import Recorder
from biosoc_host.device.subscription import Subscription
from biosoc_host.driver.triggers import MARKER, checked_label
from biosoc_host.engine.acquisition import LIVE_LATENCY
from biosoc_host.engine.events import nearest_row
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import Delivery, News, Outcome, StreamPlan, StreamStatus
from biosoc_host.engine.request import RecordingRequest
from biosoc_host.errors import InputError
from biosoc_host.model import Event, Setup

MAX_WAITING_MARKERS = 1000
"""After so many, `mark` waits until the engine has taken them."""
_CLOCK_SLACK = 1.0
"""Seconds by which a marker's own time may lie outside the stream."""


class Stream:
    """Follows the engine's news of the stream `number`. Reading its attributes never waits."""

    setup: Setup
    """The settings now in force."""
    _status: StreamStatus

    def __init__(self, engine: EngineHandle, number: int) -> None:
        self._engine, self._number = engine, number
        self.clock = engine.clock
        self.row = 0
        """The row after the last one that is known to have come."""
        self.ended = False
        self.error: BaseException | None = None
        self._latencies: dict[Subscription, float] = {}
        """Replaced whole, so that the thread that brings the news needs no lock."""
        self._subscribing = threading.RLock()
        self._markers = itertools.count(1)
        engine.listen(number, self._hear)

    @property
    def status(self) -> StreamStatus:
        state = "failed" if self.error else "stopped" if self.ended else self._status.state
        return self._status._replace(state=state, row=self.row)

    def time_of(self, row: float) -> float:
        """When the input was as `row` shows it, on `clock`."""
        return self._status.line.time_at(row) - self.setup.filter_delay

    def row_at(self, time: float) -> int:
        """The row that shows the input as it was at `time`."""
        return nearest_row(self._status.line.row_at(time + self.setup.filter_delay))

    def mark(self, label: str | int, at: float | None = None) -> Event:
        """As `Device.mark`."""
        now = self.clock()
        label, at = checked_label(label), now if at is None else at
        if not self.time_of(0) - _CLOCK_SLACK <= at <= now + _CLOCK_SLACK:
            raise InputError(
                f"a marker {at - now:+.6g} s from now lies outside the stream: check which clock it is on"
            )
        event = Event(max(self.row_at(at), 0), label, MARKER)
        submit = self._engine.send if next(self._markers) % MAX_WAITING_MARKERS else self._engine.call
        submit(Engine.mark, self._number, event)
        return event

    def subscribe(self, seconds: float = 5.0, latency: float = LIVE_LATENCY) -> Subscription:
        """A queue for `seconds` of blocks from now on, which may wait `latency` seconds in the bridge."""
        subscription = Subscription(self.setup, self.row, seconds, self._unsubscribe, self._engine.wake)
        with self._subscribing:
            self._latencies = {**self._latencies, subscription: latency}
            if start := self._engine.call(Engine.watch, self._number, min(self._latencies.values())):
                subscription.begin_at(*start)
        if self.ended:
            subscription.finish(self.error)
        return subscription

    def set_latency(self, subscription: Subscription, latency: float) -> None:
        """Change how many seconds the blocks of a subscription may wait. It returns at once."""
        with self._subscribing:
            if subscription in self._latencies:
                self._latencies = {**self._latencies, subscription: latency}
                self._engine.send(Engine.watch, self._number, min(self._latencies.values()))

    def record(self, request: RecordingRequest, foreground: bool = False) -> Recorder:
        """Start a recording. In the `foreground` the caller waits for it, so its failure is not logged."""
        return Recorder(self._engine, self._number, request, foreground)

    def release(self, history: float = 0.0) -> None:
        """Begin to hand out blocks, and keep `history` seconds. Whoever came before this gets row 0."""
        self._engine.call(Engine.release, self._number, history)

    def consumers_lag(self, recording: bool) -> bool:
        subscriptions = self._latencies
        return any(each.lags(alone=len(subscriptions) == 1 and not recording) for each in subscriptions)

    def _unsubscribe(self, subscription: Subscription) -> None:
        with self._subscribing:
            self._latencies = {
                each: wait for each, wait in self._latencies.items() if each is not subscription
            }
            self._engine.send(Engine.watch, self._number, min(self._latencies.values(), default=None))

    def _hear(self, news: News) -> None:
        if isinstance(news, Delivery):
            self.row = max(self.row, news.block.end)
            for subscription in self._latencies:
                subscription.put(news)
        elif isinstance(news, StreamStatus):
            self._status, self.row = news, max(self.row, news.row)
        elif isinstance(news, Setup):
            self.setup = news
        elif isinstance(news, Outcome):
            self.error, self.ended = news.error, True
            for subscription in self._latencies:
                subscription.finish(news.error)


class Streams:
    """The one stream of an engine, which all its users share. The first starts it, and the last ends it."""

    def __init__(self, engine: EngineHandle) -> None:
        self._engine = engine
        self._latest: Stream | None = None
        self.lock = threading.RLock()
        """Held while a stream starts. Hold it to keep one from starting."""

    @property
    def current(self) -> Stream | None:
        stream = self._latest
        return stream if stream and not stream.ended else None

    @contextmanager
    def joined(self, plan: StreamPlan | DeclaredSettings) -> Iterator[Stream]:
        """The running stream, or a new one by `plan`, which hands out no block before its `release`."""
        engine, user = self._engine, self._engine.new_number()
        stream = Stream(engine, user)
        try:
            with self.lock:
                if engine.call(Engine.join, user, plan) == user or not self._latest:
                    self._latest, engine.consumers_lag = stream, stream.consumers_lag
                else:
                    engine.forget(user)
                    stream = self._latest
            yield stream
        finally:
            engine.clean_up(Engine.leave, user)
