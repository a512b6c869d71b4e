"""The register reference of a profile, for a terminal or as Markdown."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from biosoc_host.errors import InputError
from firmware_protocol.codes import CodeRun
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.fields import Access, BitRange, Field
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.text import either, printable

WIDTH = 100
_MOST_RUNS = 32
_SCOPES = {False: "Chip settings", True: "Channel settings"}
_PORTS = {"configport": "the configuration port's", "dataport": "the dataport's"}
_LEGEND = (
    f"Each chip has {REGISTERS} registers of 8 bits. 0x10[1:0] is bits 1 to 0 of register 0x10, and a wide "
    "setting lists its most significant part first. A channel setting with a stride is shown for channel 0; "
    f"each of channels 1 to {CHANNELS - 1} lies one stride further on. What is marked as assumed is a guess that has "
    "not been checked against silicon."
)


def text(profile: Profile, fields: Sequence[Field] = ()) -> str:
    """A paragraph for each of `fields`, or the whole reference."""
    if fields:
        return "\n\n".join(map(_paragraph, fields))
    parts = [f"Register map of the profile {printable(profile.name)!r}", textwrap.fill(_LEGEND, WIDTH)]
    for per_channel, title in _SCOPES.items():
        parts += [title.upper(), *map(_paragraph, _scope(profile, per_channel))]
    return "\n\n".join([*parts, _unused(profile), textwrap.fill(_other_assumptions(profile), WIDTH)])


def markdown(profile: Profile) -> str:
    """The whole reference, with a table of settings and one of addresses."""
    parts = ["# Register map", f'This is the chip profile "{_escaped(profile.name)}". {_escaped(_LEGEND)}']
    for per_channel, title in _SCOPES.items():
        rows = [
            {"Setting": f"`{field.name}`", "Meaning": _escaped(field.meaning)}
            | {name.capitalize(): _escaped(fact) for name, fact in _facts(field).items()}
            for field in _scope(profile, per_channel)
        ]
        parts += [f"## {title}", _table(rows)] if rows else []
    addresses = [
        {
            "Register": f"0x{address:02X}",
            "Reset": f"0x{reset:02X}",
            "Holds": _escaped(_holds(profile, address)),
        }
        for address, reset in enumerate(profile.reset_registers())
        if _residents(profile, address)
    ]
    parts += ["## By address", _table(addresses), _unused(profile)]
    return (
        "\n\n".join([*parts, "## Constants and wire", textwrap.fill(_other_assumptions(profile), WIDTH)])
        + "\n"
    )


def as_json(profile: Profile, fields: Sequence[Field] = ()) -> dict[str, object]:
    """These `fields`, or all, as JSON values."""
    settings = {
        field.name: {
            "scope": "channel" if field.per_channel else "chip",
            "meaning": field.meaning,
            "parts": [part._asdict() for part in field.parts],
            "stride": field.stride,
            "unit": field.unit,
            "codes": [run._asdict() for run in field.encoding.runs()],
            "access": str(field.access) if field.parts else "absent" if field.absent else "fixed",
            "locations": [[part._asdict() for part in parts] for parts in field.locations],
            "reset": field.reset,
            "assumed": list(field.assumed),
        }
        for field in fields or profile.declared.values()
    }
    assumed = {"constants": sorted(profile.assumed), "wire": list(profile.wire.assumed)}
    return {"profile": profile.name, "settings": settings, "assumed": assumed}


def fields_of(profile: Profile, targets: Sequence[Field | int]) -> list[Field]:
    """These settings, and those that have bits in these registers."""
    fields = []
    for target in targets:
        if isinstance(target, Field):
            fields.append(target)
        elif residents := _residents(profile, target):
            fields += (field for field, _, _ in residents)
    if targets and not fields:
        raise InputError(
            f"register 0x{targets[0]:02X} holds no setting: `biosoc regs map` lists those that do"
        )
    return list(dict.fromkeys(fields))


def _residents(profile: Profile, address: int) -> list[tuple[Field, int | None, BitRange]]:
    """The settings that have bits in a register, each with its channel and those bits, highest first."""
    found = [
        (field, channel, part)
        for field, channel in profile.places()
        for part in field.locate(channel)
        if part.address == address
    ]
    return sorted(found, key=lambda resident: -resident[2].high)


def _scope(profile: Profile, per_channel: bool) -> list[Field]:
    return [field for field in profile.declared.values() if field.per_channel == per_channel]


def _facts(field: Field) -> dict[str, str]:
    if not field.parts:
        return {"values": "none: the chip lacks it" if field.absent else f"fixed at {field.choices}"}
    facts = _location(field) | {"values": ", ".join(_encoding(field))}
    if not field.volatile:
        resets = [field.format(field.reset_value(channel)) for channel in range(len(field.locations))]
        facts["reset"] = ", ".join(resets) if len(set(resets)) > 1 else resets[0]
    if field.access is not Access.READ_WRITE:
        facts["access"] = field.access.replace("_", "-") + ", changed by the chip" * field.volatile
    return facts | {"assumed": ", ".join(field.assumed) or "nothing"}


def _location(field: Field) -> dict[str, str]:
    if not field.per_channel or field.stride:
        return {"bits": ", ".join(map(str, field.parts))} | (
            {"stride": str(field.stride)} if field.stride else {}
        )
    groups = {field.sharing(channel): parts for channel, parts in enumerate(field.locations)}
    places = (
        f"channel{'s' * (len(channels) > 1)} {format_indices(channels)} at {' '.join(map(str, parts))}"
        for channels, parts in groups.items()
    )
    return {"bits": ", ".join(places)}


def _paragraph(field: Field) -> str:
    lines = [f"{field.name}: {printable(field.meaning)}".removesuffix(": ")]
    lines += [f"  {name:<8} {fact}" for name, fact in _facts(field).items()]
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent=" " * 11) for line in lines)


def _encoding(field: Field) -> Iterator[str]:
    runs = _joined(list(field.encoding.runs()))
    for (first, last, first_code, last_code), step in runs[:_MOST_RUNS]:
        if first_code == last_code:
            yield f"{field.format(first)} (code {first_code})"
        else:
            steps = f" in steps of {step:g}" * (step != 1)
            yield f"{first} to {field.format(last)}{steps} (codes {first_code} to {last_code})"
    if len(runs) > _MOST_RUNS:
        yield f"and {len(runs) - _MOST_RUNS} more, which --json lists"


def _joined(runs: list[CodeRun]) -> list[tuple[CodeRun, float]]:
    """Each run with its step, after joining five or more single values that rise evenly with their codes."""

    def rise(index: int) -> float | None:
        before, run = runs[index - 1 : index + 1]
        if (
            isinstance(before.first, str)
            or isinstance(run.last, str)
            or run.last_code != before.first_code + 1
        ):
            return None
        return round(run.last - before.first, 9)

    joined: list[tuple[CodeRun, float]] = []
    start = 0
    while start < len(runs):
        end = start + 1
        step = rise(end) if end < len(runs) else None
        while step and end < len(runs) and rise(end) == step:
            end += 1
        if not step or end - start < 5:
            end, step = start + 1, 1
        joined.append(
            (runs[start]._replace(last=runs[end - 1].last, last_code=runs[end - 1].last_code), step)
        )
        start = end
    return joined


def _holds(profile: Profile, address: int) -> str:
    return ", ".join(
        f"[{part.bits}] {field.name}" + ("" if channel is None else f" {channel}")
        for field, channel, part in _residents(profile, address)
    )


def _unused(profile: Profile) -> str:
    used = {part.address for field, channel in profile.places() for part in field.locate(channel)}
    spans = format_indices(set(range(REGISTERS)) - used).replace(",", ", ")
    listed = re.sub(r"\d+", lambda number: f"0x{int(number[0]):02X}", spans)
    words = f"Registers that hold no setting: {listed or 'none'}."
    if profile.unused_bits is Access.RESERVED:
        words += " Bits that belong to no setting are reserved."
    if absent := [name for name, field in profile.fields.items() if field.absent]:
        words += f" The chip has no {either(absent)}."
    return textwrap.fill(words, WIDTH, break_on_hyphens=False)


def _other_assumptions(profile: Profile) -> str:
    constants = ", ".join(sorted(profile.assumed)) or "none"
    ports = ", ".join(_PORTS[port] for port in profile.wire.assumed) or "none"
    return f"Constants that are assumed: {constants}. Wire formats that are assumed: {ports}."


def _escaped(words: str) -> str:
    """A profile's words must not become markup."""
    return re.sub(r"[\\`*|<>&]|(?<=\])\(|(?<!\w)_", r"\\\g<0>", printable(words))


def _table(rows: Sequence[dict[str, str]]) -> str:
    heads = list(dict.fromkeys(head for row in rows for head in row))
    lines = [heads, ["---"] * len(heads), *([row.get(head, "") for head in heads] for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
