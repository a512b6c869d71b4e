"""The queue between a stream and one of its consumers."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

from biosoc_host.engine.messages import Delivery
from biosoc_host.model import Block, Event, Setup
from firmware_protocol.blocks import Gap

FELL_BEHIND = "the consumer fell behind"
MAX_QUEUE_BYTES = 64 * 2**20
_BYTES_PER_SAMPLE = 6
_MAX_EVENTS = 10_000
_FORGOTTEN_SECONDS = 3.0


class Subscription:
    """A queue for `seconds` of blocks from `row` on, which was taken with `setup`.

    When it is full it drops its oldest blocks, and the consumer finds a gap with the cause `FELL_BEHIND` in
    their place. It calls `leave` when it is closed, and `emptied` whenever the consumer has caught up.
    """

    def __init__(
        self,
        setup: Setup,
        row: int,
        seconds: float,
        leave: Callable[["Subscription"], None],
        emptied: Callable[[], None] = lambda: None,
    ) -> None:
        self.setup, self.row = setup, row
        self.ended = False
        """Whether the stream has ended and `get` has handed over its last block."""
        self._capacity = min(
            seconds * float(setup.rate), MAX_QUEUE_BYTES / _BYTES_PER_SAMPLE / len(setup.channels)
        )
        self._leave, self._emptied = leave, emptied
        self._queue: deque[Delivery] = deque()
        self._rows = 0
        self._next = row
        self._events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._changed = threading.Condition()
        self._open = True
        self._waiting_since = 0.0
        self._error: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Block]:
        while not self.ended:
            if block := self.get(0.1):
                yield block

    def begin_at(self, row: int, setup: Setup) -> None:
        """Correct the first row, before any block is taken."""
        with self._changed:
            self.setup, self.row, self._next = setup, row, row
            while self._queue and self._queue[0].since < row:
                self._pop()

    def get(self, timeout: float) -> Block | None:
        """The next block. None after `timeout` seconds, or once `ended`. Raises what made the stream fail."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue or not self._open, timeout)
            if not self._queue:
                self.ended = not self._open
                if self._error:
                    raise self._error
                return None
            since, block, _ = self._pop()
            self._waiting_since = time.monotonic()
            if since > self._next or self._events:
                missed = [
                    Gap(self._next, since - self._next, chip, FELL_BEHIND) for chip in block.setup.chips
                ]
                gaps = (*(gap for gap in missed if gap.length), *block.gaps)
                block = replace(block, gaps=gaps, events=(*self._events, *block.events))
                self._events.clear()
            self._next = block.end
        if not self._queue:
            self._emptied()
        return block

    def put(self, delivery: Delivery) -> None:
        """Add a block. It never waits."""
        with self._changed:
            while self._rows > self._capacity:
                self._events.extend(self._pop().block.events)
            if self._open:
                if not self._queue:
                    self._waiting_since = time.monotonic()
                self._queue.append(delivery)
                self._rows += max(len(delivery.block.samples), 1)
                self._changed.notify_all()

    def lags(self, alone: bool) -> bool:
        """Whether simulated time should wait for the consumer.

        Unless it is `alone`, one that seems to have been forgotten is left behind, as it would be in real time.
        """
        return bool(self._queue) and (alone or time.monotonic() - self._waiting_since < _FORGOTTEN_SECONDS)

    def finish(self, error: BaseException | None = None) -> None:
        """No more blocks will come. Those in the queue can still be taken, and then `error` is raised."""
        with self._changed:
            if self._open:
                self._open, self._error = False, error
            self._changed.notify_all()

    def close(self) -> None:
        self.finish()
        self._leave(self)

    def _pop(self) -> Delivery:
        delivery = self._queue.popleft()
        self._rows -= max(len(delivery.block.samples), 1)
        return delivery
