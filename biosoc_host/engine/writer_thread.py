"""The thread that writes one recording, and the queue between the engine's loop and the disk."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from biosoc_host.captures.raw_writer import RawWriter
from biosoc_host.engine.awake import kept_awake
from biosoc_host.engine.logs import Worker
from biosoc_host.engine.messages import Delivery, Outcome, Post, Progress
from biosoc_host.engine.request import RecordingRequest, rows_in
from biosoc_host.errors import RecordingError
from biosoc_host.model import Setup
from biosoc_host.storage.losses import Losses
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)

QUEUE_BYTES = 192 * 10**6
"""Four seconds of a full bus. While it is full the engine does not read, and the FIFO's overflow is a gap."""
_BATCH_BYTES = 2 << 20
_BATCH_SECONDS = 0.1
"""The thread wakes for this much data, or after this time."""
_LOW_DISK_SECONDS = 3600
"""An open-ended recording warns when the disk has room for less."""


_FAILED = "a failure of the writer"


class Beginning(NamedTuple):
    """The first row of a file: how it was taken, its number in the stream, and when it was delivered."""

    setup: Setup
    row: int
    time: datetime


class WriterThread:
    """Writes the file of `request`, and posts its progress to `number`.

    `wake` is called when the queue has room again, and when there is an `outcome`.
    """

    def __init__(
        self, number: int, request: RecordingRequest, realtime: bool, post: Post, wake: Callable[[], None]
    ) -> None:
        self.outcome: Outcome | None = None
        """Set once the file is closed. Its value is the last `Progress`."""
        self.committed_row = 0
        """The stream's row after the last one that is safe on disk."""
        self._number, self._request, self._realtime = number, request, realtime
        self._post, self._wake = post, wake
        self._changed = threading.Condition()
        self._queue: list[Delivery] = []
        self._queued_bytes = 0
        self._beginning: Beginning | None = None
        self._ending: tuple[str, BaseException | None] | None = None
        self._progress, self._losses = Progress(), Losses()
        self._setups: tuple[Setup, Setup] | None = None
        self._warned_of_disk = False
        self._thread = Worker("writer", self._run, post)
        self._thread.start()

    @property
    def full(self) -> bool:
        """Whether the engine should wait. Simulated time stays close to the disk."""
        return self._queued_bytes > (QUEUE_BYTES if self._realtime else _BATCH_BYTES)

    def begin(self, beginning: Beginning) -> None:
        """Create the file."""
        with self._changed:
            self._beginning, self.committed_row = beginning, beginning.row
            self._changed.notify()

    def put(self, delivery: Delivery) -> None:
        with self._changed:
            self._queue.append(delivery)
            self._queued_bytes += delivery.size
            if self._queued_bytes > _BATCH_BYTES or not self._realtime:
                self._changed.notify()

    def finish(self, reason: str, error: BaseException | None = None) -> None:
        """Close the file after the queued rows. `error` is what ended the stream. Any thread may call this."""
        with self._changed:
            self._ending = self._ending or (reason, error)
            self._changed.notify()

    def join(self) -> None:
        self._thread.join()

    def _run(self) -> None:
        try:
            with kept_awake() if self._realtime else ExitStack():
                with self._changed:
                    self._changed.wait_for(lambda: self._beginning or self._ending)
                if self._beginning:
                    self._record(self._beginning)
            reason, error = self._ending or ("", None)
        except BaseException as failure:
            reason, error = str(failure), failure
        self.outcome = Outcome(replace(self._progress, end_reason=reason), error)
        self._wake()

    def _record(self, beginning: Beginning) -> None:
        request, setup, raw = self._request, self._with_metadata(beginning.setup), None
        with ExitStack() as cleanup:
            if request.raw:
                raw = RawWriter(request.raw, setup, beginning.time, request.overwrite)
                cleanup.callback(raw.close, _FAILED, remove_if_empty=True)
            writer = RecordingWriter(
                request.path,
                setup,
                beginning.time,
                beginning.row,
                request.overwrite,
                request.split,
                resume=request.resume,
            )
            beginning = beginning._replace(row=beginning.row - writer.rows)  # A resumed one has earlier rows.
            cleanup.callback(self._report, writer, beginning)
            cleanup.callback(writer.close, _FAILED, remove_if_empty=True)
            self._write_all(writer, raw, beginning)
        if writer.destroyed_rows:
            seconds = format_duration(float(writer.destroyed_rows / setup.rate))
            raise RecordingError(
                f"another program deleted or damaged {request.path}, and {seconds} of the recording went with "
                f"it: the rest is in {', '.join(map(str, writer.paths))}"
            )

    def _write_all(self, writer: RecordingWriter, raw: RawWriter | None, beginning: Beginning) -> None:
        reported = -math.inf
        while True:
            if (now := time.monotonic()) - reported >= _BATCH_SECONDS:
                reported = now
                self._report(writer, beginning)
            with self._changed:
                if not self._ending and self._queued_bytes <= _BATCH_BYTES * self._realtime:
                    self._changed.wait(_BATCH_SECONDS)
                batch, ending = self._take_batch(), None if self._queue else self._ending
            for _, block, packets in batch:
                if (setup := self._with_metadata(block.setup)) is not block.setup:
                    block = replace(block, setup=setup)
                writer.write(block)
                if raw:
                    raw.packets(packets)
                    raw.write(block)
                self._losses.add(block.gaps)
            writer.tick()
            self.committed_row = beginning.row + writer.committed_rows
            if ending:
                writer.close(ending[0], remove_if_empty=True)
                if raw:
                    raw.close(ending[0], remove_if_empty=True)
                return

    def _take_batch(self) -> list[Delivery]:
        was_full, count, size = self.full, 0, 0
        while count < len(self._queue) and size < _BATCH_BYTES:
            size += self._queue[count].size
            count += 1
        batch, self._queue = self._queue[:count], self._queue[count:]
        self._queued_bytes -= size
        if was_full:
            self._wake()
        return batch

    def _with_metadata(self, setup: Setup) -> Setup:
        """`setup` with the request's metadata. The same setup gives the same object, as the writers expect."""
        if not self._request.metadata:
            return setup
        if not self._setups or self._setups[0] is not setup:
            self._setups = setup, replace(setup, metadata={**setup.metadata, **self._request.metadata})
        return self._setups[1]

    def _report(self, writer: RecordingWriter, beginning: Beginning) -> None:
        rate = float(beginning.setup.rate)
        self._progress = progress = Progress(
            paths=tuple(writer.paths),
            rows=writer.rows,
            seconds=writer.rows / rate,
            size=writer.bytes_written,
            gaps=self._losses.count,
            lost_rows=self._losses.rows,
            causes=dict(self._losses.by_cause),
            seconds_left=writer.seconds_left,
            flags=writer.flags,
            clipped=writer.clipped_seconds,
            first_row=beginning.row,
        )
        self._post(self._number, progress)
        rows = rows_in(self._request.duration, rate)
        needed = (rows - writer.rows) / rate if rows < math.inf else _LOW_DISK_SECONDS
        if (left := progress.seconds_left) is not None and left < needed and not self._warned_of_disk:
            self._warned_of_disk = True
            log.warning("the disk will be full in about %s: make room", format_duration(left))
