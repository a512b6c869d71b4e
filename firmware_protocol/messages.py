"""What the frames of the bridge link carry. docs/reference/link-protocol.md is the specification.

The host sends one command at a time. Every frame from the bridge begins with a `Status`, and a reply has
its command's kind with `REPLY` set. All numbers are unsigned and big-endian.
"""

import struct
from collections.abc import Iterable
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple, Self

from firmware_protocol.dataport import PACKET_BYTES
from firmware_protocol.errors import DeviceError

VERSION = (1, 1)
"""Major and minor. A later minor version only adds commands, and bytes at the end of the hello."""

REPLY = 0x80
MAX_TRANSFERS = 128
"""Register transfers in one CONFIG command."""
RECORD_BYTES = 4 + PACKET_BYTES
"""A packet in the FIFO and in a DATA frame: the low 32 bits of its frame number, then the packet."""
MAX_RECORDS = 340
"""Records in one DATA frame."""
FLUSH_SECONDS = 0.001
"""The longest that a record waits in the bridge while the host reads, unless the host asks for more."""
MAX_FLUSH_MILLISECONDS = 255
HEARTBEAT_SECONDS = 0.05
"""A streaming bridge sends a DATA frame at least this often, or once a flush interval if that is longer."""
COMMAND_GAP_SECONDS = 0.05
"""The bridge forgets an unfinished command after this long without a byte."""


class Kind(IntEnum):
    HELLO = 0x01
    """No payload. The reply's body is a `Hello`."""
    STATUS = 0x02
    """No payload, and no body in the reply."""
    CONFIG = 0x03
    """One or more `Transfer`, run in order. The reply's body has an `TransferOutcome` for each."""
    START = 0x04
    """A `Start`. Empties the FIFO, zeroes all counts and syncs the chips: frame 0 begins."""
    STOP = 0x05
    """No payload. Ends the stream and empties the FIFO. The counts keep their values."""
    SYNC = 0x06
    """No payload. Restarts the chips' counters as the next frame begins, and replies after that."""
    STREAM = 0x07
    """Since 1.1. A `Start` and a `StreamSettings`: as START, and TRIGGER frames report both edges."""
    FLUSH = 0x08
    """Since 1.1. One byte: the running stream's new flush interval, 1 to 255 ms."""
    SHIFT = 0x09
    """Since 1.1. A `ShiftMode` and one or more `Shift`. The reply's body has the bits that each received."""
    DATA = 0x40
    """From the bridge: up to `MAX_RECORDS` records."""
    TRIGGER = 0x41
    """From the bridge: one or more `Trigger`. They overtake the records in the FIFO."""
    REFUSED = 0xFF
    """From the bridge, in place of a reply: an unknown command, or a payload that does not fit it."""


class PacketSource(IntEnum):
    CHIPS = 0
    RAMP = 1
    """The bridge's own `dataport.ramp`, with DAC values of zero."""


STATUS = struct.Struct(">BBBBHHQQIII")
HELLO = struct.Struct(">IHIIIB")
START = struct.Struct(">BBBI")
STREAM_SETTINGS = struct.Struct(">BBBBB")
SHIFT_MODE = struct.Struct(">BBBB4x")
SHIFT = struct.Struct(">BBB5s")
RECEIVED = struct.Struct(">I")
TRANSFER = struct.Struct(">BBBB")
OUTCOME = struct.Struct(">BB")
TRIGGER = struct.Struct(">QHB")
MAX_COMMAND_PAYLOAD = MAX_TRANSFERS * TRANSFER.size
MAX_SHIFTS = (MAX_COMMAND_PAYLOAD - SHIFT_MODE.size) // SHIFT.size
MAX_SENT_BITS, MAX_RECEIVED_BITS = 40, 32
MAX_FRAMESYNC_DELAY = 15
MAX_BRIDGE_PAYLOAD = STATUS.size + MAX_RECORDS * RECORD_BYTES


class Status(NamedTuple):
    """The bridge's state as it began to send a frame."""

    major: int
    minor: int
    stream: int
    """The number that START gave the stream; 0 while there is none."""
    inputs: int
    """The levels of the trigger inputs, input 0 in bit 0."""
    answers: int
    """The sequence number of the latest command that was answered, in this frame or before."""
    triggers: int
    """`Trigger` entries since START, sent or not, modulo 2¹⁶."""
    frame: int
    """The frame in progress. The bridge counts frames from its own clock, with or without chips."""
    sync: int
    """The frame in which the chips' counters last read 0 because of START or SYNC."""
    dropped: int
    """Packets that found the FIFO full since START, modulo 2³²."""
    waiting: int
    """Bytes in the FIFO, not counting this frame's records."""
    high_water: int
    """The most bytes that the FIFO has held since START."""

    @classmethod
    def split(cls, payload: bytes) -> tuple[Self, memoryview]:
        """The status and the body of a frame from the bridge. Refuses an incompatible bridge."""
        if len(payload) >= 2 and payload[0] != VERSION[0]:
            raise DeviceError(
                f"the bridge speaks link protocol {payload[0]}.{payload[1]} and this host speaks "
                f"{VERSION[0]}.{VERSION[1]}: load gateware and install biosoc from the same release"
            )
        return cls(*_unpack(STATUS, payload, "status")), memoryview(payload)[STATUS.size :]


class Hello(NamedTuple):
    """A bridge's description of itself. Clocks are in Hz, and `bus_clock` is the undivided one."""

    source_clock: int
    main_divisor: int
    """The chips' main clock is `source_clock` Hz divided by this."""
    bus_clock: int
    config_clock: int
    fifo_bytes: int
    trigger_inputs: int
    select_lines: int = 0
    """Since 1.1: the configuration port's chip selects."""

    @property
    def main_clock(self) -> Fraction:
        return Fraction(self.source_clock, self.main_divisor)

    @classmethod
    def parse(cls, body: bytes | memoryview) -> Self:
        """The hello in the `body` of a reply to HELLO, of any minor version."""
        hello = cls(*_unpack(HELLO, body, "hello"), *body[HELLO.size : HELLO.size + 1])
        if not all((hello.source_clock, hello.main_divisor, hello.bus_clock, hello.config_clock)):
            raise DeviceError("the bridge reports a clock of 0 Hz: check its gateware")
        return hello

    def pack(self, minor: int = VERSION[1]) -> bytes:
        """The body of the reply to HELLO from a bridge of that `minor` version."""
        return HELLO.pack(*self[:-1]) + (bytes([self.select_lines]) if minor else b"")


class Start(NamedTuple):
    stream: int
    """1 to 255. It marks the stream's frames, so that none is mistaken for a later stream's."""
    source: int
    ramp_chips: int
    """How many chips the ramp source stands in for, 1 to 16, at addresses 0 and up. Otherwise ignored."""
    period: int
    """Cycles of the main clock in one frame, 1 or more."""


class StreamSettings(NamedTuple):
    """What STREAM adds to START. The defaults are what START implies."""

    flush_ms: int = 1
    """1 to 255: the longest that a record waits in the bridge."""
    divider: int = 1
    """1 to 255: the bus runs at the hello's `bus_clock` divided by this."""
    falling_edge: int = 0
    """1 if the bridge samples the dataport at the bus clock's falling edge, 0 at its rising edge."""
    lsb_first: int = 0
    """1 if the chips send each 16-bit word from its least significant bit up. The bridge turns it round."""
    delay: int = 1
    """0 to 15: cycles of the bus clock from framesync to a packet's first bit."""

    @property
    def valid(self) -> bool:
        """Whether a bridge accepts them."""
        switches = self.falling_edge | self.lsb_first
        return self.flush_ms > 0 and self.divider > 0 and switches <= 1 and self.delay <= MAX_FRAMESYNC_DELAY


class Select(IntEnum):
    """The level at which a chip select is active."""

    NONE = 0
    LOW = 1
    HIGH = 2


class ShiftMode(NamedTuple):
    """How the configuration port's pins behave. The defaults are what CONFIG implies."""

    idle_high: int = 0
    """The clock's level between transactions."""
    falling_edge: int = 0
    """1 if both ends read a bit at the clock's falling edge, 0 at its rising edge."""
    select: int = Select.NONE
    two_lines: int = 0
    """1 if answers come on a line of their own, 0 if the one data line turns round."""

    @property
    def valid(self) -> bool:
        """Whether a bridge accepts it."""
        return self.idle_high | self.falling_edge | self.two_lines <= 1 and self.select <= Select.HIGH


class Shift(NamedTuple):
    """One transaction on the configuration port: the bridge sends some bits, and then receives some."""

    line: int
    """Which chip select to use."""
    sent: int
    received: int
    bits: int
    """The `sent` bits, of which the most significant goes first."""

    def pack(self) -> bytes:
        """Its entry in a SHIFT command, where the first bit to go is the highest of five bytes."""
        aligned = self.bits << MAX_SENT_BITS - self.sent
        return SHIFT.pack(self.line, self.sent, self.received, aligned.to_bytes(MAX_SENT_BITS // 8))

    @classmethod
    def parse_all(cls, entries: bytes) -> list[Self]:
        """The shifts in the `entries` of a SHIFT command. Zeros follow the bits of one that is too long."""
        return [
            cls(line, sent, received, int.from_bytes(bits) << sent >> MAX_SENT_BITS)
            for line, sent, received, bits in SHIFT.iter_unpack(entries)
        ]


class Transfer(NamedTuple):
    """One register access. Bits beyond a chip's 4 and an address's 7 are ignored."""

    write: int
    chip: int
    address: int
    value: int = 0


class Result(IntEnum):
    DONE = 0
    NO_ANSWER = 1
    BAD_PARITY = 2


class TransferOutcome(NamedTuple):
    result: int
    value: int
    """What the register holds afterwards. Meaningless unless the result is DONE."""


class Trigger(NamedTuple):
    """What the trigger inputs did in one frame."""

    frame: int
    index: int  # type: ignore[assignment]  # hides tuple.index
    """How many entries came before it since START, modulo 2¹⁶. A jump shows that some were lost."""
    rose: int
    """The inputs that rose in that frame, input 0 in bit 0."""
    fell: int = 0
    """Those that fell. A pulse shorter than a frame is in both. A bridge of version 1.0 reports none."""
    levels: int = 0
    """All inputs as the frame ended. For a bridge of version 1.0, which does not tell, `rose` stands in."""

    def pack(self) -> bytes:
        """Its entry in a TRIGGER frame."""
        return TRIGGER.pack(self.levels << 56 | self.fell << 48 | self.frame, self.index, self.rose)

    @classmethod
    def parse_all(cls, status: Status, body: bytes | memoryview) -> list[Self]:
        """The entries of a TRIGGER frame with that `status` and `body`, of any minor version."""
        return [
            cls(head % 2**48, index, rose, head >> 48 & 0xFF, head >> 56 if status.minor else rose)
            for head, index, rose in unpack_all(TRIGGER, body)
        ]


def pack_all(layout: struct.Struct, entries: Iterable[tuple[int, ...]]) -> bytes:
    """The bytes of `entries`, each in that `layout`."""
    return b"".join(layout.pack(*entry) for entry in entries)


def unpack_all(layout: struct.Struct, body: bytes | memoryview) -> list[tuple[int, ...]]:
    """The entries of that `layout` in a `body` from the bridge."""
    if len(body) % layout.size:
        raise DeviceError(
            f"the bridge sent {len(body)} bytes for entries of {layout.size}: check its gateware"
        )
    return list(layout.iter_unpack(body))


def _unpack(layout: struct.Struct, data: bytes | memoryview, what: str) -> tuple[int, ...]:
    if len(data) < layout.size:
        raise DeviceError(
            f"the bridge sent a {what} of {len(data)} bytes, not {layout.size}: check its gateware"
        )
    return layout.unpack_from(data)
