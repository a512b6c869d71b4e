"""The way from the FPGA into the host's memory: the FTDI chip's buffer, the cable, and the queued reads.

The system fills queued reads whether or not the host's program runs. Nothing else holds data, except the chip's
1 KiB. The numbers are spelled out here, not taken from our transport, so that a mistake there shows.
"""

import math
from collections import deque
from typing import NamedTuple

BUFFER_BYTES = 1024
"""The chip's, in each direction."""
STATUS = b"\x32\x60"
"""Modem and line status, at the head of every packet."""
BYTES_PER_SECOND = {64: 1e6, 512: 30e6}
"""By the size of a packet. At high speed FTDI claims 40 MB/s, but our gateware writes no more than 30."""


class Read(NamedTuple):
    """A queued transfer."""

    slot: int
    size: int
    """How many bytes of data fit, status bytes aside."""
    since: float


class Ended(NamedTuple):
    """A transfer that has ended."""

    slot: int
    data: bytes
    short: bool
    """Whether its last packet was short. That one may hold only status bytes."""
    time: float
    """When the host learns of it."""


class Pipe:
    """Cuts bytes into transfers of `packet`-byte packets. Its callers keep the time, in seconds.

    A transfer ends when it is full, or with a short packet: the chip sends one when SIWU# is pulsed, or when
    its latency timer runs out. The host learns of that `delay` seconds later.
    """

    def __init__(self, packet: int, bytes_per_second: float, now: float, delay: float = 0.0) -> None:
        self.packet_data = packet - len(STATUS)
        self.latency = 0.016
        self.sends_empty = True
        """Whether the latency timer also ends transfers that have no data, as a real chip's does."""
        self.free_at = now
        """When the cable will have carried all that was written."""
        self._rate, self._delay = bytes_per_second, delay
        self._now = self._last_packet = now
        self._held = bytearray()
        """What the first read has received, followed by what the chip holds."""
        self._flushing = False
        self._queued: deque[Read] = deque()
        self._ended: deque[Ended] = deque()

    # The FPGA's side

    def write(self, data: bytes, now: float) -> int:
        """Returns how many bytes found room."""
        self.run(now)
        held, waiting = self._held, len(self._held)
        room = BUFFER_BYTES - waiting
        for read in self._queued:
            if room >= len(data) or read.since > now:
                break
            room += read.size
        taken = min(room, len(data))
        held += data[:taken]
        self.free_at = max(self.free_at, now) + taken / self._rate
        if waiting % self.packet_data + taken >= self.packet_data or not (waiting or self.sends_empty):
            self._last_packet = self.free_at  # Each full packet restarts the latency timer.
        self.run(now)
        return taken

    def flush(self, now: float) -> None:
        """SIWU#: send what the chip holds, as soon as a read is queued."""
        self._flushing = True
        self.run(now)

    def next_room(self) -> float:
        """From when `write` takes a byte."""
        if len(self._held) < BUFFER_BYTES:
            return -math.inf
        return self._queued[0].since if self._queued else math.inf

    # The host's side

    def submit(self, slot: int, packets: int, now: float) -> None:
        """Queue a read with room for so many `packets`."""
        self._queued.append(Read(slot, packets * self.packet_data, now))

    def cancel(self, slot: int) -> None:
        """End a read with the full packets that it has, unless it has ended."""
        for behind, read in enumerate(reversed(self._queued), 1):
            if read.slot == slot:
                receiving = behind == len(self._queued) and read.since <= self._now
                size = min(len(self._held) // self.packet_data * self.packet_data, read.size)
                del self._queued[-behind]
                self._ended.append(Ended(slot, self._take(size * receiving), False, self._now))
                return

    def reap(self, now: float) -> list[Ended]:
        """The transfers of whose end the host has learnt by `now`."""
        ended = []
        while self._ended and self._ended[0].time <= now:
            ended.append(self._ended.popleft())
        return ended

    def next_completion(self, empty: bool) -> float:
        """When `reap` will find more, if nothing is written. Ends that bring no data count only if `empty`."""
        if self._ended:
            return self._ended[0].time
        return self._next_end() + self._delay if self._queued and (empty or self._held) else math.inf

    def purge(self) -> None:
        """Discard what the chip holds."""
        self._held.clear()

    def run(self, until: float) -> None:
        """Let time pass."""
        while self._queued and (end := self._next_end()) <= until:
            slot, size, _ = self._queued.popleft()
            data = self._take(size)
            short = len(data) < size
            self._flushing &= not short
            self._now, self._last_packet = end, max(end, self.free_at)
            self._ended.append(Ended(slot, data, short, self._last_packet + self._delay))
        self._now = max(self._now, until)

    def _next_end(self) -> float:
        _, size, since = self._queued[0]
        if self._flushing or len(self._held) >= size:
            return max(since, self._now)
        if not (self._held or self.sends_empty):
            return math.inf
        return max(since, self._now, self._last_packet + self.latency)

    def _take(self, size: int) -> bytes:
        data = bytes(self._held[:size])
        del self._held[:size]
        return data
