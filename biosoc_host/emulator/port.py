"""The emulator as a byte pipe. It keeps the time, real or simulated, and stages the timed faults."""

import math
import threading
import time
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from biosoc_host.emulator.bridge import EmulatedBridge
from biosoc_host.emulator.chips import Chips
from biosoc_host.emulator.faults import Faults
from biosoc_host.emulator.options import Options
from biosoc_host.errors import DisconnectedError
from biosoc_host.transport.port import Port
from firmware_protocol.messages import FLUSH_SECONDS, HEARTBEAT_SECONDS, Source, Start
from firmware_protocol.profile import Profile

_TRANSFER_BYTES = 256 * 1024
"""While a read is under way, this much flows on to the host and needs no room in the FIFO."""
_READ_LIMIT = 1 << 20
_GATHER_SECONDS = 0.002
"""At high rates there is always a frame to make. Making them in batches lets the reading process sleep."""
_LISTENER_FIRST_COUNT = 0xFF00
"""Where the counters of a board without our link stand when the host begins to listen."""


class EmulatorPort(Port):
    emulated = can_wake = True

    def __init__(self, options: Options, profile: Profile, name: str = "emu") -> None:
        self.name = name
        self.realtime = options.pace == "real"
        self._options = options
        self._main_clock = Fraction(round(options.clock or profile.constants["main_clock"]))
        self._chips = Chips(options, profile, self._main_clock)
        self._faults = Faults(options)
        self.notes = tuple(self._chips.analog.notes) if self._chips.analog else ()
        self._output = b""
        self._latency = FLUSH_SECONDS
        self._woken = threading.Event()
        self._stalled_until = self._away_until = self._timers_since = -math.inf
        self._timers: dict[str, float] = {}
        self._handle_is_stale = False
        self._drained_until = self._commanded = time.perf_counter()
        self._power_up(self._drained_until)

    def _power_up(self, now: float) -> None:
        self._bridge = EmulatedBridge(self._chips, self._faults, self._options, self._main_clock, now)
        if not self._options.link:
            self._bridge.start(Start(1, Source.CHIPS, 0, self._chips.period))
            self._chips.sync(-_LISTENER_FIRST_COUNT)

    def clock(self) -> float:
        return time.perf_counter() if self.realtime else self._bridge.now

    def write(self, data: bytes) -> None:
        self._catch_up()
        self._check_cable()
        self._commanded = self.clock()
        if self._options.link:
            self._bridge.receive(data)

    def read(self, timeout: float, limit: int = _READ_LIMIT) -> bytes:
        """At most `limit` bytes. The rest stay in the bridge's FIFO."""
        deadline = self.clock() + timeout
        self._catch_up()
        if not limit:
            self._pass_time(deadline, 0)
        elif self.realtime and self._bridge.stream and not self._output:
            gathered = min(self._drained_until + min(self._latency, _GATHER_SECONDS), deadline - timeout / 2)
            if gathered > self.clock():
                self._pass_time(gathered, _TRANSFER_BYTES)
        while not self._collect(limit) and self.clock() < deadline and not self._woken.is_set():
            self._wait(deadline)
        self._woken.clear()
        self._drained_until = self.clock()
        data, self._output = self._output[:limit], self._output[limit:]
        return data

    def wake(self) -> None:
        self._woken.set()

    def set_latency(self, seconds: float) -> None:
        self._latency = seconds

    def _collect(self, limit: int) -> bool:
        self._check_cable()
        if limit and not self._output and self._bridge.now >= self._stalled_until:
            send = self._bridge.transmit if self._options.link else self._bridge.forward
            self._output = self._faults.damage_bytes(send(limit))
        return bool(self._output) or not limit

    def _pass_time(self, until: float, drained: float) -> None:
        if self.realtime:
            self._woken.wait(max(until - self.clock(), 0))
        self._run(self.clock() if self.realtime else until, drained)

    def _wait(self, deadline: float) -> None:
        if self._bridge.now < self._stalled_until:
            due = min(self._stalled_until, deadline)
        elif self.realtime or not self._bridge.stream:
            due = min(self._bridge.next_output(min(self._latency, 0.02)), deadline)
        else:
            due = self._bridge.next_output(self._stride())
        self._pass_time(due, _TRANSFER_BYTES if self.realtime else math.inf)

    def _stride(self) -> float:
        """Simulated seconds per read. They grow while no command comes, so that long runs are quick."""
        seconds = min(max((self._bridge.now - self._commanded) / 50, HEARTBEAT_SECONDS), 0.5)
        return min(seconds, _READ_LIMIT / 2 / max(self._bridge.bytes_per_second, 1))

    def _catch_up(self) -> None:
        """Account for the time since the last read. The emulator's own work was no pause of the host."""
        own_work = max(self._drained_until - self._bridge.now, 0)
        self._run(self.clock(), min(own_work * self._bridge.bytes_per_second, _TRANSFER_BYTES))

    def _run(self, until: float, drained: float) -> None:
        while True:
            self._arm_timers()
            fault = min(self._timers, key=self._timers.__getitem__, default=None)
            due = self._timers[fault] if fault else math.inf
            blocked = self._bridge.now < self._stalled_until or self._handle_is_stale
            self._bridge.run(min(due, until), 0 if blocked else drained)
            if not fault or due > until:
                return
            self._stage(fault, self._timers.pop(fault))

    def _arm_timers(self) -> None:
        """Timed faults count from the start of each stream, and rest between streams."""
        started = self._bridge.started if self._bridge.stream else math.inf
        if started != self._timers_since:
            self._timers_since = started
            self._chips.faulty.dropped_out = False
            every = {
                fault: getattr(self._options, fault) for fault in ("stall", "unplug", "dropout", "reset")
            }
            self._timers = {fault: started + seconds for fault, seconds in every.items() if seconds}

    def _stage(self, fault: str, now: float) -> None:
        outage = self._options.outage
        if fault == "return":
            self._chips.faulty.dropped_out = False
            return
        self._timers[fault] = now + getattr(self._options, fault) + (0 if fault == "reset" else outage)
        if fault == "stall":
            self._stalled_until = now + outage
        elif fault == "unplug":
            self._pull(now + outage, lose_power=not self._options.powered)
        elif fault == "dropout":
            self._chips.faulty.dropped_out = True
            self._timers["return"] = now + outage
        else:
            self._chips.reset(self._bridge.fifo.frames, only_faulty=True)

    def unplug(self, seconds: float, lose_power: bool = False) -> None:
        """Pull the cable now, and put it back after `seconds`."""
        self._catch_up()
        self._pull(self.clock() + seconds, lose_power)

    def _pull(self, until: float, lose_power: bool) -> None:
        self._away_until, self._handle_is_stale, self._output = until, True, b""
        if lose_power:
            self._chips.reset(0)
            self._power_up(self._bridge.now)

    def _check_cable(self) -> None:
        if self._handle_is_stale:
            raise DisconnectedError(f"the cable of {self.name} was pulled")

    def present(self) -> bool:
        """Whether the cable is in. In simulated time, each look at an empty socket takes a moment."""
        if not self.realtime and self._bridge.now < self._away_until:
            self._run(min(self._bridge.now + HEARTBEAT_SECONDS, self._away_until), 0)
        self._catch_up()
        return self._bridge.now >= self._away_until

    def reopen(self) -> None:
        self._handle_is_stale = not self.present()
        self._check_cable()

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        self._catch_up()
        self._chips.stimulate(dict(stimulus))

    def close(self) -> None:
        self._output = b""
