"""The settings that biosoc drives by itself, and what it must know of each under any profile."""

from typing import NamedTuple

from firmware_protocol.codes import Value
from firmware_protocol.dataport import DAC_MASK
from firmware_protocol.quantities import parse_duration, parse_number, parse_switch
from firmware_protocol.text import plain_name, shown

MAX_DIVIDER = 1024
_HUGE = 10**9


class KnownSetting(NamedTuple):
    """What holds for a setting wherever its bits lie."""

    per_channel: bool
    if_absent: Value
    """How a chip that lacks the setting is taken to behave. Its type is that of the values."""
    limits: tuple[float, float] = (1e-6, _HUGE)
    unit: str = ""
    words: tuple[str, ...] = ()

    def parse(self, value: object) -> Value:
        """A value of the right type, from whatever the user typed for it."""
        if isinstance(self.if_absent, bool):
            return parse_switch(value)
        if self.words:
            return plain_name(value) if isinstance(value, str) else shown(value)
        return parse_duration(value) if self.unit == "s" else tidy(parse_number(value, self.unit))


SETTINGS = {
    "master_divider": KnownSetting(False, 1, (1, MAX_DIVIDER)),
    "reduction": KnownSetting(False, 1, (1, MAX_DIVIDER)),
    "decimation": KnownSetting(False, 256, (1, MAX_DIVIDER)),
    "outputs": KnownSetting(False, 0, (0, _HUGE)),
    "power_down": KnownSetting(True, False),
    "gain": KnownSetting(True, 20.0),
    "bandwidth": KnownSetting(True, 3000.0, unit="Hz"),
    "chopper": KnownSetting(True, False),
    "frontend_bias": KnownSetting(True, 1.0),
    "cmrr_trim": KnownSetting(True, 0, (-_HUGE, _HUGE)),
    "adc_bias": KnownSetting(True, 1.0),
    "data_format": KnownSetting(True, "signed", words=("signed", "unsigned")),
    "dac_source": KnownSetting(True, "register", words=("register", "integrator")),
    "dac_value": KnownSetting(True, 0, (0, DAC_MASK)),
    "integrator_time": KnownSetting(True, 1.0, unit="s"),
    "block_enable": KnownSetting(True, False),
    "decimator_input": KnownSetting(True, "modulator", words=("modulator", "sine")),
}
"""The published settings. To add one, enter it here and in profile.toml."""

DIVIDERS = ("master_divider", "reduction", "decimation")
"""Their product is the length of a row in cycles of the main clock."""

HOST_SETTINGS = ("label", "kind", "dc_suppression")
"""What the host keeps for each channel, since no register holds it."""

TAKEN_NAMES = frozenset(
    (
        *HOST_SETTINGS,
        *("rate", "preset", "device", "profile", "metadata", "format_version", "triggers", "montage", "bad"),
        *("chip", "chips", "channel", "channels", "labels", "address", "addresses", "registers"),
        *("config", "calibrations", "self"),
    )
)
"""Words that configurations, scripts and Python use beside the names of fields."""


def tidy(number: float) -> int | float:
    """A whole number as an int, and any other without the dust of binary arithmetic."""
    return int(number) if float(number).is_integer() else float(f"{number:.12g}")
