"""What differs between two sets of registers, by the names of the settings."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from biosoc_host.driver.access import name_of
from biosoc_host.driver.dump import held_in
from firmware_protocol.configport import REGISTERS
from firmware_protocol.fields import Field
from firmware_protocol.profile import Profile


class RegisterSet(NamedTuple):
    """One side of a comparison."""

    profile: Profile
    contents: Mapping[int, Mapping[int, int]]
    """Values by chip address and register address. Registers that are missing are not compared."""


class Difference(NamedTuple):
    """A setting that differs, or a register that differs in bits that no setting explains."""

    chip: int
    channels: tuple[int, ...]
    """Those that differ in the same way. Empty for a register, or a setting of the whole chip."""
    name: str
    first: str
    second: str


def compare(first: RegisterSet, second: RegisterSet) -> Iterator[Difference]:
    """The differences on the chips that both have. Under two register maps, only settings are compared."""
    same_map = first.profile.map_digest == second.profile.map_digest
    for chip in sorted(first.contents.keys() & second.contents.keys()):
        one, other = first.contents[chip], second.contents[chip]
        explained = bytearray(REGISTERS)
        for name, field in first.profile.declared.items():
            twin = second.profile.declared.get(name)
            if twin is None or twin.per_channel != field.per_channel:
                continue
            groups: dict[tuple[str, str], list[int]] = {}
            for channel, (before, after) in enumerate(
                zip(_words(field, one), _words(twin, other), strict=True)
            ):
                if before and after and before != after:
                    groups.setdefault((before, after), []).append(channel)
                    field.write_code(explained, -1, channel)
            for words, channels in groups.items():
                yield Difference(chip, tuple(channels) if field.per_channel else (), name, *words)
        for address in sorted(one.keys() & other.keys()) if same_map else ():
            if (one[address] ^ other[address]) & ~explained[address]:
                yield Difference(
                    chip, (), name_of(address), f"0x{one[address]:02X}", f"0x{other[address]:02X}"
                )


def _words(field: Field, values: Mapping[int, int]) -> list[str]:
    """What `field` holds at each of its locations. Empty where one of its registers is unknown."""
    image = bytes(values.get(address, 0) for address in range(REGISTERS))
    return [
        held_in(field, image, channel) if all(part.address in values for part in parts) else ""
        for channel, parts in enumerate(field.locations)
    ]
