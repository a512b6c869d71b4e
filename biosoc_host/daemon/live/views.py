"""What one viewer of the live page sees: traces reduced to its pixels, and a spectrum."""

import math
from typing import Any

import numpy as np

from biosoc_host.client import wire
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.lanes import Lanes, reduce_to_bins
from biosoc_host.daemon.live.filters import DisplayFilter
from biosoc_host.daemon.live.heart import heart_message
from biosoc_host.daemon.live.history import History
from biosoc_host.dsp.spectra import welch
from biosoc_host.reading.montages import MAX_DERIVED

_PIECE_SAMPLES = 100_000
"""Read at a time, so that the history is never locked for long and the work stays in the cache."""
_RUN_IN_SECONDS = 2.0
_SPECTRUM_SECONDS = 4.0
_SPECTRUM_POINTS = 400


class View:
    """A place in the history. A viewer that falls behind skips ahead, so nothing piles up for it."""

    def __init__(self, request: Fields, history: History, rate: float, lanes: Lanes) -> None:
        self.id, self.lanes = request.integer("id", 0, 2**53), lanes
        selected = min(request.integer("selected", 0, MAX_DERIVED), len(lanes.indices) - 1)
        self.selected = lanes.montage.pick([selected])
        """The lane of the spectrum, the heart rate and the average."""
        rows = request.number("seconds", 0.01, 60) * rate
        self._rows_per_bin = math.ceil(rows / lanes.width)
        self._window_bins = math.ceil(rows / self._rows_per_bin) + 1
        self._history = history
        self._rate = rate
        self._filter = DisplayFilter(rate, lanes.band, lanes.mains)
        self._next_bin = self._first_bin()

    def traces(self) -> bytes | None:
        """A message with the bins that were completed since the last, if there are any."""
        size, montage = self._rows_per_bin, self.lanes.montage
        end = self._history.end // size
        if self._next_bin * size < self._history.start or self._next_bin < self._oldest_useful(end):
            self._next_bin = self._first_bin()
            self._filter.reset()
        step = max(_PIECE_SAMPLES // (size * len(montage.inputs)), 1)
        pieces = []
        while self._next_bin < end:
            stop = min(self._next_bin + step, end)
            rows = self._history.read(self._next_bin * size, stop * size, montage.inputs)
            if rows is None:
                break
            shown = self._filter.apply(montage.combine(rows.microvolts.astype(np.float64)))
            starts = np.arange(0, len(shown), size)
            pieces.append(reduce_to_bins(shown, starts))
            if rows.marks.any():
                self.lanes.add_marks(pieces[-1], np.bitwise_or.reduceat(rows.marks, starts))
            self._next_bin = stop
        if not pieces:
            return None
        bins = np.concatenate(pieces)[-self._window_bins :]
        header = {
            "type": "traces",
            "id": self.id,
            "first_bin": self._next_bin - len(bins),
            "bins": len(bins),
            "rows_per_bin": size,
            "window_bins": self._window_bins,
            "sample_rate": self._rate,
        }
        return wire.pack(header, bins)

    def spectrum(self) -> dict[str, Any]:
        """A message with the density in µV/√Hz of the latest unbroken seconds. Empty below one second."""
        message = {"type": "spectrum", "id": self.id}
        lane = self.selected
        end = self._history.end
        first = max(end - round(_SPECTRUM_SECONDS * self._rate), self._history.start)
        found = self._history.read(first, end, lane.inputs)
        rows = found.microvolts if found else None
        if rows is not None and (holes := np.flatnonzero(np.isnan(rows).any(axis=1))).size:
            rows = rows[holes[-1] + 1 :]
        if rows is None or len(rows) < max(self._rate, 16):
            return message | {"frequencies": [], "density": []}
        spectrum = welch(
            lane.combine(rows.astype(np.float64))[:, 0],
            self._rate,
            segment=round(self._rate * _SPECTRUM_SECONDS / 2),
        )
        # The highest bin of each stretch, so that a mains line keeps its height.
        edges = np.unique(
            np.geomspace(1, len(spectrum.frequencies) - 1, _SPECTRUM_POINTS).round().astype(int)
        )
        density = np.sqrt(np.maximum.reduceat(spectrum.density, edges))
        return message | {"frequencies": spectrum.frequencies[edges].tolist(), "density": density.tolist()}

    def heart(self) -> dict[str, Any]:
        """A message with the beats and the heart rate."""
        return heart_message(self._history, self._rate, self.selected) | {"id": self.id}

    def _oldest_useful(self, end: int) -> int:
        """The filters need some rows to settle in."""
        band = self.lanes.band
        run_in = max(_RUN_IN_SECONDS, 2 / (band.highpass or math.inf)) if any(band) or self.lanes.mains else 0
        return end - self._window_bins - math.ceil(run_in * self._rate / self._rows_per_bin)

    def _first_bin(self) -> int:
        start, end = self._history.safe_start, self._history.end
        return max(self._oldest_useful(end // self._rows_per_bin), -(-start // self._rows_per_bin))
