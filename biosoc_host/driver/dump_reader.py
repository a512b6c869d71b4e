"""Reading saved registers: a dump in TOML or JSON, or a CSV table of addresses and values."""

import json
import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from biosoc_host.driver import dump
from biosoc_host.driver.bank import parse_address, parse_byte, read_images
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.csv_rows import Row, check_radix, find_columns, marked, read_rows
from biosoc_host.driver.dump import FORMAT, FORMAT_VERSION
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, read_text
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.fields import Field
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import parse_indices, parse_integer
from firmware_protocol.text import context, parse_toml, plain_name, printable, shown, table

log = logging.getLogger(__name__)

Contents = dict[int, dict[int, int]]
"""Values by chip address and register address. A file that was cut down by hand need not have them all."""

EVERY_CHIP = -1
"""Stands for the chip address in the contents of a table that names no chip."""

_KEYS = ("format", "format_version", "device", "emulated", "profile", "register_map", "chip")
_TITLES = {
    "address": ("address", "addr", "register address", "reg addr", "offset", "register", "reg"),
    "value": ("value", "val", "register value", "data", "byte"),
    "chip": ("chip", "chips", "chip address"),
    "settings": ("settings",),
}


def load(path: PathLike, profile: Profile) -> Contents:
    """The bytes in the file at `path`. Warns if they meant something else than they do under `profile`."""
    return parse(read_text(path, "register dump"), profile, f"register dump {path}")


def parse(text: str, profile: Profile, what: str = "the register dump") -> Contents:
    """Like `load`, for a file's `text`. `what` names it in messages."""
    is_json = text.lstrip().startswith("{")
    if not is_json and not re.search(r"(?im)^[ \t]*\"?format\"?\s*=", text) and _has_columns(text):
        with context(what):
            contents, notes = _csv_contents(read_rows(text))
        _check_notes(contents, notes, profile, what)
        return contents
    document = _checked_heading(_parse_json(text, what) if is_json else parse_toml(text, what), what)
    saved_under = str(document.get("profile", profile.name))
    if "register_map" in document:
        same_map = plain_name(str(document["register_map"])) == profile.map_digest
    else:
        same_map = saved_under.lower() == printable(profile.name).lower()
    contents = {}
    for key, entries in table(document.get("chip", {}), f"{what}: chip").items():
        with context(f"{what}, chip {shown(key)}"):
            values = _json_bytes(entries, profile if same_map else None) if is_json else _toml_bytes(entries)
            for chip in parse_indices(key.replace("_", "-"), MAX_CHIPS, "chip"):  # `table` made 0-3 into 0_3.
                if chip in contents:
                    raise InputError(f"chip {chip} is given twice: keep one")
                contents[chip] = values
    if not any(contents.values()):
        raise InputError(f"{what} holds no registers: save it again with `biosoc regs dump FILE`")
    if not same_map:
        log.warning(
            "%s was saved under the profile %s, with another register map than the one in use, so its bytes "
            "may now mean other settings: give that profile with --profile",
            *(what, shown(saved_under)),
        )
    elif "register_map" not in document:  # biosoc 1.0 wrote no digest, but explained each byte.
        _check_notes(contents, _toml_notes(text), profile, what)
    return contents


def for_chips(contents: Contents, chips: Iterable[int]) -> Contents:
    """`contents`, with a table that names no chip given to each of `chips`."""
    return dict.fromkeys(chips, contents[EVERY_CHIP]) if EVERY_CHIP in contents else contents


def _checked_heading(parsed: object, what: str) -> dict[str, Any]:
    document = table(parsed, what)
    if str(document.get("format")).lower() != FORMAT:
        raise InputError(
            f'{what} was not saved by `biosoc regs dump FILE`: it lacks format = "{FORMAT}", and is no '
            "table with lines like 0x10,0x1F either"
        )
    if (version := document.get("format_version")) not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise InputError(f"{what} has format version {shown(version)}, not {FORMAT_VERSION}: upgrade biosoc")
    return table(document, what, _KEYS)


def _has_columns(text: str) -> bool:
    return bool(re.search(r"(?m)^[^#=\[,;\t|\n]*[,;\t|]", text))


def _csv_contents(rows: Sequence[Row]) -> tuple[Contents, dict[tuple[int, int], str]]:
    titles, columns, rows = _csv_columns(rows)
    contents: Contents = {}
    notes = {}
    for key in ("address", "value"):
        check_radix([marked(row.cell(columns[key]), titles.cell(columns[key])) for row in rows], key)
    for row in rows:
        address_text, value_text = (
            marked(re.split(r"#|//", row.cell(columns[key]))[0].strip(), titles.cell(columns[key]))
            for key in ("address", "value")
        )
        with context(f"line {row.line}"):
            address, value = parse_address(address_text), parse_byte(value_text)
            named = "chip" in columns
            for chip in (
                parse_indices(row.cell(columns["chip"]), MAX_CHIPS, "chip") if named else [EVERY_CHIP]
            ):
                if contents.setdefault(chip, {}).setdefault(address, value) != value:
                    raise InputError(
                        f"register 0x{address:02X} is given twice: keep one, or write a script for a sequence"
                    )
                notes[chip, address] = row.cell(columns.get("settings"))
    if not contents:
        raise InputError("it holds no registers: write lines like 0x10,0x1F")
    return contents, notes


def _csv_columns(rows: Sequence[Row]) -> tuple[Row, dict[str, int], Sequence[Row]]:
    """The row of titles, the number of each column that we use, and the rows of data."""
    for index, row in enumerate(rows):
        columns = find_columns(row, _TITLES)
        if columns.keys() >= {"address", "value"}:
            return row, columns, rows[index + 1 :]
        if row.cell(0)[:1].isdigit() and row.cell(1):
            if index or any(other.cell(2)[:1].isdigit() for other in rows):
                break
            return Row(0, []), {"address": 0, "value": 1}, rows
    raise InputError("its columns are unclear: begin with a line like address,value or chip,address,value")


def _toml_notes(text: str) -> dict[tuple[int, int], str]:
    notes, chip = {}, EVERY_CHIP
    for line in text.lower().split("\n"):
        if line.lstrip().startswith("["):
            chip = int(title[1]) if (title := re.search(r"chip\.(\d\d?)\]", line)) else EVERY_CHIP
        elif entry := re.match(r"(0x[0-9a-f]{2})\s*=[^#]*#(.*)", line.strip()):
            notes[chip, int(entry[1], 16)] = entry[2]
    return notes


def _check_notes(
    contents: Contents, notes: Mapping[tuple[int, int], str], profile: Profile, what: str
) -> None:
    """Warn if the words that were saved beside a byte are not what it means under `profile`."""
    for chip, values in contents.items():
        if len(values) < REGISTERS:
            continue
        now = dump.explanations(profile, bytes(values[address] for address in range(REGISTERS)))
        for address in values:
            saved = _phrases(notes.get((chip, address), "")) - _phrases(now.get(address, ""))
            if stale := sorted(phrase for phrase in saved if phrase.partition(" ")[0] in profile.fields):
                log.warning(
                    "%s says %s of register 0x%02X, which it does not mean under the profile in use: the byte "
                    "was edited, or saved under another register map",
                    *(what, shown(stale[0]), address),
                )
                return


def _phrases(note: str) -> set[str]:
    return {" ".join(phrase.split()) for phrase in re.split("[,;:]", note.lower())}


def _parse_json(text: str, what: str) -> Any:
    try:
        with context(what):
            return json.loads(text, object_pairs_hook=_without_repeats, parse_int=parse_integer)
    except RecursionError:
        raise InputError(f"{what} is nested too deeply: a dump has 5 levels") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{what} is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """json alone keeps the last of two equal keys, and so would give a chip another's bytes."""
    for key, count in Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise InputError(f"{shown(key)} is given twice: keep one")
    return dict(pairs)


def _toml_bytes(entries: object) -> dict[int, int]:
    values = {}
    for key, value in table(entries, "it").items():
        if (address := parse_address(key)) in values:
            raise InputError(f"register 0x{address:02X} is given twice: keep one")
        with context(f"register 0x{address:02X}"):
            values[address] = parse_byte(value)
    return values


def _json_bytes(entries: object, profile: Profile | None) -> dict[int, int]:
    chip = table(entries, "it", ("settings", "registers"))
    if not isinstance(listed := chip.get("registers"), list) or len(listed) != REGISTERS:
        raise InputError(f"registers must be a list of {REGISTERS} numbers")
    image = bytes(map(parse_byte, listed))
    if profile:
        decoded = dump.decoded(profile, image)
        for name, value in table(chip.get("settings", {}), "settings", decoded).items():
            if _understood(profile.fields[name], value) != decoded[name]:
                raise InputError(
                    f"{name} disagrees with the registers, so one of them was edited, or the register map has changed: "
                    "remove the settings to "
                    "load the registers as they stand, and change a setting with `biosoc regs set`"
                )
    return dict(enumerate(image))


def _understood(field: Field, value: object) -> object:
    """A setting's values as we would write them. Any that it cannot have stays as it is."""
    values: list[object] = []
    for each in value if isinstance(value, list) else [value]:
        try:
            values.append(field.parse(each))
        except InputError:
            values.append(each)
    return values if isinstance(value, list) else values[0]


def restore(chipset: Chipset, contents: Mapping[int, Mapping[int, int]]) -> int:
    """Write and verify the registers that differ, and return how many did. Only held bits are written."""
    chipset.select(chips=list(contents))
    old = read_images(chipset.bank, contents)
    new = {chip: bytes(contents[chip].get(at, byte) for at, byte in enumerate(old[chip])) for chip in old}
    chipset.restore(new)
    return sum(len(chipset.profile.differences(old[chip], new[chip])) for chip in old)
