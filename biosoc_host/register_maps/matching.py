"""From a register map to a profile, with an account of what could not be matched to biosoc's settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from typing import Any

from biosoc_host.errors import InputError
from biosoc_host.register_maps.grouping import MapField, group
from biosoc_host.register_maps.rows import MAX_ROWS, RegisterMap, identifier
from biosoc_host.register_maps.toml_text import toml_text
from biosoc_host.register_maps.values import power_values, value_keys
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.declarations import MAX_NAME, VALUE_KEYS, parse_field
from firmware_protocol.fields import Access
from firmware_protocol.locations import joined, location_entries, positions
from firmware_protocol.profile import FORMAT_VERSION, Profile, default_profile, misspelling_of
from firmware_protocol.settings import SETTINGS, TAKEN_NAMES
from firmware_protocol.text import context, parse_toml, shown, suggest

INVERTED = "not_"
"""Before the name of an on-off setting: a 1 in the map's field switches it off."""

_HEADING = "# A chip profile, made from a register map. docs/guides/profiles.md explains every key.\n\n"
_BORROWED = "\n# The register map says nothing of the rest, so it is the built-in profile's. Check it.\n\n"
_PLAIN_CODES = ("outputs", "cmrr_trim")
_USUAL_WORDS = {
    "master_divider": "mclk master clkdiv",
    "reduction": "srr rate reduction",
    "decimation": "osr dec decim oversampling",
    "outputs": "gpo gpio",
    "power_down": "pd pdn pwdn powerdown pwr power",
    "gain": "gain pga",
    "bandwidth": "bw lpf aaf",
    "chopper": "chop chp",
    "adc_bias": "adc",
    "frontend_bias": "ibias bias",
    "cmrr_trim": "cmrr trim",
    "data_format": "format fmt signed unsigned",
    "dac_source": "src source",
    "dac_value": "dac",
    "integrator_time": "tau integrator",
    "block_enable": "block blk discharge",
    "decimator_input": "sine mux",
}


@dataclass
class Conversion:
    """A profile, and what its user must know."""

    text: str = ""
    matched: list[str] = attribute(default_factory=list)
    """The settings that were found."""
    missing: dict[str, str] = attribute(default_factory=dict)
    """The settings that were not, each with the field that may be it, or an empty text."""
    own: list[str] = attribute(default_factory=list)
    """The fields that biosoc does not know, without the reserved ones."""
    notes: list[str] = attribute(default_factory=list)


def convert(register_map: RegisterMap, name: str, matches: Sequence[str] = ()) -> Conversion:
    """The profile called `name` for a map. Each of `matches` is like "pga=gain" or "ch_en=not_power_down"."""
    if not 0 < len(register_map.rows) <= MAX_ROWS:
        raise InputError(f"it has {len(register_map.rows)} fields: a map has 1 to {MAX_ROWS}")
    fields, result = group(register_map.rows), Conversion(notes=list(register_map.notes))
    settings = _settings_by_field(fields, matches)
    tables: dict[str, dict[str, Any]] = {"chip": {}, "channel": {}}
    for field in fields:
        with context(shown(field.name)):
            key, field, entries = _table(field, settings.get(field.name), result)
        while key in tables["chip"] | tables["channel"]:
            key = f"{key[: MAX_NAME - 8]}_{len(tables['chip']) + len(tables['channel'])}"
        tables["channel" if len(field.locations) > 1 else "chip"][key] = entries
        if key in SETTINGS:
            result.matched.append(key)
        elif field.first.access is not Access.RESERVED:
            result.own.append(key)
    if unknown := [
        field.name for field in fields if None in field.resets and field.first.access is Access.READ_WRITE
    ]:
        result.notes.append(f"no reset is given for {', '.join(unknown)}: code 0 is assumed")
    result.text = _text(name, tables, register_map.rest, result)
    profile = Profile.parse(result.text, "the profile that it gives")
    absent = [name for name, field in profile.fields.items() if field.absent]
    result.missing = _candidates(absent, [name for name in result.own if profile.fields[name].adjustable])
    return result


def _text(
    name: str, tables: dict[str, dict[str, Any]], rest: Mapping[str, Any] | None, result: Conversion
) -> str:
    top = {"format_version": FORMAT_VERSION, "name": name}
    if rest is not None:
        for scope, own in tables.items():
            own |= rest[scope] if isinstance(rest.get(scope), Mapping) else {}
        return _HEADING + toml_text(top | tables | {key: rest[key] for key in rest if key not in tables})
    result.notes.append("the constants and the wire are those of the built-in profile: check them")
    built_in = default_profile().text
    return (
        _HEADING
        + toml_text(top | {"unused_bits": "reserved"} | tables)
        + _BORROWED
        + built_in[built_in.index("[constants.") :]
    )


def _settings_by_field(fields: Sequence[MapField], matches: Sequence[str]) -> dict[str, str]:
    names = [field.name for field in fields]
    stated: dict[str, str] = {}
    switches = [INVERTED + name for name, setting in SETTINGS.items() if isinstance(setting.if_absent, bool)]
    known = [*SETTINGS, *switches]
    for match in (part for text in matches for part in text.split(",")):
        theirs, _, ours = map(identifier, match.partition("="))
        if theirs in known and ours in names and (ours not in known or theirs not in names):
            theirs, ours = ours, theirs
        with context(f"the match {shown(match)}"):
            if not ours:
                raise InputError("write it like pga=gain, with the map's name first")
            if theirs not in names:
                raise InputError(f"the map has no such field: {suggest(theirs, names)}")
            if ours not in known:
                raise InputError(f"biosoc has no such setting: {suggest(ours, known)}")
            if theirs in stated or ours.removeprefix(INVERTED) in (
                s.removeprefix(INVERTED) for s in stated.values()
            ):
                raise InputError("a field has one setting, and a setting one field: keep one match")
        stated[theirs] = ours
    taken = {setting.removeprefix(INVERTED) for setting in stated.values()}
    return {name: name for name in names if name in SETTINGS and name not in taken} | stated


def _table(field: MapField, setting: str | None, result: Conversion) -> tuple[str, MapField, dict[str, Any]]:
    """A field's name in the profile, the field as it is understood, and its table."""
    if setting:
        name = setting.removeprefix(INVERTED)
        try:
            understood = _unpacked(field, name)
            keys, guess = _known_keys(understood, setting)
            entries = _entries(name, understood, keys)
        except InputError as error:
            result.notes.append(f"{field.name} cannot be {name}, since {error}")
        else:
            result.notes += [f"{name}: channel 0 is taken to have the lowest bits"] * (
                understood is not field
            )
            result.notes += [f"{name}: the map does not settle its values, so {guess}"] * bool(guess)
            if SETTINGS[name].per_channel and len(understood.locations) == 1:
                result.notes.append(f"{name} is in the map only once, so all channels are taken to share it")
            return name, understood, entries
    name = field.name if field.first.exact and field.name not in SETTINGS else _own_name(field.name)
    row = field.first
    try:
        labelled = value_keys(name, row.labels, str(row.keys.get("unit", ""))) if row.labels else {}
        return name, field, _entries(name, field, labelled | dict(row.keys))
    except InputError as error:
        result.notes.append(f"{name} is a plain number, since {error}")
        return name, field, _entries(name, field, {})


def _own_name(name: str) -> str:
    name = (name if name[0].isalpha() else f"field_{name}")[: MAX_NAME - 6]
    return f"{name}_field" if name in TAKEN_NAMES or misspelling_of(name, SETTINGS) else name


def _unpacked(field: MapField, name: str) -> MapField:
    """A chip's field that is ten times as wide as a channel's setting holds that of each channel."""
    width = default_profile().fields[name].width
    if (
        field.first.exact
        or len(field.locations) > 1
        or not SETTINGS[name].per_channel
        or field.width != CHANNELS * width
    ):
        return field
    bits, reset = list(positions(field.locations[0])), field.resets[0]
    return replace(
        field,
        locations=tuple(joined(bits[at : at + width]) for at in range(0, len(bits), width))[::-1],
        resets=tuple(
            None if reset is None else reset >> at & (1 << width) - 1 for at in range(0, len(bits), width)
        ),
        first=replace(field.first, labels={}, keys={}),
    )


def _known_keys(field: MapField, setting: str) -> tuple[dict[str, Any], str]:
    """The keys that give a setting's values, and in words what was guessed."""
    row, name = field.first, setting.removeprefix(INVERTED)
    if setting != name:
        return {"values": [True, False]}, ""
    if name == "power_down" and not row.exact and (values := power_values(row.labels)):
        return {"values": values}, ""
    if row.labels and (row.exact or name != "power_down"):
        keys = value_keys(name, row.labels, "")
        has_units = any(not label.replace(".", "").isdigit() for label in row.labels.values())
        return keys | {key: value for key, value in row.keys.items() if key != "unit" or not has_units}, ""
    if "range" in row.keys:
        return dict(row.keys), ""
    usual = default_profile().fields[name]
    guessed = {"assumed": ["values", "encoding"]}
    if field.width == usual.width:
        table = parse_toml(default_profile().text, "")["channel" if usual.per_channel else "chip"][name]
        words = f"codes from 0 up are assumed to mean {usual.choices}"
        if isinstance(usual.values[0], bool):
            words = f"1 is assumed to mean on; if not, match it to {INVERTED}{name}"
        elif isinstance(usual.values[0], str):
            words = f"0 is assumed to mean {table['values'][0]}"
        return {key: table[key] for key in VALUE_KEYS if key in table} | guessed, words
    if name in _PLAIN_CODES:
        return {"range": [0, (1 << field.width) - 1]} | guessed, "its codes are taken as they are"
    raise InputError(f"the map gives no values for its {field.width} bits: add them there, or in the profile")


def _entries(name: str, field: MapField, keys: Mapping[str, Any]) -> dict[str, Any]:
    row, codes = field.first, [code or 0 for code in field.resets]
    entries: dict[str, Any] = {"meaning": " ".join(row.meaning.split())} if row.meaning else {}
    entries |= {**location_entries(field.locations), **keys}
    if row.access is not Access.READ_WRITE:
        entries["access"] = str(row.access)
    if None in field.resets and row.access is Access.READ_WRITE:
        entries["assumed"] = [*keys.get("assumed", ()), "reset"]
    parsed = parse_field(name, entries | {"reset_code": codes}, len(codes) > 1)
    if None in field.resets and row.access is not Access.READ_WRITE:
        return entries
    values = [parsed.encoding.value(code) for code in codes]
    plain = "unit" not in entries or name not in SETTINGS
    as_values = plain and all(
        value is not None and parsed.encoding.code(value) == code
        for value, code in zip(values, codes, strict=True)
    )
    resets = values if as_values else codes
    return entries | {"reset" if as_values else "reset_code": resets if len(set(codes)) > 1 else resets[0]}


def _candidates(settings: Sequence[str], fields: Sequence[str]) -> dict[str, str]:
    """For each setting, a field whose name has a word that is usual for it."""
    found, left = dict.fromkeys(settings, ""), list(fields)
    for name in sorted(settings, key=lambda name: name == "frontend_bias"):
        for word in _USUAL_WORDS.get(name, name).split():
            if not found[name] and (alike := [field for field in left if word in field.split("_")]):
                left.remove(alike[0])
                found[name] = alike[0]
    return found
