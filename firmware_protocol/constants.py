"""The analog constants of a profile: their units, and the values that a chip could have."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from firmware_protocol.dataport import DAC_MASK
from firmware_protocol.errors import InputError
from firmware_protocol.quantities import parse_number, parse_switch
from firmware_protocol.text import context, plain_name, shown, suggest, table


class ConstantLimits(NamedTuple):
    """A constant's unit, and a range wide enough for any chip, which a forgotten prefix leaves."""

    unit: str
    lowest: float
    highest: float


_VOLTS, _OHMS = ConstantLimits("V", 0.01, 50), ConstantLimits("Ohm", 0.1, 1e9)

CONSTANTS = {
    "main_clock": ConstantLimits("Hz", 1e3, 1e9),
    "max_rate": ConstantLimits("Hz", 1, 1e7),
    "master_divider_exponent": ConstantLimits("", 0, 1),
    "full_scale": _VOLTS,
    "filter_delay_rows": ConstantLimits("", 0, 1000),
    "dac_zero": ConstantLimits("", 0, DAC_MASK),
    "dac_span": _VOLTS,
    "dac_resistance": _OHMS,
    "dac_capacitance": ConstantLimits("F", 1e-15, 1e-2),
    "integrator_gain": ConstantLimits("", 0.01, 1e5),
    "amplifier_swing": _VOLTS,
    **dict.fromkeys(("r1a", "r1b", "r2", "r3", "r4"), _OHMS),
    "trim_step": ConstantLimits("Ohm", 1e-6, 1e6),
    "trim_centre": ConstantLimits("", -1e5, 1e5),
}
"""Every profile gives these and `scale_law`. profile.toml explains them."""

SCALE_LAWS = ("normalised", "shifted")

_SPELLINGS = {
    "V": "(?:v|volts?)(?: ?(?:p|pk|peak))?",
    "Hz": "hz|hertz|sps|(?:1|s|sa|samples|rows)/s",
    "Ohm": "ohms?|\N{GREEK SMALL LETTER OMEGA}|r",
    "F": "f|farads?",
    "s": "s|sec|seconds?",
}
_PREFIX_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M", "giga": "G"}


class Constants(NamedTuple):
    """A profile's [constants], in volts, hertz, ohms and farads."""

    numbers: dict[str, float]
    scale_law: str
    assumed: frozenset[str]


def parse_constants(tables: Mapping[str, object], stored: bool) -> Constants:
    """Check the table of every constant. With `stored`, a doubtful unit or value is let through."""
    numbers, law, assumed = {}, "", set()
    for name, entry in tables.items():
        entries = table(entry, f"[constants.{name}]", ("value", "unit", "assumed", "meaning"))
        with context(f"[constants.{name}]"):
            if missing := [key for key in ("value", "assumed") if key not in entries]:
                raise InputError(f"'{missing[0]}' is missing")
            if parse_switch(entries["assumed"]):
                assumed.add(name)
            if name in CONSTANTS:
                numbers[name] = _number(name, entries["value"], str(entries.get("unit", "")).strip(), stored)
            elif (law := plain_name(str(entries["value"]))) not in SCALE_LAWS:
                raise InputError(f"{name} cannot be {shown(entries['value'])}: {suggest(law, SCALE_LAWS)}")
    if numbers["master_divider_exponent"] not in (0, 1):
        raise InputError("master_divider_exponent must be 0 or 1")
    if not stored and numbers["max_rate"] > numbers["main_clock"]:
        raise InputError("max_rate is above main_clock: check their values and units")
    return Constants(numbers, law, frozenset(assumed))


def _number(name: str, value: object, unit: str, stored: bool) -> float:
    base, lowest, highest = CONSTANTS[name]
    try:
        number = in_base_unit(value, unit, base)
    except InputError:
        if not stored:
            raise
        number = parse_number(value, unit)
    if not (lowest <= number <= highest or (stored and number > 0)):
        given = f"{shown(value)} {unit}".strip() if not isinstance(value, str) else shown(value)
        raise InputError(
            f"{name} cannot be {given}: give {lowest:g} to {highest:g} {base}".strip()
            + ", and check its unit" * bool(base)
        )
    return number


def in_base_unit(value: object, unit: str, base: str) -> float:
    """`value`, given in `unit` unless it names its own, as a number of `base`: 1600 and "mV" give 1.6 V."""
    if not base:
        if any(_prefix(unit, other) is not None for other in _SPELLINGS) or unit == "%":
            raise InputError(f"it is a plain number, and cannot be given in {shown(unit)}: remove the unit")
        return parse_number(value, unit)
    factor = _factor(unit or base, base)
    own = re.fullmatch(r"([-+−]?[\d._]+(?:[eE][-+]?\d+)?) ?([^\d\s].*)", str(value).strip()[:64])
    if own and _prefix(own[2], base) is not None:
        number = parse_number(own[1]) * _factor(own[2], base)
    else:
        number = parse_number(value) * factor
    return float(f"{number:.15g}")


def _factor(unit: str, base: str) -> float:
    if (prefix := _prefix(unit, base)) is None:
        raise InputError(
            f"{shown(unit)} is no unit of {base}: write {base}, with a prefix like m or k if any"
        )
    return 1e-12 if prefix == "p" else parse_number(f"1{prefix}")


def _prefix(unit: str, base: str) -> str | None:
    """The SI prefix with which `unit` is a unit of `base`, or None if it is something else."""
    words = "|".join(_PREFIX_WORDS)
    match = re.fullmatch(rf"((?i:{words})|[pnuµμmkKMG]?) ?(?i:{_SPELLINGS[base]})", unit)
    return _PREFIX_WORDS.get(match[1].lower(), match[1]) if match else None
