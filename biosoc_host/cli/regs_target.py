"""Where `biosoc regs` finds the chips: on a device, behind a daemon, or nowhere for a dry run."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import click

import biosoc_host
from biosoc_host.cli import options
from biosoc_host.client.client import Client
from biosoc_host.client.tokens import DEFAULT_PORT
from biosoc_host.driver.bank import Cell, Write
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.configuration import Configuration
from biosoc_host.driver.planning import Plan
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.files import load_profile
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices


class Connection(NamedTuple):
    chipset: Chipset
    address: str
    emulated: bool


@dataclass(frozen=True)
class Target:
    """The options that all commands share."""

    device: str | None
    config: Path | None
    profile_path: Path | None
    chips: tuple[int, ...] | None
    daemon: bool
    port: int | None

    def __post_init__(self) -> None:
        if self.port and not self.daemon:
            raise InputError("--port names a daemon's port: add --daemon")
        if self.daemon and (self.device or self.config or self.profile_path):
            raise InputError(
                "a daemon has its own device, profile and labels: leave out -d, --profile and --config"
            )

    @functools.cached_property
    def profile(self) -> Profile:
        """Known without opening a device, so that wrong input is refused before anything is sent."""
        if self.daemon:
            return self._daemon_chipset.profile
        return load_profile(self.profile_path or self._configuration.profile)

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """The selected chips as they are: of a configuration, only the labels are taken."""
        if self.daemon:
            status = self._client.status()
            yield Connection(self._daemon_chipset, status["device"], status["emulated"])
            return
        address, chips = (
            self.device or self._configuration.device,
            self.chips or self._configuration.addresses,
        )
        with biosoc_host.connect(address, profile=self.profile, addresses=chips) as device:
            yield Connection(self._labelled(device), device.address, device.emulated)

    def imagine(self) -> Chipset:
        """The chips that there could be, to check selectors against."""
        if self.daemon:
            return self._daemon_chipset
        chips = self.chips or self._configuration.addresses or range(MAX_CHIPS)
        return self._labelled(Chipset(_NoBank(), self.profile, chips))

    def _labelled(self, chipset: Chipset) -> Chipset:
        plan = Plan(self.profile, list(chipset.chips))
        plan.add_configuration(self._configuration, range(MAX_CHIPS))
        chipset.apply(plan.labels)
        return chipset

    @functools.cached_property
    def _configuration(self) -> Configuration:
        return Configuration.load(self.config)

    @property
    def _client(self) -> Client:
        return Client(self.port or DEFAULT_PORT)

    @functools.cached_property
    def _daemon_chipset(self) -> Chipset:
        bank = self._client.register_bank()
        if missing := set(self.chips or ()) - set(bank.chips):
            raise InputError(
                f"the daemon has no chip {min(missing)}: choose from {format_indices(bank.chips)}"
            )
        chipset = Chipset(bank, bank.profile, self.chips or bank.chips)
        chipset.apply(
            {place: {"label": label} for place, label in bank.labels.items() if place[0] in chipset.chips}
        )
        return chipset


class _NoBank:
    def read(self, cells: Sequence[Cell]) -> list[int]:
        raise DeviceError("a dry run has no registers to read")

    def write(self, writes: Sequence[Write]) -> None:
        raise DeviceError("a dry run has no registers to write")


def with_target(function: Callable[..., None]) -> Callable[..., Any]:
    """Add the shared options to a command, and pass them on as its argument `target`."""

    @functools.wraps(function)
    def gather(profile: Path | None, **arguments: Any) -> None:
        arguments["profile_path"] = profile
        shared = {field.name: arguments.pop(field.name) for field in fields(Target)}
        function(target=Target(**shared), **arguments)

    return options.together(
        options.device,
        click.option(
            "--config",
            type=options.FILE,
            help="A configuration, for its device, profile, chips and labels only.",
        ),
        options.profile,
        click.option(
            "--chips",
            "--chip",
            "--addresses",
            "chips",
            type=options.ADDRESSES,
            help="Only these chips, like 0-3,7. Default: all that answer.",
        ),
        click.option("--daemon", is_flag=True, help="Go through the running daemon that holds the device."),
        click.option(
            "--port",
            type=click.IntRange(1, 65535),
            metavar="N",
            help=f"The daemon's port. Default: {DEFAULT_PORT}.",
        ),
    )(gather)
