"""One stream's conversion, a fixed stretch of rows at a time."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.emulator.analog import parameters as model
from biosoc_host.emulator.analog.amplifiers import Amplifiers, Charges
from biosoc_host.emulator.analog.blocks import Floats
from biosoc_host.emulator.analog.circuit import Circuit
from biosoc_host.emulator.analog.converters import DELAY_ROWS, Converter
from biosoc_host.emulator.analog.inputs import ElectrodeInput, GeneratorInput
from biosoc_host.emulator.analog.noise import Noise
from firmware_protocol.dataport import FULL_SCALE

Samples = NDArray[np.int32]
Codes = NDArray[np.uint16]

STRETCH_VALUES = 40_000
"""Points times channels in a stretch: enough to outweigh Python's overhead, few enough for the cache."""
STRETCH_SECONDS = 0.25
INSTANT = 1e15
"""Rows a second at which no capacitor and no integrator has time to move."""


class AnalogWiring(NamedTuple):
    """All that can change during a stream."""

    circuit: Circuit
    amplifiers: Amplifiers
    inputs: ElectrodeInput | GeneratorInput


class _CircuitState(NamedTuple):
    charges: Charges
    converter: Any


class _Stretch(NamedTuple):
    row: int
    drive: Floats
    before: _CircuitState
    samples: Samples
    codes: Codes


class AnalogStream:
    """Works ahead in stretches whose bounds depend on when the wiring changed, and never on how many rows
    were asked for at once. So neither do the samples, to the last bit, and asking for one row is cheap.
    """

    def __init__(
        self,
        wiring: AnalogWiring,
        charges: Charges,
        converter: Converter,
        rate: Fraction,
        delay_rows: float,
        random: np.random.Generator,
    ) -> None:
        self.wiring = wiring
        self.row = 0
        self._rate = float(rate)
        self._converter = converter
        self._extra_delay = round((delay_rows - DELAY_ROWS) * converter.points)
        self._channels = len(charges.dac)
        self._random = random
        self._noise = Noise(random, self._rate * converter.points, self._channels)
        self._quantiser = random.standard_normal((2, self._channels))
        fitting = STRETCH_VALUES // (converter.points * self._channels)
        self._rows = max(min(fitting, math.ceil(STRETCH_SECONDS * rate)), 4)
        self._state = _CircuitState(charges, None)
        self._stretch: _Stretch | None = None

    def take(self, rows: int) -> tuple[Samples, Codes]:
        samples = np.empty((rows, self._channels), np.int32)
        codes = np.empty((rows, self._channels), np.uint16)
        done = 0
        while done < rows:
            stretch = self._stretch if self._stretch and self._ahead else self._advance()
            count = min(self._ahead, rows - done)
            part = slice(self.row - stretch.row, self.row - stretch.row + count)
            samples[done : done + count], codes[done : done + count] = (
                stretch.samples[part],
                stretch.codes[part],
            )
            done += count
            self.row += count
        return samples, codes

    def skip(self, rows: int) -> None:
        if (unworked := rows - self._ahead) > 0:
            amplifiers, resting = self.wiring.amplifiers, self.wiring.inputs.resting
            charges = amplifiers.wait(amplifiers.drive(resting), self._state.charges, unworked / self._rate)
            self._state, self._stretch = _CircuitState(charges, None), None
        self.row += rows

    def halt(self) -> Charges:
        """Forget what was worked ahead, so that the wiring can change. Returns the charges at this row."""
        if self._stretch and self._ahead:
            row, drive, before, _, _ = self._stretch
            self._state = self._run(
                row, drive[: (self.row - row) * self._converter.points], before, self._rate
            )[2]
        self._stretch = None
        return self._state.charges

    @property
    def _ahead(self) -> int:
        return self._stretch.row + self._rows - self.row if self._stretch else 0

    def _advance(self) -> _Stretch:
        before = self._state if self._state.converter is not None else self._filled(self._state.charges)
        drive = self._drive(self.row, self._rows)
        levels, codes, self._state = self._run(self.row, drive, before, self._rate)
        counts = np.rint((levels + self._converter_noise(self._rows)) * self.wiring.circuit.counts)
        limit = self.wiring.circuit.counts
        samples = np.clip(counts, -limit, np.minimum(limit, FULL_SCALE - 1)).astype(np.int32)
        self._stretch = _Stretch(self.row, drive, before, samples, codes.astype(np.uint16))
        return self._stretch

    def _filled(self, charges: Charges) -> _CircuitState:
        """The chip converts all the time, so its filters hold the rows before this one, sent or not."""
        first = self.row - self._converter.memory
        drive = self._drive(first, self._converter.memory)
        return self._run(first, drive, _CircuitState(charges, self._converter.empty()), INSTANT)[2]

    def _first_point(self, row: int) -> int:
        return (row - 1) * self._converter.points + 1 - self._extra_delay

    def _drive(self, row: int, rows: int) -> Floats:
        circuit, amplifiers, inputs = self.wiring
        points = rows * self._converter.points
        span = self._rate * self._converter.points, self._first_point(row), points
        volts = inputs.differential(*span)
        if circuit.white.any():
            volts += circuit.white * self._noise.white(points)
            volts += circuit.flicker * self._noise.flicker(points)
        return amplifiers.drive(volts, inputs.common(*span))

    def _run(
        self, row: int, drive: Floats, state: _CircuitState, rate: float
    ) -> tuple[Floats, Floats, _CircuitState]:
        """Each row's level in full scales and its DAC codes, and the state after the last."""
        circuit, points = self.wiring.circuit, self._converter.points
        signal, codes, charges = self.wiring.amplifiers.run(drive, state.charges, rate, points)
        if circuit.generating.any():
            cycles = (self._first_point(row) + np.arange(len(signal))) / (model.GENERATOR_ROWS * points)
            signal[:, circuit.generating] = model.GENERATOR_LEVEL * np.sin(2 * np.pi * cycles)[:, None]
        levels, converter = self._converter.convert(circuit, signal, state.converter)
        return levels, codes, _CircuitState(charges, converter)

    def _converter_noise(self, rows: int) -> Floats:
        """Thermal noise, and the modulator's, which after a sinc³ is the second difference of white noise."""
        circuit = self.wiring.circuit
        thermal, fresh = self._random.standard_normal((2, rows, self._channels))
        white = np.concatenate([self._quantiser, fresh])
        self._quantiser = white[-2:]
        shaped = np.diff(white, 2, axis=0) * (self._converter.shaped_noise(circuit) / math.sqrt(6))
        noise: Floats = thermal * (circuit.converter_noise * ~circuit.generating) + shaped
        return noise
