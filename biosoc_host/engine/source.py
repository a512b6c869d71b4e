"""What a stream needs from the thing that it reads."""

import logging
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable

from biosoc_host.engine.clock import FittedClock
from biosoc_host.engine.timeline import Timeline
from biosoc_host.errors import DeviceError, DisconnectedError
from biosoc_host.model import Block, ClockPoint, Event, Setup
from biosoc_host.transport.port import Port
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)

SILENCE_SECONDS = 1.0
RETRY_SECONDS = 0.1
_LONGEST_READ = 0.1
"""A read that seems longer holds a pause of this process, which is not the device's silence."""


class Feed(ABC):
    """Made when row 0 has begun. Only the stream's thread calls `read` and `close`."""

    def __init__(self, port: Port, setup: Setup, started: float, patience: float) -> None:
        self.port = port
        self.timeline = Timeline(setup)
        self.fit = FittedClock(float(setup.rate), started)
        self.events: deque[Event] = deque()
        self.points: list[ClockPoint] = []
        """Events and clock points that no block has carried yet."""
        self.packets: list[bytes] | None = None
        """The same for dataport bytes, if they are wanted."""
        self.state = "streaming"
        """Or "silent", or "disconnected"."""
        self.fifo_peak = 0.0
        """How full the bridge's FIFO has been, from 0 to 1."""
        self.closing = threading.Event()
        self._patience = patience
        self._heard = self._looked = started
        self._listened = 0.0
        """Seconds spent reading in vain since then."""
        self._lost: tuple[float, DisconnectedError]
        """When and how the device was disconnected."""
        self._told: set[str] = set()

    @abstractmethod
    def read(self) -> list[Block]:
        """The rows that have come. Returns soon, unless it is waiting for the device to return."""

    @abstractmethod
    def close(self) -> None: ...

    def _hear(self, row: int, time: float) -> None:
        """The device had begun `row` by `time`."""
        if self.state == "silent":
            log.info("%s is sending again", self.port.name)
        self._expect_data(time)
        if point := self.fit.observe(row, time):
            self.points.append(point)

    def _expect_data(self, time: float) -> None:
        """Silence counts from `time`."""
        self.state, self._heard, self._looked, self._listened = "streaming", time, time, 0.0

    def _is_silent(self, now: float) -> bool:
        """Reports a silence, and fails when it has lasted too long."""
        self._listened += min(now - self._looked, _LONGEST_READ)
        self._looked = now
        if self._listened < SILENCE_SECONDS:
            return False
        if self.state != "silent":
            self.state = "silent"
            log.warning("%s has fallen silent: no data for %g s", self.port.name, SILENCE_SECONDS)
        if now - self._heard > self._patience:
            raise DeviceError(
                f"{self.port.name} stayed silent for {format_duration(now - self._heard)}: check its power and "
                f"cables, and run `biosoc doctor`"
            )
        return True

    def _wait_to_retry(self) -> None:
        """Fails if the disconnected device cannot return, or has been away too long."""
        since, error = self._lost
        if not (self._patience and self.port.can_reopen):
            raise DeviceError(str(error))
        if self.port.clock() - since > self._patience:
            raise DeviceError(
                f"the bridge did not return within {format_duration(self._patience)}: check its cable and "
                "power, or wait longer with --reconnect"
            )
        self.closing.wait(RETRY_SECONDS * self.port.realtime)

    def _tell(self, diagnoses: Iterable[str]) -> None:
        for diagnosis in diagnoses:
            if diagnosis not in self._told:
                self._told.add(diagnosis)
                log.warning("%s", diagnosis)
