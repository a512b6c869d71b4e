"""A client's request to change settings: what it would change, and the change itself."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.settings import IMPLIED, Settings
from biosoc_host.device.device import Device
from biosoc_host.driver.chipset import check_labels
from biosoc_host.driver.configuration import Configuration, Section
from biosoc_host.driver.planning import Plan
from biosoc_host.driver.presets import preset_name
from biosoc_host.driver.settings import HOST_SETTINGS, Place
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.errors import InputError
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.rates import format_rate

_SELECTORS = ("chips", "channels")
_WHOLE_DEVICE = ("preset", "rate", "config", "each")


class SettingsChange:
    """The body of a request to change settings, for the chips at `addresses` under `profile`."""

    def __init__(self, body: object, profile: Profile, addresses: tuple[int, ...]) -> None:
        names = (*profile.fields, *HOST_SETTINGS)
        request = Fields(body, (*_WHOLE_DEVICE, *names, *_SELECTORS))
        self._selectors = {name: request.values[name] for name in _SELECTORS if name in request}
        self._settings = {name: request.values[name] for name in ("rate", *names) if name in request}
        if self._selectors and any(name in request for name in _WHOLE_DEVICE):
            raise InputError(
                "a preset, a rate or a configuration holds for every chip and channel: "
                "leave out chips and channels"
            )
        if "config" in request and "each" in request:
            raise InputError("config and each exclude each other: send them one after the other")
        self.metadata: Mapping[str, Any] | None = None
        """What replaces the configured metadata, if the request has a configuration."""
        configuration = Configuration()
        if "config" in request:
            configuration = _fitted(Configuration.parse(request.text("config").lstrip("\ufeff")), addresses)
            self.metadata = configuration.metadata
        elif "each" in request:
            entries = request.items("each", MAX_CHIPS * CHANNELS)
            configuration = Configuration(tuple(_section(entry, names) for entry in entries))
        self._configuration = replace(configuration, metadata={})
        self.preset = preset_name(request.values["preset"]) if "preset" in request else configuration.preset

    def apply(self, device: Device) -> None:
        """Make the change. A wrong value changes nothing."""
        if self._selectors:
            device.select(**self._selectors).set(**self._settings)
        else:
            device.configure(self.preset, config=self._configuration, **self._settings)

    def preview(self, device: Device, now: Settings, metadata: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Each setting that would change, with its value `before` and `after`, and the `channels` affected."""
        plan = Plan(device.profile, list(device.chips))
        plan.add_preset(self.preset)
        plan.add_configuration(self._configuration, device.bridge_facts.chips)
        if self._selectors:
            plan.add_values(dict.fromkeys(device.select(**self._selectors).channels, self._settings))
        else:
            plan.add(self._settings)
        changes: dict[tuple[str, str, str], list[str]] = {}
        if (rate := plan.rate_plan(device.clocks)) and rate.rate != now.setup.rate:
            changes["rate", format_rate(float(now.setup.rate)), format_rate(float(rate.rate))] = []
        planned = plan.values
        check_labels(planned.get(place, {}).get("label", own["label"]) for place, own in now.host.items())
        for place, values in planned.items():
            name = now.host[place]["label"] if place in now.host else f"chip {place[0]}"
            for change in _differences(now, place, values):
                changes.setdefault(change, []).append(name)
        if self._configuration.triggers not in (None, now.triggers):
            changes["trigger inputs", "as they are", "as in the configuration"] = []
        if self.metadata is not None:
            for key in {**metadata, **self.metadata}:
                if metadata.get(key) != self.metadata.get(key):
                    changes[key, str(metadata.get(key, "none")), str(self.metadata.get(key, "none"))] = []
        return [
            {"setting": setting, "before": before, "after": after, "channels": channels}
            for (setting, before, after), channels in changes.items()
        ]


def _fitted(configuration: Configuration, addresses: tuple[int, ...]) -> Configuration:
    """A loaded configuration cannot choose the daemon's chips, so those that it leaves out are powered down."""
    wanted = set(configuration.addresses or addresses)
    if absent := wanted.difference(addresses):
        raise InputError(
            f"the configuration needs chip {format_indices(absent)}, and the daemon has "
            f"{format_indices(addresses)}: load another, or restart the daemon with this one as --config"
        )
    unused = [Section({"power_down": True}, (chip,)) for chip in addresses if chip not in wanted]
    return replace(
        configuration,
        sections=(*configuration.sections, *unused),
        triggers=configuration.triggers or TriggerSettings(),
    )


def _section(entry: object, names: tuple[str, ...]) -> Section:
    fields = Fields(entry, ("chip", "channel", *names))
    chip, channel = fields.integer("chip", 0, MAX_CHIPS - 1), fields.integer("channel", 0, CHANNELS - 1)
    settings = {name: fields.values[name] for name in names if name in fields}
    return Section(settings, (chip,), (channel,), f"chip {chip}, channel {channel}", of_channels=True)


def _differences(now: Settings, place: Place, planned: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """A setting's name, and its present and its planned value as text."""
    profile, present, values = now.setup.profile, now.at(*place), dict(planned)
    if "dc_suppression" not in values and values.get("dac_source") == "integrator":
        values["dc_suppression"] = "track"
    elif "dc_suppression" not in values and "dac_value" in values:
        code = values["dac_value"]
        values["dc_suppression"] = "off" if code == profile.constants["dac_zero"] else code
    for name, value in values.items():
        if name not in IMPLIED and name in present and present[name] != value:
            word: Any = profile.fields[name].format if name in profile.fields else str
            yield name, "unknown" if present[name] is None else word(present[name]), word(value)
