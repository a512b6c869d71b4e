"""The queue between a stream and one of its consumers."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

from biosoc_host.model import Block, Event, Setup
from firmware_protocol.blocks import Gap

FELL_BEHIND = "the consumer fell behind"
MAX_QUEUE_BYTES = 64 * 2**20
_BYTES_PER_SAMPLE = 6
_MAX_EVENTS = 10_000
_FORGOTTEN_SECONDS = 3.0


class Delivery(NamedTuple):
    since: int
    """Where the previous block ended."""
    block: Block
    packets: bytes = b""
    """The dataport bytes that came with it, if any consumer wants them."""


class Subscription:
    """A bounded queue of blocks from `row` on.

    When a `patient` one is full, the stream waits. Any other drops its oldest blocks, and the consumer finds
    a gap with the cause `FELL_BEHIND` in their place.
    """

    def __init__(
        self, setup: Setup, row: int, seconds: float, patient: bool, leave: Callable[["Subscription"], None]
    ) -> None:
        self.setup, self.row = setup, row
        """How the first row was taken, and its number."""
        self.ended = False
        """Whether the stream has ended and `get` has handed over its last block."""
        self._capacity = min(
            seconds * float(setup.rate), MAX_QUEUE_BYTES / _BYTES_PER_SAMPLE / len(setup.channels)
        )
        self._patient, self._leave = patient, leave
        self._queue: deque[Delivery] = deque()
        self._rows = 0
        self._next = row
        self._events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._changed = threading.Condition()
        self._open = True
        self._forgotten = False
        self._error: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Block]:
        while not self.ended:
            if block := self.get(0.1):
                yield block

    def get(self, timeout: float) -> Block | None:
        """The next block. None after `timeout` seconds, or once `ended`. Raises what made the stream fail."""
        delivery = self.get_delivery(timeout)
        return delivery.block if delivery else None

    def get_delivery(self, timeout: float) -> Delivery | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or not self._open, timeout)
            if not self._queue:
                self.ended = not self._open
                if self._error:
                    raise self._error
                return None
            since, block, packets = self._pop()
            self._forgotten = False
            self._changed.notify_all()
            if since > self._next or self._events:
                missed = [
                    Gap(self._next, since - self._next, chip, FELL_BEHIND) for chip in block.setup.chips
                ]
                gaps = (*(gap for gap in missed if gap.length), *block.gaps)
                block = replace(block, gaps=gaps, events=(*self._events, *block.events))
                self._events.clear()
            since, self._next = self._next, block.end
            return Delivery(since, block, packets)

    def _pop(self) -> Delivery:
        delivery = self._queue.popleft()
        self._rows -= max(len(delivery.block.samples), 1)
        return delivery

    def preload(self, deliveries: Iterable[Delivery], events: Iterable[Event]) -> None:
        """Begin with blocks from the past. They count as room, not as lateness."""
        self._queue.extend(deliveries)
        self._events.extend(events)
        self._rows = sum(max(len(delivery.block.samples), 1) for delivery in self._queue)
        self._capacity += self._rows

    def put(self, delivery: Delivery) -> None:
        with self._changed:
            while self._open and self._rows > self._capacity:
                if self._patient:
                    self._changed.wait()
                else:
                    self._events.extend(self._pop().block.events)
            if self._open:
                self._queue.append(delivery)
                self._rows += max(len(delivery.block.samples), 1)
                self._changed.notify_all()

    def keep_up(self, alone: Callable[[], bool]) -> None:
        """In simulated time, wait until the consumer has taken what there is.

        One that seems to have been forgotten is left behind if others are waiting, as it would be in real time.
        """
        with self._changed:
            while self._open and self._queue and not self._forgotten:
                self._forgotten = not (self._changed.wait(_FORGOTTEN_SECONDS) or self._patient or alone())

    def finish(self, error: BaseException | None = None) -> None:
        """No more blocks will come. Those in the queue can still be taken."""
        with self._changed:
            if self._open:
                self._open, self._error = False, error
            self._changed.notify_all()

    def close(self) -> None:
        self.finish()
        self._leave(self)
