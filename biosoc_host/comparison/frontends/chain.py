"""The one signal chain that every design fills in."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from biosoc_host.comparison.frontends.blocks import sample_charge
from biosoc_host.comparison.frontends.designs import Design, Mode
from biosoc_host.emulator.analog.blocks import Floats, high_pass, low_pass, saturate
from biosoc_host.emulator.analog.circuit import Flags
from biosoc_host.emulator.analog.noise import Noise, generator


class FrontEndOutput(NamedTuple):
    """What a front end makes of a signal."""

    volts: Floats
    """At the output, (rows, channels)."""
    clipped: Flags
    """Where any stage was saturated, in the same shape."""


@dataclass(frozen=True)
class FrontEnd:
    """A design with its settings, simulated at `rate` points a second."""

    design: Design
    rate: float
    gain: float
    mode: Mode
    bandwidth: float = 0.0
    """Hz, or 0 for a design without a low-pass."""
    notch: float = 0.0
    """Hz, or 0 for off."""
    dwell: float = math.inf
    """Seconds that a multiplexer stays on each input."""
    seed: int = 0

    @property
    def points_per_row(self) -> int:
        """Simulated points in one output row."""
        return max(round(self.rate / self.design.charge_rate), 1) if self.design.charge_rate else 1

    @property
    def output_rate(self) -> float:
        """Rows a second."""
        return self.rate / self.points_per_row

    def run(self, differential: Floats, common: Floats | float = 0.0) -> FrontEndOutput:
        """Volts, (points, channels), through the front end. Its filters start settled on the first point."""
        design, random = self.design, generator(self.seed)
        signal = differential + common * 10 ** (-design.cmrr / 20)
        if design.multiplexer:
            signal = design.multiplexer.scan(signal, round(min(self.dwell * self.rate, len(signal))))
        noise, resting = Noise(random, self.rate, signal.shape[1]), signal[0]
        signal = signal + self.mode.white * noise.white(len(signal))
        if self.mode.flicker:
            signal += self.mode.flicker * noise.flicker(len(signal))
        signal, clipped = self._amplify(signal, resting)
        if self.bandwidth:
            signal, _ = low_pass(
                signal, signal[0].astype(complex), self._natural_frequency / self.rate, design.q
            )
        if design.charge_rate:
            signal = sample_charge(signal, self.points_per_row)
            clipped = sample_charge(clipped.astype(float), self.points_per_row) > 0
        if design.sar:
            clipped |= np.abs(signal) >= design.sar.span / 2
            signal = design.sar.convert(signal, random)
        return FrontEndOutput(signal, clipped)

    def _amplify(self, signal: Floats, resting: Floats) -> tuple[Floats, Flags]:
        design = self.design
        if design.feedback:
            signal = design.feedback.cancel(signal, self.rate, design.swing / self.gain, self.notch)
        first = saturate(signal * design.first_gain, design.first_swing)
        clipped = np.abs(first) >= design.first_swing
        if design.high_pass:
            charge = saturate(resting * design.first_gain, design.first_swing)
            first, _ = high_pass(first, charge, self.rate / (2 * np.pi * design.high_pass))
        second = saturate(first * (self.gain / design.first_gain), design.swing)
        return second, clipped | (np.abs(second) >= design.swing)

    @property
    def _natural_frequency(self) -> float:
        """Hz. With x the square of bandwidth over it, (1 − x)² + x / q² is the loss of power there."""
        half = 1 - 0.5 / self.design.q**2
        return self.bandwidth / math.sqrt(
            half + math.sqrt(half**2 + 10 ** (self.design.bandwidth_drop / 10) - 1)
        )
