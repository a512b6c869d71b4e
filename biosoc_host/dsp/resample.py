"""Band-limited change of rate, by any rational factor and without delay.

SciPy's `resample_poly` needs a filter as long as the factor's terms, and the chip's rates have terms in the
millions. It also spreads a gap over the filter's length.
"""

import math
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np

from biosoc_host.dsp.rows import Read, Signal, read_padded

CUTOFF = 0.45

# The reach and the cutoff of a Kaiser-windowed sinc, in rows and as a share of the lower rate.
_ANTI_ALIAS = 31, CUTOFF  # flat up to 0.4, and 90 dB down from 0.5
_INTERPOLATING = 62, 0.5  # flat up to 0.475, and through every old sample

_BATCH = 64  # new rows from one matrix product
_PIECE = 16 * _BATCH  # new rows from one read
_MAX_STEP = 16  # larger steps are taken in stages, so that a read stays small


class Resampler:
    """A signal of `rows` rows, of which new row `n` is the value at old row `n` × `step`.

    A new row is missing if any old row in its time is. The rows beside a gap are kept: the filter sees the
    gap bridged. A row comes out the same however the signal is read.

    With `interpolate`, a rate that rises or stays keeps the old signal's whole band, at twice the cost.
    """

    def __init__(self, read: Read, rows: int, step: Fraction, interpolate: bool = False) -> None:
        self._earlier = None
        if step > _MAX_STEP:
            last_step = _MAX_STEP // 2
            self._earlier = Resampler(read, rows, step / last_step)
            read, rows, step = self._earlier.read, self._earlier.rows, Fraction(last_step)
        self._read, self._old_rows, self._step = read, rows, step
        self._stretch = max(float(step), 1.0)
        reach, cutoff = _INTERPOLATING if interpolate and step <= 1 else _ANTI_ALIAS
        self._kernel, self._reach = _kernel(reach, cutoff), math.ceil(reach * self._stretch)
        self._weights = lru_cache(maxsize=32)(self._make_weights)
        self.rows: int = math.ceil(rows / step)

    def cover(self, first: int, end: int) -> tuple[int, int]:
        """The first and end of the new rows that share time with old rows `first` to `end`."""
        if self._earlier:
            first, end = self._earlier.cover(first, end)
        return math.floor(first / self._step), math.ceil(end / self._step)

    def read(self, first: int, end: int) -> Signal:
        """New rows `first` to `end`, (rows, channels)."""
        if end <= first:
            return self._read(0, 0)
        start = first - first % _BATCH
        pieces = [self._piece(row, min(row + _PIECE, end)) for row in range(start, end, _PIECE)]
        return np.concatenate(pieces)[first - start : end - start]

    def _piece(self, first: int, end: int) -> Signal:
        """Whole batches from `first` on, enough to reach `end`."""
        batches = range(first, end, _BATCH)
        # One reach for the filter, and another to find the far side of a gap within it.
        low = math.floor(first * self._step) - 2 * self._reach
        high = math.ceil((batches[-1] + _BATCH) * self._step) + 2 * self._reach + 2
        old = read_padded(self._read, self._old_rows, low, high)
        missing = np.isnan(old)
        for column in np.flatnonzero(missing.any(axis=0)):
            _bridge(old[:, column], self._reach)
        products = []
        for row in batches:
            whole, phase = divmod(row * self._step, 1)
            weights = self._weights(phase)
            start = whole - self._reach - low
            products.append(weights @ old[start : start + weights.shape[1]])
        new = np.concatenate(products)
        missing[self._old_rows - low :] = False
        if missing.any():
            edges = [row * self._step - low for row in range(first, first + len(new) + 1)]
            lost = np.cumsum(np.pad(missing, ((1, 0), (0, 0))), axis=0, dtype=np.int32)
            new[lost[[math.ceil(edge) for edge in edges[1:]]] > lost[[int(edge) for edge in edges[:-1]]]] = (
                np.nan
            )
        return new

    def _make_weights(self, phase: Fraction) -> Signal:
        """(batch, old rows), for a batch that starts `phase` of a row past the old row at one reach."""
        centres = self._reach + float(phase) + np.arange(_BATCH) * float(self._step)
        distances = np.arange(int(centres[-1]) + self._reach + 2) - centres[:, None]
        weights: Signal = np.interp(distances / self._stretch, *self._kernel, left=0, right=0)
        # Exact at DC, where an electrode's offset can be a thousand times the signal.
        weights /= weights.sum(axis=1, keepdims=True)
        return weights


@cache
def _kernel(reach: int, cutoff: float) -> tuple[Signal, Signal]:
    """Distances in rows, and the filter's weight at each."""
    knots = np.linspace(-reach, reach, 2 * reach * 1024 + 1)
    return knots, np.sinc(2 * cutoff * knots) * np.kaiser(len(knots), 9.5)


def _bridge(values: Signal, reach: int) -> None:
    """Fill one channel's gaps in place: short ones by a straight line, long ones by holding each end."""
    missing = np.isnan(values)
    holes, known = np.flatnonzero(missing), np.flatnonzero(~missing)
    if not len(known):
        values[:] = 0
        return
    after = np.searchsorted(known, holes)
    sides = known[np.clip([after - 1, after], 0, len(known) - 1)]
    distances = np.abs(sides - holes)
    weights = np.where(distances <= reach, 1 / distances, 0)
    values[holes] = (weights * values[sides]).sum(axis=0) / np.maximum(weights.sum(axis=0), 1 / reach)
