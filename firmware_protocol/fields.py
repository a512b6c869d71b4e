"""One field of the register map: the values it takes, and where its bits lie."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from firmware_protocol.codes import Encoding, Value
from firmware_protocol.errors import InputError
from firmware_protocol.quantities import parse_number, parse_switch
from firmware_protocol.settings import DIVIDERS, SETTINGS, tidy
from firmware_protocol.text import either, plain_name, shown

__all__ = ["DIVIDERS", "Access", "BitRange", "Field", "Value", "number_in", "split_unit", "word_of"]


class Access(StrEnum):
    """What the bits of a field do with a write."""

    READ_WRITE = "read_write"
    READ_ONLY = "read_only"
    RESERVED = "reserved"
    SELF_CLEARING = "self_clearing"


class BitRange(NamedTuple):
    """Neighbouring bits of one register."""

    address: int
    high: int
    low: int

    @property
    def width(self) -> int:
        """In bits."""
        return self.high - self.low + 1

    @property
    def mask(self) -> int:
        """Its bits within the register."""
        return (1 << self.width) - 1 << self.low

    @property
    def bits(self) -> str:
        """Like "3" or "7:4"."""
        return str(self.high) if self.width == 1 else f"{self.high}:{self.low}"

    def __str__(self) -> str:
        return f"0x{self.address:02X}[{self.bits}]"


@dataclass(frozen=True, eq=False)
class Field:
    """A setting, status or command. One that is fixed or left out has no bits and one value."""

    name: str
    meaning: str
    locations: tuple[tuple[BitRange, ...], ...]
    """Where the code lies, most significant part first: once for a chip's field, else for each channel."""
    encoding: Encoding
    reset_codes: tuple[int, ...]
    """For each location."""
    unit: str = ""
    access: Access = Access.READ_WRITE
    volatile: bool = False
    """Whether the chip changes this read-only field by itself."""
    assumed: tuple[str, ...] = ()
    """Which of address, bits, values, encoding and reset are assumed rather than published."""
    absent: bool = False
    """Whether the profile leaves this setting out."""

    @property
    def per_channel(self) -> bool:
        """Whether it is given for each channel, even if they share the bits."""
        return len(self.locations) > 1

    @property
    def parts(self) -> tuple[BitRange, ...]:
        """The location for the chip, or for its channel 0."""
        return self.locations[0]

    @property
    def width(self) -> int:
        """Bits of the code. 0 for a fixed field."""
        return sum(part.width for part in self.parts)

    @property
    def values(self) -> Sequence[Value]:
        """Rising."""
        return self.encoding.values

    @property
    def adjustable(self) -> bool:
        """Whether it holds more than one value at the host's choice."""
        return self.access is Access.READ_WRITE and len(self.values) > 1

    @property
    def reset(self) -> Value:
        """The value after a reset, for the chip or its channel 0."""
        return self.reset_value(None)

    def reset_value(self, channel: int | None) -> Value:
        """The value after a reset on `channel`, which is None for a chip's field."""
        value = self.encoding.value(self.reset_codes[self._index(channel)])
        return self.values[0] if value is None else value

    @cached_property
    def stride(self) -> int | None:
        """Registers from each channel's bits to the next one's, or None if they follow no such rule."""
        if not self.per_channel or not self.parts:
            return 0
        stride = self.locations[1][0].address - self.parts[0].address
        regular = all(
            parts == tuple(part._replace(address=part.address + stride * channel) for part in self.parts)
            for channel, parts in enumerate(self.locations)
        )
        return stride if regular else None

    def sharing(self, channel: int) -> tuple[int, ...]:
        """The channels whose value lies in the same bits as that of `channel`, which is among them."""
        own = self.locate(channel)
        return (
            tuple(other for other, parts in enumerate(self.locations) if parts == own) if own else (channel,)
        )

    @cached_property
    def choices(self) -> str:
        """The values in words: "20, 80, 160 or 320", or "1 to 256"."""
        first, last, count = self.values[0], self.values[-1], len(self.values)
        if count > 4 and not isinstance(first, str) and not isinstance(last, str):
            step = (last - first) / (count - 1)
            if isinstance(self.values, range) or all(
                value == tidy(round(first + index * step, 12)) for index, value in enumerate(self.values)
            ):
                return f"{first} to {self.format(last)}" + (f" in steps of {step:g}" if step != 1 else "")
        return either(self.format(value) for value in self.values)

    def format(self, value: Value) -> str:
        """A value as `parse` would take it back."""
        if isinstance(value, bool):
            return "on" if value else "off"
        return value if isinstance(value, str) else f"{tidy(value)} {self.unit}".strip()

    def parse(self, value: object, where: str = "") -> Value:
        """One of `values`, from whatever the user typed for it. `where` names the place in an error."""
        for parsed in self._readings(value):
            if self.encoding.code(parsed) is not None:
                return parsed
        if self.absent:
            remedy = f"this chip has no {self.name}, since its profile leaves that out"
        else:
            remedy = f"choose {self.choices}" if self.parts else f"it is fixed at {self.choices}"
        place = f" on {where}" if where else ""
        raise InputError(f"{self.name} {shown(value)} is not available{place}: {remedy}")

    def code_of(self, value: object) -> int:
        """The code to write for whatever `parse` takes."""
        return self.encoding.code(self.parse(value)) or 0

    def _readings(self, value: object) -> Iterator[Value]:
        """What the user could have meant."""
        parsers: Sequence[Callable[[object], Value]]
        if self.name in SETTINGS:
            parsers = [SETTINGS[self.name].parse]
        elif isinstance(self.values[0], bool):
            parsers = [parse_switch]
        else:
            parsers = [lambda typed: number_in(self.unit, typed), word_of]
        for parser in parsers:
            try:
                yield parser(value)
            except InputError:
                continue

    def nearest(self, wanted: Value) -> Value:
        """`wanted` if it is available, else the closest value: by ratio among positive ones, the lower of two."""
        if self.encoding.code(wanted) is not None:
            return self.parse(wanted)
        numbers = [value for value in self.values if not isinstance(value, str)]
        if isinstance(wanted, str) or not numbers:
            return self.reset
        if wanted > 0 and numbers[0] > 0:
            return min(numbers, key=lambda value: round(abs(math.log(value / wanted)), 9))
        return min(numbers, key=lambda value: abs(value - wanted))

    def locate(self, channel: int | None = None) -> tuple[BitRange, ...]:
        """Where the code lies for `channel`, most significant part first."""
        return self.locations[self._index(channel)]

    def _index(self, channel: int | None) -> int:
        return (channel or 0) if self.per_channel else 0

    def code(self, registers: bytes | bytearray, channel: int | None = None) -> int:
        """The bits in a chip's registers, as a number."""
        code = 0
        for part in self.locate(channel):
            code = code << part.width | (registers[part.address] & part.mask) >> part.low
        return code

    def read(self, registers: bytes | bytearray, channel: int | None = None) -> Value | None:
        """The value in a chip's registers. None for a code that the profile does not explain."""
        return self.encoding.value(self.code(registers, channel))

    def write(self, registers: bytearray, value: Value, channel: int | None = None) -> None:
        """Put one of `values` into a chip's registers, unless its bits mean that already."""
        if self.read(registers, channel) != value:
            self.write_code(registers, self.code_of(value), channel)

    def write_code(self, registers: bytearray, code: int, channel: int | None = None) -> None:
        """Put the low bits of `code` into a chip's registers."""
        for part in reversed(self.locate(channel)):
            registers[part.address] = registers[part.address] & ~part.mask | code << part.low & part.mask
            code >>= part.width

    def write_reset(self, registers: bytearray, channel: int | None = None) -> None:
        """Put the code that a reset leaves into a chip's registers."""
        self.write_code(registers, self.reset_codes[self._index(channel)], channel)


def split_unit(unit: str) -> tuple[str, str]:
    """A unit's SI prefix, which may be empty, and the rest: "nA" gives "n" and "A"."""
    match = re.fullmatch(r"([nuµμmkMG])(A|V|W|F|s|Hz|Ohm|Ω)", unit)
    return (match[1], match[2]) if match else ("", unit)


def number_in(unit: str, typed: object) -> int | float:
    """A number of `unit`, from a bare number or from one with any prefix of its own: "6 µA" is 6000 nA."""
    prefix, base = split_unit(unit)
    if prefix and str(typed).strip().lower().endswith(base.lower()):
        return tidy(float(f"{parse_number(typed, base) / parse_number(f'1{prefix}'):.12g}"))
    return tidy(parse_number(typed, unit))


def word_of(value: object) -> str:
    """A named value, without regard to letter case, hyphens and spaces."""
    if isinstance(value, bool):
        return "on" if value else "off"
    return "_".join(plain_name(value if isinstance(value, str) else shown(value)).split())
