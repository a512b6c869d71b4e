"""Noise densities, tones, and the figures of a converter.

Samples are (rows,) or (rows, channels), in any unit, and results have one value per channel. A channel with a
missing sample (NaN) gives NaN, never a figure from the rest.

Tones are fitted rather than read off a spectrum, because no generator shares the chip's clock: a fit needs
neither a whole number of periods nor a correction for leakage.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from biosoc_host.errors import InputError

Floats = NDArray[np.float64]

MIN_ROWS = 16
HIGHEST_HARMONIC = 7


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A one-sided power spectral density."""

    frequencies: Floats
    """Hz, (bins,), evenly spaced from 0."""
    density: Floats
    """Unit² per Hz, (bins,) or (bins, channels)."""

    @property
    def resolution(self) -> float:
        """Hz from one bin to the next."""
        return float(self.frequencies[1])

    def rms(self, low: float, high: float) -> Floats:
        """The rms between two frequencies in Hz. A bin that straddles an edge counts in proportion."""
        half = self.resolution / 2
        # The outermost bins are half as wide as the others, and hold all their power in that half.
        lower = np.maximum(self.frequencies - half, 0)
        upper = np.minimum(self.frequencies + half, self.frequencies[-1])
        share = np.maximum(np.minimum(upper, high) - np.maximum(lower, low), 0) / (upper - lower)
        return np.asarray(np.sqrt(share @ self.density * self.resolution))


def welch(samples: ArrayLike, rate: float, segment: int | None = None) -> Spectrum:
    """The mean density of half-overlapping Hann segments of `segment` rows, each without its own mean.

    By default there is one segment, which resolves the most and averages the least.
    """
    from scipy import signal

    data = _checked(samples)
    length = len(data) if segment is None else max(min(segment, len(data)), MIN_ROWS)
    return Spectrum(*signal.welch(data, rate, nperseg=length, axis=0))


def tone_phasor(samples: ArrayLike, rate: float, frequency: float) -> NDArray[np.complex128]:
    """The complex peak amplitude at `frequency`, with the phase of a cosine that starts at row 0.

    An offset and a linear drift do not enter it, and Hann weights keep other tones out.
    """
    data = _checked(samples)
    _check_frequency(frequency, rate, len(data))
    basis = np.column_stack([_tones(len(data), [frequency / rate]), _drift(len(data))])
    weighted = basis.T * _hann(len(data))
    cosine, sine = (np.linalg.solve(weighted @ basis, weighted) @ data)[:2]
    return np.asarray(cosine - 1j * sine)


def tone_amplitude(samples: ArrayLike, rate: float, frequency: float) -> Floats:
    """The peak amplitude at `frequency`. See `tone_phasor`."""
    return np.asarray(np.abs(tone_phasor(samples, rate, frequency)))


def find_tone(samples: ArrayLike, rate: float, near: float | None = None, within: float = 0.05) -> float:
    """The frequency in Hz of the strongest tone in one channel, or of that `within` a share of `near`."""
    data = _checked(samples)
    if np.isnan(data).any():
        return np.nan
    spectrum = welch(data, rate)
    distance = np.abs(spectrum.frequencies - (near or 0.0))
    reach = np.inf if near is None else max(within * near, spectrum.resolution)
    candidates = np.where(distance <= reach, spectrum.density, -1.0)[1:-1]
    peak = int(np.argmax(candidates)) + 1
    below, centre, above = np.sqrt(spectrum.density[peak - 1 : peak + 2])
    if centre == 0:
        return float(spectrum.frequencies[peak] if near is None else near)
    # Exact for a lone tone under a Hann window; the fit then allows for its mirror image.
    bins = peak + 2 * (above - below) / (below + 2 * centre + above)
    return rate * _refined(data, bins / len(data))


class ToneQuality(NamedTuple):
    """How cleanly one channel carries a sine."""

    frequency: float
    """Hz."""
    amplitude: float
    """Peak, in the unit of the samples."""
    snr: float
    """dB, without the harmonics up to the seventh."""
    sndr: float
    """dB."""

    @property
    def enob(self) -> float:
        """The bits of an ideal quantiser that has this SNDR at its full scale."""
        return float(effective_bits(self.sndr))


def effective_bits(sndr: ArrayLike) -> Floats:
    """ENOB from an SNDR in dB."""
    return (np.asarray(sndr, np.float64) - 1.76) / 6.02


def tone_quality(
    samples: ArrayLike, rate: float, near: float | None = None, band: tuple[float, float] | None = None
) -> ToneQuality:
    """SNR and SNDR of the tone in one channel, against what else lies in `band` (Hz), or anywhere."""
    data = _checked(samples)
    frequency = find_tone(data, rate, near)
    if np.isnan(frequency):
        return ToneQuality(np.nan, np.nan, np.nan, np.nan)
    rows = len(data)
    _check_frequency(frequency, rate, rows)
    cycles = _distinct_harmonics(frequency / rate, rows)
    basis = np.column_stack([_tones(rows, cycles), np.ones(rows)])
    fit = _fit(basis, data)
    residual = data - basis @ fit
    powers = (fit[:-1].reshape(2, -1) ** 2).sum(axis=0) / 2
    low, high = band or (0.0, rate / 2)
    distortion = sum(
        power for power, cycle in zip(powers[1:], cycles[1:], strict=True) if low <= cycle * rate <= high
    )
    in_band = np.mean(residual**2) if band is None else welch(residual, rate).rms(low, high) ** 2
    noise = in_band * rows / (rows - len(fit))  # each fitted term took one row's worth of noise with it
    with np.errstate(divide="ignore", invalid="ignore"):
        snr, sndr = 10 * np.log10(powers[0] / np.array([noise, noise + distortion]))
    return ToneQuality(frequency, float(np.sqrt(2 * powers[0])), float(snr), float(sndr))


def _distinct_harmonics(fundamental: float, rows: int) -> list[float]:
    """The fundamental and those folded harmonics that a fit can tell apart, in cycles a row."""
    cycles = [fundamental]
    for order in range(2, HIGHEST_HARMONIC + 1):
        folded = abs(order * fundamental - round(order * fundamental))
        if min(abs(folded - other) for other in (0.0, 0.5, *cycles)) * rows >= 1:
            cycles.append(folded)
    return cycles


def _refined(data: Floats, start: float) -> float:
    """The least-squares frequency near `start`, in cycles a row, by Gauss-Newton steps."""
    rows, cycle = len(data), start
    ramp = _drift(rows)[:, 1]
    for _ in range(10):
        basis = np.column_stack([_tones(rows, [cycle]), np.ones(rows)])
        cosine, sine, _offset = _fit(basis, data)
        slope = (sine * basis[:, 0] - cosine * basis[:, 1]) * ramp / (np.hypot(cosine, sine) or 1.0)
        turn = _fit(np.column_stack([basis, slope]), data)[-1] / (np.hypot(cosine, sine) or 1.0)
        cycle += turn / (np.pi * (rows - 1))
        if abs(cycle - start) * rows > 1:
            return start  # there is no tone to lock on to
        if abs(turn) < 1e-10:
            break
    return float(cycle)


def _fit(basis: Floats, data: Floats) -> Floats:
    """Least squares by the normal equations, which are quick, and safe for columns so nearly orthogonal."""
    return np.asarray(np.linalg.lstsq(basis.T @ basis, basis.T @ data)[0], np.float64)


def _tones(rows: int, cycles: list[float]) -> Floats:
    """(rows, 2 × tones): the cosines, then the sines."""
    phase = 2 * np.pi * np.outer(np.arange(rows), cycles)
    return np.column_stack([np.cos(phase), np.sin(phase)])


def _drift(rows: int) -> Floats:
    return np.column_stack([np.ones(rows), np.linspace(-1, 1, rows)])


def _hann(rows: int) -> Floats:
    return np.asarray(np.hanning(rows + 1)[:-1], dtype=np.float64)


def _checked(samples: ArrayLike) -> Floats:
    data = np.asarray(samples, dtype=np.float64)
    if data.ndim not in (1, 2) or len(data) < MIN_ROWS:
        raise InputError(
            f"a spectral figure needs {MIN_ROWS} rows or more, not an array of shape {data.shape}"
        )
    return data


def _check_frequency(frequency: float, rate: float, rows: int) -> None:
    edge = rate / rows / 2
    if not edge <= frequency <= rate / 2 - edge / 2:
        raise InputError(
            f"{rows} rows at {rate:g} Hz cannot show a tone of {frequency:g} Hz: "
            f"it must lie between {edge:g} and {rate / 2 - edge / 2:g} Hz"
        )
