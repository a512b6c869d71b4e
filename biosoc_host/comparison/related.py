"""The bench's measurements on the models of the related front ends, beside their published figures."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from biosoc_host.bench.measurements import (
    decibels,
    measure_cmrr,
    measure_gain,
    measure_noise,
    measure_response,
)
from biosoc_host.bench.stimulus import Stimulus
from biosoc_host.comparison.frontends import Design, FrontEnd
from biosoc_host.comparison.frontends.blocks import Multiplexer, Sar
from biosoc_host.dsp.spectra import Floats, tone_quality
from biosoc_host.emulator.analog import inputs
from biosoc_host.emulator.analog.noise import generator

RATE = 4000.0
"""Points a second, unless a measurement needs more."""
TEST_TONE = 20.0
MAINS = 50.0
LOCKING_SECONDS = 5.0
"""What a feedback notch gets to lock."""


class ModelFigure(NamedTuple):
    """A figure measured on a model, beside the one that it should have."""

    quantity: str
    unit: str
    measured: float
    expected: float
    """The published figure, or the assumed one where there is none."""
    tolerance: float
    """In the same unit."""
    published: bool = True

    @property
    def agrees(self) -> bool:
        """Whether it is within the tolerance."""
        return abs(self.measured - self.expected) <= self.tolerance


class ModelProbe:
    """One channel of a modelled front end, for the measurements that the chip gets as well."""

    def __init__(self, front_end: FrontEnd, settling: float = 0.01) -> None:
        self.front_end = front_end
        self.rate = front_end.output_rate
        self._settling = settling

    def run(self, stimulus: Stimulus, seconds: float) -> tuple[Floats, float]:
        """Settled volts, (rows, 1), and the share of them that clipped."""
        first, rows = round(self._settling * self.rate), round(seconds * self.rate)
        span = self.front_end.rate, 0, (first + rows) * self.front_end.points_per_row
        source = inputs.GeneratorInput(stimulus.as_json(), channels=1)
        volts, clipped = self.front_end.run(source.differential(*span), source.common(*span))
        return volts[first:], float(clipped[first:].mean())

    def respond(self, stimulus: Stimulus, seconds: float) -> Floats:
        """As `Probe.respond`."""
        volts, clipped = self.run(stimulus, seconds)
        return volts * np.nan if clipped else volts


def measure_design(design: Design) -> Iterator[ModelFigure]:
    """Every figure that applies to a design."""
    for reading in _readings(design):
        yield reading._replace(published=not reading.quantity.startswith(tuple(design.assumed)))


def _readings(design: Design) -> Iterator[ModelFigure]:
    front_end = FrontEnd(design, RATE, design.gains[-1], design.modes[0], min(design.bandwidths, default=0.0))
    for gain in design.gains:
        measured = _gain(replace(front_end, gain=gain))
        yield ModelFigure(f"gain of {gain:g}", "dB", float(decibels(measured)), float(decibels(gain)), 1.0)
    yield from _corners(front_end)
    yield from _noise(front_end)
    yield _cmrr(front_end)
    if design.multiplexer:
        yield _settling(front_end, design.multiplexer)
    if design.sar:
        yield _sndr(design.sar)
    if design.feedback:
        yield from _clipping(front_end, design.feedback.reach)


def _half_range(front_end: FrontEnd) -> float:
    """Peak volts at the input."""
    return front_end.design.output_range / front_end.gain / 2


def _gain(front_end: FrontEnd) -> float:
    return float(measure_gain(ModelProbe(front_end), TEST_TONE, _half_range(front_end))[0])


def _corners(front_end: FrontEnd) -> Iterator[ModelFigure]:
    design, peak = front_end.design, _half_range(front_end)
    for bandwidth in design.bandwidths:
        probe = ModelProbe(replace(front_end, rate=40 * bandwidth, bandwidth=bandwidth))
        response = measure_response(probe, bandwidth * np.array([0.05, 0.6, 0.85, 1.2, 1.7]), peak)
        measured = float(response.upper_corner(design.bandwidth_drop)[0])
        yield ModelFigure(
            f"bandwidth, −{design.bandwidth_drop:.0f} dB", "Hz", measured, bandwidth, 0.1 * bandwidth
        )
    if design.high_pass:
        probe = ModelProbe(replace(front_end, rate=400 * design.high_pass), settling=1 / design.high_pass)
        response = measure_response(probe, design.high_pass * np.array([0.6, 0.85, 1.2, 1.7, 30]), peak)
        measured = float(response.lower_corner()[0])
        yield ModelFigure("high-pass, −3 dB", "Hz", measured, design.high_pass, 0.1 * design.high_pass)


def _noise(front_end: FrontEnd) -> Iterator[ModelFigure]:
    widest = max(front_end.design.bandwidths, default=0.0)
    for mode in front_end.design.modes:
        for low, high, rms in mode.noise:
            quiet = replace(front_end, mode=mode, bandwidth=widest, rate=max(8 * high, RATE / 2))
            measured = measure_noise(ModelProbe(quiet), max(10 / low, 1.0), _gain(quiet)).rms(low, high)
            yield ModelFigure(
                f"noise, {low:g}–{high:g} Hz", "nVrms", 1e9 * float(measured[0]), 1e9 * rms, 0.15e9 * rms
            )


def _cmrr(front_end: FrontEnd) -> ModelFigure:
    published = front_end.design.cmrr
    peak = min(1.0, _half_range(front_end) * 10 ** (published / 20))
    measured = measure_cmrr(ModelProbe(front_end), MAINS, peak, _gain(front_end), seconds=4.0)
    return ModelFigure(f"CMRR at {MAINS:g} Hz", "dB", float(measured[0]), published, 1.0)


def _settling(front_end: FrontEnd, multiplexer: Multiplexer) -> ModelFigure:
    """Switch from a shorted input to one with an offset."""
    dwell, step = 2 * multiplexer.settling, front_end.design.output_range / 2
    switched = replace(front_end, gain=front_end.design.gains[0], dwell=dwell)
    points = round(dwell * switched.rate)
    volts = switched.run(np.tile([0.0, step], (2 * points, 1))).volts[points:, 0]
    seconds = np.flatnonzero(np.abs(volts) > multiplexer.within * step * switched.gain)[-1] / switched.rate
    return ModelFigure(
        "multiplexer settling", "s", float(seconds), multiplexer.settling, 0.1 * multiplexer.settling
    )


def _sndr(sar: Sar) -> ModelFigure:
    """Of the converter alone, as in the paper."""
    rate = 125e3
    volts = sar.convert(0.499 * sar.span * inputs.tone(1009.0, rate, 0, 1 << 14), generator(0))
    return ModelFigure("SNDR of the converter", "dB", tone_quality(volts[:, 0], rate).sndr, sar.sndr, 1.0)


def _clipping(front_end: FrontEnd, reach: float) -> Iterator[ModelFigure]:
    """Differential hum of three times the input range clips for 78 % of the time, if nothing stops it."""
    hum = Stimulus("sine", MAINS, 6 * _half_range(front_end), offset=0.9 * reach)
    for notch, expected, tolerance in (
        (0.0, 100 * (1 - np.arcsin(1 / 3) * 2 / np.pi), 5.0),
        (MAINS, 0.0, 0.0),
    ):
        _, clipped = ModelProbe(replace(front_end, notch=notch), LOCKING_SECONDS).run(hum, 2.0)
        name = f"clipped by {1e3 * hum.amplitude:.1f} mV of hum, notch {'on' if notch else 'off'}"
        yield ModelFigure(name, "%", 100 * clipped, expected, tolerance)
