"""`biosoc average`."""

import json
import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from biosoc_host.cli import options
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.selecting import selected_view, selection_options
from biosoc_host.cli.tables import print_table
from biosoc_host.dsp.average import Average
from biosoc_host.export import csv
from biosoc_host.export.output import PLOT_SUFFIXES, check_suffix, output_file
from biosoc_host.export.selection import ExportSelection
from biosoc_host.extras import require
from biosoc_host.reading.averages import event_average
from firmware_protocol.text import printable


@click.command("average")
@click.argument("file", type=options.FILE)
@click.argument("out", type=options.FILE)
@click.option(
    "--event", "events", metavar="LABEL", multiple=True, required=True, help="Repeat it to pool several."
)
@click.option("--before", type=options.DURATION, default="200ms", show_default=True, help="The baseline.")
@click.option("--after", type=options.DURATION, default="800ms", show_default=True, help="The response.")
@click.option(
    "--reject",
    metavar="VOLTS|off",
    default="auto",
    help="Leave out an epoch that spans more in any channel, like 150uV. Default: 1mV in EEG channels.",
)
@selection_options
@options.as_json
@options.force
def command(
    file: Path,
    out: Path,
    events: tuple[str, ...],
    before: float,
    after: float,
    reject: str,
    start: float | None,
    stop: float | None,
    as_json: bool,
    force: bool,
    **choices: Any,
) -> None:
    """Average the epochs around an event, as a plot or CSV.

    OUT is a plot (.png, .svg or .pdf), or .csv with the time in seconds and then each channel in µV. Each epoch's
    baseline is subtracted. Epochs with a gap, clipped samples or an offset step are left out and counted, as are
    oversized ones. A table gives the residual noise.
    """
    check_suffix(out, (".csv", *PLOT_SUFFIXES))
    if as_plot := out.suffix.lower() in PLOT_SUFFIXES:
        require("matplotlib", "plot")
    with selected_view(file, **choices) as view:
        selection = ExportSelection(view, start, stop)
        with progress_bar("averaging") as progress:
            average = event_average(
                view, events, before, after, reject=reject, start=start, stop=stop, progress=progress
            )
        if as_plot:
            from biosoc_host.export.plot_average import plot_average

            plot_average(selection, average, out, overwrite=force)
        else:
            with output_file(view.recording, out, [".csv"], force) as temporary:
                csv.write_average(average, temporary)
        channels = [_channel(average, index) for index in range(len(average.labels))]
        if as_json:
            facts = {"events": average.events, "emulated": view.recording.emulated, "count": average.count}
            click.echo(json.dumps(facts | {"left_out": average.left_out, "channels": channels}, indent=2))
        else:
            click.echo(printable("; ".join([average.summary(), *selection.remarks])) + "\n")
            headings = ["channel", "peak (µV)", "at (ms)", "residual noise (µV)", "epochs rejected"]
            print_table([headings, *map(_cells, channels)], range(1, len(headings)))
            click.echo("\n" + printable(str(out)))


def _channel(average: Average, index: int) -> dict[str, Any]:
    """One channel's figures. Its peak is the largest deflection from the event on."""
    label, response = average.labels[index], average.times >= 0
    row = np.abs(average.volts[response, index]).argmax()
    peak, noise = average.volts[response, index][row] * 1e6, average.noise[index] * 1e6
    return {
        "label": label,
        "peak_uv": None if math.isnan(peak) else peak,
        "peak_ms": None if math.isnan(peak) else average.times[response][row] * 1e3,
        "noise_uv": None if math.isnan(noise) else noise,
        "rejections": average.rejections.get(label, 0),
    }


def _cells(channel: dict[str, Any]) -> list[str]:
    formats = {"label": "", "peak_uv": ".2f", "peak_ms": ".1f", "noise_uv": ".2f", "rejections": ""}
    return ["-" if channel[name] is None else format(channel[name], spec) for name, spec in formats.items()]
