"""`biosoc decode`."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path

import click

from biosoc_host.captures.declared import ASSUMED_GAIN, DeclaredSettings
from biosoc_host.captures.decoding import Capture, bare_capture, noted_capture, store
from biosoc_host.captures.interface import Hints
from biosoc_host.captures.notes import Notes, notes_path
from biosoc_host.captures.source import CaptureFile, Replay
from biosoc_host.cli import options
from biosoc_host.cli.messages import say
from biosoc_host.cli.progress import progress_bar, status_line
from biosoc_host.driver.configuration import Configuration
from biosoc_host.errors import InputError
from biosoc_host.files import check_new, load_profile
from biosoc_host.interrupts import on_signals
from firmware_protocol.quantities import format_duration, format_indices, format_size
from firmware_protocol.rates import format_rate
from firmware_protocol.text import printable

_PIECE_BYTES = 1 << 20
_SPOOL_BYTES = 16 << 20
_STANDARD_INPUT = "-"


@click.command("decode")
@click.argument("capture", type=click.Path(allow_dash=True, path_type=Path))
@click.argument("out", type=options.FILE)
@options.rate
@click.option(
    "--gain",
    type=options.NUMBER,
    help=f"The gain of every channel. Default: {ASSUMED_GAIN}, marked as assumed.",
)
@click.option("--unsigned", is_flag=True, help="The chips sent unsigned data.")
@click.option(
    "--signed",
    is_flag=True,
    help="They sent signed data. Default, unless the profile's [wire.dataport] differs.",
)
@click.option(
    "--addresses", type=options.ADDRESSES, help="The chips to store, like 0-3,7. Default: all that send."
)
@click.option(
    "--clock", metavar="NAME", help="The clock's pin, or an ILA's strobe. Default: found by trying."
)
@click.option("--framesync", metavar="NAME", help="The framesync's pin, or none. Default: found by trying.")
@click.option("--data", metavar="NAME", help="The data's pin or column. Default: found by trying.")
@click.option(
    "--edge",
    type=click.Choice(["rising", "falling"], case_sensitive=False),
    help="The clock's edge at which the data are valid. Default: found by trying.",
)
@click.option(
    "--thorough", is_flag=True, help="Search all damaged bytes for packets, however long that takes."
)
@options.config
@options.profile
@options.force
def command(
    capture: Path,
    out: Path,
    rate: float | None,
    gain: float | None,
    unsigned: bool,
    signed: bool,
    addresses: tuple[int, ...] | None,
    clock: str | None,
    framesync: str | None,
    data: str | None,
    edge: str | None,
    thorough: bool,
    config: Path | None,
    profile: Path | None,
    force: bool,
) -> None:
    """Turn a capture of the dataport into a recording.

    CAPTURE is recognised by its content; - reads standard input. It can hold pin levels (VCD, sigrok session,
    Saleae's CSV or binary export), words (Saleae's SPI tables, sigrok-cli's text, Xilinx ILA CSV, $readmemh, a C
    array, Intel HEX, a hex dump) or bytes. Swapped bytes, reversed or slipped bits and padding are undone.

    Flags override the configuration, and both override the file that `record --raw` leaves beside a capture.
    One of them must give the rate. Gaps are reported, and do not change the exit status.
    """
    capture = _first_channel(capture) if capture.is_dir() and str(capture) != _STANDARD_INPUT else capture
    piped, beside = str(capture) == _STANDARD_INPUT, notes_path(capture)
    for path in () if piped else (capture, beside):
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"{out} is what is being decoded: give the recording another name")
    if signed and unsigned:
        raise InputError("--signed and --unsigned contradict each other: give one of them")
    check_new(out, force)
    configuration = Configuration.load(config)
    notes = Notes(beside) if not piped and capture.is_file() and beside.is_file() else None
    declared = DeclaredSettings(
        load_profile(profile or configuration.profile or (notes.setup.profile if notes else None)),
        configuration,
        {"rate": rate, "gain": gain, "data_format": "unsigned" if unsigned else "signed" if signed else None},
        addresses,
    )
    hints = Hints(clock, framesync, data, edge, declared.profile.wire.dataport)
    with progress_bar("decoding") as show_share, status_line() as show, ExitStack() as stack:
        name = "standard input" if piped else str(capture)
        start_time = datetime.now().astimezone() if piped else _modified(capture)
        if piped or not capture.is_file():
            spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES))
            replay = Replay(_piped(show) if piped else _read(capture, show_share), spool)
            source = bare_capture(CaptureFile(replay, name), declared, start_time, hints, thorough)
            replay.stop_keeping()
        else:
            file = CaptureFile(lambda: _read(capture, show_share), name, capture)
            if notes and not hints.given:
                source = noted_capture(file, declared, notes, thorough)
            else:
                source = bare_capture(file, declared, start_time, hints, thorough)
        _store(source, out, force)


def _first_channel(folder: Path) -> Path:
    """Saleae Logic exports a folder."""
    for path in sorted(folder.glob("digital*.bin")) + sorted(folder.glob("digital.csv")):
        return path
    raise InputError(f"{folder} is a folder with no export from Saleae Logic: name the capture's file")


def _modified(path: Path) -> datetime:
    try:
        return datetime.fromtimestamp(path.stat().st_mtime).astimezone()
    except OSError as error:
        raise InputError(f"cannot read capture {path}: {error.strerror}") from None


def _read(path: Path, show: Callable[[float], None]) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            size, done = path.stat().st_size, 0
            while piece := file.read(_PIECE_BYTES):
                done += len(piece)
                show(done / max(size, done))
                yield piece
    except OSError as error:
        raise InputError(f"cannot read capture {path}: {error.strerror}") from None


def _piped(show: Callable[[str], None]) -> Iterator[bytes]:
    """A pipe cannot be read again, so Ctrl-C only ends the input, and what has come is kept."""
    if sys.stdin.isatty():
        raise InputError("standard input is a terminal: pipe the capture in, or name its file")
    done, waiting, interrupted = 0, False, False

    def interrupt() -> None:
        nonlocal interrupted
        interrupted = True
        if waiting:
            raise KeyboardInterrupt

    with on_signals(interrupt), suppress(KeyboardInterrupt):
        while not interrupted:
            waiting = True
            piece = sys.stdin.buffer.read1(_PIECE_BYTES)  # type: ignore[union-attr]
            waiting = False
            if not piece:
                return
            done += len(piece)
            show(f"decoding: {format_size(done)}")
            yield piece


def _store(source: Capture, out: Path, force: bool) -> None:
    setup = source.setup
    say(
        f"decoding {len(setup.channels)} channels of chip {format_indices(setup.chips)} at {format_rate(setup.rate)}"
    )
    rows, losses = store(source, out, force)
    if losses.count:
        say(f"warning: {losses.rows:,} of {rows:,} rows have missing samples. Gaps by cause:")
        say("\n".join(f"  {count} × {cause}" for cause, count in losses.by_cause.items()))
    click.echo(
        f"{printable(str(out))}: {rows} rows ({format_duration(float(rows / setup.rate))}), "
        f"{losses.count} gap{'s' * (losses.count != 1)}, {format_size(out.stat().st_size)}"
    )
