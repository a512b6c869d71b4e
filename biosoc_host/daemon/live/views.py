"""What one viewer of the live page sees: traces reduced to its pixels, and a spectrum."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.client import limits, wire
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.live.filters import DisplayFilter
from biosoc_host.daemon.live.history import History
from biosoc_host.dsp.spectra import welch

_PIECE_SAMPLES = 100_000
"""Read at a time, so that the history is never locked for long and the work stays in the cache."""
_RUN_IN_SECONDS = 2.0
_SPECTRUM_SECONDS = 4.0
_SPECTRUM_POINTS = 400


def envelope(samples: NDArray[np.float32], rows_per_bin: int) -> NDArray[np.float32]:
    """(bins, columns, 3): each bin's minimum and maximum, and 1 if any of its rows is missing.

    So neither a spike nor a gap of a single row can vanish, and neither hides the other.
    """
    bins = samples.reshape(len(samples) // rows_per_bin, rows_per_bin, samples.shape[1])
    low, high = np.fmin.reduce(bins, axis=1), np.fmax.reduce(bins, axis=1)
    return np.stack([low, high, np.isnan(bins).any(axis=1)], axis=-1, dtype=np.float32)


class View:
    """A place in the history. A viewer that falls behind skips ahead, so nothing piles up for it."""

    def __init__(self, request: Fields, history: History, rate: float, channels: int) -> None:
        self._id = request.integer("id", 0, 2**53)
        self._columns = request.indices("columns", channels)
        self._spectrum_column = request.integer("spectrum", 0, channels - 1)
        self._corners = request.number("highpass", 0, 1000), request.number("mains", 0, 60)
        rows = request.number("seconds", 0.01, 60) * rate
        self._rows_per_bin = math.ceil(rows / request.integer("bins", 100, limits.BINS))
        self._window_bins = math.ceil(rows / self._rows_per_bin) + 1
        self._history = history
        self._rate = rate
        self._next_bin, self._filter = self._fresh_start()

    def traces(self) -> bytes | None:
        """A message with the bins that were completed since the last, if there are any."""
        end = self._history.end // self._rows_per_bin
        if self._next_bin * self._rows_per_bin < self._history.start or self._next_bin < self._oldest_useful(
            end
        ):
            self._next_bin, self._filter = self._fresh_start()
        step = max(_PIECE_SAMPLES // (self._rows_per_bin * max(len(self._columns), 1)), 1)
        pieces = []
        while self._next_bin < end:
            stop = min(self._next_bin + step, end)
            rows = self._history.read(
                self._next_bin * self._rows_per_bin, stop * self._rows_per_bin, self._columns
            )
            if rows is None:
                break
            pieces.append(envelope(self._filter.apply(rows), self._rows_per_bin))
            self._next_bin = stop
        if not pieces:
            return None
        bins = np.concatenate(pieces)[-self._window_bins :]
        header = {
            "type": "traces",
            "id": self._id,
            "first_bin": self._next_bin - len(bins),
            "bins": len(bins),
            "rows_per_bin": self._rows_per_bin,
            "window_bins": self._window_bins,
            "sample_rate": self._rate,
        }
        return wire.pack(header, bins)

    def spectrum(self) -> dict[str, Any]:
        """A message with the density in µV/√Hz of the latest unbroken seconds. Empty below one second."""
        message = {"type": "spectrum", "id": self._id, "column": self._spectrum_column}
        end = self._history.end
        first = max(end - round(_SPECTRUM_SECONDS * self._rate), self._history.start)
        rows = self._history.read(first, end, [self._spectrum_column])
        if rows is not None and (holes := np.flatnonzero(np.isnan(rows))).size:
            rows = rows[holes[-1] + 1 :]
        if rows is None or len(rows) < max(self._rate, 16):
            return message | {"frequencies": [], "density": []}
        spectrum = welch(rows[:, 0], self._rate, segment=round(self._rate * _SPECTRUM_SECONDS / 2))
        # The highest bin of each stretch, so that a mains line keeps its height.
        edges = np.unique(
            np.geomspace(1, len(spectrum.frequencies) - 1, _SPECTRUM_POINTS).round().astype(int)
        )
        density = np.sqrt(np.maximum.reduceat(spectrum.density, edges))
        return message | {"frequencies": spectrum.frequencies[edges].tolist(), "density": density.tolist()}

    def _oldest_useful(self, end: int) -> int:
        run_in = _RUN_IN_SECONDS * self._rate if any(self._corners) else 0
        return end - self._window_bins - math.ceil(run_in / self._rows_per_bin)

    def _fresh_start(self) -> tuple[int, DisplayFilter]:
        start, end = self._history.start, self._history.end
        if self._history.full:
            start += (end - start) // 50  # the very oldest rows would be gone before they were read
        first_bin = max(self._oldest_useful(end // self._rows_per_bin), -(-start // self._rows_per_bin))
        return first_bin, DisplayFilter(self._rate, len(self._columns), *self._corners)
