"""`biosoc regs diff`."""

import json
import logging
from collections.abc import Mapping

import click

from biosoc_host.cli import options
from biosoc_host.cli.regs_target import Target, with_target
from biosoc_host.cli.tables import print_table
from biosoc_host.driver import dump_reader
from biosoc_host.driver.differences import RegisterSet, compare
from biosoc_host.driver.dump_reader import EVERY_CHIP, Contents
from biosoc_host.errors import InputError
from biosoc_host.files import expanded
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.quantities import format_indices

log = logging.getLogger(__name__)

_HDF5_SIGNATURE = b"\x89HDF"


@click.command("diff")
@click.argument("first", required=False)
@click.argument("second", required=False)
@with_target
@click.option("--end", is_flag=True, help="Take a recording's registers at its end, not at its start.")
@click.option("--exit-code", is_flag=True, help="Exit with status 1 if anything differs.")
@options.as_json
def diff(
    target: Target, first: str | None, second: str | None, end: bool, exit_code: bool, as_json: bool
) -> None:
    """Show the settings and registers that differ between FIRST and SECOND.

    Each is a dump, a CSV table, a recording, the word `chip`, or the word `reset` for the profile's reset
    values. FIRST is `reset` and SECOND is `chip` unless given. Nothing is written.

    \b
    biosoc regs diff good.toml -d emu
    biosoc regs diff monday.h5 tuesday.h5
    """
    names = first or "reset", second or "chip"
    one, other = _on_the_same_chips(names, [_read(name, target, end) for name in names], target.chips)
    if one.profile.map_digest != other.profile.map_digest:
        log.warning("%s and %s have different register maps: comparing the settings that both have", *names)
    found = list(compare(one, other))
    if as_json:
        click.echo(json.dumps([difference._asdict() for difference in found], indent=2))
    elif found:
        rows = [(str(chip), format_indices(channels), *words) for chip, channels, *words in found]
        print_table([("chip", "channels", "setting", *names), *rows])
    else:
        click.echo(f"no differences on chip {format_indices(one.contents)}")
    if found and exit_code:
        raise click.exceptions.Exit(1)


def _read(name: str, target: Target, end: bool) -> RegisterSet:
    if name.lower() == "reset":
        return RegisterSet(target.profile, _contents({EVERY_CHIP: target.profile.reset_registers()}))
    if name.lower() == "chip":
        with target.connect() as connection:
            return RegisterSet(target.profile, _contents(connection.chipset.snapshot()))
    if (path := expanded(name)).is_file():
        with path.open("rb") as file:
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return _recorded(name, end)
    return RegisterSet(target.profile, dump_reader.load(name, target.profile))


def _contents(images: Mapping[int, bytes]) -> Contents:
    return {chip: dict(enumerate(image)) for chip, image in images.items()}


def _recorded(name: str, end: bool) -> RegisterSet:
    with StoredRecording.open(expanded(name)) as recording:
        if not (contents := _contents(recording.registers)):
            raise InputError(f"{name} holds no registers, since it was made from bare dataport bytes")
        if recording.writes and not end:
            log.warning("registers were written during %s: this is its start, and --end takes its end", name)
        for write in recording.writes if end else ():
            contents[write.chip][write.address] = write.value
        return RegisterSet(recording.profile, contents)


def _on_the_same_chips(
    names: tuple[str, str], sides: list[RegisterSet], wanted: tuple[int, ...] | None
) -> list[RegisterSet]:
    named = {
        name: set(side.contents)
        for name, side in zip(names, sides, strict=True)
        if EVERY_CHIP not in side.contents
    }
    chips = set(wanted or set().union(*named.values()) or (0,))
    common = chips.intersection(*named.values())
    for name, present in named.items():
        if missing := chips - present:
            message = f"{name} has no chip {format_indices(missing)}, only {format_indices(present)}"
            if wanted or not common:
                raise InputError(f"{message}: compare chips at the same address")
            log.warning("%s: comparing the chips that both have", message)
    return [
        side._replace(
            contents={
                chip: side.contents[chip if chip in side.contents else EVERY_CHIP] for chip in sorted(common)
            }
        )
        for side in sides
    ]
