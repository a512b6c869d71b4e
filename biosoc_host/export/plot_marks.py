"""What every plot of traces has beside them: shading for bad intervals, events, and the time axis."""

import math
from collections.abc import Container
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from biosoc_host.dsp.rows import runs
from biosoc_host.export.selection import ExportSelection
from firmware_protocol.text import printable

GREY = "#555555"
_MISSING = ("#f4b6b0", "red: samples missing or of uncertain gain")
_SHADES = {"BAD_offset_step": ("#b9d5f2", "blue: offset step"), "BAD_clipped": ("#fbd9a0", "orange: clipped")}
_CELLS = 1000
_EVENT_SLOTS = 60  # labels that fit side by side
_CLOCK_STEPS = [
    *(step / 1000 for step in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    *(step * unit for unit in (1, 60) for step in (1, 2, 5, 10, 15, 30)),
    *(step * 3600 for step in (1, 2, 3, 6, 12, 24, 48, 168, 672)),
]


def shade_bad(axes: Axes, selection: ExportSelection, rows: range) -> list[str]:
    """Shades the bad intervals among `rows` in lanes 0, 1, ..., and returns what the colours mean.

    It works on a grid, so that the shortest interval is wide enough to see and any number is quick to draw.
    """
    flags = {
        shade: np.zeros((len(selection.channels), _CELLS), bool) for shade in (*_SHADES.values(), _MISSING)
    }
    for bad in selection.bad_intervals:
        if bad.first < rows.stop and bad.end > rows.start:
            first, end = max(bad.first - rows.start, 0) * _CELLS, (bad.end - rows.start) * _CELLS
            cells = slice(first // len(rows), -(-end // len(rows)))
            flags[_SHADES.get(bad.label, _MISSING)][bad.channels, cells] = True
    left, width = selection.seconds(rows.start), float(len(rows) / selection.rate) / _CELLS
    for (colour, _), lanes in flags.items():
        for lane in np.flatnonzero(lanes.any(axis=1)):
            spans = [(left + first * width, (end - first) * width) for first, end in runs(lanes[lane])]
            axes.broken_barh(spans, (lane - 0.5, 1), color=colour, linewidth=0.5, zorder=0)
    return [meaning for (_, meaning), lanes in flags.items() if lanes.any()]


def mark_events(
    axes: Axes, selection: ExportSelection, rotation: int = 45, labels: Container[str] | None = None
) -> None:
    """A tick for every event within the x axis. A line and a label for as many as there is room for.

    With `labels`, only those events are marked.
    """
    left, right = axes.get_xlim()
    ticks, labelled = {}, {}
    next_free = 0.0
    for event in selection.events:
        time = float(selection.offset + event.onset)
        if 0 <= (share := (time - left) / (right - left)) < 1 and (labels is None or event.label in labels):
            ticks[int(share * 2 * _CELLS)] = time
            if share >= next_free:
                labelled[time] = shortened(event.label, 20)
                next_free = share + (1 if rotation else len(labelled[time]) / 2 + 1) / _EVENT_SLOTS
    if ticks:
        top = axes.secondary_xaxis("top")
        top.set_xticks(
            list(labelled), list(labelled.values()), rotation=rotation, ha="left", rotation_mode="anchor"
        )
        top.tick_params(colors=GREY, labelsize=8)
        style: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "colors": GREY, "linewidth": 0.5}
        axes.vlines(list(labelled), 0, 1, linestyles="dotted", **style)
        axes.vlines(list(ticks.values()), 0.985, 1, **style)


def label_time(axes: Axes, selection: ExportSelection, time_of_day: bool) -> str:
    """Labels an x axis that is in seconds into the recording, and returns its name."""
    left, right = axes.get_xlim()
    if time_of_day:
        _label_clock(axes, selection, left, right)
        return "time of day"
    unit, seconds = (
        ("h", 3600) if right - left > 3 * 3600 else ("min", 60) if right - left > 600 else ("s", 1)
    )
    ticks = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(left / seconds, right / seconds)
    shown = [tick for tick in ticks if left <= tick * seconds <= right]
    axes.set_xticks([tick * seconds for tick in shown], [f"{round(tick, 9) + 0:.12g}" for tick in shown])
    return f"time in the recording ({unit})"


def _label_clock(axes: Axes, selection: ExportSelection, left: float, right: float) -> None:
    """Each label is looked up by itself, so it follows a change of summer time. A new day brings its date."""
    step = next((step for step in _CLOCK_STEPS if (right - left) / step <= 12), _CLOCK_STEPS[-1])
    start = selection.time_at(left)
    since_midnight = (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    first = left + -since_midnight % min(step, 86_400)
    ticks = [first + index * step for index in range(math.floor((right - first) / step) + 1)]
    precision = "minutes" if step >= 60 else "seconds" if step >= 1 else "milliseconds"
    labels, day = [], start.date()
    for tick in ticks:
        time = selection.time_at(tick + 1e-4)  # The label is cut, not rounded.
        labels.append(time.time().isoformat(precision) + f"\n{time.date()}" * (time.date() != day))
        day = time.date()
    axes.set_xticks(ticks, labels)


def shortened(text: str, most: int) -> str:
    """At `most` so many characters. It is cut in the middle, as long labels tend to differ at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
