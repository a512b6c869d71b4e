"""Traces and spectra, as PNG, SVG or PDF."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from biosoc_host.export import overview
from biosoc_host.export.output import PLOT_SUFFIXES, output_file
from biosoc_host.export.plot_ecg import draw_ecg
from biosoc_host.export.plot_marks import GREY, label_time, mark_events, shade_bad, shortened
from biosoc_host.export.selection import EMULATED, ExportSelection, ReportProgress, stage
from biosoc_host.files import PathLike
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.quantities import format_duration

WIDTH = 12
"""Inches."""
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # A label with dollar signs is still a label.
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
}
_WARNING_COLOUR = "#b3261e"
_COLOURS = tuple(matplotlib.color_sequences["tab10"])


class PlotOptions(NamedTuple):
    """What a plot shows, and how."""

    show: str = "both"
    """One of "traces", "spectra" and "both"."""
    exact: bool = False
    """Read every row, however long that takes."""
    same_scale: bool = False
    """Give all lanes the scale of the largest."""
    time_of_day: bool = False
    ecg_grid: bool = False
    """Draw only traces, on the grid of ECG paper."""


def plot(
    selection: ExportSelection,
    path: PathLike,
    options: PlotOptions,
    *,
    overwrite: bool = False,
    progress: ReportProgress = lambda done: None,
) -> None:
    """Draw `selection` into a file, which appears whole or not at all."""
    with drawing(selection.recording, path, overwrite) as temporary:
        draw(selection, options, progress).savefig(temporary, dpi=254 if options.ecg_grid else 150)


@contextmanager
def drawing(recording: StoredRecording, path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Sets our style for a figure of `recording`. Save it to the path that this gives, which becomes `path`."""
    with (
        output_file(recording, path, PLOT_SUFFIXES, overwrite) as temporary,
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(),
    ):
        # Such a letter is drawn as a box, which says as much as the warning.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield temporary


def draw(selection: ExportSelection, options: PlotOptions, progress: ReportProgress) -> Figure:
    """The figure that `plot` saves."""
    if options.ecg_grid:
        figure = draw_ecg(selection, options.time_of_day, progress)
        add_title(figure, selection).set_y(1 - 0.1 / figure.get_figheight())
        return figure
    lanes = len(selection.channels)
    panels = [(_traces, 1.4 + max(min(0.6 * lanes, 8), 0.2 * lanes, 2)), (_spectra, 3.4)]
    panels = {"traces": panels[:1], "spectra": panels[1:], "both": panels}[options.show]
    heights = [height for _, height in panels]
    figure = Figure((WIDTH, sum(heights) + 0.5), layout="constrained")
    add_title(figure, selection)
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for index, (panel, _) in enumerate(panels):
        panel(grid[index, 0], selection, options, stage(progress, index, len(panels)))
    return figure


def add_title(figure: Figure, selection: ExportSelection, *more_lines: str) -> Text:
    """Names the recording and what was done to it. Emulated data get the colour of a warning."""
    facts = [
        shortened(selection.recording.path.name, 60),
        f"{selection.start_time:%Y-%m-%d %H:%M:%S %z}",
        f"{format_duration(float(selection.rows / selection.rate))} at {float(selection.rate):g} Hz",
    ]
    remarks = "  ·  ".join(
        shortened(remark, 60).replace(" ", "\N{NO-BREAK SPACE}") for remark in selection.remarks
    )
    lines = ["  ·  ".join(facts), *textwrap.wrap(remarks, 140, break_on_hyphens=False)]
    title = "\n".join([*lines, *more_lines]).replace("\N{NO-BREAK SPACE}", " ")
    return figure.suptitle(title, color=_WARNING_COLOUR if EMULATED in title else "black")


def _traces(axes: Axes, selection: ExportSelection, options: PlotOptions, progress: ReportProgress) -> None:
    """A lane for each channel, which its own range or the largest one fills. Marked samples may be cut off."""
    edges, lows, highs, share = envelope = overview.envelope(selection, progress, options.exact)
    times = selection.seconds(0) + edges / float(selection.rate)
    bottoms, tops = envelope.extremes(selection)
    largest = np.fmax.reduce(tops - bottoms)
    for lane, (bottom, top) in enumerate(zip(bottoms, tops, strict=True)):
        height = (largest if options.same_scale else top - bottom) or 1
        offsets = (0.88 * (volts[:, lane] - (bottom + top) / 2) / height for volts in (lows, highs))
        low, high = (lane - offset.clip(-0.5, 0.5) for offset in offsets)
        colour = _COLOURS[lane % len(_COLOURS)]
        if len(times) - 1 == selection.rows:
            axes.plot(times[:-1], low, color=colour, linewidth=0.7)
        else:
            axes.fill_between((times[:-1] + times[1:]) / 2, low, high, color=colour, linewidth=0.6)
    lanes = range(len(selection.labels))
    axes.set(xlim=(times[0], times[-1]), ylim=(len(lanes) - 0.5, -0.5))
    axes.set_yticks(lanes, [shortened(label, 24) for label in selection.labels])
    ranges = axes.secondary_yaxis("right")
    ranges.set_yticks(lanes, [_volts(volts) for volts in tops - bottoms], color=GREY)
    ranges.set_ylabel("peak to peak", color=GREY)
    notes = [label_time(axes, selection, options.time_of_day)]
    if options.same_scale:
        notes.append(f"one scale: {_volts(largest / 0.88)} from lane to lane")
    notes += shade_bad(axes, selection, range(selection.rows))
    if share < 1:
        notes.append(f"drawn from excerpts, {100 * share:.2g} % of the rows (--exact reads them all)")
    axes.set_xlabel("  ·  ".join(notes), wrap=True)
    mark_events(axes, selection)


def _spectra(axes: Axes, selection: ExportSelection, options: PlotOptions, progress: ReportProgress) -> None:
    spectrum, share = overview.spectrum(selection, progress, options.exact) or (None, 0)
    if spectrum is None or not (spectrum.density[1:] > 0).any():
        axes.text(0.5, 0.5, "no spectrum: the signal is flat, or too few rows are unbroken", ha="center")
        axes.set_axis_off()
        return
    lanes = len(selection.labels)
    microvolts = np.sqrt(np.where(spectrum.density > 0, spectrum.density, np.nan))[1:] * 1e6
    axes.set_prop_cycle(color=_COLOURS)
    lines = axes.loglog(
        spectrum.frequencies[1:], microvolts, linewidth=0.7, alpha=0.85 if lanes <= 20 else 0.4
    )
    # Chance leaves single bins decades below the rest, which would squeeze it into the top of the panel.
    axes.set_ylim(bottom=np.nanquantile(microvolts, 0.001) / 4)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.grid(which="major", linewidth=0.4)
    axes.grid(which="minor", linewidth=0.2, alpha=0.5)
    note = f"  ·  from {100 * share:.2g} % of the rows" if share < 0.99 else ""
    axes.set(xlabel=f"frequency (Hz){note}", ylabel="density (µV/√Hz)")
    if lanes <= len(_COLOURS):
        axes.legend(
            lines, [shortened(label, 16) for label in selection.labels], loc="lower left", ncols=5, fontsize=8
        )


def _volts(volts: float) -> str:
    if np.isnan(volts):
        return "no samples"
    unit, factor = ("V", 1) if volts >= 0.9995 else ("mV", 1e3) if volts >= 0.9995e-3 else ("µV", 1e6)
    return f"{volts * factor:.3g} {unit}"
