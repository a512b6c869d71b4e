"""The chips' settings, as the daemon remembers them, shows them and saves them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from biosoc_host.device.device import Device
from biosoc_host.driver.bank import Write, parse_address, parse_byte
from biosoc_host.driver.settings import HOST_SETTINGS, Place
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.errors import InputError
from biosoc_host.model import Setup
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.quantities import format_indices, parse_indices, parse_integer
from firmware_protocol.settings import DIVIDERS
from firmware_protocol.text import shown

IMPLIED = (*DIVIDERS, "dac_source", "dac_value")
"""The fields that the rate and `dc_suppression` stand for."""


@dataclass(frozen=True)
class Settings:
    """All that it takes to set a device up again as it was."""

    setup: Setup
    host: dict[Place, dict[str, Any]]
    """Each channel's label, kind and DC suppression, which no register holds."""
    triggers: TriggerSettings

    @classmethod
    def of(cls, device: Device, setup: Setup) -> Self:
        """The settings of `device`, whose stream has `setup`."""
        everywhere = device.select()
        values = {name: everywhere.get(name) for name in HOST_SETTINGS}
        host: dict[Place, dict[str, Any]] = {
            place: {name: values[name][place] for name in values} for place in everywhere.channels
        }
        return cls(setup, host, device.trigger_settings)

    def restore(self, device: Device) -> None:
        """Give these settings to `device`, which must not be streaming."""
        device.apply(self.host)
        device.restore(self.setup.registers)
        device.trigger_settings = self.triggers

    def at(self, chip: int, channel: int | None) -> dict[str, Any]:
        """The values of a channel, or with None those of the chip itself."""
        return self.host.get((chip, channel), {}) | {
            name: field.read(self.setup.registers[chip], channel)
            for name, field in self.setup.profile.declared.items()
            if field.per_channel == (channel is not None)
        }

    def describe(self) -> dict[str, Any]:
        """As the API gives them."""
        chips = [
            {
                "chip": chip,
                **self.at(chip, None),
                "channels": [{"channel": channel, **self.at(chip, channel)} for channel in range(CHANNELS)],
            }
            for chip in self.setup.registers
        ]
        return {"sample_rate": float(self.setup.rate), "chips": chips}

    def as_configuration(self, preset: str | None, metadata: Mapping[str, Any]) -> str:
        """The text of a configuration file: the most common values at the top, and then the exceptions."""
        import tomli_w

        chips = list(self.setup.registers)
        values = {
            (chip, channel): {
                name: value
                for name, value in self.at(chip, channel).items()
                if value is not None and self._is_saved(name)
            }
            for chip in chips
            for channel in (None, *range(CHANNELS))
        }
        counts = Counter(entry for own in values.values() for entry in own.items())
        common = dict(entry for entry, _ in reversed(counts.most_common()))
        tables: dict[str, dict[str, Any]] = {
            str(chip): {"labels": [self.host[chip, channel]["label"] for channel in range(CHANNELS)]}
            for chip in chips
        }
        for (chip, channel), own in values.items():
            if exceptions := {name: value for name, value in own.items() if value != common[name]}:
                if channel is None:
                    tables[str(chip)] |= exceptions
                else:
                    tables[str(chip)].setdefault("channel", {})[str(channel)] = exceptions
        document = {
            "preset": preset,
            "rate": float(self.setup.rate),
            "addresses": format_indices(chips),
            **dict(sorted(common.items())),
            "chip": tables,
            "trigger": _trigger_tables(self.triggers) or None,
            "metadata": dict(metadata) or None,
        }
        return tomli_w.dumps(_without_none(document))

    def _is_saved(self, name: str) -> bool:
        if name in HOST_SETTINGS:
            return name != "label"
        return name not in IMPLIED and self.setup.profile.fields[name].adjustable


def _trigger_tables(triggers: TriggerSettings) -> dict[str, Any]:
    def edge(number: int) -> str:
        return "falling" if number in triggers.falling else "rising"

    single = sorted(triggers.inputs.difference(triggers.code_inputs))
    tables: dict[str, Any] = {str(n): {"name": triggers.names.get(n), "edge": edge(n)} for n in single}
    if inputs := triggers.code_inputs:
        names = {str(code): name for code, name in triggers.code_names.items()}
        tables["code"] = {"inputs": list(inputs), "edge": edge(inputs[0]), "names": names}
    return tables


def _without_none(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value if item is not None] if isinstance(value, list) else value


def read_registers(device: Device, chips: str = "all", addresses: str = "all") -> list[Write]:
    """The chip, address and value of some registers. Both selectors are text like "0-3,7"."""
    numbers = parse_indices(addresses, REGISTERS, "register")
    cells = [(chip, address) for chip in _chips(device, chips) for address in numbers]
    return [(*cell, value) for cell, value in zip(cells, device.bank.read(cells), strict=True)]


def write_registers(entries: list[Any], device: Device) -> None:
    """Check a client's list of `[chip, address, value]`, and write it in order."""
    writes = []
    for entry in entries:
        if not isinstance(entry, list) or len(entry) != 3:
            raise InputError(f"{shown(entry)} is no write: give [chip, address, value]")
        (chip,) = _chips(device, parse_integer(entry[0]))
        writes.append((chip, parse_address(entry[1]), parse_byte(entry[2])))
    if writes:
        device.bank.write(writes)


def _chips(device: Device, wanted: str | int) -> list[int]:
    return [chip for chip, _ in device.select(chips=wanted, channels=0).channels]
