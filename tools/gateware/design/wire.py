"""The link's byte layouts and its CRC, as hardware."""

import functools
import operator
import struct
import zlib
from collections.abc import Sequence

from amaranth import Module, Mux, Signal, Value
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import In, Out

from firmware_protocol import link, messages


def _layout(packing: struct.Struct, names: Sequence[str]) -> data.StructLayout:
    """The fields of `packing` as one number, whose most significant byte is the first on the wire."""
    fields = packing.unpack(b"\xff" * packing.size)
    widths = [8 * len(field) if isinstance(field, bytes) else field.bit_length() for field in fields]
    return data.StructLayout(dict(reversed(list(zip(names, widths, strict=True)))))


HEADER = _layout(link.HEADER, ("magic", "kind", "sequence", "length"))
STATUS = _layout(messages.STATUS, messages.Status._fields)
START = _layout(messages.START, messages.Start._fields)
TRANSFER = _layout(messages.TRANSFER, messages.Transfer._fields)
STREAM_SETTINGS = _layout(messages.STREAM_SETTINGS, messages.StreamSettings._fields)
SHIFT_MODE = _layout(struct.Struct(messages.SHIFT_MODE.format.removesuffix("4x")), messages.ShiftMode._fields)
SHIFT = _layout(messages.SHIFT, messages.Shift._fields)
TRIGGER = data.StructLayout({"rose": 8, "index": 16, "frame": 48, "fell": 8, "levels": 8})

BYTES = stream.Signature(8)
TO_HOST = stream.Signature(9)
"""Bytes, with bit 8 set in one after which the FTDI chip is to send what it holds."""


def shifted(register: Value, low: Value | int, bits: int = 8) -> Value:
    """The assignment that moves `register` up by `bits`, and puts `low` in their place."""
    register = Value.cast(register)
    return register.eq(register << bits | low)


class Crc(wiring.Component):
    """`zlib.crc32` of the bytes since `clear`, ready one cycle after the last.

    `amaranth.lib.crc` makes the same logic, but spells it out bit by bit, which is slow to simulate.
    """

    def __init__(self) -> None:
        super().__init__({"clear": In(1), "valid": In(1), "byte": In(8), "value": Out(32)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        index = Signal(8)
        m.d.comb += index.eq(self.value[:8] ^ self.byte)
        # The CRC is affine, so a byte's entry in the usual table follows from the entries of its bits.
        zero = zlib.crc32(b"\0")
        terms = [Mux(index[bit], zlib.crc32(bytes([1 << bit])) ^ zero, 0) for bit in range(8)]
        with m.If(self.clear):
            m.d.sync += self.value.eq(0)
        with m.Elif(self.valid):
            m.d.sync += self.value.eq(functools.reduce(operator.xor, terms, self.value[8:] ^ zero))
        return m
