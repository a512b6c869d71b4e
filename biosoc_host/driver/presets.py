"""Starting points for the four kinds of signal."""

from typing import Any

from biosoc_host.errors import InputError
from firmware_protocol.profile import Profile
from firmware_protocol.text import either, plain_name, shown

PRESETS: dict[str, dict[str, Any]] = {
    "ecg": {"rate": 500, "gain": 80, "bandwidth": 3000, "dc_suppression": "auto"},
    "eeg": {"rate": 500, "gain": 320, "bandwidth": 3000, "dc_suppression": "auto"},
    "emg": {"rate": 25_000, "gain": 160, "bandwidth": 15_000, "dc_suppression": "auto"},
    "ep": {"rate": 25_000, "gain": 320, "bandwidth": 15_000, "dc_suppression": "auto"},
}
DEFAULT_PRESET = "ecg"
CENTRED = ("eeg", "emg", "ep")
"""These have so little range that every channel is centred before row 0. The others begin with the DAC at zero."""
_LOW_POWER = ("ecg",)


def preset_name(name: object) -> str:
    if (plain := plain_name(str(name))) not in PRESETS:
        raise InputError(f"there is no preset {shown(name)}: choose {either(PRESETS)}")
    return plain


def preset_settings(name: str, profile: Profile) -> dict[str, Any]:
    """All that a preset sets. It leaves the CMRR trim and the outputs alone."""
    name = preset_name(name)
    bias = min if name in _LOW_POWER else max
    return {
        "kind": name,
        "power_down": False,
        "chopper": True,
        "data_format": "signed",
        "block_enable": False,
        "decimator_input": "modulator",
        "frontend_bias": bias(profile.fields["frontend_bias"].values),
        "adc_bias": bias(profile.fields["adc_bias"].values),
        **PRESETS[name],
        **({} if name in CENTRED else {"dac_value": round(profile.constants["dac_zero"])}),
    }
