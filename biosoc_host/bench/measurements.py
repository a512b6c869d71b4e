"""Gain, bandwidth, noise and common-mode rejection of anything that turns a stimulus into volts.

Results have one value per channel, and NaN for a channel that gave no usable samples.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from biosoc_host.bench.stimulus import Stimulus
from biosoc_host.dsp.spectra import Floats, Spectrum, find_tone, tone_amplitude, welch

PEAK_TO_PEAK_PER_RMS = 6.6
"""Assumed: the papers do not say how they took peak-to-peak noise. This range holds 99.9 % of the samples."""

TONE_PERIODS = 10
TONE_ROWS = 100


class Probe(Protocol):
    """A front end on the bench."""

    @property
    def rate(self) -> float:
        """Rows a second."""

    def respond(self, stimulus: Stimulus, seconds: float) -> Floats:
        """Volts, (rows, channels), once the front end has settled. NaN in a channel that clipped."""


def decibels(ratio: ArrayLike) -> Floats:
    """A ratio of voltages in dB."""
    with np.errstate(divide="ignore"):
        return np.asarray(20 * np.log10(ratio))


def decimator_droop(frequencies: ArrayLike, rate: float) -> Floats:
    """The gain of a sinc³ decimator at `frequencies`, for `rate` rows a second. All are in Hz."""
    return np.asarray(np.sinc(np.asarray(frequencies) / rate) ** 3)


def measure_tone(probe: Probe, stimulus: Stimulus, seconds: float = 0.0) -> Floats:
    """Volts out per volt in at the frequency of `stimulus`, over `seconds` or as long as that takes."""
    seconds = max(seconds, TONE_PERIODS / stimulus.frequency, TONE_ROWS / probe.rate)
    volts = probe.respond(stimulus, seconds)
    return (
        tone_amplitude(volts, probe.rate, _true_frequency(volts, probe.rate, stimulus)) / stimulus.amplitude
    )


def measure_gain(probe: Probe, frequency: float, amplitude: float, seconds: float = 0.0) -> Floats:
    """Volts out per volt in, for a differential sine of `amplitude` peak volts."""
    return measure_tone(probe, Stimulus("sine", frequency, amplitude), seconds)


def measure_cmrr(
    probe: Probe, frequency: float, amplitude: float, gain: ArrayLike, seconds: float = 0.0
) -> Floats:
    """CMRR in dB under `amplitude` peak volts of common mode. `gain` is from `measure_gain`."""
    leak = measure_tone(probe, Stimulus("common", frequency, amplitude), seconds)
    with np.errstate(divide="ignore", invalid="ignore"):
        return decibels(np.asarray(gain) / leak)


def measure_noise(
    probe: Probe, seconds: float, gain: ArrayLike = 1.0, resolution: float | None = None
) -> Spectrum:
    """The noise with shorted inputs in V²/Hz, referred to the input by `gain`.

    `resolution` is in Hz. By default it is as fine as seven averages allow.
    """
    volts = probe.respond(Stimulus("short"), seconds)
    output = welch(volts, probe.rate, round(probe.rate / resolution) if resolution else len(volts) // 4)
    return Spectrum(output.frequencies, output.density / np.square(gain))


@dataclass(frozen=True, eq=False)
class Response:
    """Gain against frequency."""

    frequencies: Floats
    """Hz, (points,), rising."""
    gains: Floats
    """Volts out per volt in, (points, channels)."""

    def upper_corner(self, drop: float = 3.01) -> Floats:
        """Hz above the peak at which the gain is `drop` dB down. NaN if the sweep does not reach it."""
        return np.array([_corner(self.frequencies, gains, drop) for gains in self.gains.T])

    def lower_corner(self, drop: float = 3.01) -> Floats:
        """The same below the peak."""
        return np.array([_corner(self.frequencies[::-1], gains[::-1], drop) for gains in self.gains.T])


def measure_response(probe: Probe, frequencies: Iterable[float], amplitude: float) -> Response:
    """Sweep a differential sine of `amplitude` peak volts."""
    points = np.array(sorted(frequencies), dtype=np.float64)
    return Response(points, np.array([measure_gain(probe, frequency, amplitude) for frequency in points]))


def _corner(frequencies: Floats, gains: Floats, drop: float) -> float:
    if not (gains > 0).all():
        return np.nan
    peak = int(np.argmax(gains))
    loss = decibels(gains[peak] / gains[peak:])
    beyond = int(np.argmax(loss >= drop))
    if beyond == 0:
        return np.nan
    # The power that a filter takes away grows as a power of frequency, so this is a straight line.
    excess = np.log(np.maximum(10 ** (np.array([drop, *loss[beyond - 1 : beyond + 1]]) / 10) - 1, 1e-3))
    around = np.log(frequencies[peak + beyond - 1 : peak + beyond + 1])
    return float(np.exp(np.interp(excess[0], excess[1:], around)))


def _true_frequency(volts: Floats, rate: float, stimulus: Stimulus) -> float:
    """A generator is never quite where it was told to be. The strongest channel shows where it is."""
    nominal = np.nan_to_num(tone_amplitude(volts, rate, stimulus.frequency))
    if not nominal.any():
        return stimulus.frequency
    found = find_tone(volts[:, np.argmax(nominal)], rate, stimulus.frequency)
    return (
        found if abs(found / stimulus.frequency - 1) < 0.05 and found < 0.499 * rate else stimulus.frequency
    )
