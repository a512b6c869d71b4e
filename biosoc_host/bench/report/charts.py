"""Charts as inline SVG, so that a report needs no plotting library and stays sharp in print."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from biosoc_host.bench.findings import Axis, Chart, Curves
from biosoc_host.dsp.spectra import Floats

WIDTH, HEIGHT = 520, 310
LEFT, RIGHT, TOP, BOTTOM = 58, 506, 10, 266
MOST_MARKED_POINTS = 16
MOST_TICKS = 10


@dataclass(frozen=True)
class AxisScale:
    """From values to pixels along one axis."""

    log: bool
    low: float
    high: float
    """The ends, as powers of ten if `log`."""
    pixels: tuple[int, int]

    @classmethod
    def covering(cls, values: Floats, axis: Axis, pixels: tuple[int, int]) -> "AxisScale":
        """The scale that holds all finite `values` between the two `pixels`."""
        spots = _spots(values, axis.log)
        spots = spots[np.isfinite(spots)]
        low, high = (float(spots.min()), float(spots.max())) if len(spots) else (0.0, 1.0)
        margin = 0.05 * (high - low) or 0.5
        return cls(axis.log, low - margin, high + margin, pixels)

    def __call__(self, values: ArrayLike) -> Floats:
        start, end = self.pixels
        return start + (_spots(values, self.log) - self.low) / (self.high - self.low) * (end - start)

    def ticks(self) -> list[float]:
        """Round values to label."""
        if self.log and self.high - self.low > 0.7:
            multiples = (1,) if self.high - self.low > 2.7 else (1, 2, 5)
            decades = range(math.floor(self.low), math.ceil(self.high) + 1)
            ticks = [multiple * 10.0**decade for decade in decades for multiple in multiples]
            return [tick for tick in ticks if self.low <= math.log10(tick) <= self.high]
        low, high = (10**self.low, 10**self.high) if self.log else (self.low, self.high)
        decade = 10.0 ** math.floor(math.log10((high - low) / MOST_TICKS))
        step = next(
            multiple * decade
            for multiple in (1, 2, 5, 10)
            if (high - low) / (multiple * decade) <= MOST_TICKS
        )
        return [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def draw(chart: Chart, failing: Sequence[bool]) -> str:
    """A `<figure>` with the chart, its title and its legend. `failing` marks the channels to pick out."""
    heights = [curves.y.ravel() for curves in chart.curves] + [np.array([level for level, _ in chart.levels])]
    x = AxisScale.covering(np.concatenate([curves.x for curves in chart.curves]), chart.x, (LEFT, RIGHT))
    y = AxisScale.covering(np.concatenate(heights), chart.y, (BOTTOM, TOP))
    parts = [*_axes(chart, x, y)]
    for level, label in chart.levels:
        parts.append(f'<path class="level" d="M{LEFT} {y(level):.1f}H{RIGHT}"/>')
        parts.append(f'<text class="mark" x="{RIGHT - 3}" y="{y(level) - 4:.1f}">{escape(label)}</text>')
    series = [(f"c{index}", curves) for index, curves in enumerate(chart.curves)]
    series += [
        ("failing", Curves("failing channel", curves.x, curves.y[:, failing]))
        for curves in chart.curves
        if any(failing) and curves.y.shape[1] == len(failing)
    ]
    parts += [_curves(curves, colour, chart.joined, x, y) for colour, curves in series]
    keys = {colour: curves.name for colour, curves in series if curves.name}
    legend = "".join(f'<span class="key {colour}">{escape(name)}</span>' for colour, name in keys.items())
    title = escape(chart.title)
    return (
        f"<figure><figcaption><b>{title}</b><span>{legend}</span></figcaption>"
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">{"".join(parts)}</svg></figure>'
    )


def _axes(chart: Chart, x: AxisScale, y: AxisScale) -> Iterator[str]:
    for tick in x.ticks():
        yield f'<path class="grid" d="M{x(tick):.1f} {TOP}V{BOTTOM}"/>'
        yield f'<text x="{x(tick):.1f}" y="{BOTTOM + 16}">{_tick_label(tick)}</text>'
    for tick in y.ticks():
        yield f'<path class="grid" d="M{LEFT} {y(tick):.1f}H{RIGHT}"/>'
        yield f'<text class="end" x="{LEFT - 6}" y="{y(tick) + 4:.1f}">{_tick_label(tick)}</text>'
    yield f'<path class="axis" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>'
    yield f'<text x="{(LEFT + RIGHT) // 2}" y="{HEIGHT - 6}">{escape(chart.x.label)}</text>'
    yield f'<text transform="translate(13 {(TOP + BOTTOM) // 2}) rotate(-90)">{escape(chart.y.label)}</text>'


def _curves(curves: Curves, colour: str, joined: bool, x: AxisScale, y: AxisScale) -> str:
    across, paths = x(curves.x), []
    for down in y(curves.y).T:
        known = np.isfinite(across) & np.isfinite(down)
        points = [f"{a:.1f} {b:.1f}" for a, b in zip(across[known], down[known], strict=True)]
        # A line stops at a missing point, and does not pretend to know the way across.
        follows = np.diff(np.flatnonzero(known), prepend=-2) == 1
        if joined:
            line = "".join(("L" if on else "M") + point for on, point in zip(follows, points, strict=True))
            paths.append(f'<path d="{line}"/>')
        if not joined or len(across) <= MOST_MARKED_POINTS:
            paths.append(f'<path class="dots" d="{"".join(f"M{point}h0" for point in points)}"/>')
    opacity = max(0.25, curves.y.shape[1] ** -0.25)
    return f'<g class="curves {colour}" stroke-opacity="{opacity:.2f}">{"".join(paths)}</g>'


def _spots(values: ArrayLike, log: bool) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(array) if log else array


def _tick_label(value: float) -> str:
    return (f"{value / 1000:g}k" if abs(value) >= 1000 else f"{value:g}").replace("-", "−")
