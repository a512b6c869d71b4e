"""The chip profile: all that the host believes about the registers and the analog path."""

import difflib
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from importlib import resources
from math import prod
from typing import Any, Self

from firmware_protocol.configport import REGISTERS
from firmware_protocol.constants import CONSTANTS, parse_constants
from firmware_protocol.dataport import CHANNELS, FULL_SCALE
from firmware_protocol.declarations import fixed_field, parse_field
from firmware_protocol.errors import InputError
from firmware_protocol.fields import Access, Field, word_of
from firmware_protocol.locations import claim
from firmware_protocol.settings import DIVIDERS, SETTINGS
from firmware_protocol.text import context, either, parse_toml, shown, table
from firmware_protocol.wire import Wire, parse_wire

FORMAT_VERSION = 1
MAX_FIELDS = 8 * REGISTERS

_REQUIRED = ("format_version", "name", "constants")
_OPTIONAL = ("chip", "channel", "unused_bits", "wire")
_LOWEST_BANDWIDTH = 20
"""Hz. Less than this is a number of kHz."""


@dataclass(frozen=True, eq=False)
class Profile:
    """A chip's register map and analog constants, as docs/guides/profiles.md describes them."""

    name: str
    text: str
    """The TOML source. Recordings store it."""
    fields: Mapping[str, Field]
    """All of `SETTINGS`, even those that the chip lacks, and then the chip's own fields."""
    constants: Mapping[str, float]
    scale_law: str
    assumed: frozenset[str]
    """The constants that are assumed rather than published, and "scale_law" if it is."""
    wire: Wire
    unused_bits: Access = Access.READ_WRITE
    """What the bits do that belong to no field."""

    @classmethod
    def parse(cls, text: str, what: str = "the profile", stored: bool = False) -> Self:
        """A checked profile from TOML. Raises `InputError` with the first fault, in which `what` names it.

        A profile that was `stored` in a recording is not refused for a doubtful constant.
        """
        document = table(parse_toml(text, what), what)
        with context(what):
            if "format_version" in document and str(document["format_version"]) != str(FORMAT_VERSION):
                raise InputError(
                    f"its format version is {shown(document['format_version'])} and this biosoc reads "
                    f"{FORMAT_VERSION}: upgrade biosoc"
                )
            document = _complete(document, "the top level", _REQUIRED, _OPTIONAL)
            constants = parse_constants(
                _complete(document["constants"], "[constants]", (*CONSTANTS, "scale_law")), stored
            )
            wire = parse_wire(document.get("wire"))
            profile = cls(
                name=str(document["name"]),
                text=text,
                fields=_with_absent(_with_data_format(_declared(document), wire), constants.numbers),
                constants=constants.numbers,
                scale_law=constants.scale_law,
                assumed=constants.assumed,
                wire=wire,
                unused_bits=_unused_bits(document.get("unused_bits", Access.READ_WRITE)),
            )
            profile._check_overlaps()
            if not stored:
                profile._check_plausible()
        return profile

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.text,)

    def _check_overlaps(self) -> None:
        owners: dict[int, str] = {}
        for field, channel in self.places():
            if channel is None:
                claim(owners, field.name, field.parts)
            elif channel == field.sharing(channel)[0]:
                claim(owners, f"{field.name} of channel {channel}", field.locate(channel))

    def _check_plausible(self) -> None:
        if (narrowest := float(self.fields["bandwidth"].values[0])) < _LOWEST_BANDWIDTH:
            raise InputError(
                f'[channel.bandwidth]: no chip has {narrowest:g} Hz: add unit = "kHz" if you mean that'
            )
        dac = self.fields["dac_value"]
        if dac.parts and not float(dac.values[0]) <= self.constants["dac_zero"] <= float(dac.values[-1]):
            raise InputError(f"dac_zero is not among the values of dac_value: choose {dac.choices}")

    @cached_property
    def declared(self) -> Mapping[str, Field]:
        """`fields` without the settings that the chip lacks."""
        return {name: field for name, field in self.fields.items() if not field.absent}

    def places(self) -> Iterator[tuple[Field, int | None]]:
        """Every declared field of a chip, with each of its channels or None."""
        for field in self.declared.values():
            for channel in range(CHANNELS) if field.per_channel else (None,):
                yield field, channel

    def mask(self, fields: Iterable[Field]) -> bytes:
        """For each register, the bits that belong to these fields."""
        mask = bytearray(REGISTERS)
        for part in (part for field in fields for location in field.locations for part in location):
            mask[part.address] |= part.mask
        return bytes(mask)

    def _with_access(self, access: Access) -> bytes:
        own = self.mask(field for field in self.fields.values() if field.access is access)
        if access is not self.unused_bits:
            return own
        return bytes(
            bits | ~used & 0xFF for bits, used in zip(own, self.mask(self.fields.values()), strict=True)
        )

    @cached_property
    def held(self) -> bytes:
        """For each register, the bits that hold what is written. No others can be compared or restored."""
        return self._with_access(Access.READ_WRITE)

    @cached_property
    def self_clearing(self) -> bytes:
        """For each register, the bits that start something when they are written, and then return."""
        return self._with_access(Access.SELF_CLEARING)

    def differences(self, one: bytes | bytearray, other: bytes | bytearray) -> list[int]:
        """The addresses at which two images of a chip's registers differ in `held` bits."""
        return [address for address, held in enumerate(self.held) if (one[address] ^ other[address]) & held]

    def byte_to_write(self, address: int, found: int, wanted: int) -> int:
        """`wanted` in the `held` bits, self-clearing bits at rest, and all others as they were `found`."""
        held, clearing = self.held[address], self.self_clearing[address]
        return wanted & held | self._reset[address] & clearing | found & ~(held | clearing)

    def triggers(self, address: int, value: int) -> bool:
        """Whether writing `value` at `address` sets off a self-clearing field."""
        return bool((value ^ self._reset[address]) & self.self_clearing[address])

    def reset_registers(self) -> bytes:
        """A chip's registers after a reset."""
        return self._reset

    @cached_property
    def _reset(self) -> bytes:
        registers = bytearray(REGISTERS)
        for field, channel in self.places():
            field.write_reset(registers, channel)
        return bytes(registers)

    @cached_property
    def map_digest(self) -> str:
        """Equal for two profiles under which all bytes mean the same, whatever their names and comments."""
        layout = [
            [name, field.locations, field.unit, field.access, list(field.encoding.runs())]
            for name, field in sorted(self.declared.items())
        ]
        return "sha256:" + hashlib.sha256(json.dumps(layout).encode()).hexdigest()[:16]

    def require(self, purpose: str, *names: str) -> None:
        """Refuse `purpose`, such as "the CMRR calibration", unless each of these settings can be adjusted."""
        for field in (self.fields[name] for name in names):
            if not field.adjustable:
                state = "leaves out" if field.absent else f"fixes at {field.choices}"
                raise InputError(
                    f"{purpose} needs {field.name}, which the profile {shown(self.name)} {state}"
                )

    def read(self, registers: bytes | bytearray, name: str, channel: int | None = None) -> Any:
        """The value of the field `name` in one chip's registers. Refuses a code that is not explained."""
        field = self.fields[name]
        if (value := field.read(registers, channel)) is None:
            where = name if channel is None else f"{name} of channel {channel}"
            raise InputError(
                f"{where} holds code {field.code(registers, channel)}, which the profile does not explain: "
                + (f"set it to {field.choices}" if field.adjustable else "add it to the field's values")
            )
        return value

    def divide(self, master_divider: int, reduction: int, decimation: int) -> int:
        """Cycles of the main clock in one row."""
        return prod(
            (master_divider if self.constants["master_divider_exponent"] else 1, reduction, decimation)
        )

    def period(self, registers: bytes | bytearray) -> int:
        """Cycles of the main clock in one row of a chip with these registers."""
        return self.divide(*(self.read(registers, name) for name in DIVIDERS))

    def decimator_gain(self, decimation: int) -> float:
        """The share of the 20-bit range that a full-scale input takes."""
        if self.scale_law == "normalised":
            return 1.0
        return decimation**3 / (1 << (decimation**3 - 1).bit_length())

    def volts_per_count(self, gain: float, decimation: int) -> float:
        """Volts at the input for one count."""
        for name, scope in (("gain", "channel"), ("decimation", "chip")):
            if self.fields[name].absent:
                raise InputError(
                    f"samples have no scale or rate without the {name}, which the profile {shown(self.name)} "
                    f"leaves out: add [{scope}.{name}], with `fixed = VALUE` if it cannot be set"
                )
        return self.constants["full_scale"] / gain / FULL_SCALE / self.decimator_gain(decimation)


def _complete(
    value: object, what: str, required: tuple[str, ...], optional: Iterable[str] = ()
) -> dict[str, Any]:
    entries = table(value, what, (*required, *optional))
    if missing := [key for key in required if key not in entries]:
        raise InputError(f"{what} lacks {either(missing).replace(' or ', ' and ')}")
    return entries


def _unused_bits(value: object) -> Access:
    if (word := word_of(value)) not in (Access.READ_WRITE, Access.RESERVED):
        raise InputError(f"unused_bits cannot be {shown(value)}: choose read_write or reserved")
    return Access(word)


def _declared(document: Mapping[str, Any]) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    for scope in ("chip", "channel"):
        for name, entry in table(document.get(scope, {}), f"[{scope}]").items():
            with context(f"[{scope}.{shown(name)[1:-1]}]"):
                if name in fields:
                    raise InputError(f"there is a [chip.{name}] already: keep one")
                if len(fields) == MAX_FIELDS:
                    raise InputError(f"there are too many fields: the limit is {MAX_FIELDS}")
                fields[name] = parse_field(name, entry, scope == "channel")
    for name in fields.keys() - SETTINGS.keys():
        if meant := misspelling_of(name, SETTINGS.keys() - fields.keys()):
            raise InputError(
                f"it has a field {name} and no {meant}: did you mean '{meant}'? If not, choose a name less alike"
            )
    return fields


def misspelling_of(name: str, settings: Iterable[str]) -> str | None:
    """The one of `settings` that `name` is a slip of the finger away from, if any."""
    alike = [setting for setting in settings if abs(len(setting) - len(name)) <= 1]
    return next(
        iter(difflib.get_close_matches(name, alike, n=1, cutoff=0.75 if len(name) < 6 else 0.85)), None
    )


def _with_data_format(fields: dict[str, Field], wire: Wire) -> dict[str, Field]:
    """The dataport's format after a reset is the only one of a chip that has no field for it."""
    if (stated := wire.dataport.data_format) is not None:
        field = fields.setdefault("data_format", fixed_field("data_format", stated, CHANNELS))
        if any(field.reset_value(channel) != stated for channel in range(CHANNELS)):
            raise InputError(
                f"[wire.dataport] says that data are {stated} after a reset, and the field data_format does "
                "not: correct one of them"
            )
    return fields


def _with_absent(declared: Mapping[str, Field], constants: Mapping[str, float]) -> dict[str, Field]:
    neutral = {"dac_value": round(constants["dac_zero"]), "cmrr_trim": round(constants["trim_centre"])}
    fields = {}
    for name, setting in SETTINGS.items():
        value = setting.parse(neutral.get(name, setting.if_absent))
        stand_in = fixed_field(name, value, CHANNELS if setting.per_channel else 1)
        fields[name] = replace(stand_in, unit=setting.unit, absent=True)
    return fields | dict(declared)


@lru_cache(maxsize=8)
def _unpickled(text: str) -> Profile:
    return Profile.parse(text, stored=True)


@cache
def default_profile() -> Profile:
    """The built-in profile, whose register map is assumed."""
    return Profile.parse((resources.files("firmware_protocol") / "profile.toml").read_text(encoding="utf-8"))
