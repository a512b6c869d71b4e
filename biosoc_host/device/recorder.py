"""A recording in progress: a thread that carries a stream's blocks into a file."""

import logging
import math
import threading
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from biosoc_host.captures.raw_writer import RawWriter
from biosoc_host.device.stream import Stream, history_rows
from biosoc_host.device.subscription import Delivery
from biosoc_host.engine.events import TRIGGER, trigger_label
from biosoc_host.engine.request import RecordingRequest, rows_in
from biosoc_host.model import Block, Setup
from biosoc_host.storage.losses import Losses
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)

_QUEUE_SECONDS = 5.0
_TICK_SECONDS = 0.1
_LOW_DISK_SECONDS = 3600
"""An open-ended recording warns when the disk has room for less."""
_LAST_ROWS_SECONDS = 1.0
"""How long a recording that was told to stop waits for rows that do not come."""


@dataclass(frozen=True)
class Progress:
    """How far a recording has come, or how it ended."""

    paths: tuple[Path, ...] = ()
    """The file, or its parts. Empty while it waits for its trigger."""
    rows: int = 0
    seconds: float = 0.0
    size: int = 0
    """In bytes."""
    gaps: int = 0
    """A span that several chips share counts once."""
    lost_rows: int = 0
    """Rows in which any chip is missing."""
    causes: dict[str, int] = field(default_factory=dict)
    """How many gaps each cause made."""
    seconds_left: float | None = None
    """How much more the disk has room for."""
    flags: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The channels that were "clipped", "flat" or full of "hum" in the latest second, by label."""


class Recorder:
    """Use it in a `with` block, or call `stop` or `wait`. They raise what made the recording fail."""

    def __init__(self, stream: Stream, order: RecordingRequest, hold: ExitStack) -> None:
        """`hold` keeps the stream running. The recorder takes it over, and lets go when it ends."""
        self.progress = Progress()
        self._stream, self._order = stream, order
        self._rows = rows_in(order.duration, float(stream.setup.rate))
        self._lead = history_rows(stream.setup, order.pre_trigger)
        self._end = self._stop_row = math.inf
        self._losses = Losses()
        self._writer: RecordingWriter | None = None
        self._raw: RawWriter | None = None
        self._waiting: deque[Block] = deque()
        self._error: BaseException | None = None
        self._warned_of_disk = self._outcome_is_known = False
        self._done = threading.Event()
        start = stream.row if order.from_row is None else order.from_row
        self._queue = stream.subscribe(
            _QUEUE_SECONDS, row=start - self._lead, lossless=True, packets=bool(order.raw)
        )
        try:
            if order.on_trigger is None:
                self._begin(self._queue.setup, self._queue.row, max(start, self._queue.row))
        except BaseException:
            self._queue.close()
            raise
        self._release = hold.pop_all().close
        threading.Thread(target=self._run, name="biosoc recorder", daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._outcome_is_known:
            self.stop()

    @property
    def running(self) -> bool:
        return not self._done.is_set()

    def stop(self) -> Progress:
        """Store all rows up to this moment, and close the file."""
        self._stop_row = min(self._stop_row, self._stream.row_at(self._stream.clock()) + 1)
        return self.wait()

    def wait(self, timeout: float | None = None) -> Progress:
        """Wait until the recording has ended, or for `timeout` seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        # In short steps, since Windows cannot interrupt a long one.
        while (
            not self._done.wait(min(deadline - time.monotonic(), _TICK_SECONDS))
            and time.monotonic() < deadline
        ):
            pass
        if not self.running:
            self._outcome_is_known = True
            if self._error:
                raise self._error
        return self.progress

    def _begin(self, setup: Setup, first_row: int, start: int) -> None:
        order, start_time = self._order, self._stream.wall_time_of(first_row)
        with ExitStack() as undo:
            if order.raw:
                self._raw = RawWriter(order.raw, setup, start_time, order.overwrite)
                undo.callback(self._raw.abandon)
            self._writer = RecordingWriter(
                order.path, setup, start_time, first_row, order.overwrite, order.split
            )
            undo.pop_all()
        self._end = start + self._rows
        self._report()

    def _run(self) -> None:
        try:
            with ExitStack() as cleanup:
                for step in (
                    self._release,
                    self._report,
                    self._close_raw,
                    self._close_writer,
                    self._queue.close,
                ):
                    cleanup.callback(step)
                self._carry()
        except BaseException as error:
            self._error = error
        finally:
            self._done.set()

    def _carry(self) -> None:
        row, advanced, reported = self._queue.row, time.monotonic(), 0.0
        while not self._queue.ended and row < min(self._end, self._stop_row):
            delivery = self._queue.get_delivery(_TICK_SECONDS)
            if delivery:
                self._take(delivery)
            elif self._writer:
                self._writer.tick()
            now = time.monotonic()
            if delivery and delivery.block.end > row:
                row, advanced = delivery.block.end, now
            elif not delivery and self._stop_row < math.inf and now - advanced > _LAST_ROWS_SECONDS:
                return
            if now - reported >= _TICK_SECONDS:
                reported = now
                self._report()

    def _take(self, delivery: Delivery) -> None:
        if self._raw:
            self._raw.packets(delivery.packets)
        if self._writer:
            self._store(self._writer, delivery.block)
        else:
            self._await_trigger(delivery.block)

    def _store(self, writer: RecordingWriter, block: Block) -> None:
        if block.end > (end := min(self._end, self._stop_row)):
            block = block.split(int(end))[0]
        writer.write(block)
        if self._raw:
            self._raw.write(block)
        self._losses.add(block.gaps)

    def _await_trigger(self, block: Block) -> None:
        waiting, label = self._waiting, trigger_label(self._order.on_trigger or 0)
        waiting.append(block)
        rows = [event.row for event in block.events if (event.label, event.source) == (label, TRIGGER)]
        if not rows:
            while len(waiting) > 1 and waiting[1].end < block.row - self._lead - block.sample_rate:
                waiting.popleft()
            return
        first_row = max(rows[0] - self._lead, waiting[0].row)
        kept = [early for early in waiting if early.end > first_row]
        self._begin(kept[0].setup if kept else block.setup, first_row, rows[0])
        log.info("%s came: recording", label)
        events = tuple(event for early in waiting for event in early.events if event.row >= first_row)
        self._take(Delivery(0, replace(block.split(waiting[0].row)[0], events=events, gaps=(), clock=())))
        for early in kept:
            self._take(Delivery(0, replace(early, events=())))
        waiting.clear()

    def _close_writer(self) -> None:
        if self._writer:
            self._writer.abandon()

    def _close_raw(self) -> None:
        if self._raw:
            (self._raw.close if self._writer and self._writer.rows else self._raw.abandon)()

    def _report(self) -> None:
        if not (writer := self._writer):
            return
        rate = float(self._queue.setup.rate)
        self.progress = Progress(
            paths=tuple(writer.paths),
            rows=writer.rows,
            seconds=writer.rows / rate,
            size=writer.bytes_written,
            gaps=self._losses.count,
            lost_rows=self._losses.rows,
            causes=dict(self._losses.by_cause),
            seconds_left=writer.seconds_left,
            flags=writer.flags,
        )
        needed = (self._rows - writer.rows) / rate if self._rows < math.inf else _LOW_DISK_SECONDS
        if (left := self.progress.seconds_left) is not None and left < needed and not self._warned_of_disk:
            self._warned_of_disk = True
            log.warning("the disk will be full in about %s: make room", format_duration(left))
