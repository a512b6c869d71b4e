"""`biosoc contact`."""

import json
import shutil
import sys
import threading
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import connecting, options
from biosoc_host.cli.console import takes_escapes
from biosoc_host.cli.messages import say
from biosoc_host.driver.configuration import Configuration
from biosoc_host.dsp.quality import LASTING_WINDOWS, Contact, QualityMonitor
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.interrupts import on_signals
from biosoc_host.model import Channel
from firmware_protocol.text import printable

_HEADINGS = ("channel", "kind", "offset mV", "drift µV/s", "hum µV", "noise µV", "state")
_NO_IMPEDANCE = "Hum and noise are rms. No impedance: the chip has no known current source."
_SPARE_LINES = 4
"""Of the terminal, for the headings and the notes."""


@click.command("contact")
@options.connection
@options.settings
@click.option(
    "--duration",
    type=options.DURATION,
    help=f"Measure for this long. Default: until Ctrl-C on a terminal, otherwise {LASTING_WINDOWS}s.",
)
@options.as_json
def command(
    device: str | None,
    config: Path | None,
    profile: Path | None,
    addresses: tuple[int, ...] | None,
    duration: float | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Show each electrode's offset, drift, hum and noise.

    It also names bad contacts. The table is live on a terminal. Otherwise, and with --json, the last
    figures are printed at the end. The chip cannot measure impedance. Bad contacts do not change the exit
    status.
    """
    live = takes_escapes(sys.stdout) and not as_json
    if duration is not None and duration < 1:
        raise InputError(f"--duration {duration:g}s is too short to judge a contact: give at least 1s")
    configuration, interrupted = Configuration.load(config), threading.Event()
    screen = _Screen()
    with connecting.connect(device, configuration, profile, addresses) as chips:
        connecting.configure(chips, configuration, **settings)
        if emulated := chips.emulated:
            say("these figures come from the EMULATOR")
        with closing(chips.stream(duration or (None if live else LASTING_WINDOWS))) as blocks:
            first = next(blocks)
            channels, monitor = first.channels, QualityMonitor(first.setup)
            monitor.feed(first)
            with on_signals(interrupted.set):
                for block in blocks:
                    shown = monitor.latest
                    monitor.feed(block)
                    if live and monitor.latest is not shown:
                        screen.show(_table(channels, monitor.contacts, screen.room))
                    if interrupted.is_set():
                        break
    if monitor.latest is None:
        monitor.finish()
    if not monitor.seconds["judged"].any():
        raise DeviceError("no samples came, so no contact can be judged: run biosoc doctor")
    if as_json:
        described = [
            {"label": each.label, "chip": each.chip, "channel": each.channel, "kind": each.kind}
            | contact._asdict()
            for each, contact in zip(channels, monitor.contacts, strict=True)
        ]
        click.echo(json.dumps({"emulated": emulated, "channels": described}, indent=2))
    else:
        screen.show(_table(channels, monitor.contacts, len(channels)), last=True)


class _Screen:
    """Replaces the lines that it showed before."""

    def __init__(self) -> None:
        self._lines = 0

    @property
    def room(self) -> int:
        """Channels that fit the terminal."""
        return max(shutil.get_terminal_size().lines - _SPARE_LINES, 1)

    def show(self, lines: list[str], last: bool = False) -> None:
        if not last:
            lines = [line[: shutil.get_terminal_size().columns - 1] for line in lines]
        up_and_clear = f"\r\x1b[{self._lines}A\x1b[J" if self._lines else ""
        click.echo(up_and_clear + "\n".join(lines), color=True)
        self._lines = len(lines)


def _table(channels: Sequence[Channel], contacts: Sequence[Contact], room: int) -> list[str]:
    """Has at most `room` channels. If there are more, the flagged ones come first."""
    pairs = list(zip(channels, contacts, strict=True))
    if len(pairs) > room:
        pairs.sort(key=lambda pair: not pair[1].flags)
    rows = [_HEADINGS, *(_row(*pair) for pair in pairs[:room])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>><", widths, strict=True)
        ).rstrip()
        for row in rows
    ]
    if hidden := pairs[room:]:
        lines.append(
            f"and {len(hidden)} more, {sum(bool(contact.flags) for _, contact in hidden)} of them flagged"
        )
    return [*lines, _NO_IMPEDANCE]


def _row(channel: Channel, contact: Contact) -> tuple[str, ...]:
    figures = [
        "-" if volts is None else f"{volts * factor:z.1f}"
        for volts, factor in zip(contact[:4], (1e3, 1e6, 1e6, 1e6), strict=True)
    ]
    flags = [f"bridged to {contact.bridged_to}" if flag == "bridged" else flag for flag in contact.flags]
    state = ", ".join(flags) or ("no samples" if contact.offset is None else "OK")
    return printable(channel.label), channel.kind, *figures, printable(state)
