"""From the shared options to a connected, configured device."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from biosoc_host.addresses import choose_address
from biosoc_host.device import connecting
from biosoc_host.device.device import Device
from biosoc_host.driver.configuration import Configuration
from biosoc_host.driver.presets import DEFAULT_PRESET
from biosoc_host.errors import InputError


def connect(
    device: str | None,
    config: Configuration | Path | None = None,
    profile: Path | None = None,
    addresses: Sequence[int] | None = None,
    reconnect: float = connecting.RECONNECT_SECONDS,
) -> Device:
    """Takes `options.connection`. The configuration fills in what no flag gives, and sets nothing yet."""
    configuration = Configuration.load(config)
    return connecting.connect(
        choose_address(device, configuration.device),
        profile=profile or configuration.profile,
        addresses=addresses or configuration.addresses,
        reconnect=reconnect,
    )


def configure(
    device: Device,
    config: Configuration | Path | None,
    preset: str | None = None,
    keep: bool = False,
    **settings: Any,
) -> None:
    """Takes `options.settings`."""
    configuration = Configuration.load(config)
    if keep and (preset or configuration.preset):
        raise InputError("--keep and a preset exclude each other: give one of them")
    device.configure(
        None if keep else preset or configuration.preset or DEFAULT_PRESET, config=configuration, **settings
    )
