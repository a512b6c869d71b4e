"""The profile's [wire] section: the formats of the configuration port and of the dataport.

docs/guides/profiles.md explains the keys. One that is left out keeps what link protocol 1.0 has built in.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from firmware_protocol import messages
from firmware_protocol.configport import BUILT_IN, REGISTERS, ConfigFormat
from firmware_protocol.errors import InputError
from firmware_protocol.messages import Select, ShiftMode
from firmware_protocol.quantities import parse_integer, parse_number, parse_switch
from firmware_protocol.text import context, plain_name, shown, suggest, table
from firmware_protocol.wire_bits import BitLayout

T = TypeVar("T")

_BIT_ORDERS = {"msb_first": False, "lsb_first": True}
_EDGES = {"rising": False, "falling": True}
_LEVELS = {"low": False, "high": True}
_SELECTS = {"none": Select.NONE, "active_low": Select.LOW, "active_high": Select.HIGH}
_FRAMES = ("write", "write_answer", "read", "read_answer")
_CONFIG_KEYS = (*_FRAMES, "bit_order", "edge", "clock_idle", "select", "data_lines", "assumed")
_DATAPORT_KEYS = ("bit_order", "framesync_delay", "data_format", "edge", "max_clock", "assumed")
_SLOWEST_BUS = 250_000
"""Hz. The bridge divides its clock by 255 at most."""


class DataportFormat(NamedTuple):
    """How the chips' packets appear on the bus, and what the board's wires allow."""

    lsb_first: bool = False
    """Whether each 16-bit word is sent from its least significant bit up."""
    delay: int = 1
    """Cycles of the bus clock from framesync to a packet's first bit."""
    data_format: str | None = None
    """What the chips send after a reset, "signed" or "unsigned". None if the profile does not say."""
    falling_edge: bool = False
    """Whether the bridge samples at the bus clock's falling edge."""
    max_clock: float | None = None
    """The fastest bus clock that works, in Hz. None leaves it to the bridge."""


class Wire(NamedTuple):
    """All that a profile says about the chips' pins."""

    configport: ConfigFormat = BUILT_IN
    dataport: DataportFormat = DataportFormat()
    assumed: tuple[str, ...] = ("configport", "dataport")
    """Those of the two that are guesses."""

    def needs(self, bus_clock: int) -> list[str]:
        """What a bridge of link protocol 1.0, whose bus runs at `bus_clock` Hz, cannot do of this."""
        port = self.dataport
        needed = {
            "[wire.configport]": self.configport != BUILT_IN,
            "dataport bit_order": port.lsb_first,
            "framesync_delay": port.delay != 1,
            "dataport edge": port.falling_edge,
            "max_clock": (port.max_clock or bus_clock) < bus_clock,
        }
        return [name for name, differs in needed.items() if differs]


def parse_wire(section: object = None) -> Wire:
    """The checked [wire] `section` of a profile, which is None if it has none. Raises `InputError`."""
    ports = table({} if section is None else section, "[wire]", ("configport", "dataport"))
    config = table(ports.get("configport", {}), "[wire.configport]", _CONFIG_KEYS)
    data = table(ports.get("dataport", {}), "[wire.dataport]", _DATAPORT_KEYS)
    with context("[wire.configport]"):
        configport, config_assumed = _config_format(config), parse_switch(config.get("assumed", True))
    with context("[wire.dataport]"):
        dataport, data_assumed = _dataport_format(data), parse_switch(data.get("assumed", True))
    return Wire(configport, dataport, ("configport",) * config_assumed + ("dataport",) * data_assumed)


def _choice(entries: Mapping[str, Any], key: str, choices: Mapping[str, T]) -> T:
    """The first choice is the default."""
    given = entries.get(key, next(iter(choices)))
    if (word := plain_name(str(given)).replace(" ", "_")) not in choices:
        raise InputError(f"{key} cannot be {shown(given)}: {suggest(word, choices)}")
    return choices[word]


def _dataport_format(entries: Mapping[str, Any]) -> DataportFormat:
    with context("framesync_delay"):
        delay = parse_integer(entries.get("framesync_delay", 1))
        if not 0 <= delay <= messages.MAX_FRAMESYNC_DELAY:
            raise InputError(
                f"{shown(delay)} is out of range: choose 0 to {messages.MAX_FRAMESYNC_DELAY} bits"
            )
    with context("max_clock"):
        max_clock = parse_number(entries["max_clock"], "Hz") if "max_clock" in entries else None
        if max_clock is not None and max_clock < _SLOWEST_BUS:
            raise InputError(f'{max_clock:g} Hz is too slow: give 250 kHz or more, like "13.25 MHz"')
    formats = {name: name for name in ("signed", "unsigned")}
    return DataportFormat(
        lsb_first=_choice(entries, "bit_order", _BIT_ORDERS),
        delay=delay,
        data_format=_choice(entries, "data_format", formats) if "data_format" in entries else None,
        falling_edge=_choice(entries, "edge", _EDGES),
        max_clock=max_clock,
    )


def _config_format(entries: Mapping[str, Any]) -> ConfigFormat:
    mode = ShiftMode(
        idle_high=_choice(entries, "clock_idle", _LEVELS),
        falling_edge=_choice(entries, "edge", _EDGES),
        select=_choice(entries, "select", _SELECTS),
        two_lines=_choice(entries, "data_lines", {"1": False, "2": True}),
    )
    lsb_first = _choice(entries, "bit_order", _BIT_ORDERS)
    if not entries.keys() & _FRAMES:
        # Every field of the built-in frames is one run, so its bits need no new numbers.
        return ConfigFormat(mode, *(layout._replace(lsb_first=lsb_first) for layout in BUILT_IN[1:]))
    layouts = []
    for key in _FRAMES:
        if key not in entries and key != "write_answer":
            raise InputError(f"'{key}' is missing: a frame of your own needs write, read and read_answer")
        limit = messages.MAX_RECEIVED_BITS if key.endswith("answer") else messages.MAX_SENT_BITS
        with context(key):
            layouts.append(BitLayout.parse(entries.get(key, ""), limit, lsb_first))
    port = ConfigFormat(mode, *layouts)
    _check_frames(port)
    return port


def _check_frames(port: ConfigFormat) -> None:
    values = {"write": (8,), "write_answer": (0, 8), "read": (0,), "read_answer": (8,)}
    for key, layout in zip(_FRAMES, port[1:], strict=True):
        if (width := layout.width("value")) not in values[key]:
            remedy = "write x:8 for bits that the chip ignores" if key == "read" else "a register has 8"
            raise InputError(f"{key} has {width} bits of value: {remedy}")
        if not key.endswith("answer") and (width := layout.width("address")) < (REGISTERS - 1).bit_length():
            raise InputError(f"{key} has {width} bits of address: {REGISTERS} registers need 7 or more")
    if port.write.width("chip") != port.read.width("chip"):
        raise InputError(
            f"write has {port.write.width('chip')} bits of chip and read has {port.read.width('chip')}: "
            "give both the same"
        )
    pairs = zip(port.write.pattern(), port.read.pattern(), strict=False)
    if not any({in_write, in_read} == {"0", "1"} for in_write, in_read in pairs):
        raise InputError("a chip could not tell read from write: give them different fixed bits in one place")
