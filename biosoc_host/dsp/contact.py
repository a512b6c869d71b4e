"""Hum, noise and bridges between electrodes, from about a second of volts, (rows, columns), with no trend.

It uses NumPy alone, since it runs in every recording and SciPy takes a second to import.
"""

import numpy as np
from numpy.typing import NDArray

Volts = NDArray[np.float32]
Floats = NDArray[np.float64]

MAINS = (50, 60)
HUM_PROMINENCE = 20
"""How far a mains line must rise above the spectrum around it, in power, to be told from noise."""
BRIDGE_BAND = (3, 45)
"""Hz. Above most of a blink, and below the mains, both of which neighbours share without any bridge."""
BRIDGE_SHARE = 0.015
"""Two channels are the same if they differ by this share of their rms, as gains may differ by 1 %,"""
BRIDGE_VOLTS = 1.1e-6
"""or by this much, which is the noise of the electrodes themselves,"""
BRIDGE_MOST = 0.1
"""as long as that is no more than this share."""
NOISE_FROM = 20
"""Hz. Blinks, T waves and the alpha rhythm lie below it."""
_PIECES = 10


def without_trend(volts: Volts) -> Volts:
    """Each column less the straight line that fits it best."""
    slope = np.linspace(-1, 1, len(volts), dtype=np.float32)
    level: Volts = volts - volts.mean(axis=0)
    level -= slope[:, None] * (np.einsum("r,rc->c", slope, level) / np.square(slope).sum())
    return level


class ComplexSpectrum:
    """Of each column, scaled so that the squared magnitudes add up to its mean square."""

    def __init__(self, volts: Volts, rate: float) -> None:
        window = np.hanning(len(volts) + 2)[1:-1].astype(np.float32)
        self._rate = rate
        self._hertz = np.fft.rfftfreq(len(volts), 1 / rate)
        scale = float(np.sqrt(2 / (len(volts) * np.square(window).sum())))
        self._bins = np.fft.rfft(volts * (window * scale)[:, None], axis=0)

    def hum(self) -> tuple[Floats, NDArray[np.bool_]]:
        """The rms volts of the stronger mains line, NaN if the rate is too low, and whether it stands out."""
        strongest, stands_out = np.full(self._bins.shape[1], np.nan), np.zeros(self._bins.shape[1], bool)
        if lines := [line for line in MAINS if line + 2 < self._rate / 2]:
            nearby = (self._hertz > MAINS[0] - 20) & (self._hertz < MAINS[1] + 20)
            power = np.abs(self._bins[nearby]) ** 2
            floor = np.sort(power, axis=0)[len(power) // 2]
            for line in lines:
                peak = power[np.abs(self._hertz[nearby] - line) <= 1.51 * self._hertz[1]]
                strongest = np.fmax(strongest, np.sqrt(np.maximum((peak - floor).sum(axis=0), 0)))
                stands_out |= peak.mean(axis=0) > HUM_PROMINENCE * floor
        return strongest, stands_out

    def twins(self, candidates: NDArray[np.bool_]) -> NDArray[np.intp]:
        """For each column, the other one that carries the same signal, or -1. Only `candidates` count."""
        twins, columns = np.full(len(candidates), -1), np.flatnonzero(candidates)
        band = self._bins[(self._hertz >= BRIDGE_BAND[0]) & (self._hertz <= BRIDGE_BAND[1])][:, columns]
        if len(columns) < 2 or len(band) < 2 * _PIECES:
            return twins
        parts = np.concatenate([band.real, band.imag], dtype=np.float64).T.copy()
        # By einsum, since the threads of a BLAS would spin for longer than this takes.
        products = np.einsum("af,bf->ab", parts, parts)
        power = products.diagonal().copy()
        differences = power[:, None] + power - 2 * products
        np.fill_diagonal(differences, np.inf)
        rms = np.sqrt(power)
        same = differences.min(axis=1) < np.clip(BRIDGE_VOLTS, BRIDGE_SHARE * rms, BRIDGE_MOST * rms) ** 2
        twins[columns[same]] = columns[differences.argmin(axis=1)[same]]
        return twins


def noise(volts: Volts, rate: float) -> Floats:
    """The rms volts above `NOISE_FROM`, without the mains, in one of the quieter tenths of the rows.

    So what is brief, like a QRS complex even in tachycardia, does not count. NaN if the rate is too low.
    """
    piece = len(volts) // _PIECES
    if piece < 2 or rate / 2 <= NOISE_FROM:
        return np.full(volts.shape[1], np.nan)
    # The first and the last tenth fade in and out, so that strong hum stays in its own bins.
    taper = np.ones(len(volts), np.float32)
    taper[:piece] = taper[: -piece - 1 : -1] = np.hanning(2 * piece + 1)[:piece]
    hertz = np.fft.rfftfreq(len(volts), 1 / rate)
    passed = np.clip(2 * hertz / NOISE_FROM - 1, 0, 1)
    for line in MAINS:
        passed *= np.clip(np.abs(hertz - line) / 2 - 1, 0, 1)
    bins = np.fft.rfft(volts * taper[:, None], axis=0) * passed.astype(np.float32)[:, None]
    inner = np.fft.irfft(bins, len(volts), axis=0)[piece : (_PIECES - 1) * piece]
    powers = np.square(inner).reshape(-1, piece, volts.shape[1]).mean(axis=1, dtype=np.float64)
    quiet: Floats = np.sqrt(np.sort(powers, axis=0)[len(powers) // 4])
    return quiet
