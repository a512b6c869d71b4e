"""What passes between the emulated bridge's pins and the chips', when each has its own idea of the wire."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from biosoc_host.emulator.options import Options
from firmware_protocol import dataport
from firmware_protocol.configport import REGISTERS, ConfigFormat, silence
from firmware_protocol.messages import Select, Shift, ShiftMode, StreamSettings, Transfer
from firmware_protocol.wire import DataportFormat

Access = Callable[[Sequence[Transfer]], list[int | None]]
"""Carries out transfers, and returns what each register then holds, or None where there is no chip."""


def exchange(chips: ConfigFormat, mode: ShiftMode, shifts: Sequence[Shift], access: Access) -> list[int]:
    """The bits that a bridge in `mode` receives for each of `shifts`, from chips that speak `chips`."""
    heard = [_hear(chips, mode, shift) for shift in shifts]
    values = iter(access([request[0] for request in heard if request]))
    received = []
    for shift, request in zip(shifts, heard, strict=True):
        line = ""
        # With the wrong number of data lines, the answer goes to a pin that the bridge does not read.
        if request and (value := next(values)) is not None and mode.two_lines == chips.mode.two_lines:
            transfer, end = request
            answer = chips.layouts(transfer.write)[1]
            line = "1" * end + _spell(answer.pack(transfer._replace(value=value)._asdict()), answer.width())
        bits = line[shift.sent :].ljust(shift.received, "1")[: shift.received]
        received.append(int(bits or "0", 2))
    return received


def _hear(chips: ConfigFormat, mode: ShiftMode, shift: Shift) -> tuple[Transfer, int] | None:
    """The request that the chips find in a transaction, and after how many bits it ends."""
    selectable = chips.mode.select != Select.NONE
    if selectable and (mode.select != chips.mode.select or (chips.addressed and shift.line)):
        return None
    if mode.idle_high != chips.mode.idle_high:
        return None
    # Chips that read at the edge where the bridge changes the line still find the bit before.
    late = mode.falling_edge != chips.mode.falling_edge
    line = "1" * late + _spell(
        shift.bits << shift.received | silence(shift.received), shift.sent + shift.received
    )
    for write in (True, False):
        request = chips.layouts(write)[0]
        awaits_start_bit = not selectable and request.pattern().startswith("0")
        start = len(line) - len(line.lstrip("1")) if awaits_start_bit else 0
        if (end := start + request.width()) > len(line) - late:
            continue
        fields, parity_holds = request.unpack(int(line[start:end], 2))
        if fields is not None and parity_holds and fields["address"] < REGISTERS:
            chip = fields.get("chip", shift.line if selectable else 0)
            return Transfer(write, chip, fields["address"], fields.get("value", 0)), end
    return None


def _spell(bits: int, width: int) -> str:
    return f"{bits:0{width}b}" if width else ""


def sampled(
    words: NDArray[np.uint32], chips: DataportFormat, settings: StreamSettings, board: Options
) -> NDArray[np.uint32]:
    """The packets, (n, 11), that a bridge with these `settings` makes of the `words` that `chips` send.

    Where the `board` does not work at that clock or edge, each bit arrives a cycle too late.
    """
    edge = "falling" if settings.falling_edge else "rising"
    too_fast = board.bus_limit is not None and board.bus / settings.divider > board.bus_limit
    late = chips.delay - settings.delay + (too_fast or board.edge not in ("any", edge))
    if not late and chips.lsb_first == settings.lsb_first:
        return words
    bits = np.unpackbits(words.astype(dataport.WORD).view(np.uint8), axis=1)
    bits = _turned(bits) if chips.lsb_first else bits
    padded = np.pad(bits, ((0, 0), (max(late, 0), max(-late, 0))), constant_values=1)
    bits = padded[:, max(-late, 0) :][:, : dataport.PACKET_BITS]
    bits = _turned(bits) if settings.lsb_first else bits
    return np.packbits(bits, axis=1).view(dataport.WORD).astype(np.uint32)


def _turned(bits: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return bits.reshape(-1, 16)[:, ::-1].reshape(bits.shape)
