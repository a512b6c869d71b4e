"""The emulator as a byte pipe, without pyftdi and pyusb."""

import math
from collections.abc import Mapping
from typing import Any

from biosoc_host.emulator.board import EmulatedBoard
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.usb_pipe import Pipe
from biosoc_host.transport.gathering import GatheringPort
from biosoc_host.transport.read_queue import TRANSFER_PACKETS, TRANSFERS, latency_timer
from firmware_protocol.profile import Profile

_PACKET = 512


class EmulatorPort(GatheringPort):
    """It queues as many reads as the FTDI transport, so it survives the same pauses. Its speed has no limit."""

    emulated = True

    def __init__(self, options: Options, profile: Profile, name: str = "emu") -> None:
        super().__init__()
        self.emulator = EmulatedBoard(options, profile, name)
        self.name, self.realtime, self.notes = name, self.emulator.realtime, self.emulator.notes
        self.trigger_names = self.emulator.trigger_names
        self._connect()

    def _connect(self) -> None:
        now = self.clock()
        self._pipe = Pipe(_PACKET, math.inf, now)
        self._pipe.latency = latency_timer(self._latency) / 1000
        for slot in range(TRANSFERS):
            self._pipe.submit(slot, TRANSFER_PACKETS, now)
        self.emulator.connect(self._pipe)

    def clock(self) -> float:
        """The host's time in seconds, or with `pace=free` the simulated time."""
        return self.emulator.clock()

    def wake(self) -> None:
        """Make the `read` that is waiting, or else the next one, return at once. Any thread may call this."""
        super().wake()
        self.emulator.wake()

    def set_latency(self, seconds: float) -> None:
        """Expect the bridge to flush every `seconds`."""
        super().set_latency(seconds)
        self.emulator.wait(-math.inf, self._pipe)
        self._pipe.latency = latency_timer(seconds) / 1000

    def unplug(self, seconds: float, lose_power: bool = False) -> None:
        """Pull the cable now, and put it back after `seconds`."""
        self.emulator.unplug(seconds, lose_power)

    def present(self) -> bool:
        """Whether the cable is in."""
        return self.emulator.present()

    def reopen(self) -> None:
        """Raises `DisconnectedError` while the cable is out. What the old reads held is lost."""
        self.emulator.reopen()
        self._connect()

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        """Apply a test signal, given as JSON values, to the chips' inputs."""
        self.emulator.stimulate(stimulus)

    def close(self) -> None:
        """Stop reading."""
        self.emulator.connect(None)

    def _sleep(self, seconds: float) -> None:
        """Not needed: the emulator knows when its next flush is, and wakes us only then."""

    def _collect(self, until: float, holding: bool) -> tuple[bytes, bool]:
        emulator, pipe = self.emulator, self._pipe
        if not emulator.pulled:
            emulator.wait(until, pipe, every_end=False)
        now, pieces, flushed = emulator.clock(), [], emulator.pulled
        for slot, data, short, _ in pipe.reap(now):
            pipe.submit(slot, TRANSFER_PACKETS, now)
            pieces.append(data)
            flushed |= short
        data = b"".join(pieces)
        if not (data or holding):
            emulator.check_cable()
        return data, flushed

    def _send(self, data: bytes) -> None:
        self.emulator.write(data)
