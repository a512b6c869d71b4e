"""When the emulated bridge sends a frame, and when it pulses SIWU#."""

import math

from biosoc_host.emulator.bridge import EmulatedBridge
from biosoc_host.emulator.faults import Faults
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.usb_pipe import Pipe
from firmware_protocol.messages import HEARTBEAT_SECONDS


class Sender:
    """Steps a `bridge` from one frame to the next, and writes each into a pipe.

    The part of a frame that the pipe has no room for stays in the bridge's FIFO.
    """

    def __init__(self, bridge: EmulatedBridge, faults: Faults, options: Options) -> None:
        self._bridge, self._faults = bridge, faults
        self._link, self._pulses_always = options.link, not options.minor
        self._unsent = b""
        self._pulse_follows = True
        self._flushed = -math.inf
        self.gather_seconds = 0.0
        """Flush no more often than this, whatever the host has set."""

    def run(self, until: float, pipe: Pipe | None) -> None:
        """Let time pass. Without a `pipe`, nothing can leave."""
        bridge = self._bridge
        while pipe:
            command, write = bridge.next_command, self._next_write(pipe, full_frames=True)
            if min(command, write) > until:
                break
            bridge.run(min(command, write), until, len(self._unsent))
            if write < command:
                self._write(pipe)
        bridge.run(until, until, len(self._unsent))

    def next_event(self, pipe: Pipe, full_frames: bool = True) -> float:
        """When a command will be done or a frame sent. Without `full_frames`, DATA counts only at a flush."""
        return min(self._bridge.next_command, self._next_write(pipe, full_frames))

    def _next_write(self, pipe: Pipe, full_frames: bool) -> float:
        bridge = self._bridge
        if self._unsent:
            due = pipe.next_room()
        elif bridge.has_reply or (self._link and bridge.fifo.triggers.entries):
            due = bridge.now
        elif not bridge.stream:
            return math.inf
        elif full_frames:
            due = min(self._next_flush(), bridge.time_of_level(bridge.frame_threshold))
        else:
            due = self._next_flush()
        return max(due, pipe.free_at, bridge.now)

    def _next_flush(self) -> float:
        """Once the interval is over, it waits only for something to flush, or else for the heartbeat."""
        bridge = self._bridge
        since, interval = max(self._flushed, bridge.started), max(bridge.flush_seconds, self.gather_seconds)
        if self._link and not self._pulse_follows:
            return since + interval
        return max(since + interval, min(bridge.time_of_level(1), since + HEARTBEAT_SECONDS))

    def _write(self, pipe: Pipe) -> None:
        now = self._bridge.now
        if not self._unsent:
            frame, pulse = self._next_frame()
            self._unsent = self._faults.damage_bytes(frame)
            self._pulse_follows = self._link and pulse
        self._unsent = self._unsent[pipe.write(self._unsent, now) :]
        if self._pulse_follows and not self._unsent:
            pipe.flush(now)

    def _next_frame(self) -> tuple[bytes, bool]:
        """The frame that is due, and whether SIWU# is pulsed after it."""
        bridge = self._bridge
        if bridge.has_reply:
            return bridge.reply_frame(), True
        if self._link and bridge.fifo.triggers.entries:
            return bridge.trigger_frame(), self._pulses_always
        flush = self._pulses_always or self._next_flush() <= bridge.now
        frame = bridge.data_frame() if self._link else bridge.bare_packets()
        # The pulse waits for a pause, and there is none while a backlog leaves.
        if flush := flush and len(bridge.fifo.records) < bridge.frame_threshold:
            self._flushed = bridge.now
        return frame, flush
