"""biosoc regs"""

import json
import re
from pathlib import Path

import click

from biosoc_host.cli import options
from biosoc_host.cli.messages import say
from biosoc_host.cli.regs_diff import diff
from biosoc_host.cli.regs_target import Connection, Target, with_target
from biosoc_host.driver import access, dump, dump_reader, reference
from biosoc_host.driver.access import Selector
from biosoc_host.driver.script import Script
from biosoc_host.driver.selftest import bits_to_test, check_registers
from biosoc_host.driver.settings import describe
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.files import check_new, new_file
from biosoc_host.register_maps import rdl_writer
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.quantities import format_indices, parse_indices

_selectors = options.together(
    click.option(
        "--channels",
        "--channel",
        "channels",
        type=options.Parsed("list", lambda value: parse_indices(value, CHANNELS, "channel")),
        help="Only these channels of each chip, like 0-3,7.",
    ),
    click.option("--label", metavar="LABEL", help="Only the channels with this label, like Fp1 or 'Fp*'."),
)


@click.group("regs")
def command() -> None:
    """Read, write and test the chips' registers.

    No preset is applied, and every write is read back. The built-in register map is assumed: `biosoc regs
    map` shows it, and --profile replaces it.

    To try it without hardware, use -d emu:state=FILE, which keeps the registers between commands.
    """


command.add_command(diff)


class _TakesNegativeNumbers(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # click would take -5 for a flag. Our parsers read the typographic minus as well.
        return super().parse_args(ctx, [re.sub(r"^-(?=[\d.])", "−", word) for word in args])


@command.command("get")
@click.argument("names", nargs=-1, required=True, metavar="NAME|ADDRESS...")
@with_target
@_selectors
@options.as_json
def get(
    target: Target, names: tuple[str, ...], channels: tuple[int, ...] | None, label: str | None, as_json: bool
) -> None:
    """Read settings by name, or registers by address.

    \b
    biosoc regs get gain -d emu
    biosoc regs get gain bandwidth --chip 0 --channels 0-3 -d emu
    biosoc regs get 0x10-0x17 -d emu
    """
    wanted = access.parse_targets(names, target.profile)
    with target.connect() as connection:
        readings = access.read(connection.chipset, wanted, Selector(None, channels, label))
    click.echo(
        json.dumps([reading.as_json() for reading in readings], indent=2)
        if as_json
        else "\n".join(map(str, readings))
    )


@command.command("set", cls=_TakesNegativeNumbers)
@click.argument("words", nargs=-1, required=True, metavar="NAME|ADDRESS VALUE...")
@with_target
@_selectors
def set_(target: Target, words: tuple[str, ...], channels: tuple[int, ...] | None, label: str | None) -> None:
    """Write settings by name, or registers by address.

    Without a selector, it writes to every channel of every chip.

    \b
    biosoc regs set gain 160 -d emu:state=regs.state
    biosoc regs set bandwidth=15kHz chopper=on --channels 0-3 -d emu:state=regs.state
    biosoc regs set 0x10 0x1F --chip 0 -d emu:state=regs.state
    """
    assignments, selector = access.parse_assignments(words, target.profile), Selector(None, channels, label)
    with target.connect() as connection:
        access.write(connection.chipset, assignments, selector)
        for assignment in assignments:
            places = selector.places(connection.chipset, assignment.target)
            many = f"{len(places)} {'chips' if places[0][1] is None else 'channels'}"
            click.echo(f"{describe(places[0]) if len(places) == 1 else many}: {assignment}")
    _say_if_forgotten(target, connection)


@command.command("reset")
@click.argument("names", nargs=-1, metavar="[NAME|ADDRESS]...")
@with_target
@_selectors
def reset(
    target: Target, names: tuple[str, ...], channels: tuple[int, ...] | None, label: str | None
) -> None:
    """Write the profile's reset values into all registers, or into some.

    This is no hardware reset: read-only, reserved and self-clearing bits are left alone.

    \b
    biosoc regs reset -d emu:state=regs.state
    biosoc regs reset gain --channels 0-3 -d emu:state=regs.state
    """
    wanted = access.parse_targets(names, target.profile) if names else []
    with target.connect() as connection:
        changed = access.reset(connection.chipset, wanted, Selector(None, channels, label))
    click.echo(f"{changed} register{'s' * (changed != 1)} changed")
    _say_if_forgotten(target, connection)


@command.command("dump")
@click.argument("file", type=options.FILE, required=False)
@with_target
@options.as_json
@options.force
def dump_(target: Target, file: Path | None, as_json: bool, force: bool) -> None:
    """Show all settings and raw bytes, or save them in FILE.

    FILE is TOML, unless --json is given or its name ends in .json or .csv. `biosoc regs load` restores any.
    """
    if file:
        check_new(file, force)
    with target.connect() as (chipset, address, emulated):
        registers = dump.Dump(chipset.snapshot(), chipset.profile, address, emulated)
    if file is None:
        click.echo(registers.json() if as_json else registers.text())
        return
    forms = {".json": registers.json, ".csv": registers.csv}
    text = forms.get(".json" if as_json else file.suffix.lower(), registers.toml)()
    with new_file(file, force) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
    say(f"saved the registers of chip {format_indices(registers.images)} in {file}")


@command.command("load")
@click.argument("file", type=options.FILE)
@with_target
def load(target: Target, file: Path) -> None:
    """Restore the registers that `biosoc regs dump FILE` saved, or load a CSV table of address,value.

    Each chip in FILE goes to the chip at the same address, and a table without chips to all.
    Registers that are right already are not written.
    """
    contents = dump_reader.load(file, target.profile)
    if target.chips:
        contents = dump_reader.for_chips(contents, target.chips)
    if missing := set(target.chips or ()) - set(contents):
        raise InputError(f"{file} holds no chip {min(missing)}: choose from {format_indices(contents)}")
    contents = {chip: contents[chip] for chip in target.chips or contents}
    with target.connect() as connection:
        contents = dump_reader.for_chips(contents, connection.chipset.chips)
        if absent := set(contents) - set(connection.chipset.chips):
            raise InputError(
                f"{file} holds chip {format_indices(absent)}, but only chip "
                f"{format_indices(connection.chipset.chips)} is there: choose what to load with --chips"
            )
        changed = dump_reader.restore(connection.chipset, contents)
    click.echo(
        f"chip {format_indices(contents)}: {changed} of {sum(map(len, contents.values()))} registers changed"
    )
    _say_if_forgotten(target, connection)


@command.command("run")
@click.argument("file", type=options.FILE, metavar="SCRIPT")
@with_target
@click.option(
    "--dry-run", is_flag=True, help="Only check the script and list its steps. No device is opened."
)
def run(target: Target, file: Path, dry_run: bool) -> None:
    """Run a register script.

    All of it is checked before anything is written. A failed expect ends it with exit status 1.

    \b
    set gain 160 chip 0 channel 0-3   # a comment
    wait 100ms
    expect gain 160 chip 0 channel 2
    get 0x10
    """
    script = Script.load(file, target.profile)
    if dry_run:
        script.check(target.imagine())
        click.echo("\n".join(f"line {step.line}: {step}" for step in script.steps))
        return
    with target.connect() as connection:
        for reading in script.run(connection.chipset):
            click.echo(reading)
    say(f"{file} ran to its end")


@command.command("test")
@with_target
def test(target: Target) -> None:
    """Write patterns into all registers of each chip, and read them back.

    The general-purpose outputs toggle meanwhile, and the analog settings jump: connect no person. The old
    contents are restored. Read-only, reserved and self-clearing bits are left alone. A bad bit gives exit status 1.
    """
    if target.daemon:
        raise InputError("the test patterns would wreck the daemon's stream: stop the daemon, and use -d")
    with target.connect() as (chipset, _, _):
        if chipset.profile.fields["outputs"].parts:
            say("warning: the general-purpose outputs will toggle during this test")
        bad_bits = check_registers(chipset)
    bits = sum(mask.bit_count() for mask in bits_to_test(chipset.profile))
    tested = f"{REGISTERS} registers" if bits == 8 * REGISTERS else f"{bits} writable bits"
    for chip in chipset.chips:
        own = [str(bad) for bad in bad_bits if bad.chip == chip]
        click.echo("\n".join(own) or f"chip {chip}: all {tested} passed, and were restored")
    if bad_bits:
        raise DeviceError(
            f"the test failed on chip {format_indices({bad.chip for bad in bad_bits})}: "
            "check the configuration port's wires, then replace the chip"
        )


@command.command("map")
@click.argument("names", nargs=-1, metavar="[NAME|ADDRESS]...")
@with_target
@click.option("--markdown", is_flag=True, help="Print the whole reference as Markdown.")
@click.option(
    "--systemrdl", is_flag=True, help="Print the whole profile as SystemRDL, for tools like PeakRDL."
)
@options.as_json
def map_(target: Target, names: tuple[str, ...], markdown: bool, systemrdl: bool, as_json: bool) -> None:
    """Print the register reference, or the part for some settings or addresses.

    No device is opened.
    """
    chosen = target.profile
    if (markdown or systemrdl) and (names or as_json or markdown == systemrdl):
        raise InputError("--markdown and --systemrdl print the whole map: give one, without names or --json")
    fields = reference.fields_of(chosen, access.parse_targets(names, chosen) if names else ())
    if markdown:
        click.echo(reference.markdown(chosen), nl=False)
    elif systemrdl:
        click.echo(rdl_writer.systemrdl(chosen).encode(), nl=False)  # SystemRDL tools read UTF-8.
    else:
        click.echo(
            json.dumps(reference.as_json(chosen, fields), indent=2)
            if as_json
            else reference.text(chosen, fields)
        )


def _say_if_forgotten(target: Target, connection: Connection) -> None:
    kept = target.daemon or re.search(r"[:,]\s*state\s*=\s*[^\s,]", connection.address, re.IGNORECASE)
    if connection.emulated and not kept:
        say("the emulator forgets this when the command ends: -d emu:state=FILE keeps its registers")
