"""A profile as SystemRDL. What SystemRDL cannot say stands in the property `biosoc`, as TOML."""

from collections.abc import Iterator, Mapping
from typing import Any

from biosoc_host.register_maps.rows import identifier
from biosoc_host.register_maps.toml_text import assignment, toml_text
from firmware_protocol.codes import CodeTable
from firmware_protocol.declarations import VALUE_KEYS
from firmware_protocol.fields import Access, BitRange, Field
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.settings import SETTINGS
from firmware_protocol.text import parse_toml, printable, table

PROPERTY = "biosoc"

_PREAMBLE = f"""\
// A chip profile of biosoc. `biosoc config profile OUT.toml --from THIS_FILE` reads it back.

property {PROPERTY} {{ type = string; component = addrmap | field; }};
"""
_ACCESS = {
    Access.READ_WRITE: "sw = rw; hw = r;",
    Access.READ_ONLY: "sw = r; hw = na;",
    Access.RESERVED: "sw = r; hw = na;",
    Access.SELF_CLEARING: "sw = rw; hw = r; hwclr;",
}


def systemrdl(profile: Profile) -> str:
    """An addrmap with a register for each address that holds a field."""
    document = table(parse_toml(profile.text, "the profile"), "the profile")
    tables: dict[str, dict[str, Any]] = {}
    for scope in ("chip", "channel"):
        own = {name: table(entries, name) for name, entries in table(document.get(scope, {}), scope).items()}
        document[scope] = {name: entries for name, entries in own.items() if "fixed" in entries}
        tables |= own
    registers: dict[int, dict[str, tuple[int, str]]] = {}
    for field, channel in profile.places():
        if channel is None or field.sharing(channel)[0] == channel:
            for part, name, body in _parts(field, channel, tables.get(field.name, {})):
                fields = registers.setdefault(part.address, {})
                fields[name + f"_AT{part.high}" * (name in fields)] = part.high, body
    lines = [_PREAMBLE]
    lines += (
        _enum(field) for field in profile.declared.values() if _is_enum(field, tables.get(field.name, {}))
    )
    lines += [
        f"addrmap {identifier(f'chip {profile.name}')} {{",
        f"    name = {_text(profile.name)};",
        "    default regwidth = 8;",
        "",
    ]
    for address, fields in sorted(registers.items()):
        ordered = sorted(fields.items(), key=lambda entry: -entry[1][0])
        lines += ["    reg {", *(body.replace("\0", name) for name, (_, body) in ordered)]
        lines += [f"    }} R{address:02X} @ 0x{address:02X};", ""]
    return "\n".join([*lines, f"    {PROPERTY} = {_string(toml_text(document))};", "};"]) + "\n"


def _is_enum(field: Field, entries: Mapping[str, Any]) -> bool:
    return "values" in entries and len(field.parts) == 1 and all(len(parts) == 1 for parts in field.locations)


def _enum(field: Field) -> str:
    members: dict[str, str] = {}
    for code, value in field.encoding.meanings.items() if isinstance(field.encoding, CodeTable) else ():
        word = field.format(value)
        name = identifier(f"{field.name} {word.replace('.', 'p').replace('-', 'minus ')}").upper()
        members[name + f"_CODE{code}" * (name in members)] = f"{code} {{ name = {_text(word)}; }}"
    return "\n".join(
        [f"enum {field.name}_e {{", *(f"    {name} = {rest};" for name, rest in members.items()), "};", ""]
    )


def _parts(
    field: Field, channel: int | None, entries: Mapping[str, Any]
) -> Iterator[tuple[BitRange, str, str]]:
    """Each run of bits, its name, and its declaration with a NUL in place of the name."""
    parts, code = field.locate(channel), field.reset_codes[channel or 0]
    lowest, sharing = field.width, () if channel is None else field.sharing(channel)
    for part in parts:
        lowest -= part.width
        own: dict[str, Any] = {"field": field.name} | (
            {"channels": format_indices(sharing)} if sharing else {}
        )
        name = f"CH{identifier(own['channels'])}_" if 0 < len(sharing) < len(field.locations) else ""
        name += field.name.upper()
        if any(len(location) > 1 for location in field.locations):
            own["lowest_bit"] = lowest
            name += f"_{lowest + part.width - 1}_{lowest}"
        extra = "\n".join(assignment(*entry) for entry in (own | _keys(field, entries)).items())
        properties = ["sw = r; hw = w;" if field.volatile else _ACCESS[field.access]]
        properties += [f"encode = {field.name}_e;"] * _is_enum(field, entries)
        properties += [
            f"desc = {_text(field.meaning)};",
            f"{PROPERTY} = {_string(extra.replace(chr(10), ', '))};",
        ]
        body = "".join(f"            {line}\n" for line in properties)
        reset = code >> lowest & (1 << part.width) - 1
        yield part, name, f"        field {{\n{body}        }} \0[{part.high}:{part.low}] = {reset};"


def _keys(field: Field, entries: Mapping[str, Any]) -> dict[str, Any]:
    keys = {key: entries[key] for key in VALUE_KEYS if key in entries}
    if _is_enum(field, entries):
        keys = {"unit": field.unit} if field.unit and field.name not in SETTINGS else {}
    if field.access is Access.RESERVED:
        keys["access"] = str(field.access)
    if _plain(field.meaning) != field.meaning:
        keys["meaning"] = field.meaning
    return keys | ({"assumed": field.assumed} if field.assumed else {})


def _plain(text: str) -> str:
    """A profile's words must not become code for SystemRDL's preprocessors, or markup in PeakRDL's pages."""
    return " ".join(printable(text).replace("`", "'").replace("<", "‹").split())  # noqa: RUF001


def _text(text: str) -> str:
    return _string(_plain(text))


def _string(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
