"""The chips' settings: as the daemon remembers them, shows them and changes them."""

from dataclasses import dataclass
from typing import Any, Self

from biosoc_host.device.device import Device
from biosoc_host.driver.bank import Write, parse_address, parse_byte
from biosoc_host.driver.settings import HOST_SETTINGS, NAMES, Place
from biosoc_host.errors import InputError
from biosoc_host.model import Setup
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.quantities import parse_indices, parse_integer
from firmware_protocol.text import shown

_SELECTORS = ("chips", "channels")
FIELDS = ("preset", "rate", *NAMES, *_SELECTORS)


@dataclass(frozen=True)
class Settings:
    """All that it takes to set a device up again as it was."""

    setup: Setup
    host: dict[Place, dict[str, Any]]
    """Each channel's label, kind and DC suppression, which no register holds."""

    @classmethod
    def of(cls, device: Device, setup: Setup) -> Self:
        everywhere = device.select()
        values = {name: everywhere.get(name) for name in HOST_SETTINGS}
        return cls(
            setup, {place: {name: values[name][place] for name in values} for place in everywhere.channels}
        )

    def restore(self, device: Device) -> None:
        device.apply(self.host)
        device.restore(self.setup.registers)

    def describe(self) -> dict[str, Any]:
        chips = [
            {"chip": chip, **self._values(chip, None), "channels": self._channels(chip)}
            for chip in self.setup.registers
        ]
        return {"sample_rate": float(self.setup.rate), "chips": chips}

    def _channels(self, chip: int) -> list[dict[str, Any]]:
        return [
            {"channel": channel, **self.host[chip, channel], **self._values(chip, channel)}
            for channel in range(CHANNELS)
        ]

    def _values(self, chip: int, channel: int | None) -> dict[str, Any]:
        return {
            name: field.read(self.setup.registers[chip], channel)
            for name, field in self.setup.profile.fields.items()
            if field.per_channel == (channel is not None)
        }


def change(request: dict[str, Any], device: Device) -> None:
    """Apply a request's preset, rate and settings, or its settings to the channels that it selects."""
    values = dict(request)
    selectors = {name: values.pop(name) for name in _SELECTORS if name in values}
    if not selectors:
        device.configure(**values)
    elif values.keys() & {"preset", "rate"}:
        raise InputError("a preset or a rate holds for every chip and channel: leave out chips and channels")
    else:
        device.select(**selectors).set(**values)


def read_registers(device: Device, chips: str = "all", addresses: str = "all") -> list[Write]:
    numbers = parse_indices(addresses, REGISTERS, "register")
    cells = [(chip, address) for chip in _chips(device, chips) for address in numbers]
    return [(*cell, value) for cell, value in zip(cells, device.bank.read(cells), strict=True)]


def write_registers(entries: list[Any], device: Device) -> None:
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
