"""Options and value types that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from biosoc_host.cli.conventions import with_flags
from biosoc_host.errors import InputError
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.quantities import parse_duration, parse_indices, parse_integer, parse_number

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Parsed(click.ParamType):  # type: ignore[type-arg]  # It is generic only in the newest click.
    """A click type made from a parser that raises `InputError`."""

    def __init__(self, name: str, parse: Callable[[Any], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except InputError as error:
            self.fail(with_flags(str(error)), param, ctx)


def _whole_or_fractional(value: Any) -> float:
    number = parse_number(value)
    return int(number) if number.is_integer() else number


NUMBER = Parsed("n", _whole_or_fractional)
DURATION = Parsed("time", parse_duration)
HERTZ = Parsed("hz", lambda value: parse_number(value, "Hz"))
INTEGER = Parsed("n", parse_integer)
ADDRESSES = Parsed("list", lambda value: parse_indices(value, MAX_CHIPS, "chip address"))
FILE = click.Path(dir_okay=False, path_type=Path)


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, in the order of their help."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


device = click.option(
    "-d",
    "--device",
    metavar="ADDRESS",
    help="ftdi://... or emu[:key=value,...]. Default: the configuration's, then BIOSOC_DEVICE.",
)
profile = click.option("--profile", type=FILE, help="A chip profile, in place of the built-in one.")
config = click.option("--config", type=FILE, help="A configuration file. Flags override it.")
addresses = click.option(
    "--addresses", type=ADDRESSES, help="The chips to use, like 0-3,7. Default: all that answer."
)
force = click.option("--force", is_flag=True, help="Overwrite the output if it exists.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
rate = click.option("--rate", type=HERTZ, help="The sample rate, like 500 or 25k.")
gain = click.option("--gain", type=NUMBER, help="The gain of every channel.")

connection = together(device, config, profile, addresses)
"""Gives `device`, `config`, `profile` and `addresses`: the arguments of `biosoc_host.connect`."""

settings = together(
    click.option("--preset", metavar="ecg|eeg|emg|ep", help="The settings to start from. Default: ecg."),
    click.option("--keep", is_flag=True, help="Start from the chips' present settings, not from a preset."),
    rate,
    gain,
    click.option("--dc-suppression", metavar="MODE", help="auto, hold, track, off, or a DAC code."),
    click.option(
        "--calibration",
        "calibrations",
        type=FILE,
        multiple=True,
        help="A file from `biosoc calibrate`, to apply and store. May be repeated.",
    ),
)
"""Gives the arguments of `cli.connecting.configure`."""
