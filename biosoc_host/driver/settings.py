"""Settings as users give them: the chip's fields, and those that only the host keeps."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from biosoc_host.errors import InputError
from firmware_protocol.fields import Access, Field
from firmware_protocol.profile import Profile
from firmware_protocol.settings import HOST_SETTINGS as HOST_SETTINGS
from firmware_protocol.settings import SETTINGS
from firmware_protocol.text import MAX_LABEL, either, plain_name, shown, suggest

Place = tuple[int, int | None]
"""A chip's address, and a channel or None for the chip itself."""
Values = Mapping[Place, Mapping[str, Any]]

KINDS = ("ecg", "eeg", "emg", "eog", "ep", "misc")
NAMES = (*SETTINGS, *HOST_SETTINGS)
"""The settings that exist under every profile."""
DC_MODES = ("auto", "off", "track", "hold")
_HOST_DC_MODES = ("auto", "hold")
_DC_SYNONYMS = {"false": "off", "tracking": "track", "settle": "hold"}


def setting_name(profile: Profile, name: str, also: Iterable[str] = ()) -> str:
    """`name` in its plain spelling. Refuses one that is no field of `profile`, no host setting and not in `also`."""
    plain = plain_name(name)
    if plain not in profile.fields and plain not in (others := (*HOST_SETTINGS, *also)):
        raise InputError(f"there is no setting {shown(name)}: {suggest(name, (*profile.declared, *others))}")
    return plain


def per_channel(profile: Profile, name: str) -> bool:
    """Whether the setting `name` is given for a channel, and not for a chip."""
    return name in HOST_SETTINGS or profile.fields[name].per_channel


def describe(place: Place) -> str:
    """Like "chip 0" or "chip 0, channel 3"."""
    chip, channel = place
    return f"chip {chip}" if channel is None else f"chip {chip}, channel {channel}"


def default_label(chip: int, channel: int) -> str:
    """The label of a channel that the user has not named."""
    return f"chip{chip}_ch{channel}"


def parse_setting(profile: Profile, name: str, value: object, where: str = "") -> Any:
    """The checked `value` that the setting `name` is to get. `where` names the place in an error."""
    if name == "label":
        return _label(value)
    if name == "kind":
        if (kind := plain_name(str(value))) not in KINDS:
            raise InputError(f"there is no kind of signal {shown(value)}: choose {either(KINDS)}")
        return kind
    if name == "dc_suppression":
        return _dc_mode(profile, value)
    check_writable(profile.fields[name])
    return profile.fields[name].parse(value, where)


def check_writable(field: Field) -> None:
    """Refuse a read-only or reserved field."""
    if field.access is Access.READ_ONLY:
        raise InputError(f"{field.name} is read-only: it can be read, but not set")
    if field.access is Access.RESERVED:
        raise InputError(f"{field.name} is reserved: if you must change it, write its register by address")


def nearest_setting(profile: Profile, name: str, wanted: Any) -> Any:
    """The value of the setting `name` that comes closest to `wanted` on a chip with this `profile`."""
    if name == "dc_suppression":
        modes = dc_modes(profile)
        return wanted if wanted in modes else next(iter(modes), profile.fields["dac_value"].reset)
    return wanted if name in HOST_SETTINGS else profile.fields[name].nearest(wanted)


def _label(value: object) -> str:
    label = str(value).strip() if type(value) in (str, int) else ""
    if not 0 < len(label) <= MAX_LABEL or any(
        unicodedata.category(letter) in ("Cc", "Cs") for letter in label
    ):
        raise InputError(f"{shown(value)} is no label: give 1 to {MAX_LABEL} characters of text on one line")
    return label


def dc_modes(profile: Profile) -> list[str]:
    """Those of `DC_MODES` that a chip with this `profile` has the settings for, the simplest first."""
    sources, dac = profile.fields["dac_source"].values, profile.fields["dac_value"]
    possible = {
        "off": "register" in sources and round(profile.constants["dac_zero"]) in dac.values,
        "track": "integrator" in sources,
        **dict.fromkeys(_HOST_DC_MODES, "register" in sources and dac.adjustable),
    }
    return [mode for mode, available in possible.items() if available]


def _dc_mode(profile: Profile, value: object) -> Any:
    word, modes = plain_name(str(value)), dc_modes(profile)
    if (mode := _DC_SYNONYMS.get(word, word)) in modes:
        return mode
    codes = profile.fields["dac_value"]
    try:
        return codes.parse(value)
    except InputError:
        choices = [mode for mode in DC_MODES if mode in modes]
        choices += [f"a DAC code of {codes.choices}"] * codes.adjustable
        chip = f" under the profile {shown(profile.name)}" * (mode in DC_MODES)
        raise InputError(
            f"dc_suppression {shown(value)} is not available{chip}: choose {either(choices)}"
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
