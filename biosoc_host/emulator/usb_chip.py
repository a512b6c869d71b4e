"""A virtual FT232H, as its datasheet and the open drivers describe it. It was never compared with a real one.

Its numbers are spelled out here, not taken from pyftdi or our transport, so that a mistake there shows.
"""

import time
from dataclasses import dataclass
from typing import Protocol

from biosoc_host.emulator.usb_pipe import BUFFER_BYTES, BYTES_PER_SECOND, Pipe

RESET, SET_FLOW_CONTROL, SET_LATENCY, GET_LATENCY, SET_BIT_MODE, READ_EEPROM = 0, 2, 9, 10, 11, 0x90
PURGE_TO_FPGA, PURGE_TO_HOST = 1, 2
MODE_RESET, MODE_SYNC_FIFO = 0x00, 0x40
RTS_CTS = 1
RESET_SECONDS = 0.01


class Fpga(Protocol):
    """What is wired to the chip's FIFO pins. Its time passes only in `wait` and `write`."""

    @property
    def pulled(self) -> bool:
        """Whether the cable has been out since the last `reopen`."""

    def clock(self) -> float: ...

    def connect(self, pipe: Pipe | None) -> None:
        """From now on, write into `pipe`."""

    def wait(self, until: float, pipe: Pipe | None = None, every_end: bool = True) -> None:
        """Let time pass `until` then, or until a transfer may have ended in `pipe`, or until `wake`."""

    def wake(self) -> None: ...

    def write(self, data: bytes) -> None:
        """Raises `DisconnectedError` if `pulled`."""

    def reopen(self) -> None:
        """Raises `DisconnectedError` while the cable is out."""


class StallError(Exception):
    """The chip does not know a request."""


@dataclass(frozen=True)
class FtdiModule:
    """An FTDI chip with its EEPROM: what outlasts a loss of power."""

    product: int = 0x6014
    version: int = 0x0900
    serial: str = "EMULATED"
    eeprom: bytes = b"\x01\x00"
    """Its first word, which selects the mode."""
    packet: int = 512
    fpga_loaded: bool = True

    @property
    def channels(self) -> int:
        """An FT2232H has two. Only the first is wired to the FPGA."""
        return 2 if self.version == 0x0700 else 1

    @property
    def selects_fifo(self) -> bool:
        if self.version == 0x0900:
            return self.eeprom[0] & 0xF == 1
        return all(byte & 0x7 == 1 for byte in self.eeprom)


class FtdiChip:
    """One chip from power-up on. Until it is set up in the right order, it sends only status bytes."""

    def __init__(self, board: FtdiModule, fpga: Fpga, delay: float = 0.0) -> None:
        self._board = board
        self._fpga = fpga
        self.pipe = Pipe(board.packet, BYTES_PER_SECOND[board.packet], fpga.clock(), delay)
        """The way to the host."""
        self._to_fpga = b""
        self._flow_control = False
        self._reset_at: float | None = None
        self._purged = False
        self._synchronous = False

    def request(self, request: int, value: int, index: int) -> bytes:
        """Run a vendor request, and return its answer. Writing the EEPROM is not among them."""
        if request == READ_EEPROM:
            return self._board.eeprom if index == 0 else b"\xff\xff"
        if index & 0xFF > 1:  # For channel B.
            return b""
        if request == GET_LATENCY:
            return bytes([round(self.pipe.latency * 1000)])
        if request == RESET:
            self._purge(value)
        elif request == SET_FLOW_CONTROL:
            self._flow_control = index >> 8 == RTS_CTS
        elif request == SET_LATENCY:
            self.pipe.latency = max(value, 1) / 1000
        elif request == SET_BIT_MODE:
            self._set_mode(value >> 8)
        else:
            raise StallError
        self._fpga.connect(self.pipe if self._flowing else None)
        self._hand_over()
        return b""

    def accept(self, data: bytes) -> int:
        """A bulk transfer from the host. Returns how many bytes it took."""
        taken = len(data) if self._flowing else min(len(data), BUFFER_BYTES - len(self._to_fpga))
        self._to_fpga += data[:taken]
        self._hand_over()
        return taken

    @property
    def _flowing(self) -> bool:
        return self._synchronous and self._flow_control and self._board.fpga_loaded

    def _hand_over(self) -> None:
        if self._flowing and self._to_fpga:
            data, self._to_fpga = self._to_fpga, b""
            self._fpga.write(data)

    def _purge(self, which: int) -> None:
        if which != PURGE_TO_HOST:
            self._to_fpga = b""
        if which != PURGE_TO_FPGA:
            self.pipe.purge()
            self._purged = True

    def _set_mode(self, mode: int) -> None:
        # The pause is the host's own sleep, so it is measured in real time even when the FPGA's is simulated.
        now = time.perf_counter()
        rested = self._reset_at is not None and now - self._reset_at >= RESET_SECONDS
        self._synchronous = mode == MODE_SYNC_FIFO and rested and self._purged and self._board.selects_fifo
        self._reset_at, self._purged = (now if mode == MODE_RESET else None), False
