"""The emulated FPGA and its chips, in real or simulated time, with the faults that come at set times.

No thread runs it. Each call first works out what has happened since the last one.
"""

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
from biosoc_host.emulator.sender import Sender
from biosoc_host.emulator.usb_pipe import Pipe
from biosoc_host.errors import DisconnectedError
from firmware_protocol.messages import HEARTBEAT_SECONDS, PacketSource, Start
from firmware_protocol.profile import Profile

_STRIDE_BYTES, _STRIDE_SECONDS = 1 << 19, 0.5
"""The most that one step of simulated time brings, and lasts."""
_LISTENER_FIRST_COUNT = 0xFF00
"""Where the counters of a board without our link stand when the host begins to listen."""


class EmulatedBoard:
    """All that lies beyond the FTDI chip. Only `wake` may be called by a second thread."""

    def __init__(self, options: Options, profile: Profile, name: str = "emu") -> None:
        self.name = name
        self.realtime = options.pace == "real"
        self.pulled = False
        """Whether the cable has been out since the last `reopen`."""
        self._options = options
        self._main_clock = Fraction(round(options.clock or profile.constants["main_clock"]))
        self._chips = Chips(options, profile, self._main_clock)
        self._faults = Faults(options)
        self.notes = tuple(self._chips.analog.notes) if self._chips.analog else ()
        self.trigger_names = self._chips.analog.trigger_names if self._chips.analog else ()
        self._pipe: Pipe | None = None
        self._woken = threading.Event()
        self._stalled = False
        self._away_until = self._timers_since = -math.inf
        self._timers: dict[str, float] = {}
        self._commanded = self._real_time()
        self._power_up(self._commanded)

    def _power_up(self, now: float) -> None:
        self.bridge = EmulatedBridge(self._chips, self._faults, self._options, self._main_clock, now)
        self._sender = Sender(self.bridge, self._faults, self._options)
        if not self._options.link:
            self.bridge.start(Start(1, PacketSource.CHIPS, 0, self._chips.period))
            self._chips.sync(-_LISTENER_FIRST_COUNT)

    def clock(self) -> float:
        """The host's time in seconds, or the simulated time."""
        return self._real_time() if self.realtime else self.bridge.now

    def _real_time(self) -> float:
        return time.perf_counter()

    def _sleep(self, seconds: float) -> None:
        self._woken.wait(min(seconds, threading.TIMEOUT_MAX))

    def connect(self, pipe: Pipe | None) -> None:
        """From now on, write into `pipe`."""
        self._pipe = pipe
        if pipe:
            pipe.sends_empty = self.realtime  # Hundreds for each simulated second would only cost time.

    def write(self, data: bytes) -> None:
        """Bytes from the host."""
        self._run(self.clock())
        self.check_cable()
        self._commanded = self.clock()
        self._sender.gather_seconds = self._stride()
        if self._options.link:
            self.bridge.receive(data)

    def wait(self, until: float, pipe: Pipe | None = None, every_end: bool = True) -> None:
        """Let time pass `until` then, or until a transfer may have ended in `pipe`, or until `wake`.

        Without `every_end`, transfers that end full or empty are no reason to return. In simulated time, a
        stream runs on to its next flush however soon `until` is, so that long runs are quick.
        """
        now = self.clock()
        if until > now:
            if not self._woken.is_set():
                now = self._pass_time(until, pipe, every_end and self.realtime)
            if self._woken.is_set():
                self._woken.clear()
        self._run(now)
        if pipe:
            pipe.run(now)

    def _pass_time(self, until: float, pipe: Pipe | None, every_end: bool) -> float:
        self._sender.gather_seconds = self._stride()
        due = pipe.next_completion(every_end) if pipe else math.inf
        if sending := self._open_pipe():
            due = min(due, self._sender.next_event(sending, full_frames=every_end))
        if self.realtime or not (sending and self.bridge.stream) or due == math.inf:
            due = min(due, until)
        due = min(due, self._timers.get("unplug", due), self._timers.get("resume", due))
        if not self.realtime:
            return max(due, self.bridge.now)
        if (seconds := due - self.clock()) > 0:
            self._sleep(seconds)
        return self.clock()

    def wake(self) -> None:
        """Make the `wait` that is under way, or else the next one, return at once."""
        self._woken.set()

    def _stride(self) -> float:
        """Simulated seconds between flushes. They grow while no command comes."""
        if self.realtime:
            return 0.0
        seconds = min(max((self.bridge.now - self._commanded) / 50, HEARTBEAT_SECONDS), _STRIDE_SECONDS)
        return min(seconds, _STRIDE_BYTES / max(self.bridge.bytes_per_second, 1))

    def _open_pipe(self) -> Pipe | None:
        return None if self._stalled or self.pulled else self._pipe

    def _run(self, until: float) -> None:
        while True:
            self._arm_timers()
            fault = min(self._timers, key=self._timers.__getitem__) if self._timers else None
            due = self._timers[fault] if fault else math.inf
            # A command may start or stop a stream, and with it the timers.
            step = min(due, until, self.bridge.next_command)
            self._sender.run(step, self._open_pipe())
            if fault and step == due:
                self._stage(fault, self._timers.pop(fault))
            elif step == until:
                return

    def _arm_timers(self) -> None:
        """Timed faults count from the start of each stream, and rest between streams."""
        started = self.bridge.started if self.bridge.stream else math.inf
        if started != self._timers_since:
            self._timers_since = started
            self._chips.faulty.dropped_out = False
            self.bridge.fifo.discard_prepared()
            resume = {"resume": self._timers["resume"]} if self._stalled else {}
            every = {
                fault: getattr(self._options, fault) for fault in ("stall", "unplug", "dropout", "reset")
            }
            self._timers = resume | {fault: started + seconds for fault, seconds in every.items() if seconds}

    def _stage(self, fault: str, now: float) -> None:
        outage = self._options.outage
        self.bridge.fifo.discard_prepared()
        if fault == "return":
            self._chips.faulty.dropped_out = False
            return
        if fault == "resume":
            self._stalled = False
            return
        self._timers[fault] = now + getattr(self._options, fault) + (0 if fault == "reset" else outage)
        if fault == "stall":
            self._stalled, self._timers["resume"] = True, now + outage
        elif fault == "unplug":
            self._pull(now + outage, lose_power=not self._options.powered)
        elif fault == "dropout":
            self._chips.faulty.dropped_out, self._timers["return"] = True, now + outage
        else:
            self._chips.reset(self.bridge.fifo.frames, only_faulty=True)

    def unplug(self, seconds: float, lose_power: bool = False) -> None:
        """Pull the cable now, and put it back after `seconds`."""
        self._run(self.clock())
        self._pull(self.clock() + seconds, lose_power)

    def _pull(self, until: float, lose_power: bool) -> None:
        self._away_until, self.pulled, self._pipe = until, True, None
        if lose_power:
            self._chips.reset(0)
            self._power_up(self.bridge.now)

    def check_cable(self) -> None:
        """Raise `DisconnectedError` if the cable has been `pulled`."""
        if self.pulled:
            raise DisconnectedError(f"the cable of {self.name} was pulled")

    def present(self) -> bool:
        """Whether the cable is in. In simulated time, each look at an empty socket takes a moment."""
        if not self.realtime and self.bridge.now < self._away_until:
            self._run(min(self.bridge.now + HEARTBEAT_SECONDS, self._away_until))
        self._run(self.clock())
        return self.bridge.now >= self._away_until

    def reopen(self) -> None:
        """Raises `DisconnectedError` while the cable is out."""
        self.pulled = not self.present()
        self.check_cable()

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        """Apply a test signal, given as JSON values, to the chips' inputs."""
        self._run(self.clock())
        self._chips.stimulate(dict(stimulus))
