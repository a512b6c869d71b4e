"""Where a profile puts the bits of a field, for the chip or for each channel."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.errors import InputError
from firmware_protocol.fields import BitRange
from firmware_protocol.quantities import parse_integer
from firmware_protocol.text import shown

MAX_BITS = 32
LOCATION_KEYS = ("address", "bits", "stride", "bit_stride", "locations")

Location = tuple[BitRange, ...]
"""Most significant part first."""


def listed(value: object) -> list[Any]:
    """A TOML array as it is, and anything else as an array of one."""
    return value if isinstance(value, list) else [value]


def parse_locations(entries: Mapping[str, Any], per_channel: bool) -> tuple[Location, ...]:
    """One location, or one for each channel, from the `LOCATION_KEYS` of a field's table."""
    if "locations" in entries:
        if not per_channel or len(listed(entries["locations"])) != CHANNELS:
            raise InputError(f"'locations' is for a [channel] field, and lists all {CHANNELS} channels")
        if others := [key for key in LOCATION_KEYS if key in entries and key != "locations"]:
            raise InputError(f"'locations' says where every bit lies: remove '{others[0]}'")
        locations = tuple(map(_parse_location, entries["locations"]))
    else:
        first = _first_location(entries)
        if not per_channel:
            locations = (first,)
        elif "stride" in entries or "bit_stride" in entries:
            step = 8 * parse_integer(entries.get("stride", 0)) + parse_integer(entries.get("bit_stride", 0))
            locations = tuple(moved(first, step * channel) for channel in range(CHANNELS))
        else:
            raise InputError("'stride' is missing: give that, 0 if all channels share it, or 'bit_stride'")
    widths = {sum(part.width for part in location) for location in locations}
    if len(widths) > 1 or not 0 < max(widths) <= MAX_BITS:
        raise InputError(f"a field has 1 to {MAX_BITS} bits, and equally many on every channel")
    return locations


def _first_location(entries: Mapping[str, Any]) -> Location:
    for key in ("address", "bits"):
        if key not in entries:
            raise InputError(f"'{key}' is missing")
    addresses, spans = listed(entries["address"]), listed(entries["bits"])
    if len(addresses) != len(spans):
        raise InputError(
            f"it has {len(addresses)} addresses and {len(spans)} runs of bits: give one for each"
        )
    return tuple(
        BitRange(parse_integer(address), *parse_bits(span))
        for address, span in zip(addresses, spans, strict=True)
    )


def parse_bits(span: object) -> tuple[int, int]:
    """The highest and the lowest bit, from 3, "7:4", "[7:4]", "<7:4>" or "7..4"."""
    text = str(span[0] if isinstance(span, list) and len(span) == 1 else span).strip()
    match = re.fullmatch(r"[\[<(]? ?([0-7])(?: ?(?::|\.\.|-|–|downto) ?([0-7]))? ?[\]>)]?", text)
    if not match or match[1] < (match[2] or ""):
        raise InputError(
            f'bits {shown(span)} are not in a register: write one like "3", or several like "7:4"'
        )
    return int(match[1]), int(match[2] or match[1])


def _parse_location(text: object) -> Location:
    part = r"([\w']+) ?(\[[^\[\]]*\])"
    if not re.fullmatch(rf"(?:{part}[ ,]*)+", str(text).strip()):
        raise InputError(f'{shown(text)} is no location: write it like "0x05[3]" or "0x13[3:0] 0x14[7:0]"')
    return tuple(
        BitRange(parse_integer(address), *parse_bits(span)) for address, span in re.findall(part, str(text))
    )


def moved(location: Location, bits: int) -> Location:
    """`location`, some `bits` further on. Bit 7 of a register is followed by bit 0 of the next."""
    if bits % 8 == 0:
        return tuple(part._replace(address=part.address + bits // 8) for part in location)
    return joined([position + bits for position in positions(location)])


def positions(location: Location) -> Iterator[int]:
    """8 × address + bit, from the most significant bit down."""
    return (8 * part.address + bit for part in location for bit in range(part.high, part.low - 1, -1))


def joined(bits: Sequence[int]) -> Location:
    """The location that has these `positions`."""
    parts: list[BitRange] = []
    for address, bit in (divmod(position, 8) for position in bits):
        if parts and (parts[-1].address, parts[-1].low) == (address, bit + 1):
            parts[-1] = parts[-1]._replace(low=bit)
        else:
            parts.append(BitRange(address, bit, bit))
    return tuple(parts)


def location_entries(locations: Sequence[Location]) -> dict[str, object]:
    """The shortest keys that `parse_locations` reads as these locations."""
    first = locations[0]
    entries: dict[str, object] = {
        "address": [part.address for part in first] if len(first) > 1 else first[0].address,
        "bits": [part.bits for part in first] if len(first) > 1 else first[0].bits,
    }
    if len(locations) == 1:
        return entries
    step = next(positions(locations[1])) - next(positions(first))
    if all(location == moved(first, step * channel) for channel, location in enumerate(locations)):
        return entries | ({"bit_stride": step} if step % 8 else {"stride": step // 8})
    return {"locations": [" ".join(map(str, location)) for location in locations]}


def claim(owners: dict[int, str], owner: str, location: Location) -> None:
    """Enter `owner` at the `positions` of a location. Refuses bits that are taken, or that no chip has."""
    for position in positions(location):
        address, bit = divmod(position, 8)
        if not 0 <= address < REGISTERS:
            raise InputError(f"{owner} lies at address {shown(address)}: the chip has 0 to {REGISTERS - 1}")
        if position in owners:
            raise InputError(f"{owner} overlaps {owners[position]} in bit {bit} of register 0x{address:02X}")
        owners[position] = owner
