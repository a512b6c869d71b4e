"""From a map's words for the codes of a field, like GAIN_X20 or "3 kHz", to a profile's `values` and `codes`."""

import re
from collections.abc import Mapping
from typing import Any

from biosoc_host.errors import InputError
from biosoc_host.register_maps.rows import identifier
from firmware_protocol.declarations import MAX_NAME
from firmware_protocol.fields import Value, number_in
from firmware_protocol.settings import SETTINGS, KnownSetting
from firmware_protocol.text import either, shown

_WORDS: dict[Value, str] = {
    True: "on|true|yes|enabled?",
    False: "off|false|no|disabled?",
    "signed": "signed|twos?(_s)?_?comp(lement)?|2_?s_comp(lement)?",
    "unsigned": "unsigned|(offset|straight)_binary",
    "register": "reg|register",
    "integrator": "int|integrator",
    "modulator": "mod|modulator",
    "sine": "sine",
}
_POWER_WORDS: dict[Value, str] = {
    True: "power(ed)?_?(down|off)|pd|pdn|pwdn|shut_?down|standby|sleep",
    False: "power(ed)?_?(up|on)|normal|running|operating|active",
}
"""Of power_down, "off" could mean the channel or the setting."""
_UNUSED = re.compile(r"(reserved|rsvd|unused|invalid|illegal|n_a|do_not_use|not_used)?[_\d]*")


def value_keys(name: str, labels: Mapping[int, str], unit: str) -> dict[str, Any]:
    """The keys for the field `name` whose codes have these `labels`. Refuses a label that is unclear."""
    used = {
        code: label
        for code, label in labels.items()
        if re.search(r"\d", label) or not _UNUSED.fullmatch(identifier(label))
        if not identifier(label).startswith(("reserved", "rsvd"))
    }
    values = [_known(name, label) if name in SETTINGS else _own(label, unit) for label in used.values()]
    return {"values": values} | ({} if list(used) == list(range(len(used))) else {"codes": list(used)})


def power_values(labels: Mapping[int, str]) -> list[Value]:
    """The values of power_down for the codes 0 and 1. Empty unless labels like "powered down" settle them."""
    found = [_named(labels.get(code, ""), _POWER_WORDS) for code in (0, 1)]
    unclear = any(re.search(r"(^|_)(en|dis)abled?($|_)", identifier(label)) for label in labels.values())
    return [*found[0], *found[1]] if sorted(found) == [[False], [True]] and not unclear else []


def _named(label: str, words: Mapping[Value, str]) -> list[Value]:
    """The values that have a word in `label`. None if it has a negation."""
    if {"not", "non"} & set(identifier(label).split("_")):
        return []
    return [value for value, word in words.items() if re.search(rf"(^|_)({word})($|_)", identifier(label))]


def _known(name: str, label: str) -> Value:
    setting = SETTINGS[name]
    if setting.words or isinstance(setting.if_absent, bool):
        choices = setting.words or (False, True)
        found = _named(label, {value: _WORDS[value] for value in choices})
        if len(found) == 1:
            return found[0]
        if name == "decimator_input" and not found:
            return _own(label, "")
        raise InputError(f"{shown(label)} is not {either(setting.words or ('on', 'off'))}")
    return _number(setting, label)


def _number(setting: KnownSetting, label: str) -> Value:
    """The one number in a label like 20, x20, GAIN_12P5 or BW_3KHZ."""
    try:
        return setting.parse(label)
    except InputError:
        text = (
            re.sub(r"(?<=\d)p(?=\d)", ".", re.sub(r"\(.*\)|v/v", "", label.lower())).replace("_", " ").strip()
        )
    match = re.fullmatch(r"[a-z ×*÷/=]*(\d+(?:\.\d+)? ?(?:k|k?hz|m?s)?) ?[x×]?", text)
    if not match or re.search(r"\b(minus|neg|m)(?![a-z])", text):
        raise InputError(f"{shown(label)} is no plain number")
    return setting.parse(match[1])


def _own(label: str, unit: str) -> Value:
    try:
        return number_in(unit, label)
    except InputError:
        word = re.sub(r"[\s=,#\"']+", "_", label.strip().lower())[:MAX_NAME]
    if re.search(r"^[-+]?[\d.]+_\d", word) and not re.search("[a-z]", word):  # A profile reads 1_5 as 15.
        raise InputError(f"{shown(label)} is no plain number")
    return word
