"""One running acquisition, and its consumers."""

import math
import threading
from collections import deque
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from biosoc_host.device.subscription import Delivery, Subscription
from biosoc_host.device.turns import short_turns
from biosoc_host.engine.events import MARKER, checked_label, nearest_row
from biosoc_host.engine.source import Feed
from biosoc_host.errors import InputError
from biosoc_host.model import Block, Event, Setup
from biosoc_host.storage.losses import Losses
from firmware_protocol.quantities import format_duration, format_size

MAX_HISTORY_BYTES = 256 * 10**6
MAX_HISTORY_SECONDS = 120
MAX_WAITING_EVENTS = 10_000
_CLOCK_SLACK = 1.0
"""Seconds by which a marker's own time may lie outside the stream."""


class StreamStatus(NamedTuple):
    state: str
    """streaming, silent, disconnected, failed or stopped."""
    row: int
    gaps: int
    lost_rows: int
    fifo_peak: float
    """How full the bridge's FIFO has been, from 0 to 1."""


def history_rows(setup: Setup, seconds: float) -> int:
    """Refuses more history than fits in memory."""
    limit = min(MAX_HISTORY_SECONDS, MAX_HISTORY_BYTES / 6 / len(setup.channels) / float(setup.rate))
    if not 0 <= seconds <= limit:
        raise InputError(
            f"{format_duration(seconds)} of history is too much: the limit is {MAX_HISTORY_SECONDS} s and "
            f"{format_size(MAX_HISTORY_BYTES)}, which is {format_duration(limit)} here"
        )
    return round(seconds * setup.rate)


class Stream:
    """Reads a feed in a thread of its own, from `run` to `close`, and hands every block to every subscriber."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self.clock = feed.port.clock
        self.realtime = feed.port.realtime
        self.error: BaseException | None = None
        self.row = 0
        """The row after the last one handed out."""
        self._losses = Losses()
        self._lock = threading.Lock()
        self._subscriptions: list[Subscription] = []
        self._history: deque[Delivery] = deque()
        self._history_rows = 0
        self._recent_events: deque[Event] = deque(maxlen=MAX_WAITING_EVENTS)
        self._setup_at_row = feed.timeline.setup
        self._ended = False
        self._thread = threading.Thread(target=self._run, name="biosoc stream", daemon=True)

    @property
    def setup(self) -> Setup:
        """The settings now in force."""
        return self.feed.timeline.latest

    @property
    def status(self) -> StreamStatus:
        state = "failed" if self.error else "stopped" if self._ended else self.feed.state
        return StreamStatus(state, self.row, self._losses.count, self._losses.rows, self.feed.fifo_peak)

    def time_of(self, row: float) -> float:
        """When the input was as `row` shows it, on `clock`."""
        return self.feed.fit.time_at(row) - self.setup.filter_delay

    def row_at(self, time: float) -> int:
        """The row that shows the input as it was at `time`."""
        return nearest_row(self.feed.fit.row_at(time + self.setup.filter_delay))

    def wall_time_of(self, row: int) -> datetime:
        """When the chip delivered `row`."""
        return self.feed.fit.wall_time_at(row, self.clock())

    def mark(self, label: str, at: float | None = None) -> Event:
        now = self.clock()
        label, at = checked_label(label), now if at is None else at
        if not self.time_of(0) - _CLOCK_SLACK <= at <= now + _CLOCK_SLACK:
            raise InputError(
                f"a marker {at - now:+.6g} s from now lies outside the stream: check which clock it is on"
            )
        if len(self.feed.events) >= MAX_WAITING_EVENTS:
            raise InputError(
                f"{MAX_WAITING_EVENTS} markers are waiting to be stored, which is the limit: slow down"
            )
        event = Event(max(self.row_at(at), 0), label, MARKER)
        self.feed.events.append(event)
        return event

    def keep_history(self, seconds: float) -> None:
        self._history_rows = max(self._history_rows, history_rows(self.setup, seconds))

    def subscribe(
        self, seconds: float = 5.0, *, row: int | None = None, lossless: bool = False, packets: bool = False
    ) -> Subscription:
        """A queue for `seconds` of blocks from now on, or from `row` as far as the history reaches.

        The stream waits for a `lossless` one that is full. In simulated time it waits for all, and stays close.
        """
        with self._lock:
            earliest = self._history[0].since if self._history else self.row
            row = self.row if row is None else min(max(row, earliest), self.row)
            past = [
                Delivery(max(since, row), replace(block.split(max(since, row))[1], events=()))
                for since, block, _ in self._history
                if block.end > row
            ]
            setup = past[0].block.setup if past else self._setup_at_row
            subscription = Subscription(setup, row, seconds, lossless, self._unsubscribe)
            subscription.preload(past, [event for event in self._recent_events if event.row >= row])
            if packets and self.feed.packets is None:
                self.feed.packets = []
            if self._ended:
                subscription.finish(self.error)
            self._subscriptions = [*self._subscriptions, subscription]
        return subscription

    def _unsubscribe(self, subscription: Subscription) -> None:
        with self._lock:
            self._subscriptions = [other for other in self._subscriptions if other is not subscription]

    def run(self) -> None:
        """Begin to hand out blocks. Whoever subscribed before this gets row 0."""
        with self._lock:
            if self._thread.ident is None:
                self._thread.start()

    def close(self) -> None:
        self.feed.closing.set()
        self.run()
        self._finish()
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _finish(self) -> None:
        with self._lock:
            self._ended = True
            for subscription in self._subscriptions:
                subscription.finish(self.error)

    def _run(self) -> None:
        try:
            with short_turns() if self.realtime else nullcontext():
                while not self.feed.closing.is_set():
                    for block in self.feed.read():
                        self._publish(block)
                    self._publish_events()
                    self._hold_back()
        except BaseException as error:
            self.error = error
            self._publish_events()
        finally:
            self._finish()
            self.feed.close()

    def _hold_back(self) -> None:
        """With nobody to wait for, simulated time would race, and take a whole core for it."""
        if not self.realtime and not self._subscriptions:
            self.feed.closing.wait(0.01)

    def _publish_events(self) -> None:
        """Markers must reach the file even while no rows do."""
        if self.feed.events:
            self._publish(self.feed.timeline.empty_block(self.row))

    def _publish(self, block: Block) -> None:
        feed = self.feed
        if feed.events or feed.points:
            events = tuple(feed.events.popleft() for _ in range(len(feed.events)))
            block, feed.points = replace(block, events=events, clock=tuple(feed.points)), []
        packets = b""
        if feed.packets:
            packets, feed.packets = b"".join(feed.packets), []
        if block.gaps:
            self._losses.add(block.gaps)
        with self._lock:
            since, self.row, self._setup_at_row = self.row, block.end, block.setup
            self._remember(Delivery(since, block))
            subscriptions = self._subscriptions
        for subscription in subscriptions:
            if not self.realtime:
                subscription.keep_up(alone=lambda: len(self._subscriptions) == 1)
            subscription.put(Delivery(since, block, packets))

    def _remember(self, delivery: Delivery) -> None:
        # A little more than was asked for, since whoever wants it comes a moment after the event.
        margin = math.ceil(self.setup.rate) if self._history_rows else 0
        oldest = self.row - self._history_rows - margin
        self._history.append(delivery)
        self._recent_events.extend(delivery.block.events)
        while self._history and self._history[0].block.end <= oldest:
            self._history.popleft()
        while self._recent_events and self._recent_events[0].row < oldest:
            self._recent_events.popleft()
