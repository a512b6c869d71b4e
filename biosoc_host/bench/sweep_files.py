"""The result of a sweep, as CSV and as a plot."""

import csv
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from biosoc_host.bench.sweep import MEASURES, Point, Sweep
from firmware_protocol.fields import Field, Value
from firmware_protocol.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_MOST_NAMED_CURVES = 10


@dataclass(frozen=True)
class SweepResult:
    """The points that were measured, for some channels."""

    sweep: Sweep
    points: Sequence[Point]
    """Their readings are those of `channels`."""
    channels: Sequence[tuple[int, int]]
    device: str
    emulated: bool

    def write_csv(self, path: Path) -> None:
        """A row for each point and channel. A reading that is missing is empty, and `note` says why."""
        names = [steps.field.name for steps in self.sweep.steps]
        column = MEASURES[self.sweep.measure].column
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow((*names, "chip", "channel", column, "rate_Hz", "emulated", "note"))
            for point in self.points:
                for place, reading in zip(self.channels, point.readings, strict=True):
                    cell, note = (
                        ("", point.problem or "clipped") if math.isnan(reading) else (f"{reading:.6g}", "")
                    )
                    rest = (cell, f"{point.rate:.8g}", str(self.emulated).lower(), note)
                    writer.writerow((*map(_cell, point.values), *place, *rest))

    def write_plot(self, path: Path) -> None:
        """The readings against the first field: a colour for each channel, or for each value of the second."""
        import matplotlib
        from matplotlib.figure import Figure

        with (
            matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # It is drawn as a box.
            figure = Figure((8, 4.8), layout="constrained")
            self._draw(figure.add_subplot())
            figure.savefig(path, dpi=150)

    def _draw(self, axes: "Axes") -> None:
        across, *second = self.sweep.steps
        numeric = not any(isinstance(value, str | bool) for value in across.values)
        order = sorted(across.values, key=float) if numeric else list(across.values)
        x = [float(value) if numeric else index for index, value in enumerate(order)]
        readings = {point.values: point.readings for point in self.points}
        missing = np.full(len(self.channels), np.nan)

        def curves(*others: Value) -> np.ndarray:
            return np.array([readings.get((value, *others), missing) for value in order])

        if second:
            groups = {second[0].field.format(value): curves(value) for value in second[0].values}
        else:
            by_channel = zip(self.channels, curves().T, strict=True)
            groups = {f"chip {chip}, channel {channel}": curve for (chip, channel), curve in by_channel}
        _draw_groups(axes, x, groups, second[0].field.name if second else None)
        if not numeric or len(order) <= 8:
            axes.set_xticks(x, [_tick(across.field, value) for value in order])
        axes.set(
            xlabel=across.field.name + (f" ({across.field.unit})" if across.field.unit else ""),
            ylabel=MEASURES[self.sweep.measure].label,
            title=printable(self.device)[:70] + " (emulated, not silicon)" * self.emulated,
        )
        axes.grid(alpha=0.3)


def _draw_groups(axes: "Axes", x: Sequence[float], groups: dict[str, np.ndarray], title: str | None) -> None:
    from matplotlib import colormaps

    few = len(groups) <= _MOST_NAMED_CURVES
    every = math.ceil(len(groups) / _MOST_NAMED_CURVES)
    for index, (name, y) in enumerate(groups.items()):
        colour = f"C{index}" if few else colormaps["viridis"](index / len(groups))
        lines = axes.plot(x, y, color=colour, linewidth=1, marker="." if len(x) <= 64 else "")
        if index % every == 0:
            lines[0].set_label(name)
    axes.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def _tick(field: Field, value: Value) -> str:
    return field.format(value).removesuffix(f" {field.unit}")


def _cell(value: Value) -> Value:
    """A word from a profile must not become a spreadsheet's formula."""
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"'{value}" if isinstance(value, str) and value[0] in "+-@" else value
