"""The keys of an `emu:` address."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Self

from biosoc_host.errors import InputError
from biosoc_host.files import expanded
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.messages import RECORD_BYTES, VERSION
from firmware_protocol.quantities import parse_duration, parse_integer, parse_number, parse_size, parse_switch
from firmware_protocol.rates import MAX_BUS_CLOCK
from firmware_protocol.text import context, plain_name, shown, suggest

SIGNALS = ("ecg", "eeg", "emg", "ep", "sine", "short", "ramp")

Parser = Callable[[str], Any]


def _key(default: Any, parse: Parser, meaning: str) -> Any:
    return field(default=default, metadata={"parse": parse, "meaning": meaning})


def _within(low: float, high: float, parse: Parser = parse_number) -> Parser:
    def checked(text: str) -> Any:
        if not low <= (value := parse(text)) <= high:
            raise InputError(f"{shown(text)} is out of range: choose {low:.10g} to {high:.10g}")
        return value

    return checked


def _unit(unit: str) -> Parser:
    return lambda text: parse_number(text, unit)


def _word(*choices: str) -> Parser:
    def checked(text: str) -> str:
        if (word := plain_name(text)) not in choices:
            raise InputError(f"{shown(text)} is unknown: {suggest(word, choices)}")
        return word

    return checked


def _signal(text: str) -> str:
    if plain_name(text) in SIGNALS:
        return plain_name(text)
    if not text or not (path := expanded(text)).is_file():
        raise InputError(f"{shown(text)} is neither a file nor a signal: {suggest(text, SIGNALS)}")
    return str(path)


def _frequency(text: str, when_on: float) -> float:
    words = {"on": when_on, "off": 0.0}
    return words[plain_name(text)] if plain_name(text) in words else parse_number(text, "Hz")


def _mains(text: str) -> float:
    if text.lower().endswith("v") or not ((hertz := _frequency(text, 50.0)) == 0 or 10 <= hertz <= 1000):
        raise InputError(f"{shown(text)} is no mains frequency: write mains=50, and its size as hum=1V")
    return hertz


def _high_pass(text: str) -> float:
    return float(_within(0, 100, lambda corner: _frequency(corner, 0.05))(text))


def _channel(text: str) -> tuple[int, int]:
    chip, _, channel = text.rpartition(".")
    return _CHIP(chip or "0"), _within(0, CHANNELS - 1, parse_integer)(channel)


_CHANCE = _within(0, 1)
_CHIP = _within(0, MAX_CHIPS - 1, parse_integer)
_PERIOD = _within(0.01, 1e9, parse_duration)


@dataclass(frozen=True)
class Options:
    chips: int = _key(1, _within(1, MAX_CHIPS, parse_integer), "How many, at addresses 0 and up")
    signal: str = _key("ecg", _signal, f"{', '.join(SIGNALS)}, or the path of a recording")
    pace: str = _key(
        "real", _word("real", "free"), "real: the FIFO can overflow. free: as fast as the host reads"
    )
    fifo: int = _key(262144, _within(RECORD_BYTES, 1 << 28, parse_size), "The bridge's FIFO, in bytes")
    bus: float = _key(
        MAX_BUS_CLOCK, _within(1e4, 4e9, _unit("Hz")), "Bus clock in Hz; above 53e6 only as a stress"
    )
    clock: float | None = _key(None, _within(1e6, 1e8, _unit("Hz")), "Main clock in Hz, if not the profile's")
    usb: bool = _key(False, parse_switch, "1 runs through pyftdi, pyusb and a virtual FT232H")
    link: bool = _key(True, parse_switch, "0 is a board that only forwards dataport bytes, for --listen")
    state: str | None = _key(None, str, "A file that keeps the registers from one command to the next")
    seed: int = _key(0, _within(0, 2**63, parse_integer), "Fixes noise, mismatch and faults")

    # The analog path
    freq: float = _key(10.0, _within(0, 1e6, _unit("Hz")), "Frequency of signal=sine in Hz")
    level: float = _key(-6.0, _within(-200, 40, _unit("dB")), "Level of signal=sine in dB of full scale")
    stress: float | None = _key(None, _PERIOD, "Seconds after which the heart of signal=ecg beats faster")
    noise: bool = _key(True, parse_switch, "0 gives an ideal analog path")
    model: str = _key("rate", _word("rate", "bits"), "rate works at the output rate; bits runs the modulator")
    mains: float = _key(0.0, _mains, "Frequency of common-mode hum in Hz, such as 50")
    hum: float | None = _key(None, _within(0, 10, _unit("V")), "Its peak in volts, if not 1; alone, at 50 Hz")
    offset: float = _key(0.0, _within(-10, 10, _unit("V")), "Electrode offset of every channel in volts")
    offset_spread: float = _key(
        0.0, _within(0, 10, _unit("V")), "Each channel's offset differs from that by up to this many volts"
    )
    offset_drift: float = _key(
        0.0,
        _within(-1, 1, lambda text: parse_number(text.removesuffix("/s"), "V")),
        "Volts a second by which every offset moves during a stream",
    )
    wander: float = _key(
        0.0, _within(0, 10, _unit("V")), "Each offset wanders by up to this many volts, over minutes to hours"
    )
    jump: float = _key(
        0.0,
        _within(-10, 10, _unit("V")),
        "Volts by which the offset of each chip's channel 0 jumps and returns",
    )
    jump_every: float = _key(10.0, _PERIOD, "Seconds from one of those jumps to the next")
    capacitor: float | None = _key(
        None,
        _within(1e-8, 1e-4, _unit("F")),
        "Farads of the board's capacitor after each DAC, if not the profile's",
    )
    dac_error: float = _key(
        0.0, _within(-50, 50, _unit("%")), "Per cent by which the DACs' steps exceed the profile's"
    )
    highpass: float = _key(0.0, _high_pass, "Fits the external high-pass, with this corner in Hz")
    bad_channel: tuple[int, int] | None = _key(
        None, _channel, "A channel, as 3 or CHIP.3, with too much noise, gain error and mismatch"
    )
    trigger_code: int = _key(
        1, _within(1, 15, parse_integer), "The trigger inputs that a stimulus raises, input 0 in bit 0"
    )
    trigger_width: float = _key(
        0.0, _within(0, 60, parse_duration), "How long they stay high with signal=ep; 0 is less than a row"
    )

    # Faults
    lose_bytes: float = _key(0.0, _CHANCE, "Chance per packet that the stream loses a few bytes")
    insert_bytes: float = _key(0.0, _CHANCE, "Chance per packet that it gains a few random bytes")
    repeat_bytes: float = _key(0.0, _CHANCE, "Chance per packet that it repeats a few bytes")
    corrupt: float = _key(0.0, _CHANCE, "Chance per packet that a bit flips on the link")
    lose_packets: float = _key(0.0, _CHANCE, "Chance that a packet is lost")
    insert_packets: float = _key(0.0, _CHANCE, "Chance that a packet of random bytes follows a packet")
    repeat_packets: float = _key(0.0, _CHANCE, "Chance that a packet comes twice")
    bad_header: float = _key(0.0, _CHANCE, "Chance that a bit flips in a packet's marker")
    bad_counter: float = _key(0.0, _CHANCE, "Chance that a bit flips in a packet's counter")
    lose_replies: float = _key(0.0, _CHANCE, "Chance that a reply is lost")
    stall: float | None = _key(None, _PERIOD, "The link stalls this often, for the outage")
    unplug: float | None = _key(None, _PERIOD, "The cable is pulled this often, for the outage")
    dropout: float | None = _key(None, _PERIOD, "The faulty chip stops sending this often, for the outage")
    reset: float | None = _key(None, _PERIOD, "The faulty chip is reset this often")
    outage: float = _key(0.5, _PERIOD, "Seconds that a stall, a pulled cable or a dropout lasts")
    powered: bool = _key(True, parse_switch, "0 makes bridge and chips lose power with the cable")
    faulty: int | None = _key(None, _CHIP, "The address of the faulty chip, if not the last")
    duplicate: bool = _key(False, parse_switch, "1 gives the faulty chip a twin at the same address")
    stuck: int | None = _key(
        None, _within(0, 99, parse_integer), "A register of the faulty chip with bit 0 stuck at 0"
    )
    drift: float = _key(0.0, _within(-1e4, 1e4, _unit("ppm")), "How many ppm the bridge's clock runs fast")
    version: int = _key(1, _within(0, 255, parse_integer), "The major version of the bridge's link protocol")
    minor: int = _key(
        VERSION[1], _within(0, VERSION[1], parse_integer), "Its minor version; 0 refuses the later commands"
    )
    bus_limit: float | None = _key(
        None, _within(1, 4e9, _unit("Hz")), "The board's dataport works only up to this bus clock, in Hz"
    )
    edge: str = _key("any", _word("any", "rising", "falling"), "It works only when sampled on this edge")
    profile: str | None = _key(None, str, "A profile that the chips follow, whatever the host's says")
    usb_delay: float = _key(0.0, _within(0, 1, parse_duration), "Seconds by which USB reports each read late")
    usb_fault: str = _key("", plain_name, "A fault of the virtual FT232H, from the table above")

    @classmethod
    def parse(cls, address: str) -> Self:
        """Options from "emu" or "emu:key=value,...". A comma within a path needs no escape."""
        parsers = {option.name: option.metadata["parse"] for option in fields(cls)}
        values: dict[str, Any] = {}
        listed = address.partition(":")[2].strip(" ,")
        for entry in re.split(r",(?=\s*[\w-]+\s*=)", listed) if listed else ():
            key, equals, value = entry.partition("=")
            name = plain_name(key)
            if name not in parsers:
                raise InputError(f"the emulator has no key {shown(key)}: {suggest(name, parsers)}")
            if not equals or name in values:
                raise InputError(f"give the emulator's key {name} once, as {name}=VALUE")
            with context(f"the emulator's {name}"):
                values[name] = parsers[name](value.strip())
        options = cls(**values)
        if options.faulty_chip >= options.chips:
            raise InputError(
                f"the emulator has no chip {options.faulty} to make faulty: choose a lower address"
            )
        if options.bad_channel and options.bad_channel[0] >= options.chips:
            raise InputError(
                f"the emulator has no chip {options.bad_channel[0]} for bad_channel: choose a lower address"
            )
        if options.trigger_width and options.signal != "ep":
            raise InputError("the emulator's trigger_width shapes the stimuli of signal=ep: add that key")
        return options

    @property
    def faulty_chip(self) -> int:
        return self.chips - 1 if self.faulty is None else self.faulty
