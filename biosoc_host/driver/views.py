"""Chips, channels and registers as Python objects. Every access goes to the chip."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Generic, Protocol, Self, TypeVar, overload

from biosoc_host.driver.bank import Bank, parse_address, parse_byte, read_images
from biosoc_host.driver.settings import HOST_SETTINGS, Place, Values, describe, per_channel, setting_name
from biosoc_host.errors import InputError
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.text import shown, suggest

T = TypeVar("T")


class _SettingStore(Protocol):
    """What the views need of a `Chipset`."""

    @property
    def bank(self) -> Bank: ...
    @property
    def profile(self) -> Profile: ...
    def get(self, name: str, places: Sequence[Place]) -> dict[Place, Any]: ...
    def apply(self, values: Values) -> None: ...


class _SettingAttributes:
    """Every field of the profile is an attribute. A `Setting` only adds a type and a docstring."""

    def __init__(self, chipset: _SettingStore, place: Place) -> None:
        self.__dict__.update(_chipset=chipset, _place=place)

    _chipset: _SettingStore
    _place: Place

    def _names(self) -> list[str]:
        profile, of_channel = self._chipset.profile, self._place[1] is not None
        return [
            name for name in (*profile.fields, *HOST_SETTINGS) if per_channel(profile, name) == of_channel
        ]

    def _check(self, name: str) -> None:
        # A misspelt setting must not become a harmless-looking attribute.
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in (names := self._names()):
            raise AttributeError(
                f"{describe(self._place)} has no setting {shown(name)}: {suggest(name, names)}"
            )

    def __getattr__(self, name: str) -> Any:
        self._check(name)
        return self._chipset.get(name, [self._place])[self._place]

    def __setattr__(self, name: str, value: object) -> None:
        self._check(name)
        self._chipset.apply({self._place: {name: value}})

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._names()})

    def __repr__(self) -> str:
        return f"<{describe(self._place)}>"


class Setting(Generic[T]):
    """Reading asks the chip. Assigning checks the value, writes it and reads it back."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, view: None, owner: type) -> Self: ...
    @overload
    def __get__(self, view: _SettingAttributes, owner: type) -> T: ...
    def __get__(self, view: _SettingAttributes | None, owner: type) -> Any:
        return self if view is None else view._chipset.get(self._name, [view._place])[view._place]

    def __set__(self, view: _SettingAttributes, value: T | str) -> None:
        view._chipset.apply({view._place: {self._name: value}})


class ChannelSettings(_SettingAttributes):
    """One channel, as `device.chips[0].channels[3]`.

    Every channel setting of docs/reference/register-map.md, or of your profile, is an attribute too, like `gain`.
    Reading asks the chip. Assigning checks the value, writes it and reads it back.
    """

    power_down = Setting[bool]()
    gain = Setting[float]()
    bandwidth = Setting[float]()
    """In Hz."""
    chopper = Setting[bool]()
    frontend_bias = Setting[float]()
    cmrr_trim = Setting[int]()
    adc_bias = Setting[float]()
    data_format = Setting[str]()
    """One of "signed" or "unsigned". Blocks and recordings hold signed counts either way."""
    dac_source = Setting[str]()
    """One of "register" or "integrator"."""
    dac_value = Setting[int]()
    integrator_time = Setting[float]()
    """In seconds."""
    block_enable = Setting[bool]()
    decimator_input = Setting[str]()
    """One of "modulator" or "sine"."""
    dc_suppression = Setting[str | int]()
    """One of "auto", "hold", "track" and "off", or a fixed DAC code."""
    label = Setting[str]()
    """Up to 64 characters, different for each channel."""
    kind = Setting[str]()
    """One of "ecg", "eeg", "emg", "eog", "ep" and "misc"."""


class Registers:
    """A chip's raw registers, by address."""

    def __init__(self, chipset: _SettingStore, chip: int) -> None:
        self._chipset, self._chip = chipset, chip

    def __len__(self) -> int:
        return REGISTERS

    def __iter__(self) -> Iterator[int]:
        return iter(read_images(self._chipset.bank, [self._chip])[self._chip])

    def __getitem__(self, address: int) -> int:
        return self._chipset.bank.read([(self._chip, parse_address(address))])[0]

    def __setitem__(self, address: int, value: int) -> None:
        self._chipset.bank.write([(self._chip, parse_address(address), parse_byte(value))])


class ChipSettings(_SettingAttributes):
    """One chip, as `device.chips[0]`.

    Every chip setting of docs/reference/register-map.md, or of your profile, is an attribute too, like `outputs`.
    """

    master_divider = Setting[int]()
    reduction = Setting[int]()
    decimation = Setting[int]()
    outputs = Setting[int]()

    @property
    def address(self) -> int:
        """On the bus, 0 to 15."""
        return self._place[0]

    @property
    def channels(self) -> tuple[ChannelSettings, ...]:
        """All ten, powered or not."""
        return tuple(ChannelSettings(self._chipset, (self.address, channel)) for channel in range(CHANNELS))

    @property
    def registers(self) -> Registers:
        """The raw registers, to read and assign by address, 0 to 99."""
        return Registers(self._chipset, self.address)


class ChipMap(dict[int, ChipSettings]):
    """Chips by address."""

    def __missing__(self, address: int) -> ChipSettings:
        raise KeyError(f"there is no chip {address!r}: the chips are {format_indices(self)}")


class Selection:
    """Many channels, from `Device.select`. A setting of the chip applies to the chips that they are on."""

    def __init__(self, chipset: _SettingStore, channels: Sequence[tuple[int, int]]) -> None:
        if not channels:
            raise InputError("no channel matches all the selectors: leave one out")
        self._chipset = chipset
        self.channels = tuple(channels)
        """Pairs of chip address and channel."""

    def places(self, name: str) -> list[Place]:
        """Where a setting lives: the channels, or else their chips with None for the channel."""
        profile = self._chipset.profile
        whole_chip = not per_channel(profile, setting_name(profile, name))
        return list(dict.fromkeys((chip, None if whole_chip else channel) for chip, channel in self.channels))

    def get(self, name: str) -> dict[Place, Any]:
        """Read the setting `name` from the chips, as a dict by (chip, channel). For a chip setting, channel is None."""
        return self._chipset.get(name, self.places(name))

    def set(self, **settings: Any) -> None:
        """Give all channels these `settings`. All are checked first, then written and read back."""
        values: dict[Place, dict[str, Any]] = {}
        for name, value in settings.items():
            for place in self.places(name):
                values.setdefault(place, {})[name] = value
        self._chipset.apply(values)
