"""`biosoc record`."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import connecting, options
from biosoc_host.cli.listening import listening
from biosoc_host.cli.messages import say
from biosoc_host.cli.progress import status_line
from biosoc_host.device.connecting import RECONNECT_SECONDS
from biosoc_host.device.recorder import Recorder
from biosoc_host.device.stream import Stream
from biosoc_host.driver.configuration import Configuration
from biosoc_host.engine.messages import Progress
from biosoc_host.engine.request import RecordingRequest
from biosoc_host.errors import InputError
from biosoc_host.interrupts import on_signals
from biosoc_host.lsl import markers, outlets
from firmware_protocol.quantities import format_duration, format_indices, format_size
from firmware_protocol.rates import format_rate
from firmware_protocol.text import printable

_FLAGS_SHOWN = 3
_CLIPPED_SHOWN = 10
"""Channels whose clipped time is given."""


@click.command("record")
@click.argument("out", type=options.FILE)
@options.connection
@options.settings
@click.option("--duration", type=options.DURATION, help="Like 10s, 90min or 1:30:00. Default: until Ctrl-C.")
@click.option("--split", metavar="TIME|SIZE", help="Begin a new part after this much, like 1h or 2GB.")
@click.option("--raw", type=options.FILE, help="Also save the dataport bytes, with the settings beside them.")
@click.option("--on-trigger", type=options.INTEGER, help="Begin when this trigger input rises.")
@click.option(
    "--pre-trigger", type=options.DURATION, default=0, help="Keep this much from before the trigger."
)
@click.option(
    "--reconnect",
    type=options.DURATION,
    default=f"{RECONNECT_SECONDS:g}s",
    show_default=True,
    help="How long to wait for a bridge that is unplugged or silent.",
)
@click.option("--lsl", is_flag=True, help="Also publish samples and events through Lab Streaming Layer.")
@click.option("--markers-from", metavar="NAME", help="Store the markers of the LSL stream of this name.")
@click.option(
    "--listen", is_flag=True, help="The board only forwards dataport bytes. State --rate and --gain."
)
@click.option("--unsigned", is_flag=True, help="With --listen: the chips send unsigned data.")
@options.force
def command(
    out: Path,
    device: str | None,
    config: Path | None,
    profile: Path | None,
    addresses: tuple[int, ...] | None,
    duration: float | None,
    split: str | None,
    raw: Path | None,
    on_trigger: int | None,
    pre_trigger: float,
    reconnect: float,
    lsl: bool,
    markers_from: str | None,
    listen: bool,
    unsigned: bool,
    force: bool,
    **settings: Any,
) -> None:
    """Record from a device into an HDF5 file.

    Ctrl-C or SIGTERM ends the recording cleanly. Gaps are reported, and do not change the exit status.
    """
    request = RecordingRequest.of(out, duration, force, split, raw, on_trigger, pre_trigger)
    configuration = Configuration.load(config)
    if pre_trigger and on_trigger is None:
        raise InputError("--pre-trigger keeps what came before a trigger: add --on-trigger")
    if unsigned and not listen:
        raise InputError("--unsigned belongs to --listen: otherwise, set data_format in a configuration")
    if markers_from is not None:
        markers.check_name(markers_from)
    with ExitStack() as stack:
        start: Callable[[], Recorder]
        if listen:
            stream = stack.enter_context(
                listening(device, configuration, profile, addresses, request, reconnect, unsigned, settings)
            )
            start = partial(stream.record, request, foreground=True)
        else:
            chips = stack.enter_context(
                connecting.connect(device, configuration, profile, addresses, reconnect)
            )
            connecting.configure(chips, configuration, **settings)
            chips.check_trigger(on_trigger)
            stream = stack.enter_context(chips.joined())
            start = partial(chips.start_request, request, foreground=True)
        if lsl:
            stack.enter_context(outlets.publish(stream))
        if markers_from is not None:
            stack.enter_context(markers.follow(stream, markers_from))
        _record(stream, request, start)


def _record(stream: Stream, request: RecordingRequest, start: Callable[[], Recorder]) -> None:
    interrupted = threading.Event()
    with on_signals(interrupted.set):
        recorder = start()
        stream.release()
        try:
            with recorder, status_line() as show:
                say(_announcement(stream, request))
                while recorder.running and not interrupted.is_set():
                    show(_status(recorder.wait(0.1), stream))
        finally:
            _summarise(recorder.progress, request.path)


def _announcement(stream: Stream, request: RecordingRequest) -> str:
    setup = stream.setup
    source = "the EMULATOR" if setup.emulated else setup.device
    waiting = "" if request.on_trigger is None else f", once trigger input {request.on_trigger} fires"
    return (
        f"recording {len(setup.channels)} channels of chip {format_indices(setup.chips)} at "
        f"{format_rate(setup.rate)} from {source}{waiting}; Ctrl-C stops"
    )


def _status(progress: Progress, stream: Stream) -> str:
    if not progress.paths:
        return "waiting for the trigger"
    minutes, seconds = divmod(int(progress.seconds), 60)
    parts = [f"{minutes // 60}:{minutes % 60:02}:{seconds:02}", f"{progress.rows:,} rows"]
    if (state := stream.status.state) in ("silent", "disconnected"):
        parts.insert(0, state.upper())
    parts += [f"{progress.gaps} GAPS" if progress.gaps else "0 gaps", format_size(progress.size)]
    if progress.seconds_left is not None:
        parts.append(f"disk {format_duration(progress.seconds_left)}")
    if progress.causes:
        parts.append(", ".join(progress.causes))
    for flag in dict.fromkeys(flag for flags in progress.flags.values() for flag in flags):
        labels = [label for label, flags in progress.flags.items() if flag in flags]
        parts.append(
            f"{flag}: " + (", ".join(labels) if len(labels) <= _FLAGS_SHOWN else f"{len(labels)} channels")
        )
    return " | ".join(parts)


def _summarise(progress: Progress, path: Path) -> None:
    if not (progress.rows and progress.paths):
        say("nothing was recorded" + ", and no file is left" * (not path.exists()))
        return
    if progress.gaps:
        say(f"warning: {progress.lost_rows:,} of {progress.rows:,} rows have missing samples. Gaps by cause:")
        say("\n".join(f"  {count} × {cause}" for cause, count in progress.causes.items()))
    if progress.clipped:
        say(_clipping_warning(progress))
    parts = f" in {len(progress.paths)} parts" if len(progress.paths) > 1 else ""
    if gone := sum(not part.exists() for part in progress.paths):
        parts += f", of which {gone} {'is' if gone == 1 else 'are'} no longer there"
    click.echo(
        f"{printable(str(_short(progress.paths[0])))}: {progress.rows} rows ({format_duration(progress.seconds)}), "
        f"{progress.gaps} gap{'s' * (progress.gaps != 1)}, {format_size(progress.size)}{parts}"
    )


def _clipping_warning(progress: Progress) -> str:
    worst_first = sorted(progress.clipped.items(), key=lambda each: -each[1])
    listed = [f"{label} ({format_duration(seconds)})" for label, seconds in worst_first[:_CLIPPED_SHOWN]]
    if others := [label for label, _ in worst_first[_CLIPPED_SHOWN:]]:
        listed.append(f"and for less time {', '.join(others)}")
    return (
        f"warning: the signal clipped, and is lost there, on {', '.join(listed)}.\n"
        "  Check these electrodes with `biosoc contact`. Against a large signal, use a lower --gain. "
        "Against an offset, leave --dc-suppression at auto, or fit the external high-pass."
    )


def _short(path: Path) -> Path:
    """Relative to the working folder, if that still exists and the file is in it."""
    try:
        return path.relative_to(Path.cwd())
    except (ValueError, OSError):
        return path
