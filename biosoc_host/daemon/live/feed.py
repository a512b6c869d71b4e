"""One stream as the daemon's clients see it. A thread of its own stands between them and the stream."""

import itertools
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host import clocks
from biosoc_host.client import limits, wall_clock
from biosoc_host.daemon.lanes import MARKS
from biosoc_host.daemon.live.events import EventLog
from biosoc_host.daemon.live.history import History
from biosoc_host.device.stream import Stream
from biosoc_host.device.subscription import Subscription
from biosoc_host.dsp import quality
from biosoc_host.engine.acquisition import LIVE_LATENCY
from biosoc_host.engine.messages import Delivery
from biosoc_host.model import Block, Event, Setup
from biosoc_host.reading.bad_channels import FAULTS
from biosoc_host.storage.batching import Batcher

log = logging.getLogger(__name__)

FLAGS = (*quality.FLAGS, "missing")
_TRIGGERS_KEPT = 1000
_PAGE_LATENCY = 0.02
"""Seconds that rows may wait while no client takes samples. The page draws half as often."""
_IDLE_SECONDS = 0.1
"""If no block comes for so long, the rows that wait for a full batch are passed on."""
_numbers = itertools.count(1)


class Feed:
    """Runs from its making until `close`, or until the stream ends."""

    def __init__(self, stream: Stream, starts_recording: Callable[[Event], bool]) -> None:
        self.id = next(_numbers)
        self.stream = stream
        self.rate = float(stream.setup.rate)
        self.events = EventLog()
        self.triggers: deque[int] = deque(maxlen=_TRIGGERS_KEPT)
        """The rows of the events that start a recording, for whoever acts on them to take out."""
        self.failure: str | None = None
        self._starts_recording = starts_recording
        self._queue = stream.subscribe(latency=_PAGE_LATENCY)
        self.history = History(self.rate, len(stream.setup.channels), self._queue.row)
        self._monitor = quality.QualityMonitor(stream.setup)
        self._missing_until: dict[int, int] = {}
        self._lock = threading.Lock()
        self._taps: dict[Subscription, Callable[[], None]] = {}
        self._row = self._queue.row
        self.ended = False
        self._thread = threading.Thread(target=self._run, name="biosoc feed", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """End the thread, and with it every tap."""
        self._queue.close()
        self._thread.join()

    def unix_time(self, row: int) -> float:
        """When the input was as `row` shows it."""
        return self.stream.time_of(row) + clocks.offset(self.stream.clock, wall_clock.now)

    def row_at(self, unix_time: float) -> int:
        """The reverse of `unix_time`."""
        return self.stream.row_at(unix_time - clocks.offset(self.stream.clock, wall_clock.now))

    def mark(self, label: str | int, unix_time: float) -> Event:
        """Put a marker into the stream."""
        return self.stream.mark(label, unix_time - clocks.offset(self.stream.clock, wall_clock.now))

    def channels(self) -> list[dict[str, Any]]:
        """Each column with its gain, and its contact in the last second. The flags are None in the first."""
        missing = {chip for chip, end in self._missing_until.copy().items() if end > self._row - self.rate}
        judged = self._monitor.latest is not None or bool(missing)
        return [
            channel
            | contact._asdict()
            | {"flags": [*contact.flags, *["missing"] * (channel["chip"] in missing)] if judged else None}
            for channel, contact in zip(_described(self.stream.setup), self._monitor.contacts, strict=True)
        ]

    def bad_columns(self) -> set[int]:
        """Those that an average leaves out, for a fault in the last second. None, if too few would remain."""
        flags = self._monitor.flags
        bad = {column for column, own in enumerate(flags) if any(flag in FAULTS for flag in own)}
        return bad if len(flags) - len(bad) >= 2 else set()

    @contextmanager
    def tap(self, wake: Callable[[], None]) -> Iterator[Subscription]:
        """A bounded queue of the blocks from now on, which is never waited for. `wake` is called on news."""
        with self._lock:
            tap = Subscription(self.stream.setup, self._row, limits.BACKLOG_SECONDS, self._remove)
            self._taps[tap] = wake
            self.stream.set_latency(self._queue, LIVE_LATENCY)
            if self.ended:
                tap.finish()
                wake()
        with tap:
            yield tap

    def _remove(self, tap: Subscription) -> None:
        with self._lock:
            del self._taps[tap]
            self.stream.set_latency(self._queue, LIVE_LATENCY if self._taps else _PAGE_LATENCY)

    def _run(self) -> None:
        try:
            with self._queue:
                self._follow()
        except Exception as error:
            if error is not self.stream.error:  # which the station reports
                self.failure = f"the live view and the detection of triggers have failed: {error!r}"
                log.exception("%s", self.failure)
        finally:
            with self._lock:
                self.ended = True
                for tap, wake in self._taps.items():
                    tap.finish()
                    wake()

    def _follow(self) -> None:
        """Clients get each block at once. All else gets batches, whose cost would otherwise delay the clients."""
        batcher = Batcher(self.stream.setup, _PAGE_LATENCY / 2)
        while not self._queue.ended:
            batches = []
            if block := self._queue.get(_IDLE_SECONDS):
                self._pass_on(block)
                batches = batcher.add(block)
            if not block or block.gaps or block.events:
                batches += batcher.take()
            for batch in batches:
                self._take(batch)

    def _pass_on(self, block: Block) -> None:
        with self._lock:
            delivery, self._row = Delivery(self._row, block), block.end
            for tap, wake in self._taps.items():
                tap.put(delivery)
                wake()

    def _take(self, block: Block) -> None:
        self.history.append(block.row, block.volts() * 1e6, _marks(block))
        self._monitor.feed(block)
        self._missing_until.update({gap.chip: gap.row + gap.length for gap in block.gaps})
        if block.events:
            self.events.add(block.events)
            self.triggers.extend(event.row for event in block.events if self._starts_recording(event))


def _marks(block: Block) -> NDArray[np.uint8]:
    """Where the samples are clipped, or uncertain after an offset step."""
    marks = (np.abs(block.samples) >= quality.CLIPPED_COUNTS) * np.uint8(MARKS["clipped"])
    for step in block.setup.steps:
        first = step.row - block.row
        marks[max(first, 0) : max(first + step.uncertain_rows, 0), step.column] |= MARKS["offset_step"]
    return marks


@lru_cache(maxsize=1)
def _described(setup: Setup) -> list[dict[str, Any]]:
    return [
        channel._asdict()
        | {"gain": setup.profile.read(setup.registers[channel.chip], "gain", channel.channel)}
        for channel in setup.channels
    ]
