"""Adaptive cancellation of mains hum.

The signal is cut into half-overlapping windows. In each, and for each channel, we measure the hum's frequency
and drift, fit its harmonics to the rows that are there, and subtract the fits, cross-faded. The windows lie
on a fixed grid, so a row is the same however the signal is read, and nothing has to converge after a gap.

Measurements are made on the differences of neighbouring rows. Otherwise an electrode's offset and wander, cut
off by a gap, would leak into the mains band.

For speed, a window is a matrix of slices by rows. A harmonic is then a phase for each slice times one short wave,
so both the fit and the hum are matrix products, made for many windows and channels at once.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from biosoc_host.dsp.rows import Read, Signal, read_padded
from biosoc_host.errors import InputError

FREQUENCIES = (50, 60)
WINDOW = 4.0
"""Seconds. A longer window takes less of the signal with the hum, and follows changes more slowly."""
MAX_OFFSET = 1.0
"""Hz by which the mains may be off its nominal frequency."""
MAX_DRIFT = 0.05
"""Hz per second."""
MAX_HARMONICS = 20

_SLICES = 40  # of 0.1 s, which is a whole number of cycles at both frequencies
_TRACKED_HARMONICS = 3  # lamps and rectifiers can hum with hardly any fundamental
_OFFSETS = np.linspace(-MAX_OFFSET, MAX_OFFSET, 41)
_AT_ONCE = 16  # windows in a product. For more, BLAS starts threads that cost more than they save.
_PROBES = 5
_BATCH_SAMPLES = 2**18

_Floats = NDArray[np.float32]
_Phasors = NDArray[np.complex64]


class _Phase(NamedTuple):
    """The fundamental's phase in some windows, in radians: a row's is its slice's plus its own."""

    of_slices: _Floats
    """(windows, slices)."""
    of_rows: _Floats
    """(windows, rows in a slice)."""

    def waves(self, orders: NDArray[np.intp], windows: NDArray[np.bool_] | slice = slice(None)) -> "_Waves":
        slices, rows = (np.einsum("wt,h->wht", angles[windows], orders.astype(np.float32)) for angles in self)
        return _Waves(_complex(np.cos(slices), np.sin(slices)), np.cos(rows), np.sin(rows))


class _Waves(NamedTuple):
    """Some harmonics in some windows."""

    of_slices: _Phasors
    """(windows, harmonics, slices)."""
    cosines: _Floats
    """(windows, harmonics, rows in a slice)."""
    sines: _Floats

    def project(self, windows: _Floats) -> _Phasors:
        """The sum of each window times each complex wave, (windows, harmonics)."""
        slices = _complex(self.cosines @ windows.mT, self.sines @ windows.mT)
        return np.asarray(np.vecdot(self.of_slices.conjugate(), slices))

    def sum(self, amplitudes: _Phasors) -> _Floats:
        """The real part of the waves times their `amplitudes`, (windows, slices, rows in a slice)."""
        phasors = self.of_slices * amplitudes[..., None]
        weights = np.concatenate([phasors.real, -phasors.imag], axis=1)
        return np.asarray(weights.mT @ np.concatenate([self.cosines, self.sines], axis=1))


class Canceller:
    """A signal of `rows` rows at `rate` Hz, less its hum near `mains` Hz. Missing rows stay missing."""

    def __init__(self, read: Read, rows: int, rate: float, mains: int) -> None:
        if not _is_resolved(mains, rate):
            raise InputError(
                f"mains at {mains} Hz cannot be cancelled at {rate:g} rows a second: "
                f"it takes more than {2 * (mains + MAX_OFFSET):g}"
            )
        self._read, self._rows, self._rate, self._mains = read, rows, rate, mains
        length = round(WINDOW * rate / _SLICES)
        self._hop = _SLICES // 2 * length
        self._row_time = (np.arange(length) - length / 2) / rate
        self._slice_time = (np.arange(_SLICES) + 0.5 - _SLICES / 2) * length / rate
        time = self._slice_time[:, None] + self._row_time
        self._taper = (np.cos(np.pi / 2 * time * rate / self._hop) ** 2).astype(np.float32)
        self._orders = np.arange(1, min(int(rate / 2 / (mains - MAX_OFFSET)), MAX_HARMONICS) + 1)
        self._tracker = _Tracker(rate, mains, self._slice_time, self._row_time, self._taper)
        hops = min(_BATCH_SAMPLES // max(read(0, 0).shape[1], 1) // self._hop, rows // self._hop + 1)
        self._length = max(hops, 1) * self._hop
        # Consecutive reads share batches.
        self._hum = lru_cache(maxsize=3)(self._fit_batch)

    def read(self, first: int, end: int) -> Signal:
        """Rows `first` to `end`, (rows, channels)."""
        signal = self._read(first, end)
        if end <= first:
            return signal
        for start in range(first - first % self._length - self._hop, end, self._length):
            low, high = max(start, first), min(start + self._length + self._hop, end)
            signal[low - first : high - first] -= self._hum(start)[low - start : high - start]
        return signal

    def _fit_batch(self, start: int) -> _Floats:
        """The tapered hum, (rows, channels), of the windows that begin in the batch from row `start` on."""
        signal = read_padded(self._read, self._rows, start, start + self._length + self._hop + 1)
        steps = np.diff(signal, axis=0).T.astype(np.float32, order="C")
        hum = np.zeros((len(steps), self._length // self._hop + 1, self._hop), np.float32)
        windows = sliding_window_view(steps, 2 * self._hop, axis=1)[:, :: self._hop] * self._taper.ravel()
        fits = self._fit(windows.reshape(-1, *self._taper.shape)).reshape(len(steps), -1, 2, self._hop)
        hum[:, :-1] = fits[:, :, 0]
        hum[:, 1:] += fits[:, :, 1]
        return hum.reshape(len(steps), -1).T

    def _fit(self, steps: _Floats) -> _Floats:
        """The tapered sum of harmonics whose differences best match each window of tapered `steps`."""
        broken = np.asarray(np.isnan(steps).any(axis=(1, 2)))
        known = np.isfinite(steps[broken])
        known &= known.sum(axis=(1, 2), keepdims=True) >= len(self._row_time)  # Less tells nothing.
        steps[broken] = np.where(known, steps[broken], 0)
        weights = known * self._taper
        offset, drift = self._tracker.track(steps, broken, weights)
        frequency = (self._mains + offset)[:, None]
        cycles = (frequency + drift[:, None] / 2 * self._slice_time) * self._slice_time
        phase = _Phase(_radians(cycles), _radians(frequency * self._row_time))
        waves = phase.waves(self._orders)
        sums = waves.project(steps)
        # In a whole window, the harmonics are orthogonal unless they fold back at half the rate.
        amplitudes = sums.conjugate() * (2 / self._hop)
        folding = (self._orders + self._orders[-1]) * (self._mains + MAX_OFFSET) + 2 > self._rate
        for windows, chosen, taper in ((~broken, folding, self._taper), (broken, self._orders > 0, weights)):
            if windows.any() and chosen.any():
                cells = np.ix_(windows, chosen)
                amplitudes[cells] = self._solve(sums[cells], self._orders[chosen], phase, windows, taper)
        amplitudes /= (
            np.exp(2j * np.pi / self._rate * frequency * self._orders) - 1
        )  # Undoes the differences.
        hum = waves.sum(amplitudes)
        hum *= self._taper
        return hum

    def _solve(
        self,
        sums: _Phasors,
        orders: NDArray[np.intp],
        phase: _Phase,
        windows: NDArray[np.bool_],
        weights: _Floats,
    ) -> _Phasors:
        """The least-squares amplitudes of harmonics that are not orthogonal, from their projections."""
        # The product of two harmonics is one at the sum and one at the difference of their orders.
        plus, minus = orders[:, None] + orders, orders[:, None] - orders
        needed = np.union1d(plus, np.abs(minus))
        moments = phase.waves(needed, windows).project(weights).astype(complex)
        high, low = (moments[:, np.searchsorted(needed, np.abs(order))] / 2 for order in (plus, minus))
        mixed = high.imag - np.sign(minus) * low.imag
        gram = np.block([[low.real + high.real, mixed], [mixed.mT, low.real - high.real]])
        # The floor keeps the fit small where too few rows are left to tell the harmonics apart.
        floor = np.maximum(1e-4 * low.real[:, :1, :1], 1e-3 * self._rate / self._mains)
        fit = np.linalg.solve(
            gram + floor * np.eye(2 * len(orders)), np.hstack([sums.real, sums.imag])[..., None]
        )
        cosines, sines = np.split(fit[..., 0], 2, axis=1)
        return np.asarray(cosines - 1j * sines, np.complex64)


class _Tracker:
    """Measures the hum's frequency from its phase in overlapping triangles, each two slices long.

    Triangles let far less of other frequencies through than the slices themselves would.
    """

    def __init__(self, rate: float, mains: int, slice_time: Signal, row_time: Signal, taper: _Floats) -> None:
        self._orders = np.array(
            [n for n in range(1, _TRACKED_HARMONICS + 1) if _is_resolved(mains, rate / n)]
        )
        rising = np.linspace(0, 1, len(row_time), endpoint=False)
        self._ramps = np.column_stack([rising, 1 - rising]).astype(np.float32)
        turns = -2j * np.pi * mains * self._orders
        carriers = self._ramps[..., None] * np.exp(np.outer(row_time, turns))[:, None]
        self._row_carriers = carriers.astype(np.complex64).reshape(len(row_time), -1).view(np.float32)
        self._slice_carriers = np.exp(np.outer(turns, slice_time)).astype(np.complex64)
        self._weight = self._triangles(taper)
        time = self._triangles(taper * (slice_time[:, None] + row_time)) / self._weight
        trials = np.exp(-2j * np.pi * self._orders[:, None, None] * np.outer(time, _OFFSETS))
        self._trials = trials.astype(np.complex64)
        self._parabola = np.vander(time, 3)

    def track(self, steps: _Floats, broken: NDArray[np.bool_], weights: _Floats) -> tuple[Signal, Signal]:
        """Each window's offset in Hz at its centre, and its drift in Hz/s. The `broken` have these `weights`."""
        halves = (steps @ self._row_carriers).view(np.complex64)
        rising, falling = halves.reshape(len(steps), _SLICES, 2, -1).transpose(2, 3, 0, 1)
        carriers = self._slice_carriers[:, None]
        phasors = np.multiply(rising[..., :-1], carriers[..., :-1], order="C")
        phasors += falling[..., 1:] * carriers[..., 1:]
        # A triangle that a gap cuts into has the wrong phase, so it must count for next to nothing.
        phasors[:, broken] *= (self._triangles(weights) / self._weight) ** 12
        matches = np.concatenate(
            [part @ self._trials for part in np.array_split(phasors, len(steps) // _AT_ONCE + 1, axis=1)],
            axis=1,
        ).transpose(1, 0, 2)
        order, trial = np.divmod(np.abs(matches).reshape(len(steps), -1).argmax(axis=1), len(_OFFSETS))
        each = np.arange(len(steps))
        left = phasors[order, each] * self._trials[order, :, trial]
        left *= np.exp(-1j * np.angle(matches[each, order, trial]))[:, None]
        # What the best trial leaves is a small phase, which a parabola describes.
        trust = np.abs(left).astype(float)
        normal = np.tensordot(trust, self._parabola[:, None] * self._parabola[..., None], 1)
        normal += np.eye(3) * (1e-5 * np.trace(normal, axis1=1, axis2=2) + 1e-300)[:, None, None]
        fit = np.linalg.solve(normal, (trust * np.angle(left) @ self._parabola)[..., None])
        curve, slope, _ = fit[..., 0].T / (2 * np.pi * self._orders[order])
        return (_OFFSETS[trial] + slope).clip(-MAX_OFFSET, MAX_OFFSET), (2 * curve).clip(
            -MAX_DRIFT, MAX_DRIFT
        )

    def _triangles(self, windows: NDArray[np.floating]) -> _Floats:
        halves = windows @ self._ramps
        return np.asarray(halves[..., :-1, 0] + halves[..., 1:, 1])


def find(read: Read, rows: int, rate: float) -> int | None:
    """What `detect` finds in a few evenly spread stretches of a signal of `rows` rows at `rate` Hz."""
    length = min(round(WINDOW * rate), rows)
    starts = np.linspace(0, rows - length, min(_PROBES, rows // max(length, 1))).astype(int).tolist()
    return detect((read(start, start + length) for start in starts), rate)


def detect(stretches: Iterable[Signal], rate: float) -> int | None:
    """The mains frequency whose line stands out most in any channel, or None if neither does.

    The stretches are equally long: about `WINDOW` seconds, if the signal has that much.
    """
    power, rows, averaged = np.zeros((1, 1)), 0, 0
    for stretch in stretches:
        steps = np.nan_to_num(np.diff(stretch, axis=0))
        rows, averaged = len(steps), averaged + 1
        if rows < rate / 4:
            return None
        power = power + np.abs(np.fft.rfft(steps * np.hanning(rows)[:, None], axis=0)) ** 2
    resolution = rate / max(rows, 1)
    prominence = {}
    for mains in FREQUENCIES:
        if rows and _is_resolved(mains, rate):
            distance = np.abs(np.arange(len(power)) * resolution - mains)
            line = power[distance <= max(MAX_OFFSET, resolution / 2)].max(axis=0)
            around = np.median(power[distance <= max(8, 8 * resolution)], axis=0)
            prominence[mains] = np.max(line[around > 0] / around[around > 0], initial=0)
    best = max(prominence, key=lambda mains: prominence[mains], default=None)
    # Noise alone stays below this, and the more surely the more stretches are averaged.
    return best if best and prominence[best] >= 4 + 26 / averaged else None


def _complex(real: _Floats, imaginary: _Floats) -> _Phasors:
    """Several times as fast as `real + 1j * imaginary`."""
    numbers = np.empty(real.shape, np.complex64)
    numbers.real, numbers.imag = real, imaginary
    return numbers


def _radians(cycles: Signal) -> _Floats:
    """Without the whole cycles, for which single precision has no room."""
    return (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)


def _is_resolved(mains: int, rate: float) -> bool:
    return mains + MAX_OFFSET < rate / 2
