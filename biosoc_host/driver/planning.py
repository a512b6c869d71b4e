"""From a preset, a configuration and flags to one value per setting and place. Nothing is sent."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from biosoc_host.driver.configuration import HEADINGS, Configuration, Section
from biosoc_host.driver.presets import preset_name, preset_settings
from biosoc_host.driver.settings import (
    HOST_SETTINGS,
    Place,
    nearest_setting,
    overlay,
    parse_setting,
    per_channel,
    setting_name,
)
from biosoc_host.errors import InputError
from firmware_protocol.dataport import CHANNELS, sends_packets
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices, parse_number
from firmware_protocol.rates import Clocks, RatePlan, format_rate, nearest_allowed_rate, plan_rate
from firmware_protocol.settings import DIVIDERS
from firmware_protocol.text import context, shown, table

log = logging.getLogger(__name__)

_TIMING = ("rate", *DIVIDERS)


class _Remark(NamedTuple):
    """What must be said of a value, unless a later layer replaces it."""

    text: str
    is_error: bool


class Plan:
    """Settings for some `chips`, in layers. Later layers override earlier ones, and only the result is checked."""

    def __init__(self, profile: Profile, chips: Sequence[int]) -> None:
        self.profile, self.chips = profile, chips
        self._values: dict[Place, dict[str, Any]] = {}
        self._timing: dict[str, Any] = {}
        self._remarks: dict[tuple[Place | None, str], _Remark] = {}
        self._preset = ""

    @property
    def values(self) -> dict[Place, dict[str, Any]]:
        """The checked settings by place, without the rate and the dividers."""
        self.check()
        return self._values

    @property
    def timing(self) -> dict[str, Any]:
        """The checked rate in Hz and dividers, which all chips share."""
        self.check()
        return self._timing

    @property
    def labels(self) -> dict[Place, dict[str, Any]]:
        """The labels alone, whatever is wrong with other settings."""
        return {place: {"label": own["label"]} for place, own in self._values.items() if "label" in own}

    def check(self) -> None:
        """Refuse a value that the chip lacks, and log where the preset got the nearest value instead."""
        for remark in self._remarks.values():
            if remark.is_error:
                raise InputError(remark.text)
        if changes := dict.fromkeys(remark.text for remark in self._remarks.values()):
            log.warning(
                "the preset %s takes the nearest values of the profile %s: %s",
                *(self._preset, shown(self.profile.name), ", ".join(changes)),
            )
            self._remarks = {}

    def add_preset(self, name: str | None) -> None:
        """The settings of the preset `name`, each at the profile's nearest value. None adds nothing."""
        if name is None:
            return
        self._preset = preset_name(name)
        wanted = preset_settings(name, self.profile)
        fitted = nearest_settings(self.profile, wanted)
        changes = substitutions(self.profile, wanted, fitted)
        self._add_layer([Section(fitted)], {key: _Remark(text, False) for key, text in changes.items()})

    def add_configuration(self, configuration: Configuration, present: Sequence[int]) -> None:
        """`present` are all the chips there are. Settings for those of them that are not in use are ignored."""
        for section in configuration.sections:
            table(section.settings, section.where, ("rate", *self.profile.fields, *HOST_SETTINGS, *HEADINGS))
            with context(section.where):
                if absent := set(section.chips or ()) - set(present):
                    raise InputError(
                        f"there is no chip {min(absent)}: the chips are {format_indices(present)}"
                    )
                self._check_scope(section)
        self._add_layer(configuration.sections)

    def _check_scope(self, section: Section) -> None:
        for name in section.settings:
            if name in HEADINGS:
                raise InputError(f"{name} is no setting of a chip: move it above the first table")
            if section.of_channels and (name == "rate" or not per_channel(self.profile, name)):
                raise InputError(f"{name} is no setting of one channel: move it above the first table")

    def add(self, settings: Mapping[str, Any]) -> None:
        """Settings for every chip and channel. None stands for a flag that was not given."""
        given = {
            setting_name(self.profile, name, ("rate",)): value
            for name, value in settings.items()
            if value is not None
        }
        self._add_layer([Section(given)])

    def add_values(self, values: Mapping[tuple[int, int], Mapping[str, Any]]) -> None:
        """Settings by chip and channel."""
        self._add_layer([Section(own, (chip,), (channel,)) for (chip, channel), own in values.items()])

    def _add_layer(self, sections: Sequence[Section], notes: Mapping[str, _Remark] | None = None) -> None:
        timing: dict[str, Any] = {}
        for section in sections:
            checked, remarks = self._parse(section)
            remarks |= notes or {}
            for name in (name for name in _TIMING if name in section.settings):
                self._note(None, name, remarks)
                if name in checked and timing.setdefault(name, checked[name]) != checked[name]:
                    raise InputError(
                        f"{section.where}: all chips share one {name}: give it once, above the first table"
                    )
            self._spread(section, checked, remarks)
        # A rate and a reduction say the same thing, so the later one replaces the other.
        for given, replaced in (("rate", "reduction"), ("reduction", "rate")):
            if given in timing and replaced not in timing:
                self._timing.pop(replaced, None)
                self._remarks.pop((None, replaced), None)
        self._timing.update(timing)

    def _parse(self, section: Section) -> tuple[dict[str, Any], dict[str, _Remark]]:
        checked, errors = {}, {}
        for name, value in section.settings.items():
            try:
                checked[name] = (
                    parse_number(value, "Hz") if name == "rate" else parse_setting(self.profile, name, value)
                )
            except InputError as error:
                errors[name] = _Remark(f"{section.where}: {error}".removeprefix(": "), True)
                if name == "label":  # `labels` is used without `check`.
                    raise InputError(errors[name].text) from None
        return checked, errors

    def _spread(self, section: Section, checked: Mapping[str, Any], remarks: Mapping[str, _Remark]) -> None:
        """Put a section's settings, other than timing, into each of its places."""
        chips = [chip for chip in self.chips if section.chips is None or chip in section.chips]
        for channel in (None, *(section.channels or range(CHANNELS))):
            names = [
                name
                for name in section.settings
                if name not in _TIMING and per_channel(self.profile, name) == (channel is not None)
            ]
            own = {name: checked[name] for name in names if name in checked}
            for chip in chips:
                overlay(self._values.setdefault((chip, channel), {}), own, self.profile)
                for name in names:
                    self._note((chip, channel), name, remarks)

    def _note(self, place: Place | None, name: str, remarks: Mapping[str, _Remark]) -> None:
        if name in remarks:
            self._remarks[place, name] = remarks[name]
        else:
            self._remarks.pop((place, name), None)

    def rate_plan(self, clocks: Clocks) -> RatePlan | None:
        """The dividers for the rate, if one is given. Says so if they miss it."""
        fixed = dict(self.timing)
        if (wanted := fixed.pop("rate", None)) is None:
            return None
        sending = sum(
            sends_packets(
                not self._values.get((chip, channel), {}).get("power_down") for channel in range(CHANNELS)
            )
            for chip in self.chips
        )
        plan = plan_rate(wanted, max(sending, 1), self.profile, clocks, **fixed)
        if abs(plan.rate - wanted) > 1e-8 * wanted:
            log.warning("no setting gives exactly %s: using %s", format_rate(wanted), format_rate(plan.rate))
        return plan

    def finish(self, clocks: Clocks) -> dict[Place, dict[str, Any]]:
        """The checked values by place, with the dividers among each chip's."""
        plan = self.rate_plan(clocks)
        for chip in self.chips:
            self._values.setdefault((chip, None), {}).update(plan.settings if plan else self._timing)
        return self._values


def nearest_settings(profile: Profile, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """The `wanted` settings, and a rate in Hz among them, at the nearest values that `profile` has."""
    return {
        name: nearest_allowed_rate(value, profile)
        if name == "rate"
        else nearest_setting(profile, name, value)
        for name, value in wanted.items()
    }


def substitutions(profile: Profile, wanted: Mapping[str, Any], fitted: Mapping[str, Any]) -> dict[str, str]:
    """Words like "gain 100 for 80", for each setting that is `fitted` to another value than was `wanted`."""
    found = {}
    for name, value in wanted.items():
        # The data format changes no count.
        if fitted[name] != value and name != "data_format":
            field = profile.fields.get(name)
            word: Any = field.format if field else format_rate if name == "rate" else str
            absent = field and field.absent
            found[name] = f"no {name}" if absent else f"{name} {word(fitted[name])} for {word(value)}"
    return found
