"""The configuration port: from a register transfer to bits on the wire, and from the answer to an outcome.

Published: it is synchronous and bidirectional, runs at up to 100 kHz and reaches 100 registers of 8 bits.
Its format is not, so the profile describes it.
"""

from collections.abc import Iterable
from typing import NamedTuple

from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.messages import Result, Select, Shift, ShiftMode, Transfer, TransferOutcome
from firmware_protocol.wire_bits import BitLayout

REGISTERS = 100
MAX_CLOCK = 100_000
FRAMING_CYCLES = 2
"""Cycles of the port's clock that the bridge may spend around each transaction, on the chip select."""


class ConfigFormat(NamedTuple):
    """The pins' behaviour, and the bits of each request and of the answer that follows it."""

    mode: ShiftMode
    write: BitLayout
    write_answer: BitLayout
    read: BitLayout
    read_answer: BitLayout

    @property
    def addressed(self) -> bool:
        """Whether a request names its chip. If not, each chip needs a select line of its own."""
        return self.read.width("chip") > 0

    def reach(self, select_lines: int) -> int:
        """How many chips can be told apart, at addresses 0 and up, by a bridge with so many `select_lines`."""
        if self.addressed:
            return min(1 << self.read.width("chip"), MAX_CHIPS)
        return 1 if self.mode.select == Select.NONE else select_lines

    @property
    def undriven_read(self) -> int:
        """What the bridge receives for a read that no chip answers."""
        return silence(self.read_answer.width())

    def layouts(self, write: int) -> tuple[BitLayout, BitLayout]:
        """The request and the answer of a `write`, or else of a read."""
        return (self.write, self.write_answer) if write else (self.read, self.read_answer)

    def shift(self, transfer: Transfer) -> Shift:
        """The transaction that carries out `transfer`."""
        request, answer = self.layouts(transfer.write)
        line = 0 if self.addressed else transfer.chip
        return Shift(line, request.width(), answer.width(), request.pack(transfer._asdict()))

    def outcome(self, transfer: Transfer, received: int) -> TransferOutcome:
        """What the `received` bits say about `transfer`. A write that has no answer counts as done."""
        answer = self.layouts(transfer.write)[1]
        fields, parity_holds = answer.unpack(received)
        if fields is None or (not parity_holds and received == silence(answer.width())):
            return TransferOutcome(Result.NO_ANSWER, 0)
        if not parity_holds:
            return TransferOutcome(Result.BAD_PARITY, 0)
        for name in fields.keys() - {"value"}:
            if fields[name] != getattr(transfer, name) % (1 << answer.width(name)):
                return TransferOutcome(Result.NO_ANSWER, 0)
        return TransferOutcome(Result.DONE, fields.get("value", transfer.value))


def cycles(shifts: Iterable[Shift]) -> int:
    """How many cycles of the port's clock the bridge may take for `shifts`."""
    return sum(shift.sent + shift.received + FRAMING_CYCLES for shift in shifts)


def silence(bits: int) -> int:
    """What the bridge receives in so many `bits` if no chip drives the line, since a pull-up holds it high."""
    return (1 << bits) - 1


_ANSWER = BitLayout.parse("idle 0 value:8 even idle", 12)
BUILT_IN = ConfigFormat(
    ShiftMode(),
    BitLayout.parse("0 1 chip:4 address:7 value:8 even", 22),
    _ANSWER,
    BitLayout.parse("0 0 chip:4 address:7 x:8 even", 22),
    _ANSWER,
)
"""ASSUMED. It is what the link's CONFIG command sends, and what a profile without a [wire] section means."""
