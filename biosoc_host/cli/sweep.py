"""`biosoc sweep`."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np

from biosoc_host import extras
from biosoc_host.bench.rig import generators_for, on_bench
from biosoc_host.bench.sweep import MEASURES, Point, Sweep, parse_steps
from biosoc_host.bench.sweep_files import PLOT_SUFFIXES, SweepResult
from biosoc_host.cli import generators, options
from biosoc_host.cli.connecting import configure, connect
from biosoc_host.cli.messages import say
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.tables import print_table
from biosoc_host.driver.configuration import Configuration
from biosoc_host.errors import InputError, MissingExtraError
from biosoc_host.files import check_new, load_profile, new_files
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.quantities import parse_indices, parse_number
from firmware_protocol.text import either, shown

log = logging.getLogger(__name__)

_MOST_PRINTED_POINTS = 64


def _parse_band(text: str) -> tuple[float, ...]:
    if len(ends := re.split(r"\.\.|[-–:]", text)) != 2:
        raise InputError(f"{shown(text)} is no band: write it like 0.5..70")
    return tuple(parse_number(end, "Hz") for end in ends)


@click.command("sweep")
@click.argument("fields", nargs=-1, required=True, metavar="FIELD[=VALUES]...")
@options.connection
@click.option(
    "--measure",
    type=click.Choice(list(MEASURES), case_sensitive=False),
    default="noise",
    show_default=True,
    help="Noise and offset need shorted inputs, and gain a sine.",
)
@click.option("--duration", type=options.DURATION, default="1s", show_default=True, help="Of each point.")
@click.option(
    "--band", type=options.Parsed("hz..hz", _parse_band), help="For noise. Default: up to half the rate."
)
@click.option(
    "--channels",
    type=options.Parsed("list", lambda value: parse_indices(value, CHANNELS, "channel")),
    help="Report only these channels of each chip, like 0-3,7.",
)
@options.settings
@generators.option
@click.option("--out", type=options.FILE, default="sweep.csv", show_default=True, help="The table to save.")
@click.option("--plot", type=options.FILE, help="A PNG, SVG or PDF. Default: the table's name with .png.")
@options.force
def command(
    fields: tuple[str, ...],
    device: str | None,
    config: Path | None,
    profile: Path | None,
    addresses: tuple[int, ...] | None,
    measure: str,
    duration: float,
    band: tuple[float, float] | None,
    channels: tuple[int, ...] | None,
    generator: str | None,
    out: Path,
    plot: Path | None,
    force: bool,
    **settings: Any,
) -> None:
    """Step one or two fields through their values, and measure at each.

    A field takes all its values, or those given: gain=20,80, cmrr_trim=20..40, or dac_value=0..4095:256
    for every 256th. All channels step together, and get their settings back. Connect no person.

    \b
    biosoc sweep frontend_bias chopper -d emu:pace=free
    biosoc sweep gain --measure gain -d emu:pace=free
    """
    configuration = Configuration.load(config)
    chip_profile = load_profile(profile or configuration.profile)
    sweep = Sweep([parse_steps(text, chip_profile) for text in fields], measure, duration, band)
    paths = [check_new(path, force) for path in _outputs(out, plot)]
    with connect(device, configuration, profile, addresses) as chips, chips.preserved():
        configure(chips, configuration, **settings)
        off = chips.select(channels=channels).get("power_down")
        if not (chosen := [(chip, channel or 0) for (chip, channel), down in off.items() if not down]):
            raise InputError("these channels are all powered down: choose others, or apply a preset")
        sources = generators_for(chips, generators.choose(generator, chips.emulated))
        points: list[Point] = []
        result = SweepResult(sweep, points, chosen, chips.address, chips.emulated)
        with (
            _saving(result, paths, force),
            on_bench(chips, sources) as rig,
            progress_bar("sweeping") as progress,
        ):
            columns = [rig.channels.index(place) for place in chosen]
            for point in sweep.run(rig, progress):
                points.append(point._replace(readings=point.readings[columns]))
            if all(point.problem for point in points):
                problem = points[0].problem
                points.clear()
                raise InputError(f"no point can be measured, the first because {problem}")


def _outputs(out: Path, plot: Path | None) -> list[Path]:
    if out.suffix.lower() in PLOT_SUFFIXES:
        raise InputError(f"--out names the table, not the plot: give {out} to --plot")
    if plot and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"the name of the plot must end in {either(PLOT_SUFFIXES)}")
    try:
        extras.require("matplotlib", "plot")
    except MissingExtraError as error:
        if plot:
            raise
        log.warning("there will be no plot: %s", error)
        return [out]
    return [out, plot or out.with_suffix(".png")]


@contextmanager
def _saving(result: SweepResult, paths: list[Path], force: bool) -> Iterator[None]:
    """Save the points that were measured, also after Ctrl-C or a fault."""
    try:
        yield
    finally:
        if result.points:
            with new_files(paths, force) as (table, *plots):
                result.write_csv(table)
                for plot in plots:
                    result.write_plot(plot)
            _print(result)
            done, count = len(result.points), result.sweep.count
            say(
                f"wrote {' and '.join(map(str, paths))}" + f", with {done} of {count} points" * (done < count)
            )


def _print(result: SweepResult) -> None:
    fields = [steps.field for steps in result.sweep.steps]
    if len(result.points) <= _MOST_PRINTED_POINTS:
        click.echo(MEASURES[result.sweep.measure].label + ", on the emulator" * result.emulated)
        rows = [(*(field.name for field in fields), "lowest", "median", "highest", "")]
        for point in result.points:
            known = point.readings[~np.isnan(point.readings)]
            figures = (
                [f"{value:.4g}" for value in np.percentile(known, (0, 50, 100))] if len(known) else ["-"] * 3
            )
            clipped = len(point.readings) - len(known)
            note = point.problem or f"{clipped} clipped" * bool(clipped)
            words = (field.format(value) for field, value in zip(fields, point.values, strict=True))
            rows.append((*words, *figures, note))
        print_table(rows, right=range(len(fields) + 3))
    elif incomplete := sum(bool(np.isnan(point.readings).any()) for point in result.points):
        log.warning("%d points lack some readings: the table's last column says why", incomplete)
