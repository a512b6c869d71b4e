"""The latest blocks of a stream, for recordings that begin in the past."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from biosoc_host.engine.messages import Delivery
from biosoc_host.errors import InputError
from biosoc_host.model import Event, Setup
from firmware_protocol.quantities import format_duration, format_size

MAX_HISTORY_BYTES = 256 * 10**6
MAX_HISTORY_SECONDS = 120
_MAX_EVENTS = 10_000


def history_rows(setup: Setup, seconds: float) -> int:
    """How many rows `seconds` of history are. Refuses more than fits in memory."""
    limit = min(MAX_HISTORY_SECONDS, MAX_HISTORY_BYTES / 6 / len(setup.channels) / float(setup.rate))
    if not 0 <= seconds <= limit:
        raise InputError(
            f"{format_duration(seconds)} of history is too much: the limit is {MAX_HISTORY_SECONDS} s and "
            f"{format_size(MAX_HISTORY_BYTES)}, which is {format_duration(limit)} here"
        )
    return round(seconds * setup.rate)


class BlockHistory:
    """Events are kept apart from blocks, since they can arrive before their rows or after them."""

    def __init__(self) -> None:
        self._deliveries: deque[Delivery] = deque()
        self._events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._end = 0

    @property
    def first_row(self) -> int:
        return self._deliveries[0].since if self._deliveries else self._end

    def add(self, delivery: Delivery) -> None:
        since, block, _ = delivery
        self._end = block.end
        self._events.extend(block.events)
        if block.end > since:
            self._deliveries.append(Delivery(since, block))

    def forget_before(self, row: int) -> None:
        while self._deliveries and self._deliveries[0].block.end <= row:
            self._deliveries.popleft()
        while self._events and self._events[0].row < row:
            self._events.popleft()

    def deliveries_from(self, row: int) -> Iterator[Delivery]:
        """The blocks from `row` on, without their events."""
        for since, block, _ in self._deliveries:
            if block.end > row:
                yield Delivery(max(since, row), replace(block.split(max(since, row))[1], events=()))

    def events_from(self, row: int) -> tuple[Event, ...]:
        return tuple(event for event in self._events if event.row >= row)
