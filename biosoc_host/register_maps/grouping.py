"""From a map's rows to whole fields: ten channels' copies become one field, and so do the parts of a wide one."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from biosoc_host.errors import InputError
from biosoc_host.register_maps.rows import MapRow, identifier
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.fields import Access
from firmware_protocol.locations import Location, joined, positions
from firmware_protocol.text import shown

_SLICE = re.compile(r"[\[<](\d\d?)(?::(\d\d?))?[\]>]$")
_CHANNEL = re.compile(r"(?<![a-z])(?:channel|chan|ch)_?(\d\d?)(?!\d)")
_NUMBER = re.compile(r"(?<!\d)(\d\d?)(?=\D*$)")
_RANKS = {"lo": 0, "low": 0, "l": 0, "lsb": 0, "mid": 1, "hi": 2, "high": 2, "h": 2, "msb": 2}


@dataclass(frozen=True)
class MapField:
    """A field with all its bits."""

    name: str
    register: str
    locations: tuple[Location, ...]
    """One, or one for each channel."""
    resets: tuple[int | None, ...]
    first: MapRow
    """The row that describes it."""

    @property
    def width(self) -> int:
        """In bits, for one channel."""
        return sum(part.width for part in self.locations[0])


def group(rows: Sequence[MapRow]) -> list[MapField]:
    """The fields, in the order of their addresses, each with a name of its own."""
    fields = _with_parts_joined(list(_by_channel(_with_slices_joined([_normalised(row) for row in rows]))))
    fields.sort(key=lambda field: (field.locations[0][0].address, -field.locations[0][0].high))
    for prefix in (
        lambda field: field.register,
        lambda field: f"r{identifier(str(field.locations[0][0]))[2:]}",
    ):
        counts = Counter(field.name for field in fields)
        fields = [
            replace(field, name=identifier(f"{prefix(field)}_{field.name}"))
            if counts[field.name] > 1
            else field
            for field in fields
        ]
    return fields


def _normalised(row: MapRow) -> MapRow:
    if row.exact:
        return row
    name, lowest = row.name.strip(), None
    # In gain[3], of two bits, the 3 is a channel.
    if (part := _SLICE.search(name)) and int(part[1]) - int(part[2] or part[1]) + 1 == row.width:
        name, lowest = name[: part.start()], int(part[2] or part[1])
    name = identifier(name)
    if re.fullmatch(r"((reserved|rsvd|rsv|res|unused|spare)[_\d]*)?", name):
        bits = row.location[0]
        return MapRow(
            f"reserved_{bits.address:02x}_{bits.high}",
            "",
            row.location,
            row.reset or 0,
            Access.RESERVED,
            exact=True,
        )
    return replace(row, name=name, register=identifier(row.register), lowest_bit=lowest)


def _with_slices_joined(rows: list[MapRow]) -> list[MapRow]:
    """Join rows like ch2_bias[2] and ch2_bias[1:0], so that they are like those of the other channels."""
    groups: dict[object, list[MapRow]] = {}
    for index, row in enumerate(rows):
        groups.setdefault(index if row.lowest_bit is None else (row.name, row.channels), []).append(row)
    result = []
    for parts in groups.values():
        parts.sort(key=lambda row: -(row.lowest_bit or 0))
        if [part.lowest_bit for part in parts] == (shifts := _shifts(parts)) and len(
            {part.access for part in parts}
        ) == 1:
            whole = _joined(parts[0].name, [_alone(part) for part in parts], shifts)
            result.append(
                replace(whole.first, location=whole.locations[0], reset=whole.resets[0], lowest_bit=None)
            )
        else:
            result += parts
    return result


def _shifts(parts: Sequence[MapRow] | Sequence[MapField]) -> list[int]:
    """How many bits lie below each of `parts`, of which the most significant is first."""
    return [sum(part.width for part in parts[index + 1 :]) for index in range(len(parts))]


def _alone(row: MapRow) -> MapField:
    return MapField(row.name, row.register, (row.location,), (row.reset,), row)


Split = tuple[str, str, tuple[int, ...]]
"""The names of a field and of its register without the channel, and the channels."""


def _stated(row: MapRow) -> Split | None:
    if row.channels is None:
        return None
    return (
        row.name if row.exact else identifier(_CHANNEL.sub("", row.name)),
        _rank_of(row.register)[1],
        row.channels,
    )


def _in_name(pattern: re.Pattern[str]) -> Callable[[MapRow], Split | None]:
    def split(row: MapRow) -> Split | None:
        if row.exact or not (match := pattern.search(row.name)):
            return None
        # Packed channels lie in registers of any name.
        return identifier(pattern.sub("_", row.name, 1)) or "ch", _rank_of(row.register)[1], (int(match[1]),)

    return split


def _in_register(pattern: re.Pattern[str]) -> Callable[[MapRow], Split | None]:
    def split(row: MapRow) -> Split | None:
        if row.exact or not (match := pattern.search(row.register)):
            return None
        return row.name, identifier(pattern.sub("_", row.register, 1)), (int(match[1]),)

    return split


def _by_channel(rows: list[MapRow]) -> Iterator[MapField]:
    for split in (
        _stated,
        _in_name(_CHANNEL),
        _in_register(_CHANNEL),
        _in_name(_NUMBER),
        _in_register(_NUMBER),
    ):
        groups: dict[tuple[str, str, int | None], list[tuple[int, MapRow]]] = {}
        for row in rows:
            if found := split(row):
                groups.setdefault((*found[:2], row.lowest_bit), []).extend(
                    (number, row) for number in found[2]
                )
        for (name, register, _), members in groups.items():
            numbers = sorted(number for number, _ in members)
            copies = [row for _, row in sorted(members, key=lambda member: member[0])]
            complete = numbers in (list(range(CHANNELS)), list(range(1, CHANNELS + 1)))
            if complete and len({(row.width, row.access) for row in copies}) == 1:
                described = next((row for row in copies if row.labels or row.keys), copies[0])
                if any(row.labels and row.labels != described.labels for row in copies):
                    raise InputError(f"the channels' {shown(name)} have different values: give all the same")
                yield MapField(
                    name,
                    register,
                    tuple(row.location for row in copies),
                    tuple(row.reset for row in copies),
                    described,
                )
                rows = [row for row in rows if all(row is not copy for copy in copies)]
            elif split is _stated:
                raise InputError(
                    f"{shown(name)} must be given once, and alike, for each of the {CHANNELS} channels"
                )
    yield from map(_alone, rows)


def _rank_of(name: str) -> tuple[str, str]:
    """A name without its ending like _hi or _lsb, and that ending."""
    stem, _, ending = name.rpartition("_")
    return (stem, ending) if ending in _RANKS else (name, "")


def _with_parts_joined(fields: list[MapField]) -> list[MapField]:
    groups: dict[tuple[str, str, int], list[tuple[int, MapField]]] = {}
    whole = []
    for field in fields:
        (stem, ending), (register, register_ending) = _rank_of(field.name), _rank_of(field.register)
        count = len(field.locations)
        if field.first.lowest_bit is not None:
            groups.setdefault((field.name, "[]", count), []).append((field.first.lowest_bit, field))
        elif field.first.exact or not (ending or register_ending):
            whole.append(field)
        else:
            key = (stem, "" if ending else register, count)
            groups.setdefault(key, []).append((_RANKS[ending or register_ending], field))
    for (name, register, _), members in groups.items():
        ranks, parts = zip(*sorted(members, key=lambda member: -member[0]), strict=True)
        below = _shifts(parts)
        fits = list(ranks) == below if register == "[]" else len(parts) > 1 and len(set(ranks)) == len(ranks)
        # comp_hi and comp_lo in one register are two flags.
        apart = register == "[]" or len({part.locations[0][0].address for part in parts}) == len(parts)
        if fits and apart and len({part.first.access for part in parts}) == 1:
            whole.append(_joined(name, parts, below))
        else:
            # Slices of unlike access, or with a gap between them, stay fields of their own.
            whole += (
                replace(part, name=f"{name}_{rank}") if register == "[]" else part
                for rank, part in zip(ranks, parts, strict=True)
            )
    return whole


def _joined(name: str, parts: Sequence[MapField], shifts: Sequence[int]) -> MapField:
    locations, resets = [], []
    for channel in range(len(parts[0].locations)):
        locations.append(joined([bit for part in parts for bit in positions(part.locations[channel])]))
        codes = [part.resets[channel] for part in parts]
        resets.append(
            None
            if None in codes
            else sum((code or 0) << shift for code, shift in zip(codes, shifts, strict=True))
        )
    first = next((part.first for part in parts if part.first.keys), parts[0].first)
    if len(parts) > 1:
        first = replace(first, labels={})  # They would explain only a part.
    return MapField(name, parts[0].register, tuple(locations), tuple(resets), first)
