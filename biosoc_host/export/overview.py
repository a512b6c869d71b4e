"""Reduces a selection of any length to what a plot can show, with a bounded amount of reading."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.rows import Signal
from biosoc_host.dsp.spectra import MIN_ROWS, Spectrum, welch
from biosoc_host.export.selection import DISTORTED, ExportSelection, ReportProgress, mixed_rows

BINS = 2000
BUDGET = 2**27
"""Stored samples that the traces may cost, and half as many for the spectra. Each takes a few seconds."""
_FILTER_COST = 16  # stored samples that could be read in the time that filtering one takes
_READ_AHEAD = 2  # seconds that any processing reads beyond an excerpt
_EXCERPT_SAMPLES = 2**17  # about a chunk of the file, which is read whole in any case
_SEGMENT_SECONDS = 4
_MAX_SEGMENT_ROWS = 2**15
_MAX_SEGMENTS = 200


class PlotEnvelope(NamedTuple):
    """The extreme volts, (bins, channels), of the rows from each edge to the next. NaN if all are missing."""

    edges: NDArray[np.int64]
    lows: Signal
    highs: Signal
    share: float
    """Of the rows, how many were looked at."""

    def extremes(self, selection: ExportSelection) -> tuple[Signal, Signal]:
        """Each channel's lowest and highest volts away from its marked rows, or among them if that is all."""
        more = mixed_rows(selection.recording)
        marked = np.zeros(self.lows.shape, bool)
        for first, end, label, channels in selection.bad_intervals:
            if label in DISTORTED:
                bins = slice(
                    np.searchsorted(self.edges, max(first - more, 0), "right") - 1,
                    np.searchsorted(self.edges, end + more),
                )
                marked[bins, channels] = True
        marked &= (~marked & np.isfinite(self.lows)).any(axis=0)
        lows, highs = (np.where(marked, np.nan, volts) for volts in (self.lows, self.highs))
        return np.fmin.reduce(lows), np.fmax.reduce(highs)


def envelope(selection: ExportSelection, progress: ReportProgress, exact: bool = False) -> PlotEnvelope:
    """From every row if that is within the budget or `exact` is set, and else from an excerpt of each bin."""
    if exact or _cost(selection, selection.rows) <= BUDGET:
        return _whole_envelope(selection, progress)
    length = max(int(_EXCERPT_SAMPLES / len(selection.recording.channels) * _density(selection)), 1)
    bins = min(max(int(BUDGET / _cost(selection, length)), 32), BINS)
    if bins * length >= selection.rows:
        return _whole_envelope(selection, progress)
    edges = np.arange(bins + 1) * selection.rows // bins
    lows, highs = np.empty((2, bins, len(selection.channels)))
    for index, first in enumerate(edges[:-1].tolist()):
        volts = selection.read(first, first + length)
        lows[index], highs[index] = np.fmin.reduce(volts), np.fmax.reduce(volts)
        progress((index + 1) / bins)
    return PlotEnvelope(edges, lows, highs, bins * length / selection.rows)


def _whole_envelope(selection: ExportSelection, progress: ReportProgress) -> PlotEnvelope:
    bins = selection.rows if selection.rows <= 2 * BINS else BINS
    edges = np.arange(bins + 1) * selection.rows // bins
    lows, highs = np.full((2, bins, len(selection.channels)), np.nan)
    for first, volts in selection.blocks(progress):
        touched = slice(
            np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, first + len(volts))
        )
        starts = np.maximum(edges[touched] - first, 0)
        lows[touched] = np.fmin(lows[touched], np.fmin.reduceat(volts, starts))
        highs[touched] = np.fmax(highs[touched], np.fmax.reduceat(volts, starts))
    return PlotEnvelope(edges, lows, highs, 1.0)


def spectrum(
    selection: ExportSelection, progress: ReportProgress, exact: bool = False
) -> tuple[Spectrum, float] | None:
    """The mean density in V²/Hz of evenly spread segments, and the share of the rows in them.

    A segment with a bad interval is left out for the channels concerned. A channel with no whole segment gets shorter
    ones, and so a coarser spectrum. There is no spectrum if no channel has any.
    """
    length = min(max(round(_SEGMENT_SECONDS * selection.rate), 256), _MAX_SEGMENT_ROWS, selection.rows)
    if length < MIN_ROWS:
        return None
    fine, share = _mean_spectrum(selection, length, progress, exact)
    frequencies, density = fine.frequencies, fine.density
    while (lacking := np.flatnonzero(np.isnan(density[-1]))).size and (length := length // 4) >= MIN_ROWS:
        coarse, _ = _mean_spectrum(selection, length, lambda done: None, exact)
        for channel in lacking:
            density[:, channel] = np.interp(
                frequencies, coarse.frequencies[1:], coarse.density[1:, channel], left=np.nan
            )
    return None if np.isnan(density).all() else (fine, share)


def _mean_spectrum(
    selection: ExportSelection, length: int, progress: ReportProgress, exact: bool
) -> tuple[Spectrum, float]:
    """From segments of `length` rows. NaN for a channel in which none is whole."""
    overlapping = count = 2 * selection.rows // length - 1
    if not exact:
        count = min(count, max(int(BUDGET / 2 / _cost(selection, length)), 4), _MAX_SEGMENTS)
    total = np.zeros((length // 2 + 1, len(selection.channels)))
    whole = np.zeros(len(selection.channels))
    for index, first in enumerate(np.linspace(0, selection.rows - length, count).astype(int).tolist()):
        part = welch(selection.read_trusted(first, first + length), float(selection.rate))
        total += np.nan_to_num(part.density)
        whole += np.isfinite(part.density[0])
        progress((index + 1) / count)
    share = 1.0 if count == overlapping else min(count * length / selection.rows, 1)
    return Spectrum(part.frequencies, total / np.where(whole, whole, np.nan)), share


def _density(selection: ExportSelection) -> float:
    """Rows of the selection for each stored row."""
    return float(selection.rate / selection.recording.rate)


def _cost(selection: ExportSelection, rows: int) -> float:
    """The work of reading so many rows at one place, in stored samples."""
    recording, stored_rows = selection.recording, rows / _density(selection)
    if not selection.source.processing:
        return stored_rows * len(recording.channels)
    per_row = len(recording.channels) + _FILTER_COST * len(selection.channels)
    return (stored_rows + (selection.source.margin + _READ_AHEAD) * recording.sample_rate) * per_row
