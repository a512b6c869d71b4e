"""Signals for the emulator's electrodes. The synthetic ones only resemble physiology.

Each is a pure function of time, seed and channel, so it can be taken at any rate and in any pieces.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

HEART_RATE = 72
"""Beats a minute, on average."""
STRESSED_HEART_RATE = 108
_STRESS_ONSET = 5.0
"""The time constant, in seconds, with which stress sets in."""
FIRST_STIMULUS = Fraction(1, 4)
"""Seconds into the stream."""
STIMULUS_INTERVAL = Fraction(51, 100)
"""Seconds. It is no whole number of mains periods, so hum averages out."""
EP_LATENCY = 0.1
"""Seconds from a stimulus to the largest peak of its response."""
EP_PEAK = 10e-6
"""Volts of that peak, which is positive."""

# The waves P, Q, R, the late part of the QRS complex, and T.
_WAVE_CENTRES = (0.20, 0.338, 0.36, 0.382, 0.60)
_WAVE_WIDTHS = (0.022, 0.008, 0.010, 0.010, 0.045)
_LEAD_I = np.array((0.08, -0.06, 0.85, -0.15, 0.24))
_LEAD_II = np.array((0.15, -0.09, 1.25, -0.20, 0.34))
_ELECTRODE_MILLIVOLTS = np.array(
    [
        -(_LEAD_I + _LEAD_II) / 3,  # RA
        (2 * _LEAD_I - _LEAD_II) / 3,  # LA
        (2 * _LEAD_II - _LEAD_I) / 3,  # LL
        (0.04, 0.20, 0.05, -0.95, -0.08),  # V1
        (0.06, 0.25, 0.50, -1.45, 0.45),  # V2
        (0.07, 0.10, 0.95, -0.95, 0.50),  # V3
        (0.075, -0.04, 1.50, -0.55, 0.45),  # V4
        (0.065, -0.09, 1.40, -0.28, 0.35),  # V5
        (0.055, -0.10, 1.05, -0.12, 0.26),  # V6
        (0.05, -0.09, 0.70, -0.05, 0.18),  # V7, for the tenth channel
    ]
)
"""The height of each wave at each electrode, against the mean of the three on the limbs."""

# Bell-shaped waves: centre and width in seconds, height in volts.
_HEARTBEAT = np.column_stack([_WAVE_CENTRES, _WAVE_WIDTHS, np.full(len(_WAVE_CENTRES), 1e-3)])
_EVOKED = np.array([(EP_LATENCY - 0.035, 0.007, -4e-6), (EP_LATENCY, 0.009, EP_PEAK), (0.15, 0.012, -6e-6)])


class SignalGenerator(Protocol):
    def sample(self, rate: float, first: int, points: int) -> Floats:
        """Volts, (points, channels), from the time `first / rate` on, which may be negative."""


def _times(rate: float, first: int, points: int) -> Floats:
    return np.arange(first, first + points)[:, None] / rate


def _bells(seconds: Floats, waves: Floats) -> Floats:
    centre, width, height = waves.T
    bells: Floats = height * np.exp(-0.5 * ((seconds - centre) / width) ** 2)
    return bells


class _ShapedNoise:
    """Noise of unit rms with a given spectrum. Each channel reads one long loop of it from its own place."""

    _POINTS = 1 << 17

    def __init__(self, seed: int, channels: int, loop_rate: float, shape: Callable[[Floats], Floats]) -> None:
        self._seed = seed
        self._loop_rate = loop_rate
        self._shape = shape
        self._places = np.arange(channels) * round(self._POINTS * (math.sqrt(5) - 1) / 2)
        self._loop = cache(self._make_loop)

    def _make_loop(self, highest: float) -> Floats:
        frequencies = np.fft.rfftfreq(self._POINTS, 1 / self._loop_rate).astype(float)
        phases = np.random.default_rng(self._seed).uniform(0, 2 * np.pi, len(frequencies))
        amplitudes = self._shape(frequencies)
        amplitudes *= self._POINTS / math.sqrt(2 * (amplitudes**2).sum())
        return np.fft.irfft(amplitudes * (frequencies < highest) * np.exp(1j * phases))

    def sample(self, rate: float, first: int, points: int) -> Floats:
        loop = self._loop(min(rate, self._loop_rate) / 2)
        whole, part = np.divmod(_times(rate, first, points) * self._loop_rate, 1)
        # Above the loop's own rate, many points lie between the same two entries.
        entries = np.arange(int(whole[0, 0]), int(whole[-1, 0]) + 2)
        which = (whole[:, 0] - whole[0, 0]).astype(int)
        if len(entries) <= points:
            values = loop.take((entries[:, None] + self._places) & (self._POINTS - 1))
            left, right = values[which], values[which + 1]
        else:
            places = entries[which, None] + self._places
            left, right = loop.take(places & (self._POINTS - 1)), loop.take((places + 1) & (self._POINTS - 1))
        between: Floats = left + part * (right - left)
        return between


def _brain(hertz: Floats) -> Floats:
    background = (hertz > 0.5) / np.sqrt(1 + hertz) / (1 + (hertz / 35) ** 4)
    return background + 1.5 * np.exp(-0.5 * ((hertz - 10) / 0.5) ** 2)


def _muscle(hertz: Floats) -> Floats:
    return hertz**2 / (hertz**2 + 60**2) / (1 + (hertz / 200) ** 2) / (1 + (hertz / 700) ** 4)


class Short:
    """Shorted inputs."""

    def __init__(self, seed: int, channels: int) -> None:
        self._channels = channels

    def sample(self, rate: float, first: int, points: int) -> Floats:
        return np.zeros((points, self._channels))


class Ecg:
    """What RA, LA, LL, V1 to V6 and V7 see of a normal heart whose rate varies a little with breathing.

    Each further chip has the same electrodes, on a heart that is somewhat weaker or stronger. From `stress`
    seconds on, the heart beats faster, and follows the breathing less.
    """

    def __init__(self, seed: int, channels: int, stress: float | None = None) -> None:
        self._stress = stress
        chip, electrode = np.divmod(np.arange(channels), len(_ELECTRODE_MILLIVOLTS))
        strength = np.random.default_rng(seed).uniform(0.7, 1.1, channels)
        strength[0] = 1
        self._mix = _ELECTRODE_MILLIVOLTS[electrode].T * strength[chip]

    def sample(self, rate: float, first: int, points: int) -> Floats:
        seconds = _times(rate, first, points)
        breathing = 0.03 * np.sin(2 * np.pi * 0.25 * seconds)
        if self._stress is not None:
            since = np.maximum(seconds - self._stress, 0)
            onset = -np.expm1(-since / _STRESS_ONSET)
            seconds = seconds + (STRESSED_HEART_RATE / HEART_RATE - 1) * (since - _STRESS_ONSET * onset)
            breathing *= 1 - 0.5 * onset
        into_beat = (seconds + breathing) % (60 / HEART_RATE)
        volts: Floats = np.einsum("pw,wc->pc", _bells(into_beat, _HEARTBEAT), self._mix)
        return volts


class Eeg:
    """A 10 Hz alpha rhythm on a falling background, 20 µV rms together."""

    def __init__(self, seed: int, channels: int) -> None:
        self._noise = _ShapedNoise(seed, channels, 2048, _brain)

    def sample(self, rate: float, first: int, points: int) -> Floats:
        return 20e-6 * self._noise.sample(rate, first, points)


class Emg:
    """A contraction of 300 µV rms in every second second, with 10 µV in between."""

    def __init__(self, seed: int, channels: int) -> None:
        self._noise = _ShapedNoise(seed, channels, 16384, _muscle)

    def sample(self, rate: float, first: int, points: int) -> Floats:
        effort = np.clip(-3 * np.cos(np.pi * _times(rate, first, points)), 0, 1)
        rms: Floats = 10e-6 + 290e-6 * effort
        return rms * self._noise.sample(rate, first, points)


class Ep:
    """The same response to each stimulus on every channel, in 5 µV rms of EEG."""

    def __init__(self, seed: int, channels: int) -> None:
        self._noise = _ShapedNoise(seed, channels, 2048, _brain)

    def sample(self, rate: float, first: int, points: int) -> Floats:
        since = (_times(rate, first, points) - float(FIRST_STIMULUS)) % float(STIMULUS_INTERVAL)
        response: Floats = _bells(since, _EVOKED).sum(axis=1, keepdims=True)
        return response + 5e-6 * self._noise.sample(rate, first, points)


def stimulus_rows(rate: Fraction, first_row: int, rows: int) -> list[int]:
    """The rows in whose frames `Ep` has a stimulus, counted from `first_row`."""
    first, end = (
        math.ceil((row / rate - FIRST_STIMULUS) / STIMULUS_INTERVAL) for row in (first_row, first_row + rows)
    )
    return [
        math.floor((FIRST_STIMULUS + n * STIMULUS_INTERVAL) * rate) - first_row for n in range(first, end)
    ]


SOURCES: dict[str, Callable[[int, int], SignalGenerator]] = {"ecg": Ecg, "eeg": Eeg, "emg": Emg, "ep": Ep}
"""By name. Each takes a seed and the number of channels."""
