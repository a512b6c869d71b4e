"""A whole recording's health on one page, by time of day."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from biosoc_host.errors import InputError
from biosoc_host.export.plot import drawing
from biosoc_host.files import PathLike
from biosoc_host.storage.health_grid import Floats, Health, health
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.quantities import format_duration
from firmware_protocol.text import printable

_COLOURS = {
    "usable": "#cfe8d4",
    "flat": "#9e9e9e",
    "bridged": "#8e6bbf",
    "noisy": "#f0a830",
    "clipped": "#c62828",
    "gap": "#202020",
}
"""In the order in which they cover each other."""
_TICK_SECONDS = (
    1,
    2,
    5,
    10,
    30,
    60,
    120,
    300,
    600,
    1800,
    *(3600 * h for h in (1, 2, 3, 6, 12, 24, 48, 168, 720)),
)
_MOST_TICKS = 10
_MOST_LABELS = 32
"""In a panel of figures. The first panel names every channel."""


def plot_health(
    recording: StoredRecording,
    path: PathLike,
    *,
    columns: Sequence[int] | None = None,
    rows: range | None = None,
    overwrite: bool = False,
) -> None:
    """Draws these `columns` and `rows`, or all, into a PNG, SVG or PDF file."""
    with drawing(recording, path, overwrite) as temporary:
        draw_health(recording, columns, rows).savefig(temporary, dpi=130)


def draw_health(recording: StoredRecording, columns: Sequence[int] | None, rows: range | None) -> Figure:
    """The figure that `plot_health` saves."""
    rows = range(recording.rows) if rows is None else rows
    if not rows:
        raise InputError(f"{recording.path} has no rows in that span, so there is nothing to draw")
    columns = recording.columns(columns)
    found = health(recording, columns, rows)
    labels = [printable(recording.channels[column].label)[:24] for column in columns]
    heights = [0.9 + 0.13 * len(labels), *[0.5 + 0.12 * min(len(labels), _MOST_LABELS / 1.5)] * 3]
    figure = Figure((12, sum(heights) + 1.8), layout="constrained")
    states, offsets, hums, noises = figure.subplots(4, sharex=True, height_ratios=heights)
    facts = [
        printable(recording.path.name)[:60],
        f"{recording.local_time(rows.start):%Y-%m-%d %H:%M:%S %z}",
        format_duration(len(rows) / recording.sample_rate),
        *["figures from excerpts"] * found.sampled,
        *["EMULATED"] * recording.emulated,
    ]
    figure.suptitle("  ·  ".join(facts))
    _draw_states(states, found, labels)
    reach = np.fmax.reduce(np.abs(found.offset), axis=None, initial=1e-3) * 1e3
    _draw_figure(
        offsets, "electrode offset (mV)", found.offset * 1e3, labels, "coolwarm", Normalize(-reach, reach)
    )
    for axes, name, volts in (hums, "hum", found.hum), (noises, "noise", found.noise):
        _draw_figure(
            axes, f"{name} (µV rms)", np.maximum(volts * 1e6, 0.1), labels, "YlOrRd", LogNorm(1, 1000)
        )
    _label_time(noises, recording, found)
    return figure


def _draw_states(axes: Axes, found: Health, labels: Sequence[str]) -> None:
    image = np.ones((*found.usable.shape, 3))
    states = {"usable": found.usable > 0, **found.faults}
    for name, colour in _COLOURS.items():
        image[states[name]] = to_rgb(colour)
    _draw_lanes(axes, image, labels, 1)
    shares = [f"{np.floor(1000 * share + 1e-3) / 10:g} %" for share in found.usable.mean(axis=1)]
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(labels)), shares, fontsize=7)
    axes.set_title("state, and the usable share", loc="left", fontsize=9)
    keys = [Patch(color=colour, label=name) for name, colour in _COLOURS.items()]
    axes.legend(
        handles=keys, ncols=len(keys), loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0
    )


def _draw_figure(
    axes: Axes, title: str, values: Floats, labels: Sequence[str], colours: str, norm: Normalize
) -> None:
    every = -(-len(labels) // _MOST_LABELS)
    image = _draw_lanes(axes, values, labels, every, cmap=matplotlib.colormaps[colours], norm=norm)
    axes.set_title(title, loc="left", fontsize=9)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.012, 1)), format="{x:g}")


def _draw_lanes(axes: Axes, cells: Floats, labels: Sequence[str], every: int, **colours: Any) -> Any:
    extent = (0, 1, len(labels) - 0.5, -0.5)
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", extent=extent, **colours)
    axes.set_yticks(range(0, len(labels), every), labels[::every], fontsize=7)
    if every == 1:
        axes.hlines(np.arange(1, len(labels)) - 0.5, 0, 1, colors="white", linewidth=0.6)
    return image


def _label_time(axes: Axes, recording: StoredRecording, found: Health) -> None:
    """Each tick shows the clock as it stood then, so a change to summer time shows as a skipped hour."""
    rate, start = recording.sample_rate, recording.local_time(found.rows.start)
    duration = len(found.rows) / rate
    apart = next((step for step in _TICK_SECONDS if duration / step <= _MOST_TICKS), _TICK_SECONDS[-1])
    since_midnight = (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    ticks = np.arange(-since_midnight % min(apart, 86400), duration, apart)
    form = "%H:%M:%S" if apart < 60 else "%H:%M" if duration < 12 * 3600 else "%H:%M\n%a %d %b"
    # A millisecond on, so that rounding cannot show the second before.
    times = [recording.local_time(found.rows.start + (tick + 1e-3) * rate).strftime(form) for tick in ticks]
    axes.set_xticks(ticks / duration, times)
    axes.set(xlim=(0, 1), xlabel="time of day")
