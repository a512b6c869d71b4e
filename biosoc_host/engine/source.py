"""What the engine needs from the thing that it reads, and how long it waits for one that has failed."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable

from biosoc_host import clocks
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.engine.clock import FittedClock
from biosoc_host.engine.states import Input, State, StateMachine
from biosoc_host.engine.timeline import Timeline
from biosoc_host.errors import DeviceError, DisconnectedError
from biosoc_host.model import Block, ClockPoint, Event, Setup
from biosoc_host.transport.port import Port
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)

UNPLUGGED = "link disconnected"
SILENCE_SECONDS = 1.0
RETRY_SECONDS = 0.1
LONGEST_READ = 0.25
"""A read that seems longer includes a pause of the host, which does not count against the device."""
_SHORTEST_SLEEP = 0.05
_LONG_PAUSE = 2.0
"""Seconds between two reads that may be a sleep, on a system whose clock does not tell."""


class Source(ABC):
    """A stream of rows, from the moment `started` on the port's clock at which row 0 had begun.

    It waits up to `reconnect_timeout` seconds for a device that is silent or disconnected, and reports both
    to `machine`.
    """

    trigger_settings = TriggerSettings()

    def __init__(
        self, port: Port, setup: Setup, started: float, reconnect_timeout: float, machine: StateMachine
    ) -> None:
        self.port, self.machine = port, machine
        self.timeline = Timeline(setup)
        self.fit = FittedClock(float(setup.rate), started)
        self.events: list[Event] = []
        self.points: list[ClockPoint] = []
        """Events and clock points that no block has carried yet."""
        self.packets: list[bytes] | None = None
        """The same for dataport bytes, if they are wanted."""
        self.fifo_peak = 0.0
        """How full the bridge's FIFO has been, from 0 to 1."""
        self._reconnect_timeout = reconnect_timeout
        self._heard = self._looked = started
        self._awake = port.clock()
        self._waited = 0.0
        """Seconds spent waiting for the device since it was last heard."""
        self._slept = clocks.slept()
        self._paused = False
        """Whether the host may have slept, and the stream has not been checked since."""
        self._disconnection = ""
        self._logged: set[str] = set()

    def read(self, timeout: float) -> list[Block]:
        """The rows that have come. Waits up to `timeout` seconds for some, or until the port is woken."""
        try:
            if self.machine.state is State.DISCONNECTED:
                self._wait_to_retry()
                self._reconnect()
            else:
                self._receive(timeout)
        except DisconnectedError as error:
            self._note_disconnection(error)
        return self._take_blocks()

    def now(self) -> float:
        """The port's time, with `fit` corrected for any sleep up to then."""
        now = self.port.clock()
        if self.port.realtime:
            before, self._slept = self._slept, clocks.slept()
            if (seconds := self._slept - before) > _SHORTEST_SLEEP:
                log.warning("the computer slept for %s", format_duration(seconds))
                self.fit.add_sleep(seconds)
                self._heard -= seconds
                self._paused = True
            self._paused |= now - self._awake > _LONG_PAUSE
            self._awake = now
        return now

    @abstractmethod
    def set_latency(self, seconds: float) -> None:
        """Say how long rows may wait before `read` returns them."""

    @abstractmethod
    def close(self) -> None:
        """End the stream, and leave the port open."""

    @abstractmethod
    def _receive(self, timeout: float) -> None:
        """Read the port once, and decode what came."""

    @abstractmethod
    def _decode_rest(self) -> None:
        """Decode what came before the link was lost."""

    @abstractmethod
    def _reconnect(self) -> None:
        """Try once to go on after a disconnection."""

    @abstractmethod
    def _take_blocks(self) -> list[Block]:
        """What was decoded since the last call."""

    def _hear(self, row: int, time: float) -> None:
        """The device had begun `row` by `time`."""
        if self.machine.state is State.SILENT:
            log.info("%s is sending again", self.port.name)
        self._expect_data(time)
        self._observe(row, time)

    def _observe(self, row: int, time: float) -> None:
        if point := self.fit.observe(row, time):
            self.points.append(point)

    def _expect_data(self, time: float) -> None:
        """Count silence from `time`."""
        self.machine.handle(Input.DATA)
        self._heard, self._looked, self._waited = time, time, 0.0

    def _count_wait(self, now: float, longest: float = LONGEST_READ) -> None:
        self._waited += min(now - self._looked, longest)
        self._looked = now

    def _is_silent(self, now: float) -> bool:
        """Report a silence, and fail when it has lasted too long."""
        self._count_wait(now)
        if self._waited < SILENCE_SECONDS:
            return False
        if self.machine.state is not State.SILENT:
            log.warning("%s has fallen silent: no data for %g s", self.port.name, SILENCE_SECONDS)
        self.machine.handle(Input.NO_DATA)
        if self._waited > self._reconnect_timeout:
            raise DeviceError(
                f"{self.port.name} stayed silent for {format_duration(self._waited)}: check its power and "
                f"cables, and run `biosoc doctor`"
            )
        return True

    def _note_disconnection(self, error: DisconnectedError) -> None:
        if self.machine.state is not State.DISCONNECTED:
            self._decode_rest()
            self._disconnection, self._looked, self._waited = str(error), self.port.clock(), 0.0
            if (timeout := self._reconnect_timeout) and self.port.can_reopen:
                limit = f" for up to {format_duration(timeout)}" if timeout < float("inf") else ""
                row = self.fit.row_at(self._heard)
                log.warning("the bridge is disconnected after row %d, waiting%s: %s", row, limit, error)
        self.machine.handle(Input.UNPLUGGED)

    def _wait_to_retry(self) -> None:
        """Fail if the disconnected device cannot return, or has been away too long."""
        if not (self._reconnect_timeout and self.port.can_reopen):
            raise DeviceError(self._disconnection)
        self._count_wait(self.now(), longest=10.0)
        if self._waited > self._reconnect_timeout:
            raise DeviceError(
                f"the bridge did not return within {format_duration(self._reconnect_timeout)}: check its cable "
                "and power, or wait longer with `reconnect=...`"
            )
        if self.port.realtime:
            time.sleep(RETRY_SECONDS)

    def _log_once(self, diagnoses: Iterable[str]) -> None:
        for diagnosis in diagnoses:
            if diagnosis not in self._logged:
                self._logged.add(diagnosis)
                log.warning("%s", diagnosis)
