"""The blocks that only the related front ends need. Signals are volts, (points, channels)."""

from typing import NamedTuple

import numpy as np

from biosoc_host.emulator.analog.blocks import Floats, saturate


class Multiplexer(NamedTuple):
    """Several inputs share one amplifier, whose filters must settle after every switch."""

    inputs: int
    settling: float
    """Seconds that this takes, as published,"""
    within: float
    """to this share of the step."""

    def scan(self, signal: Floats, dwell: int) -> Floats:
        """One channel that shows each input in turn, for `dwell` points."""
        if signal.shape[1] > self.inputs:
            raise ValueError(f"the multiplexer has {self.inputs} inputs, not {signal.shape[1]}")
        chosen = np.arange(len(signal))[:, None] // dwell % signal.shape[1]
        return np.take_along_axis(signal, chosen, axis=1)


class Feedback(NamedTuple):
    """Estimates offset and hum from the amplifier's output, and takes them from its input."""

    reach: float
    """The most volts that it can take."""
    offset_corner: float
    """Hz."""
    notch_width: float
    """Hz."""

    def cancel(self, signal: Floats, rate: float, input_range: float, notch: float) -> Floats:
        """What is left for an amplifier that clips at `input_range` volts. `notch` is in Hz, or 0 for none.

        The offset starts out removed, and the notch has yet to lock.
        """
        stride = max(round(rate / (100 * self.notch_width)), 1)
        offset, hum = saturate(signal[0], self.reach), np.zeros(signal.shape[1], complex)
        carrier = np.exp(2j * np.pi * notch / rate * np.arange(len(signal)))[:, None] * bool(notch)
        left = np.empty_like(signal)
        for first in range(0, len(signal), stride):
            step = slice(first, first + stride)
            left[step] = signal[step] - saturate(offset + (hum * carrier[step]).real, self.reach)
            seen = saturate(left[step], input_range) * (2 * np.pi / rate)
            offset = saturate(offset + self.offset_corner * seen.sum(axis=0), self.reach)
            hum += self.notch_width * (seen * carrier[step].conj()).sum(axis=0)
        return left


def sample_charge(signal: Floats, points: int) -> Floats:
    """Integrate for `points` points, read and reset: a sinc with nulls at the multiples of the new rate."""
    whole = signal[: len(signal) // points * points]
    return np.asarray(whole.reshape(-1, points, signal.shape[1]).mean(axis=1))


class Sar(NamedTuple):
    """A successive-approximation converter."""

    bits: int
    span: float
    """Volts, centred on zero."""
    noise: float
    """Of its comparator, in steps rms."""
    sndr: float
    """dB, as published."""

    def convert(self, signal: Floats, random: np.random.Generator) -> Floats:
        """The volts that each code stands for."""
        step = self.span / (1 << self.bits)
        held = (signal + self.span / 2) / step + self.noise * random.standard_normal(signal.shape)
        code = np.zeros_like(signal)
        for bit in reversed(range(self.bits)):
            code += (held >= code + (1 << bit)) * (1 << bit)
        return (code + 0.5) * step - self.span / 2
