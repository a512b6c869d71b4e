"""The streaming half of the emulated bridge: it counts frames and queues stamped packets."""

import numpy as np
from numpy.typing import NDArray

from biosoc_host.emulator.chips import Chips
from biosoc_host.emulator.faults import Faults
from biosoc_host.emulator.triggers import TriggerInputs
from firmware_protocol import dataport
from firmware_protocol.messages import RECORD_BYTES, PacketSource, Start, StreamSettings

_PIECE_PACKETS = 8192
"""Packets made at a time, so that memory stays small after a long pause."""
_RAMP_PACKETS = 1024
"""The ramp has no state, so at least this many of its packets are made at a time, even ahead of the clock."""


class Fifo:
    """`records` is what the FIFO holds. Packets are prepared in batches, but enter only as their frames begin."""

    def __init__(self, chips: Chips, faults: Faults, size: int) -> None:
        self._chips, self._faults, self._size = chips, faults, size - size % RECORD_BYTES
        self._start = Start(0, PacketSource.CHIPS, 0, 1)
        self._settings, self.triggers = StreamSettings(), TriggerInputs()
        self._clear()

    def _clear(self) -> None:
        self.records = bytearray()
        self.frames = self.sync = self.dropped = self.high_water = 0
        self.discard_prepared()

    def discard_prepared(self) -> None:
        """Call this just before anything changes that packets depend on."""
        self._prepared_to = self.frames
        self._bytes_per_frame: int | None = None
        self._stamps = np.empty(0, np.int64)
        self._prepared = memoryview(b"")

    def start(self, start: Start, settings: StreamSettings, triggers: TriggerInputs) -> None:
        """Begin a new stream, with frame 0."""
        self._start, self._settings, self.triggers = start, settings, triggers
        self._clear()
        self._chips.start(start.period)
        self.resync()

    def resync(self) -> None:
        """Restart the chips' counters with the next frame."""
        self.sync = self.frames
        self._chips.sync(self.frames)

    @property
    def bytes_per_frame(self) -> int:
        if self._bytes_per_frame is None:
            from_chips = self._start.source == PacketSource.CHIPS
            packets = self._chips.packets_per_frame if from_chips else self._start.ramp_chips
            self._bytes_per_frame = RECORD_BYTES * packets
        return self._bytes_per_frame

    def run(self, frames: int, horizon: int, unsent: int) -> None:
        """Go on until `frames` have begun, with `unsent` bytes less room. Nothing changes before `horizon`."""
        while self.frames < frames:
            room = max(self._size - unsent - len(self.records), 0) // RECORD_BYTES
            if self.frames < self._prepared_to:
                self._admit(min(frames, self._prepared_to), room)
                self.high_water = max(self.high_water, min(len(self.records) + unsent, self._size))
            elif room:
                self._prepare(max(frames, horizon) - self.frames)
            else:
                self._skip(frames - self.frames)
        self.triggers.run(self.frames)

    def _prepare(self, rows: int) -> None:
        per_frame = max(self.bytes_per_frame // RECORD_BYTES, 1)
        if not self._chips.analog:
            rows = max(rows, _RAMP_PACKETS // per_frame)
        rows = min(rows, _PIECE_PACKETS // per_frame)
        self._stamps, words = self._packets(rows)
        records = np.empty((len(words), 1 + dataport.PACKET_WORDS), dataport.WORD)
        records[:, 0] = self._stamps & 0xFFFFFFFF
        records[:, 1:] = words
        self._prepared, self._prepared_to = records.reshape(-1).view(np.uint8).data, self.frames + rows

    def _admit(self, frames: int, room: int) -> None:
        count = int(self._stamps.searchsorted(frames))
        self.records += self._prepared[: min(count, room) * RECORD_BYTES]
        self.dropped += max(count - room, 0)
        self._stamps, self._prepared = self._stamps[count:], self._prepared[count * RECORD_BYTES :]
        self.frames = frames

    def _skip(self, rows: int) -> None:
        self._note_triggers(self._chips.skip(rows))
        self.dropped += rows * self.bytes_per_frame // RECORD_BYTES
        self.frames = self._prepared_to = self.frames + rows

    def _packets(self, rows: int) -> tuple[NDArray[np.int64], NDArray[np.uint32]]:
        if self._start.source == PacketSource.CHIPS:
            stamps, words, triggers = self._chips.packets(self.frames, rows)
            self._note_triggers(triggers)
            return self._faults.damage_packets(stamps, self._chips.as_sampled(words, self._settings))
        addresses, frames = range(self._start.ramp_chips), np.arange(self.frames, self.frames + rows)
        words = dataport.pack(addresses, frames - self.sync, dataport.ramp(addresses, self.frames, rows))
        return np.repeat(frames, len(addresses)), words.reshape(-1, dataport.PACKET_WORDS)

    def _note_triggers(self, offsets: list[int]) -> None:
        self.triggers.expect(self.frames + offset for offset in offsets)

    def take(self, size: int) -> bytearray:
        """Remove and return the oldest `size` bytes, or all if there are fewer."""
        taken = self.records[:size]
        del self.records[:size]
        return taken
