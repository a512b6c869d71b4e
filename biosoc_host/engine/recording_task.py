"""Which rows of a stream go into one recording."""

import logging
import math
import time
from dataclasses import replace

from biosoc_host.engine.history import BlockHistory, history_rows
from biosoc_host.engine.messages import Delivery
from biosoc_host.engine.request import RecordingRequest, rows_in
from biosoc_host.engine.source import UNPLUGGED, Source
from biosoc_host.engine.states import State
from biosoc_host.engine.writer_thread import Beginning, WriterThread
from biosoc_host.model import Block, Setup
from biosoc_host.storage.layout import DURATION_REACHED
from firmware_protocol.blocks import Gap

log = logging.getLogger(__name__)

SILENT = "device silent"
LATE_COMMIT_SECONDS = 2.0
_LAST_ROWS_SECONDS = 5.0
"""How long after its planned end a recording waits for the rows of a silent device, which may be in the FIFO."""


class RecordingTask:
    """A recording as the engine's loop sees it. Unless it waits for a trigger, its start is `row`."""

    def __init__(self, request: RecordingRequest, source: Source, row: int) -> None:
        setup = source.timeline.latest
        self.request, self._source = request, source
        self.lead = history_rows(setup, request.pre_trigger)
        """How many rows from before its start it wants."""
        self._rows = rows_in(request.duration, float(setup.rate))
        self._start = (
            None if request.on_trigger is not None else row if request.from_row is None else request.from_row
        )
        self.row: int | None = None
        """The next row to store. None until the file has begun."""
        self._end, self._reason = math.inf, DURATION_REACHED
        self.finished = False
        self._uncommitted: tuple[int, float] | None = None
        """A row that the writer has not committed, and when it got that."""
        self._warned_of_delay = False
        self.writer: WriterThread

    @property
    def stopping(self) -> bool:
        return self._reason != DURATION_REACHED

    def take(self, delivery: Delivery) -> None:
        """Look at the stream's next block."""
        if self.row is not None:
            self._store(delivery)
        elif self._start is None and (number := self.request.on_trigger) is not None:
            for event in delivery.block.events:
                if self._source.trigger_settings.comes_from(event, number):
                    log.info("%s came: recording", event.label)
                    self._start = event.row
                    return

    def begin_if_due(self, history: BlockHistory, row: int, setup: Setup) -> None:
        """Begin the file once the stream, which is at `row` with `setup`, has reached its first row."""
        if self.row is not None or self._start is None or self._start - self.lead > row or self.finished:
            return
        self.row = first = max(self._start - self.lead, history.first_row)
        if (end := max(self._start, first) + self._rows) < self._end:
            self._end, self._reason = end, DURATION_REACHED
        past = list(history.deliveries_from(first))
        setup = past[0].block.setup if past else setup
        self.writer.begin(Beginning(setup, first, self._source.fit.wall_time_at(first, self._source.now())))
        self._store(
            Delivery(first, replace(self._empty(first), setup=setup, events=history.events_from(first)))
        )
        for delivery in past:
            self._store(delivery)

    def stop(self, row: int, reason: str) -> None:
        """End before `row`."""
        if self.row is None:
            self.finish(reason)
        elif row < self._end:
            self._end, self._reason = row, reason
            if self.row >= row:
                self.finish(reason)

    def check(self) -> None:
        """See to what no block announces: an outage at the end, and a disk that falls behind."""
        if self.row is None or self.finished:
            return
        source, state = self._source, self._source.machine.state
        if state is not State.STREAMING and self._end < math.inf:
            waits = state is State.SILENT and not self.stopping
            if self.stopping or source.now() > source.fit.time_at(self._end) + _LAST_ROWS_SECONDS * waits:
                self.end_with_gap(UNPLUGGED if state is State.DISCONNECTED else SILENT)
        if source.port.realtime:
            self._watch_commits(self.row)

    def end_with_gap(self, cause: str) -> None:
        """The rows up to the end will not come."""
        if self.row is not None and not self.finished:
            block = self._empty(int(self._end))
            gaps = tuple(Gap(self.row, block.row - self.row, chip, cause) for chip in block.setup.chips)
            self._store(Delivery(self.row, replace(block, gaps=gaps)))

    def finish(self, reason: str, error: BaseException | None = None) -> None:
        self.finished = True
        self.writer.finish(reason, error)

    def _empty(self, row: int) -> Block:
        return self._source.timeline.empty_block(row)

    def _store(self, delivery: Delivery) -> None:
        if self.finished:
            return
        block = delivery.block
        if block.end > self._end:
            block = block.split(int(self._end))[0]
        elif block.events:  # They can come ahead of their rows, and all at once from the history.
            block = replace(block, events=tuple(event for event in block.events if event.row < self._end))
        self.writer.put(delivery._replace(block=block))
        self.row = block.end
        if self.row >= self._end:
            self.finish(self._reason)

    def _watch_commits(self, row: int) -> None:
        """The loop has to do this, since the writer may be stuck in the system."""
        now, committed = time.monotonic(), self.writer.committed_row
        if not self._uncommitted or committed >= self._uncommitted[0]:
            if self._uncommitted and now - self._uncommitted[1] < LATE_COMMIT_SECONDS:
                self._warned_of_delay = False
            self._uncommitted = (row, now) if row > committed else None
        elif now - self._uncommitted[1] > LATE_COMMIT_SECONDS and not self._warned_of_delay:
            self._warned_of_delay = True
            log.warning(
                "the disk is slow: commits to %s are more than %g s behind, and a crash now would lose that much",
                self.request.path.name,
                LATE_COMMIT_SECONDS,
            )
