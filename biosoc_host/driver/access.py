"""Reading and writing by name or by address, in the words of the command line and of scripts."""

import logging
import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from biosoc_host.driver.bank import Write, parse_addresses, parse_byte, read_images
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.settings import HOST_SETTINGS, Place, check_writable, default_label, describe
from biosoc_host.errors import InputError
from firmware_protocol.configport import REGISTERS
from firmware_protocol.fields import Field, Value, split_unit
from firmware_protocol.profile import Profile
from firmware_protocol.settings import DIVIDERS
from firmware_protocol.text import either, plain_name, printable, shown, suggest

log = logging.getLogger(__name__)

Target = Field | int
"""A setting, or a register's address."""


class Assignment(NamedTuple):
    """A checked value for a setting, or a byte for a register."""

    target: Target
    value: Value

    def __str__(self) -> str:
        value = worded(self.target, self.value) if isinstance(self.target, Field) else f"0x{self.value:02X}"
        return f"{name_of(self.target)} = {value}"


class Selector(NamedTuple):
    """The chips and channels that a command reaches. None selects all."""

    chips: tuple[int, ...] | None = None
    channels: tuple[int, ...] | None = None
    label: str | None = None

    def places(self, chipset: Chipset, target: Target) -> list[Place]:
        """Where `target` lies among the selected chips and channels of `chipset`."""
        if self.label is not None:
            _check_label(chipset, self.label)
        selection = chipset.select(*self)
        if isinstance(target, Field) and (target.per_channel or self.channels is None):
            return selection.places(target.name)
        if self.channels is not None or self.label is not None:
            raise InputError(f"{name_of(target)} belongs to a whole chip: select chips, not channels")
        return [(chip, None) for chip in dict.fromkeys(chip for chip, _ in selection.channels)]


def _check_label(chipset: Chipset, label: str) -> None:
    try:
        chipset.select(label=label)
    except InputError:
        everything = chipset.select()
        if list(everything.get("label").values()) != [default_label(*place) for place in everything.channels]:
            raise
        raise InputError(
            f"no channel is labelled {shown(label)}: give the --config that names the channels, "
            f"or use a label like {default_label(0, 3)}"
        ) from None


class Reading(NamedTuple):
    """What a setting or register holds in one place."""

    place: Place
    label: str | None
    target: Target
    value: Value | None
    """None for a code that the profile does not explain."""
    code: int

    @property
    def where(self) -> str:
        """The place in words, with the user's label."""
        chip, channel = self.place
        named = channel is not None and self.label != default_label(chip, channel)
        return describe(self.place) + (f" ({printable(str(self.label))})" if named else "")

    def __str__(self) -> str:
        if self.value is None:
            return (
                f"{self.where}: {name_of(self.target)} = code {self.code}, which the profile does not explain"
            )
        bits = "" if isinstance(self.target, Field) else f" (0b{self.code:08b})"
        return f"{self.where}: {Assignment(self.target, self.value)}{bits}"

    def as_json(self) -> dict[str, object]:
        """As JSON values."""
        chip, channel = self.place
        if not isinstance(self.target, Field):
            return {"chip": chip, "address": self.target, "value": self.value}
        where = {} if channel is None else {"channel": channel, "label": self.label}
        return {"chip": chip, **where, "name": self.target.name, "value": self.value, "code": self.code}


def name_of(target: Target) -> str:
    """Like "gain" or "register 0x10"."""
    return target.name if isinstance(target, Field) else f"register 0x{target:02X}"


def worded(field: Field, value: Value) -> str:
    """A value in words. The outputs are in hex, since they are 16 wires."""
    return f"0x{value:04X}" if field.name == "outputs" else field.format(value)


def parse_targets(words: Sequence[str], profile: Profile) -> list[Target]:
    """Names, addresses and ranges of addresses, with or without commas between them."""
    if not (names := _close_ranges(" ".join(words)).replace(",", " ").split()):
        raise InputError("no setting is given: write a name or an address, like gain or 0x10")
    return [target for name in names for target in _parse_word(name, profile)]


def _close_ranges(text: str) -> str:
    """Make one word of "0x10 - 0x17". In "cmrr_trim -5" the sign stays with its number."""
    return re.sub(r"(?<=\w) (-|–|\.\.) (?=\d)", r"\1", text)


def _parse_word(word: str, profile: Profile) -> Sequence[Target]:
    name = plain_name(word)
    if name in profile.declared:
        return [profile.declared[name]]
    if re.fullmatch(r"\d.*|[a-f][\da-f]?h([-–.:].*)?", word, re.IGNORECASE):
        return parse_addresses(word)
    if name in profile.fields:
        raise InputError(f"this chip has no {name}, since the profile {shown(profile.name)} leaves that out")
    if name == "rate":
        raise InputError(f"rate is no register: use {either(DIVIDERS)}, or give `biosoc record` a --rate")
    if name in HOST_SETTINGS:
        raise InputError(f"{name} is kept by the host, not by the chip: give it in a configuration file")
    raise InputError(f"there is no setting {shown(word)}: {suggest(name, profile.declared)}")


def parse_assignments(words: Sequence[str], profile: Profile, *, to_write: bool = True) -> list[Assignment]:
    """Pairs like `gain 160`, `gain=160`, `bandwidth = 3 kHz` and `0x10-0x17 0x1F`.

    Unless they are `to_write`, read-only and reserved fields may be among them.
    """
    # A comma between digits stays, to be refused: it could be a decimal one, or mark thousands.
    rest = re.sub(r"=|(?<!\d),|,(?!\d)", " ", _close_ranges(" ".join(words))).split()
    if not rest:
        raise InputError("no setting is given: write a name and a value, like gain 160")
    assignments: list[Assignment] = []
    while rest:
        target, *others = _parse_word(rest.pop(0), profile)
        if isinstance(target, Field) and to_write:
            check_writable(target)
        if not rest:
            raise InputError(f"{name_of(target)} needs a value: {_choices(target)}")
        value = rest.pop(0)
        if isinstance(target, Field) and target.unit and rest and _is_unit(rest[0], target, profile):
            value += f" {rest.pop(0)}"
        parsed = target.parse(value) if isinstance(target, Field) else parse_byte(value)
        assignments += (Assignment(each, parsed) for each in (target, *others))
    return assignments


def _choices(target: Target) -> str:
    return f"choose {target.choices if isinstance(target, Field) else '0 to 255 (0xFF)'}"


def _is_unit(word: str, field: Field, profile: Profile) -> bool:
    return (
        not word[0].isdigit()
        and word.lower().endswith((split_unit(field.unit)[1].lower(), "k", "s", "sec"))
        and word.lower() not in profile.fields
    )


def read(chipset: Chipset, targets: Sequence[Target], selector: Selector) -> list[Reading]:
    """Every target in every selected place, in one batch."""
    wanted = [(target, place) for target in targets for place in selector.places(chipset, target)]
    cells = sorted({(place[0], address) for target, place in wanted for address in _addresses(target, place)})
    images = {chip: bytearray(REGISTERS) for chip in chipset.chips}
    for (chip, address), value in zip(cells, chipset.bank.read(cells), strict=True):
        images[chip][address] = value
    labels = chipset.select().get("label")
    return [
        Reading(place, labels.get(place), target, *_decode(target, images[place[0]], place[1]))
        for target, place in wanted
    ]


def _addresses(target: Target, place: Place) -> list[int]:
    return [part.address for part in target.locate(place[1])] if isinstance(target, Field) else [target]


def _decode(target: Target, image: bytearray, channel: int | None) -> tuple[Value | None, int]:
    if isinstance(target, Field):
        return target.read(image, channel), target.code(image, channel)
    return image[target], image[target]


def write(chipset: Chipset, assignments: Sequence[Assignment], selector: Selector) -> None:
    """Write and verify. A register given by address is written even if it holds the value already."""
    placed = [
        (target, value, place) for target, value in assignments for place in selector.places(chipset, target)
    ]
    for _, batch in groupby(placed, key=lambda entry: isinstance(entry[0], Field)):
        settings: dict[Place, dict[str, Value]] = {}
        pokes = []
        for target, value, place in batch:
            if isinstance(target, Field):
                settings.setdefault(place, {})[target.name] = value
            else:
                pokes.append((place[0], target, int(value)))
        if settings:
            chipset.apply(settings)
        else:
            chipset.bank.write(pokes)
            _warn_of_unverified(chipset.profile, pokes)


def _warn_of_unverified(profile: Profile, writes: Sequence[Write]) -> None:
    """Bits that hold no value are written as the user says, but cannot be read back."""
    at_reset = profile.reset_registers()
    for address, value in dict.fromkeys((address, value) for _, address, value in writes):
        if bits := (value ^ at_reset[address]) & ~(profile.held[address] | profile.self_clearing[address]):
            log.warning(
                "bits 0x%02X of register 0x%02X are read-only or reserved, so the chip may have ignored them",
                *(bits, address),
            )


def reset(chipset: Chipset, targets: Sequence[Target], selector: Selector) -> int:
    """Write the profile's reset values, and return how many registers changed.

    Without `targets` it resets all registers of the selected chips, or all settings of the selected channels.
    """
    profile = chipset.profile
    for field in (target for target in targets if isinstance(target, Field)):
        check_writable(field)
    if not targets and selector[1:] == (None, None):
        targets = range(REGISTERS)
    elif not targets:
        targets = [
            field for field in profile.declared.values() if field.per_channel and len(field.sharing(0)) == 1
        ]
    placed = [(target, place) for target in targets for place in selector.places(chipset, target)]
    old = read_images(chipset.bank, sorted({chip for _, (chip, _) in placed}))
    new = {chip: bytearray(image) for chip, image in old.items()}
    for target, (chip, channel) in placed:
        if isinstance(target, Field):
            target.write_reset(new[chip], channel)
        else:
            new[chip][target] = profile.reset_registers()[target]
    chipset.restore({chip: bytes(image) for chip, image in new.items()})
    return sum(len(profile.differences(old[chip], new[chip])) for chip in old)
