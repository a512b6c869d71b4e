"""Traces on the grid of ECG paper, at 25 mm/s and 10 mm/mV. Printed at its own size, the page is to scale."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter1d

from biosoc_host.dsp.rows import Mask, Signal
from biosoc_host.errors import InputError
from biosoc_host.export.plot_marks import label_time, mark_events, shade_bad, shortened
from biosoc_host.export.selection import ExportSelection, ReportProgress, mixed_rows

STRIP_SECONDS = 10
MAX_LANES = 120
"""Channels times strips."""
_MM_PER_SECOND, _MM_PER_VOLT, _MM_PER_INCH = 25, 10_000, 25.4
_PULSE = np.array([[-0.32, -0.28, -0.28, -0.08, -0.08, -0.04], [0, 0, 1e-3, 1e-3, 0, 0]])  # seconds and volts
_LEAD_IN = 0.4  # seconds before a strip, for the calibration pulse
_LEFT, _WIDTH, _TOP, _BETWEEN, _BOTTOM = 27, 297, 18, 14, 14  # mm, across a sheet of A4
_LOWEST_LANE, _HIGHEST_LANE = 20, 60  # mm
_MAX_POINTS = 5000


def draw_ecg(selection: ExportSelection, time_of_day: bool, progress: ReportProgress) -> Figure:
    """Strips of `STRIP_SECONDS` below one another, each with a lane for every channel."""
    length, lanes = math.ceil(STRIP_SECONDS * selection.rate), len(selection.channels)
    strips = [range(first, min(first + length, selection.rows)) for first in range(0, selection.rows, length)]
    if len(strips) * lanes > MAX_LANES:
        raise InputError(
            f"the ECG grid holds {MAX_LANES} traces of {STRIP_SECONDS} s, not {len(strips) * lanes}: "
            "choose a shorter span or fewer channels"
        )
    traces = []
    for rows in strips:
        traces.append(_trace(selection, rows))
        progress(rows.stop / selection.rows)
    largest = (
        max(np.nan_to_num(np.abs(volts[~marked])).max(initial=0) for _, volts, marked in traces)
        * _MM_PER_VOLT
    )
    lane = min(max(10 * math.ceil(largest / 7), _LOWEST_LANE), _HIGHEST_LANE)
    height = _TOP + len(strips) * (lanes * lane + _BETWEEN) - _BETWEEN + _BOTTOM
    figure = Figure((_WIDTH / _MM_PER_INCH, height / _MM_PER_INCH))
    width, meanings = (_LEAD_IN + STRIP_SECONDS) * _MM_PER_SECOND, []
    for index, (rows, (times, volts, marked)) in enumerate(zip(strips, traces, strict=True)):
        bottom = height - _TOP - lanes * lane - index * (lanes * lane + _BETWEEN)
        axes = figure.add_axes((_LEFT / _WIDTH, bottom / height, width / _WIDTH, lanes * lane / height))
        start, per_volt = selection.seconds(rows.start), -_MM_PER_VOLT / lane
        axes.set(xlim=(start - _LEAD_IN, start + STRIP_SECONDS), ylim=(lanes - 0.5, -0.5))
        _rule(axes, lane)
        # As on paper, a tall wave runs into the next lane and is not cut off. Marked samples stay in their own.
        offsets = np.where(marked, (volts * per_volt).clip(-0.5, 0.5), volts * per_volt)
        axes.plot(times, np.arange(lanes) + offsets, "k", linewidth=0.6, clip_on=False)
        axes.plot(start + _PULSE[0], np.arange(lanes) + _PULSE[1, :, None] * per_volt, "k", linewidth=0.6)
        axes.set_yticks(range(lanes), [shortened(label, 12) for label in selection.labels])
        meanings += shade_bad(axes, selection, rows)
        mark_events(axes, selection, rotation=0)
        name = label_time(axes, selection, time_of_day)
    axes.set_xlabel("  ·  ".join([name, "25 mm/s, 10 mm/mV", *dict.fromkeys(meanings)]))
    return figure


def _trace(selection: ExportSelection, rows: range) -> tuple[Signal, Signal, Mask]:
    """The seconds and the volts to draw, and which are marked. Of many rows, the extremes.

    Each channel's median is at 0.
    """
    volts = selection.read(rows.start, rows.stop)
    distorted = np.isnan(selection.read_trusted(rows.start, rows.stop)) & ~np.isnan(volts)
    marked = maximum_filter1d(distorted, 2 * mixed_rows(selection.recording) + 1, axis=0) | np.isnan(volts)
    level = np.where(marked & ~marked.all(axis=0), np.nan, volts)
    present = ~np.isnan(level).all(axis=0)
    volts[:, present] -= np.nanmedian(level[:, present], axis=0)
    starts = np.arange(0, len(rows), max(len(rows) // _MAX_POINTS, 1))
    if len(starts) < len(rows):
        extremes = np.stack([np.minimum.reduceat(volts, starts), np.maximum.reduceat(volts, starts)], axis=1)
        marked = np.logical_or.reduceat(marked, starts).repeat(2, axis=0)
        starts, volts = starts.repeat(2), extremes.reshape(-1, volts.shape[1])
    return selection.seconds(rows.start) + starts / float(selection.rate), volts, marked


def _rule(axes: Axes, lane: int) -> None:
    """Lines every millimetre and every five, where a `lane` is so many millimetres high."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    for millimetres, colour, width in (1, "#f6cfd2", 0.25), (5, "#e8949b", 0.5):
        across = left + np.arange(0, (right - left) * _MM_PER_SECOND + 0.5, millimetres) / _MM_PER_SECOND
        down = top + np.arange(0, (bottom - top) * lane + 0.5, millimetres) / lane
        axes.vlines(across, bottom, top, colour, linewidth=width, zorder=0.5, clip_on=False)
        axes.hlines(down, left, right, colour, linewidth=width, zorder=0.5, clip_on=False)
    axes.spines[:].set_visible(False)
