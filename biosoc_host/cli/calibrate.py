"""`biosoc calibrate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from biosoc_host.bench.cmrr import MAINS, calibrate_cmrr
from biosoc_host.bench.offsets import calibrate_offset
from biosoc_host.cli import generators, options
from biosoc_host.cli.connecting import configure, connect
from biosoc_host.cli.conventions import with_flags
from biosoc_host.cli.messages import say
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.tables import print_table
from biosoc_host.driver.calibration import Calibration
from biosoc_host.driver.settings import describe
from biosoc_host.errors import DeviceError
from biosoc_host.files import check_new


def _output(default: str) -> options.Decorator:
    out = click.option(
        "--out", type=options.FILE, default=default, show_default=True, help="The file to save."
    )
    return options.together(out, options.force)


@click.group("calibrate")
def command() -> None:
    """Find each channel's best CMRR trim or DAC value.

    The result is a file for `biosoc record --calibration`. The chips keep the settings that they had. If a
    channel fails, the file is still saved and the exit status is 1.
    """


@command.command()
@options.connection
@click.option(
    "--mains",
    type=options.HERTZ,
    default=str(MAINS[0]),
    show_default=True,
    help="The frequency to reject: 50 or 60.",
)
@generators.option
@_output("cmrr.toml")
def cmrr(mains: float, generator: str | None, out: Path, force: bool, **connection: Any) -> None:
    """Sweep the CMRR trim of all channels at once.

    This needs a sine generator on the inputs, so no person may be connected. A channel fails unless its best
    trim gives more than 80 dB.
    """
    check_new(out, force)
    with connect(**connection) as device:
        source = generators.choose(generator, device.emulated)
        with progress_bar("sweeping the trim") as progress:
            calibration = calibrate_cmrr(device, mains=mains, generator=source, progress=progress)
    _finish(calibration, out, force, ("trim", "CMRR"), lambda decibels: f"{decibels:.1f} dB")


@command.command()
@options.connection
@click.option("--high-pass", is_flag=True, help="The board has the external high-pass, which hides DC.")
@click.option(
    "--calibration",
    type=options.FILE,
    help="The CMRR calibration that you will record with. The trim changes the DAC's step by up to 0.6 %.",
)
@_output("offset.toml")
def offset(high_pass: bool, calibration: Path | None, out: Path, force: bool, **connection: Any) -> None:
    """Find the DAC value that cancels each electrode's offset.

    The electrodes stay connected. A channel fails if its offset is out of range: about ±619 mV, or ±1 V with
    the external high-pass. Channels that the configuration powers down are left out.
    """
    check_new(out, force)
    with connect(**connection) as device, device.preserved(), progress_bar("finding offsets") as progress:
        configure(device, connection["config"], calibrations=[calibration] if calibration else [])
        found = calibrate_offset(device, high_pass=high_pass, progress=progress)
    decimals = 0 if high_pass else 2
    _finish(found, out, force, ("DAC", "offset"), lambda volts: f"{1e3 * volts:z.{decimals}f} mV")


def _finish(
    calibration: Calibration, out: Path, force: bool, heads: tuple[str, str], show: Callable[[float], str]
) -> None:
    calibration.save(out, force)
    rows = [("chip", "channel", *heads, "result")]
    for (chip, channel), (value, measured, failed) in calibration.entries.items():
        cells = ("-" if value is None else str(value), "-" if measured is None else show(measured))
        rows.append((str(chip), str(channel), *cells, f"FAILED: {with_flags(failed)}" if failed else "ok"))
    print_table(rows, right=range(4))
    origin = " for the emulator only" if calibration.emulated else ""
    say(f"saved {out}{origin}: apply it with `biosoc record OUT.h5 --calibration {out}`")
    if failures := calibration.failures:
        place, reason = next(iter(failures.items()))
        raise DeviceError(
            f"{len(failures)} of {len(calibration.entries)} channels failed, first {describe(place)}: {reason}"
        )
