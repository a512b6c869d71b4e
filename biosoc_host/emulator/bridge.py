"""The emulated FPGA: it answers commands and frames the stream. Its caller keeps the time."""

import math
from collections import deque
from fractions import Fraction

import numpy as np

from biosoc_host.emulator import pins
from biosoc_host.emulator.chips import Chips
from biosoc_host.emulator.faults import Faults
from biosoc_host.emulator.fifo import Fifo
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.triggers import TriggerInputs
from firmware_protocol import configport, messages
from firmware_protocol.dataport import MAX_CHIPS, PACKET_BYTES
from firmware_protocol.link import Frame, FrameParser, encode_frame
from firmware_protocol.messages import (
    RECORD_BYTES,
    Hello,
    Kind,
    PacketSource,
    Shift,
    ShiftMode,
    Start,
    Status,
    StreamSettings,
    Transfer,
)

_TRIGGER_INPUTS = _SELECT_LINES = 4
_STREAM_BYTES = messages.START.size + messages.STREAM_SETTINGS.size


def _transfers(payload: bytes) -> list[Transfer]:
    return [Transfer(write & 1, *rest) for write, *rest in messages.TRANSFER.iter_unpack(payload)]


class EmulatedBridge:
    def __init__(
        self, chips: Chips, faults: Faults, options: Options, main_clock: Fraction, now: float
    ) -> None:
        self._chips, self._faults, self._options = chips, faults, options
        clocks = round(main_clock), 1, round(options.bus), configport.MAX_CLOCK
        self._hello = Hello(*clocks, options.fifo, _TRIGGER_INPUTS, max(options.chips, _SELECT_LINES))
        self._parser = FrameParser(messages.MAX_COMMAND_PAYLOAD)
        self._commands: deque[tuple[float, Frame]] = deque()
        self._replies: list[tuple[int, int, bytes]] = []
        self._sequence = self._answers = 0
        self._frame_seconds = 1.0
        self._last_byte = now
        self.now = now
        self.fifo = Fifo(chips, faults, options.fifo)
        self.stream = 0
        self.flush_seconds = messages.FLUSH_SECONDS
        """How often a stream's DATA is sent and SIWU# pulsed. A reply pulses it at once."""
        share = options.fifo // (4 if options.minor else 2)
        self.frame_threshold = min(messages.MAX_RECORDS * RECORD_BYTES, share)
        """So many waiting bytes are sent before the flush is due. Only version 1.0 pulses SIWU# for them."""
        self.started = -math.inf
        """When frame 0 began."""

    def receive(self, data: bytes) -> None:
        if self.now - self._last_byte > messages.COMMAND_GAP_SECONDS:
            self._parser = FrameParser(messages.MAX_COMMAND_PAYLOAD)
        self._last_byte = self.now
        for command in self._parser.feed(data):
            free = self._commands[-1][0] if self._commands else self.now
            if command.kind == Kind.SYNC and self.stream and not command.payload:
                free = max(free, self.frame_time(self.fifo.frames))
            cycles = configport.cycles(self._shifts(command.kind, command.payload))
            self._commands.append((free + cycles / configport.MAX_CLOCK, command))

    def _shifts(self, kind: int, payload: bytes) -> list[Shift]:
        """The transactions on the configuration port that a command asks for. Empty if it is malformed."""
        if kind == Kind.CONFIG and len(payload) % messages.TRANSFER.size == 0:
            return [configport.BUILT_IN.shift(transfer) for transfer in _transfers(payload)]
        if kind == Kind.SHIFT and self._options.minor and len(payload) % messages.SHIFT.size == 0:
            return Shift.parse_all(payload[messages.SHIFT_MODE.size :])
        return []

    def frame_time(self, frame: int) -> float:
        return self.started + frame * self._frame_seconds

    def frames_begun(self, time: float) -> int:
        return math.floor((time - self.started) / self._frame_seconds + 1e-4) + 1

    @property
    def bytes_per_second(self) -> float:
        return self.fifo.bytes_per_frame / self._frame_seconds if self.stream else 0.0

    def time_of_level(self, size: int) -> float:
        """When `size` bytes will wait in the FIFO, if none leave."""
        if (missing := size - len(self.fifo.records)) <= 0:
            return self.now
        per_frame = self.fifo.bytes_per_frame
        return self.frame_time(self.fifo.frames + (missing - 1) // per_frame) if per_frame else math.inf

    @property
    def next_command(self) -> float:
        """When the next command will be done."""
        return self._commands[0][0] if self._commands else math.inf

    def run(self, until: float, horizon: float, unsent: int) -> None:
        """Let time pass, with `unsent` bytes of a frame still taking room in the FIFO.

        The caller promises to run on to `horizon` before it changes anything, so packets can be made at once.
        """
        while self.next_command <= until:
            self._stream_until(self._last_undisturbed(), horizon, unsent)
            due, command = self._commands.popleft()
            self.fifo.discard_prepared()
            self._answer(command)
            self.now = max(self.now, due)
        self._stream_until(until, horizon, unsent)

    def _last_undisturbed(self) -> float:
        """Up to when the next command changes nothing. A sync acts on the frame that is about to begin."""
        if self._commands and self._commands[0][1].kind == Kind.SYNC and self.stream:
            return self.next_command - self._frame_seconds / 2
        return self.next_command

    def _stream_until(self, time: float, horizon: float, unsent: int) -> None:
        elapsed, self.now = time - self.now, max(self.now, time)
        if self.stream:
            ahead = self.frames_begun(min(horizon, self._last_undisturbed()))
            self.fifo.run(self.frames_begun(time), ahead, unsent)
        elif self._chips.analog and elapsed > 0:
            self._chips.analog.idle(elapsed)

    def _answer(self, command: Frame) -> None:
        body = self._obey(command.kind, command.payload)
        if not self._faults.loses_reply():
            kind = Kind.REFUSED if body is None else command.kind | messages.REPLY
            self._replies.append((kind, command.sequence, body or b""))

    def _obey(self, kind: int, payload: bytes) -> bytes | None:
        """The body of the reply, or None for a refusal."""
        if shifts := self._shifts(kind, payload):
            return self._configure(payload, shifts) if kind == Kind.CONFIG else self._shift(payload, shifts)
        if kind == Kind.START and len(payload) == messages.START.size:
            return b"" if self.start(Start(*messages.START.unpack(payload))) else None
        if kind == Kind.STREAM and self._options.minor and len(payload) == _STREAM_BYTES:
            start = Start(*messages.START.unpack_from(payload))
            return b"" if self.start(start, StreamSettings(*payload[messages.START.size :])) else None
        if kind == Kind.FLUSH and self._options.minor and len(payload) == 1 and payload[0]:
            self.flush_seconds = payload[0] / 1000
            return b""
        if payload or kind not in (Kind.HELLO, Kind.STATUS, Kind.STOP, Kind.SYNC):
            return None
        if kind == Kind.STOP:
            self.stream = 0
            self.fifo.records.clear()
            self.fifo.triggers.entries.clear()
        elif kind == Kind.SYNC and self.stream:
            self.fifo.resync()
        return self._hello.pack(self._options.minor) if kind == Kind.HELLO else b""

    def _configure(self, payload: bytes, shifts: list[Shift]) -> bytes:
        """CONFIG is a SHIFT in the built-in format."""
        port = configport.BUILT_IN
        received = pins.exchange(self._chips.wire.configport, port.mode, shifts, self._chips.access)
        return messages.pack_all(messages.OUTCOME, map(port.outcome, _transfers(payload), received))

    def _shift(self, payload: bytes, shifts: list[Shift]) -> bytes | None:
        if not (mode := ShiftMode(*messages.SHIFT_MODE.unpack_from(payload))).valid:
            return None
        received = pins.exchange(self._chips.wire.configport, mode, shifts, self._chips.access)
        return messages.pack_all(messages.RECEIVED, ((bits % 2**32,) for bits in received))

    def start(self, start: Start, settings: StreamSettings | None = None) -> bool:
        """Begin a stream, as STREAM does with `settings` and START without. False if they are refused."""
        both_edges, settings = settings is not None, settings or StreamSettings()
        source_exists = start.source == PacketSource.CHIPS or (
            start.source == PacketSource.RAMP and 0 < start.ramp_chips <= MAX_CHIPS
        )
        if not (start.stream and start.period and source_exists and settings.valid):
            return False
        self.stream, self.flush_seconds = start.stream, settings.flush_ms / 1000
        self.started = self.now
        self._frame_seconds = start.period / self._hello.source_clock / (1 + self._options.drift * 1e-6)
        width = round(self._options.trigger_width / self._frame_seconds)
        self.fifo.start(start, settings, TriggerInputs(self._options.trigger_code, width, both_edges))
        return True

    @property
    def has_reply(self) -> bool:
        return bool(self._replies)

    def reply_frame(self) -> bytes:
        kind, self._answers, body = self._replies.pop(0)
        return self._frame(kind, body)

    def trigger_frame(self) -> bytes:
        entries, self.fifo.triggers.entries = self.fifo.triggers.entries, []
        return self._frame(Kind.TRIGGER, b"".join(entry.pack() for entry in entries))

    def data_frame(self) -> bytes:
        return self._frame(Kind.DATA, self.fifo.take(messages.MAX_RECORDS * RECORD_BYTES))

    def bare_packets(self) -> bytes:
        """The oldest packets, as a board without our link protocol sends them."""
        records = np.frombuffer(self.fifo.take(messages.MAX_RECORDS * RECORD_BYTES), np.uint8)
        return records.reshape(-1, RECORD_BYTES)[:, -PACKET_BYTES:].tobytes()

    def _frame(self, kind: int, body: bytes | bytearray) -> bytes:
        fifo = self.fifo
        status = Status(
            major=self._options.version,
            minor=self._options.minor,
            stream=self.stream,
            inputs=fifo.triggers.levels,
            answers=self._answers,
            triggers=fifo.triggers.count % 2**16,
            frame=max(fifo.frames - 1, 0),
            sync=fifo.sync,
            dropped=fifo.dropped % 2**32,
            waiting=len(fifo.records),
            high_water=fifo.high_water,
        )
        self._sequence += 1
        return encode_frame(kind, self._sequence - 1, messages.STATUS.pack(*status) + body)
