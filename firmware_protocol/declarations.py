"""The table of one field in a profile, from TOML to a checked `Field`. docs/guides/profiles.md describes the keys."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from firmware_protocol.codes import LONGEST_TABLE, CodeRange, CodeTable, Encoding, Value
from firmware_protocol.constants import in_base_unit
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.errors import InputError
from firmware_protocol.fields import Access, Field, number_in, word_of
from firmware_protocol.locations import LOCATION_KEYS, listed, parse_locations
from firmware_protocol.quantities import parse_integer, parse_switch
from firmware_protocol.settings import SETTINGS, TAKEN_NAMES, tidy
from firmware_protocol.text import either, printable, shown, suggest, table

VALUE_KEYS = ("unit", "values", "range", "step", "codes", "first_code", "encoding")
ENCODINGS = ("offset_binary", "twos_complement", "sign_magnitude")
ASSUMABLE = ("address", "bits", "values", "encoding", "reset")
MAX_NAME = 64
_KEYS = (
    "meaning",
    *LOCATION_KEYS,
    *VALUE_KEYS,
    "reset",
    "reset_code",
    "access",
    "volatile",
    "fixed",
    "assumed",
)
_MOST_KNOWN_BITS = 16
_SWITCH_WORDS = {"on", "off", "true", "false", "yes", "no"}


def parse_field(name: str, entry: object, per_channel: bool) -> Field:
    """The field `name` from its table, which stands under [channel] if `per_channel`, else under [chip]."""
    entries = table(entry, "the field", _KEYS)
    _check_name(name, per_channel)
    copies = CHANNELS if name in SETTINGS and SETTINGS[name].per_channel else 1 + (CHANNELS - 1) * per_channel
    unit = printable(str(entries.get("unit", "")).strip())
    to_value = partial(_known_value, name, unit) if name in SETTINGS else partial(_own_value, unit)
    if "fixed" in entries:
        if others := [key for key in entries if key not in ("fixed", "meaning", "unit", "assumed")]:
            raise InputError(f"a fixed setting has one value and no bits: remove '{others[0]}'")
        field = fixed_field(name, _switches([to_value(entries["fixed"])])[0], copies)
    else:
        locations = parse_locations(entries, per_channel)
        encoding = _encoding(name, entries, sum(part.width for part in locations[0]), to_value)
        field = Field(name, "", locations * (copies // len(locations)), encoding, ())
    access = Access(_word("access", entries.get("access", Access.READ_WRITE), list(Access)))
    field = replace(
        field,
        meaning=str(entries.get("meaning", "")),
        unit=SETTINGS[name].unit if name in SETTINGS else unit,
        access=access,
        volatile=_volatile(entries, access),
        assumed=tuple(_word("assumed", aspect, ASSUMABLE) for aspect in listed(entries.get("assumed", []))),
    )
    if name in SETTINGS:
        _check_known(field)
    return replace(field, reset_codes=_reset_codes(field, entries, to_value)) if field.parts else field


def fixed_field(name: str, value: Value, copies: int) -> Field:
    """A field without bits that always has `value`. `copies` is 1, or the number of channels."""
    return Field(name, "", ((),) * copies, CodeTable({0: value}), (0,) * copies)


def _check_name(name: str, per_channel: bool) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or len(name) > MAX_NAME:
        raise InputError(f"a name has up to {MAX_NAME} letters, digits and underscores, and a letter first")
    if name in TAKEN_NAMES:
        raise InputError(f"biosoc uses the word {name} itself: choose another name, like {name}_field")
    if per_channel and name in SETTINGS and not SETTINGS[name].per_channel:
        raise InputError(f"all channels of a chip have one {name}: call the table [chip.{name}]")


def _word(key: str, value: object, choices: Sequence[str]) -> str:
    if (word := word_of(value).replace("'", "")) not in choices:
        raise InputError(f"'{key}' cannot be {shown(value)}: {suggest(word, map(str, choices))}")
    return word


def _volatile(entries: Mapping[str, Any], access: Access) -> bool:
    if access is Access.READ_ONLY:
        return parse_switch(entries.get("volatile", not entries.keys() & {"reset", "reset_code"}))
    if parse_switch(entries.get("volatile", False)):
        raise InputError('only a field with access = "read_only" can be volatile')
    return False


def _known_value(name: str, unit: str, value: object) -> Value:
    setting = SETTINGS[name]
    if unit and not setting.words and not isinstance(setting.if_absent, bool):
        if name == "gain" and unit.lower().startswith("db"):
            raise InputError("a gain is a factor: write 100 for 40 dB, and remove the unit")
        value = in_base_unit(value, unit, setting.unit)
    return setting.parse(value)


def _own_value(unit: str, value: object) -> Value:
    try:
        return number_in(unit, value)
    except InputError:
        if not isinstance(value, str | bool) or not 0 < len(word := word_of(value)) <= MAX_NAME:
            raise InputError(f"{shown(value)} is neither a number nor a short word") from None
    if not re.fullmatch(r"[^\s=,#\"']+", word) or printable(word) != word:
        raise InputError(f"{shown(value)} could not be typed in a script: leave out quotes, commas, = and #")
    return word


def _switches(values: list[Value]) -> list[Value]:
    """Words that only say on and off become bools."""
    if set(values) <= _SWITCH_WORDS:
        return list(map(parse_switch, values))
    return values


def _encoding(
    name: str, entries: Mapping[str, Any], width: int, to_value: Callable[[object], Value]
) -> Encoding:
    if "values" in entries and entries.keys() & {"range", "step"}:
        raise InputError("give either 'values' or 'range'")
    values: Sequence[Value]
    if "values" in entries:
        values = _switches([to_value(value) for value in listed(entries["values"])])
    elif "range" in entries:
        values = _range(listed(entries["range"]), entries.get("step"), to_value)
    elif name in SETTINGS or entries.keys() & {"step", "codes", "encoding"}:
        raise InputError("give either 'values' or 'range'")
    else:
        values = [False, True] if width == 1 else range(1 << width)
    if not 0 < len(values) <= 1 << width:
        raise InputError(f"its {len(values)} codes do not fit in {width} bits")
    if len(given := [key for key in ("codes", "first_code", "encoding") if key in entries]) > 1:
        raise InputError(f"'{given[0]}' and '{given[1]}' both say what the codes are: keep one")
    if "codes" in entries:
        return _listed_codes(values, listed(entries["codes"]), width)
    if "encoding" in entries:
        return _signed_codes(values, _word("encoding", entries["encoding"], ENCODINGS), width)
    if "range" in entries and not given and min(float(values[0]), float(values[-1])) < 0:
        raise InputError(f"its range is signed: add encoding = {either(map(repr, ENCODINGS))}")
    return _counted_codes(values, parse_integer(entries.get("first_code", 0)), width)


def _range(ends: list[Any], step: object, to_value: Callable[[object], Value]) -> Sequence[Value]:
    numbers = [number for number in map(to_value, ends) if not isinstance(number, str | bool)]
    size = 1 if step is None else to_value(step)
    if len(ends) != 2 or len(numbers) != 2 or isinstance(size, str) or size <= 0:
        raise InputError("a range is its first and its last number, and a 'step' is above 0")
    first, last = numbers
    steps, sign = abs(last - first) / size, 1 if first <= last else -1
    if steps >= (1 << 32 if size == 1 and isinstance(first, int) else LONGEST_TABLE):
        raise InputError(f"a range has up to {1 << 32} whole numbers, or {LONGEST_TABLE} steps")
    if abs(steps - round(steps)) > 1e-6:
        raise InputError(f"steps of {size} do not lead from {first} to {last}: check 'range' and 'step'")
    if size == 1 and isinstance(first, int):
        return range(first, first + sign * (round(steps) + 1), sign)
    return [tidy(round(first + sign * index * size, 12)) for index in range(round(steps) + 1)]


def _listed_codes(values: Sequence[Value], typed: list[Any], width: int) -> Encoding:
    codes = [parse_integer(code) for code in typed]
    if len(codes) != len(values) or len(set(codes)) < len(codes):
        raise InputError(f"'codes' needs a different code for each of the {len(values)} values")
    if not 0 <= min(codes) <= max(codes) < 1 << width:
        raise InputError(f"its {len(values)} codes do not fit in {width} bits")
    return CodeTable(dict(zip(codes, values, strict=True)))


def _counted_codes(values: Sequence[Value], first: int, width: int) -> Encoding:
    """Codes wrap, as they do in a divider whose 0 stands for 256."""
    if not 0 <= first < 1 << width:
        raise InputError(f"its {len(values)} codes do not fit in {width} bits")
    if isinstance(values, range) and len(values) > LONGEST_TABLE:
        return CodeRange(values, first, width)
    return CodeTable({(first + index) % (1 << width): value for index, value in enumerate(values)})


def _signed_codes(values: Sequence[Value], encoding: str, width: int) -> Encoding:
    """The code counts steps from the value 0."""
    if isinstance(values[0], str | bool) or 0 not in values or str in map(type, values[:LONGEST_TABLE]):
        raise InputError("'encoding' is for a range of numbers that includes 0")
    rising = values if float(values[0]) <= float(values[-1]) else values[::-1]
    below, half = rising.index(0), 1 << width - 1
    if below > half - (encoding == "sign_magnitude") or len(values) - below > half:
        raise InputError(f"its values do not fit in {width} bits as {encoding}")
    if encoding != "sign_magnitude":
        zero = half if encoding == "offset_binary" else 0
        return _counted_codes(rising, (zero - below) % (1 << width), width)
    if len(values) > LONGEST_TABLE:
        raise InputError(f"sign_magnitude is for up to {LONGEST_TABLE} values")
    codes = {steps if steps >= 0 else half - steps: value for steps, value in enumerate(rising, -below)}
    return CodeTable(codes | {half: rising[below]})


def _check_known(field: Field) -> None:
    """Refuse what the rest of the host could not work with."""
    setting, values = SETTINGS[field.name], field.values
    if field.access is not Access.READ_WRITE:
        raise InputError(
            f"biosoc sets {field.name} and reads it back, so it cannot be {field.access}: give these bits "
            f"another name, and leave {field.name} out or say `fixed = VALUE`"
        )
    if setting.words:
        known = [word for word in values if word in setting.words]
        if not known or (len(known) < len(values) and field.name != "decimator_input"):
            raise InputError(f"its values must be {either(setting.words)}: 'codes' can leave other codes out")
    elif not isinstance(setting.if_absent, bool):
        lowest, highest = setting.limits
        if float(values[0]) < lowest or float(values[-1]) > highest or field.width > _MOST_KNOWN_BITS:
            hint = ": they are the codes that packets carry" * (field.name == "dac_value")
            raise InputError(
                f"its values must lie between {lowest:g} and {highest:g}, in up to {_MOST_KNOWN_BITS} bits{hint}"
            )
        if isinstance(setting.if_absent, int) and float in map(type, values[:LONGEST_TABLE]):
            raise InputError("its values must be whole numbers")


def _reset_codes(
    field: Field, entries: Mapping[str, Any], to_value: Callable[[object], Value]
) -> tuple[int, ...]:
    if "reset" in entries and "reset_code" in entries:
        raise InputError("give either 'reset' or 'reset_code'")
    if "reset" in entries:
        codes = [_reset_code(field, value, to_value) for value in listed(entries["reset"])]
    elif "reset_code" in entries or field.access is not Access.READ_WRITE:
        codes = [parse_integer(code) for code in listed(entries.get("reset_code", 0))]
        if not all(0 <= code < 1 << field.width for code in codes):
            raise InputError(f"its reset code does not fit in {field.width} bits")
    else:
        raise InputError("'reset' is missing")
    if len(codes) == 1:
        codes *= len(field.locations)
    if len(codes) != len(field.locations) or len(set(zip(field.locations, codes, strict=True))) > len(
        set(field.locations)
    ):
        raise InputError("give one reset value, or one for each channel that has bits of its own")
    return tuple(codes)


def _reset_code(field: Field, value: object, to_value: Callable[[object], Value]) -> int:
    try:
        return field.code_of(to_value(value))
    except InputError:
        raise InputError(f"the reset value {shown(value)} is none of its values") from None
