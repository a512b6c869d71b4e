"""Traces and spectra, as PNG, SVG or PDF."""

import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from biosoc_host.export import overview
from biosoc_host.export.output import output_file
from biosoc_host.export.selection import EMULATED, ReportProgress, Selection, stage
from biosoc_host.files import PathLike
from firmware_protocol.quantities import format_duration
from firmware_protocol.text import printable

SUFFIXES = (".png", ".svg", ".pdf")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # A label with dollar signs is still a label.
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
}
_WIDTH = 12  # inches
_GAP_COLOUR, _EVENT_COLOUR, _WARNING_COLOUR = "#f4b6b0", "#555555", "#b3261e"
_COLOURS = tuple(matplotlib.color_sequences["tab10"])
_EVENT_SLOTS = 60  # labels that fit side by side


def plot(
    selection: Selection,
    path: PathLike,
    *,
    show: str = "both",
    exact: bool = False,
    overwrite: bool = False,
    progress: ReportProgress = lambda done: None,
) -> None:
    """Draw the "traces", the "spectra" or "both" into a file."""
    with (
        output_file(selection, path, SUFFIXES, overwrite) as temporary,
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(),
    ):
        # Such a letter is drawn as a box, which says as much as the warning.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        draw(selection, show, exact, progress).savefig(temporary, dpi=150)


def draw(selection: Selection, show: str, exact: bool, progress: ReportProgress) -> Figure:
    lanes = len(selection.channels)
    panels = [(_traces, 1.4 + max(min(0.6 * lanes, 8), 0.2 * lanes, 2)), (_spectra, 3.4)]
    panels = {"traces": panels[:1], "spectra": panels[1:], "both": panels}[show]
    heights = [height for _, height in panels]
    figure = Figure((_WIDTH, sum(heights) + 0.5), layout="constrained")
    title = _title(selection)
    figure.suptitle(title, color=_WARNING_COLOUR if EMULATED in title else "black")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for index, (panel, _) in enumerate(panels):
        panel(grid[index, 0], selection, exact, stage(progress, index, len(panels)))
    return figure


def _title(selection: Selection) -> str:
    facts = [
        _short(selection.recording.path.name, 60),
        f"{selection.start_time:%Y-%m-%d %H:%M:%S %z}",
        f"{format_duration(float(selection.rows / selection.rate))} at {float(selection.rate):g} Hz",
    ]
    return "\n".join(filter(None, ["  ·  ".join(facts), "  ·  ".join(selection.remarks)]))


def _traces(axes: Axes, selection: Selection, exact: bool, progress: ReportProgress) -> None:
    """A lane for each channel, which its own range fills."""
    edges, lows, highs, share = overview.envelope(selection, progress, exact)
    unit, seconds = _time_unit(float(selection.rows / selection.rate))
    times = (float(selection.offset) + edges / float(selection.rate)) / seconds
    bottoms, tops = np.fmin.reduce(lows), np.fmax.reduce(highs)
    for lane, (bottom, top) in enumerate(zip(bottoms, tops, strict=True)):
        low, high = (
            lane - 0.88 * (v[:, lane] - (bottom + top) / 2) / (top - bottom or 1) for v in (lows, highs)
        )
        colour = _COLOURS[lane % len(_COLOURS)]
        if len(times) - 1 == selection.rows:
            axes.plot(times[:-1], low, color=colour, linewidth=0.7)
        else:
            axes.fill_between((times[:-1] + times[1:]) / 2, low, high, color=colour, linewidth=0.6)
    lanes = range(len(selection.labels))
    axes.set(xlim=(times[0], times[-1]), ylim=(len(lanes) - 0.5, -0.5))
    axes.set_yticks(lanes, [_short(label, 24) for label in selection.labels])
    axes.ticklabel_format(axis="x", useOffset=False)
    ranges = axes.secondary_yaxis("right")
    ranges.set_yticks(lanes, [_volts(volts) for volts in tops - bottoms], color=_EVENT_COLOUR)
    ranges.set_ylabel("peak to peak", color=_EVENT_COLOUR)
    notes = [f"time in the recording ({unit})"]
    if selection.bad_intervals:
        _shade_bad(axes, selection, times[0], times[-1])
        notes.append("red: samples missing or of uncertain gain")
    if share < 1:
        notes.append(f"drawn from excerpts, {100 * share:.2g} % of the rows (--exact reads them all)")
    axes.set_xlabel("  ·  ".join(notes))
    _mark_events(axes, selection, seconds)


def _shade_bad(axes: Axes, selection: Selection, left: float, right: float) -> None:
    """On a grid, so that the shortest gap is wide enough to see and any number is quick to draw."""
    cells = overview.BINS // 2
    lost = np.zeros((len(selection.channels), cells), bool)
    for bad in selection.bad_intervals:
        first, end = bad.first * cells // selection.rows, -(-bad.end * cells // selection.rows)
        lost[bad.channels, first:end] = True
    width = (right - left) / cells
    for lane in np.flatnonzero(lost.any(axis=1)):
        runs = np.flatnonzero(np.diff(lost[lane], prepend=False, append=False)).reshape(-1, 2)
        spans = [(left + first * width, (end - first) * width) for first, end in runs]
        axes.broken_barh(spans, (lane - 0.5, 1), color=_GAP_COLOUR, linewidth=0.5, zorder=0)


def _mark_events(axes: Axes, selection: Selection, seconds: float) -> None:
    """A tick for every event. A line and a label for as many as there is room for."""
    duration = float(selection.rows / selection.rate)
    ticks, labelled = {}, {}
    next_free = 0.0
    for marker in selection.events:
        share = float(marker.onset) / duration
        ticks[int(share * overview.BINS)] = time = float(selection.offset + marker.onset) / seconds
        if share >= next_free:
            labelled[time] = _short(marker.label, 20)
            next_free = share + 1 / _EVENT_SLOTS
    if ticks:
        top = axes.secondary_xaxis("top")
        top.set_xticks(
            list(labelled), list(labelled.values()), rotation=45, ha="left", rotation_mode="anchor"
        )
        top.tick_params(colors=_EVENT_COLOUR, labelsize=8)
        style = {"transform": axes.get_xaxis_transform(), "colors": _EVENT_COLOUR, "linewidth": 0.5}
        axes.vlines(list(labelled), 0, 1, linestyles="dotted", **style)  # type: ignore[arg-type]
        axes.vlines(list(ticks.values()), 0.985, 1, **style)  # type: ignore[arg-type]


def _spectra(axes: Axes, selection: Selection, exact: bool, progress: ReportProgress) -> None:
    spectrum, share = overview.spectrum(selection, progress, exact) or (None, 0)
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
            lines, [_short(label, 16) for label in selection.labels], loc="lower left", ncols=5, fontsize=8
        )


def _time_unit(duration: float) -> tuple[str, float]:
    return ("h", 3600) if duration > 3 * 3600 else ("min", 60) if duration > 600 else ("s", 1)


def _volts(volts: float) -> str:
    if np.isnan(volts):
        return "no samples"
    unit, factor = ("V", 1) if volts >= 0.9995 else ("mV", 1e3) if volts >= 0.9995e-3 else ("µV", 1e6)
    return f"{volts * factor:.3g} {unit}"


def _short(text: str, most: int) -> str:
    """Cut in the middle, as long labels tend to differ at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
