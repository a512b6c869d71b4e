"""`biosoc plot`."""

from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import options
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.selecting import selected, selection_options
from biosoc_host.errors import InputError
from biosoc_host.extras import require
from firmware_protocol.text import printable


@click.command("plot")
@click.argument("file", type=options.FILE)
@click.argument("out", type=options.FILE)
@selection_options
@click.option(
    "--show",
    type=click.Choice(["traces", "spectra", "both", "health"]),
    default="both",
    help="Health is each channel's usable share, offset, hum, clipping and gaps over time. Default: both.",
)
@click.option("--exact", is_flag=True, help="Read every row, however long that takes.")
@click.option("--same-scale", is_flag=True, help="Draw all lanes on one scale.")
@click.option("--time-of-day", is_flag=True, help="Label the time axis with the local clock.")
@click.option(
    "--ecg-grid", is_flag=True, help="Draw traces at 25 mm/s and 10 mm/mV. Without --stop, ten seconds."
)
@options.force
def command(file: Path, out: Path, force: bool, **choices: Any) -> None:
    """Draw a recording's traces and spectra, with gaps, clipping and events.

    OUT ends in .png, .svg or .pdf. A very long span is drawn from evenly spread excerpts, and the plot says so.
    """
    require("matplotlib", "plot")
    from biosoc_host.export.health import plot_health
    from biosoc_host.export.plot import PlotOptions, plot
    from biosoc_host.export.plot_ecg import STRIP_SECONDS

    looks = PlotOptions(*(choices.pop(name) for name in PlotOptions._fields))
    if looks.ecg_grid and looks.show in ("spectra", "health"):
        raise InputError(f"--ecg-grid draws traces, not {looks.show}: leave out one of --ecg-grid and --show")
    if looks.ecg_grid and choices["stop"] is None:
        choices["stop"] = (choices["start"] or 0) + STRIP_SECONDS
    if looks.show == "health":
        if given := [name for name in choices if choices[name] and name not in ("channels", "start", "stop")]:
            raise InputError(f"--show health is about the electrodes as recorded: leave out --{given[0]}")
        choices["montage"] = ["recorded"]
        with selected(file, **choices) as selection:
            columns = selection.source.inputs
            plot_health(
                selection.recording, out, columns=columns, rows=selection.source_rows, overwrite=force
            )
    else:
        with selected(file, **choices) as selection, progress_bar("plotting") as progress:
            plot(selection, out, looks, overwrite=force, progress=progress)
    click.echo(printable(str(out)))
