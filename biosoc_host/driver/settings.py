"""Settings as users give them: the chip's own, and those that only the host keeps."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from biosoc_host.errors import InputError
from firmware_protocol.fields import SETTINGS
from firmware_protocol.profile import Profile
from firmware_protocol.text import MAX_LABEL, either, plain_name, shown, suggest

Place = tuple[int, int | None]
"""A chip's address, and a channel or None for the chip itself."""
Values = Mapping[Place, Mapping[str, Any]]

KINDS = ("ecg", "eeg", "emg", "eog", "ep", "misc")
HOST_SETTINGS = ("label", "kind", "dc_suppression")
NAMES = (*SETTINGS, *HOST_SETTINGS)
DC_MODES = ("auto", "off", "track", "hold")
_HOST_DC_MODES = ("auto", "hold")
_DC_SYNONYMS = {"false": "off", "tracking": "track", "settle": "hold"}


def setting_name(name: str, also: Iterable[str] = ()) -> str:
    known = (*NAMES, *also)
    if (plain := plain_name(name)) not in known:
        raise InputError(f"there is no setting {shown(name)}: {suggest(name, known)}")
    return plain


def per_channel(name: str) -> bool:
    return name in HOST_SETTINGS or SETTINGS[name].per_channel


def describe(place: Place) -> str:
    chip, channel = place
    return f"chip {chip}" if channel is None else f"chip {chip}, channel {channel}"


def default_label(chip: int, channel: int) -> str:
    return f"chip{chip}_ch{channel}"


def parse_setting(profile: Profile, name: str, value: object, where: str = "") -> Any:
    """The checked value of any setting."""
    if name == "label":
        return _label(value)
    if name == "kind":
        if (kind := plain_name(str(value))) not in KINDS:
            raise InputError(f"there is no kind of signal {shown(value)}: choose {either(KINDS)}")
        return kind
    if name == "dc_suppression":
        return _dc_mode(profile, value)
    return profile.fields[name].parse(value, where)


def _label(value: object) -> str:
    label = str(value).strip() if type(value) in (str, int) else ""
    if not 0 < len(label) <= MAX_LABEL or any(
        unicodedata.category(letter) in ("Cc", "Cs") for letter in label
    ):
        raise InputError(f"{shown(value)} is no label: give 1 to {MAX_LABEL} characters of text on one line")
    return label


def _dc_mode(profile: Profile, value: object) -> Any:
    word = plain_name(str(value))
    if (mode := _DC_SYNONYMS.get(word, word)) in DC_MODES:
        return mode
    codes = profile.fields["dac_value"]
    try:
        return codes.parse(value)
    except InputError:
        raise InputError(
            f"dc_suppression {shown(value)} is not available: choose auto, off, track, hold, "
            f"or a DAC code of {codes.choices}"
        ) from None


def overlay(values: dict[str, Any], newer: Mapping[str, Any], profile: Profile) -> None:
    """Put checked values over older ones, with `dc_suppression` spelled out as register settings.

    Afterwards it remains only as "auto" or "hold", which need the host. Setting the DAC by hand ends them.
    """
    mode = newer.get("dc_suppression")
    if mode == "track":
        values["dac_source"] = "integrator"
    elif mode is not None:
        code = round(profile.constants["dac_zero"]) if mode in DC_MODES else mode
        values.update(dac_source="register", dac_value=code)
    if mode in _HOST_DC_MODES:
        del values["dac_value"]
    values.update(newer)
    if mode not in _HOST_DC_MODES and newer.keys() & {"dc_suppression", "dac_source", "dac_value"}:
        values.pop("dc_suppression", None)
