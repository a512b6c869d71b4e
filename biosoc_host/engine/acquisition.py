"""One running stream inside the engine: its blocks go to the history, the recordings and the device."""

import math
from dataclasses import replace

from biosoc_host.engine.events import nearest_row
from biosoc_host.engine.history import BlockHistory, history_rows
from biosoc_host.engine.messages import Delivery, Post, StreamStatus
from biosoc_host.engine.recording_task import SILENT, RecordingTask
from biosoc_host.engine.source import LONGEST_READ, Source
from biosoc_host.engine.states import State
from biosoc_host.model import Block, Setup
from biosoc_host.storage.losses import Losses

LIVE_LATENCY = 0.001
FILE_LATENCY = 0.1
"""Seconds that rows may wait for a live consumer, and when only files want them."""
_POLL_SECONDS = 0.005
"""How long commands can wait behind a port that cannot be woken."""
_STATUS_SECONDS = 0.1
_HOLD_SECONDS = 5.0
_CATCH_UP_SECONDS = 0.25


class Acquisition:
    """Reads `source`, and posts its news to `number`.

    A new one holds its blocks back until `release`, so that all who came with its first user get row 0.
    """

    def __init__(self, number: int, source: Source, post: Post) -> None:
        self.number, self.source, self._post = number, source, post
        self.users: set[int] = set()
        self.recordings: list[RecordingTask] = []
        self.row = 0
        """The row after the last one handed out."""
        self.setup: Setup = source.timeline.setup
        """How that one was taken."""
        self.live_latency: float | None = None
        """How soon the device wants blocks, in seconds. None if it wants none."""
        self._history, self._history_rows = BlockHistory(), 0
        self._losses = Losses()
        self._held: list[Delivery] | None = []
        self._read_to = 0
        self._posted_setup: Setup | None = None
        self._posted_status: tuple[StreamStatus, float] | None = None
        source.packets = source.packets or []

    @property
    def released(self) -> bool:
        return self._held is None

    @property
    def wanted(self) -> bool:
        return bool(self.users or self.recordings)

    def release(self) -> None:
        held, self._held = self._held or [], None
        for delivery in held:
            self._hand_out(delivery)

    def keep_history(self, seconds: float) -> None:
        self._history_rows = max(self._history_rows, history_rows(self.setup, seconds))

    def advance(self) -> None:
        """Read once, and hand out what came."""
        urgent = any(task.stopping for task in self.recordings)
        self._read(LIVE_LATENCY if urgent else self.live_latency or FILE_LATENCY)
        if self._held and self._read_to > _HOLD_SECONDS * self.setup.rate:
            self.release()

    def catch_up(self) -> None:
        """Fetch the rows that are waiting in the bridge, so that a newcomer starts in the present."""
        source = self.source
        if self.released and source.port.realtime:
            now = source.now()
            target = source.fit.row_at(now - LIVE_LATENCY) - 1
            while self.row < target and self._streaming and source.now() < now + _CATCH_UP_SECONDS:
                self._read(LIVE_LATENCY)

    def add_recording(self, task: RecordingTask) -> None:
        self.recordings.append(task)
        if task.request.raw and self.source.packets is None:
            self.source.packets = []
        task.begin_if_due(self._history, self.row, self.setup)

    def stop_recordings(self, tasks: list[RecordingTask], reason: str) -> None:
        """End these after the row that shows this moment."""
        self.release()
        self.publish_events()
        now = self.source.now()
        row = nearest_row(self.source.fit.row_at(now + self.setup.filter_delay)) + 1
        for task in tasks:
            task.stop(row, reason)

    def end(self, error: BaseException | None) -> None:
        """The stream is over. Recordings that still wanted rows fail with `error`."""
        self.release()
        self.publish_events()
        for task in self.recordings:
            if task.stopping:
                task.end_with_gap(SILENT)
            task.finish(str(error), error)

    def publish_events(self) -> None:
        """Markers must reach the file even while no rows do."""
        if self.source.events:
            self._publish(self.source.timeline.empty_block(self._read_to))

    def check(self) -> None:
        """Drop recordings that have all their rows, and post what has changed."""
        for task in self.recordings:
            task.check()
        self.recordings = [task for task in self.recordings if not (task.finished or task.writer.outcome)]
        source, now = self.source, self.source.port.clock()
        if source.timeline.latest is not self._posted_setup:
            self._posted_setup = source.timeline.latest
            self._post(self.number, source.timeline.latest)
        state, line = source.machine.state.value, source.fit.line
        last, then = self._posted_status or (None, -math.inf)
        if not last or (last.state, last.line) != (state, line) or now - then >= _STATUS_SECONDS:
            status = StreamStatus(
                state, self.row, self._losses.count, self._losses.rows, source.fifo_peak, line
            )
            self._posted_status = status, now
            self._post(self.number, status)

    @property
    def _streaming(self) -> bool:
        return self.source.machine.state is State.STREAMING

    def _read(self, latency: float) -> None:
        source = self.source
        source.set_latency(latency)
        for block in source.read(LONGEST_READ if source.port.can_wake else _POLL_SECONDS):
            self._publish(block)
        self.publish_events()

    def _publish(self, block: Block) -> None:
        source, packets = self.source, b""
        if source.events or source.points:
            block = replace(block, events=tuple(source.events), clock=tuple(source.points))
            source.events, source.points = [], []
        if source.packets is not None:
            wanted = not self.released or any(task.request.raw for task in self.recordings)
            packets, source.packets = b"".join(source.packets), [] if wanted else None
        delivery, self._read_to = Delivery(self._read_to, block, packets), block.end
        if self._held is None:
            self._hand_out(delivery)
        else:
            self._held.append(delivery)

    def _hand_out(self, delivery: Delivery) -> None:
        since, block, _ = delivery
        self.row, self.setup = block.end, block.setup
        if self.live_latency is not None:
            self._post(self.number, Delivery(since, block))
        if block.gaps:
            self._losses.add(block.gaps)
        self._history.add(delivery)
        keep = self._history_rows
        for task in self.recordings:
            task.take(delivery)
            task.begin_if_due(self._history, self.row, self.setup)
            keep = max(keep, task.lead + 1 if task.row is None else 0)
        # A second more than was asked for, since whoever wants the history comes a moment after the event.
        self._history.forget_before(self.row - keep - math.ceil(block.sample_rate) * bool(keep))
