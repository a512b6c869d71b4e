"""From the electrodes to the postamplifier's output, with the DC-suppression loop around them."""

from typing import NamedTuple

import numpy as np

from biosoc_host.emulator.analog import parameters as model
from biosoc_host.emulator.analog.blocks import Floats, compress, high_pass, leak_to_neighbours, saturate
from biosoc_host.emulator.analog.circuit import Circuit
from biosoc_host.emulator.options import Options
from firmware_protocol.circuit import Dac
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import Profile

LOOP_RATE = 500
"""The integrator updates the DAC after each row, but no more than about this often a second."""


class Charges(NamedTuple):
    """What the amplifiers remember. Each has one value per channel."""

    integrator: Floats
    """In DAC codes. While the DAC's source is the register, it follows the register."""
    dac: Floats
    """The voltage on the capacitor after the DAC, in codes."""
    high_pass: Floats
    """Volts across the capacitor of the external high-pass."""


class Amplifiers:
    """The amplifiers of all channels, with their settings fixed.

    A `drive` is what the instrumentation amplifier would put out with the DAC at zero and no saturation.
    """

    def __init__(self, profile: Profile, options: Options, circuit: Circuit) -> None:
        self._circuit = circuit
        self._dac = Dac.of(profile)
        self._swing = profile.constants["amplifier_swing"]
        self._high_pass = bool(options.highpass)
        self._cubic = model.CUBIC * options.noise
        self._crosstalk = model.CROSSTALK * options.noise
        self._slew = circuit.slew * circuit.tracking

    def drive(self, differential: Floats, common: Floats | float = 0.0) -> Floats:
        circuit = self._circuit
        drive = (differential + circuit.offset) * circuit.gain
        return drive + common * circuit.common_gain if np.any(common) else drive

    def at_rest(self, drive: Floats) -> Charges:
        """Long after power-up under a steady `drive`, (channels,), with the DAC at its register."""
        codes = self._circuit.dac_value
        return Charges(codes, codes, self._first_stage(drive, codes))

    def run(
        self, drive: Floats, charges: Charges, rate: float, points: int
    ) -> tuple[Floats, Floats, Charges]:
        """Amplify `drive`, which has `points` points in each row and `rate` rows a second.

        Returns the output in full scales in the same shape, each row's DAC codes, and the new charges.
        """
        circuit, rows = self._circuit, len(drive) // points
        stride = min(max(round(rate / LOOP_RATE), 1), rows) if circuit.tracking.any() else rows
        decay = np.exp(np.arange(1, stride * points + 1)[:, None] / -(rate * points * circuit.dac_time))
        high_pass_points = circuit.high_pass_time * rate * points
        codes_per_point = self._slew / (rate * points)
        output, codes = np.empty_like(drive), np.empty((rows, drive.shape[1]))
        integrator, dac, blocked = self._integrator(charges), charges.dac, charges.high_pass
        for row in range(0, rows, stride):
            step = slice(row * points, (row + stride) * points)
            codes[row : row + stride] = code = np.rint(integrator)
            smoothed = code + (dac - code) * decay[: len(drive) - step.start]
            volts, dac = self._first_stage(drive[step], smoothed), smoothed[-1]
            if self._high_pass:
                volts, blocked = high_pass(volts, blocked, high_pass_points)
            output[step] = level = saturate(volts * circuit.post_gain, model.OVERRANGE)
            # The modulator's bits add up to its input, as far as that is within full scale.
            integrator = self._limit(integrator + codes_per_point * saturate(level, 1.0).sum(axis=0))
        if self._cubic:
            output = leak_to_neighbours(compress(output, self._cubic), CHANNELS, self._crosstalk)
        return output, codes, Charges(integrator, dac, blocked)

    def wait(self, drive: Floats, charges: Charges, seconds: float) -> Charges:
        """Where `seconds` of a steady `drive`, (channels,), lead. It ignores that the loop can overshoot."""
        circuit, integrator = self._circuit, self._integrator(charges)
        if not self._high_pass:
            error = drive / circuit.volts_per_code + self._dac.zero - integrator
            reach = self._slew * seconds
            unsaturated = -error * np.expm1(-reach * circuit.volts_per_code * circuit.post_gain)
            integrator = self._limit(integrator + np.clip(unsaturated, -reach, reach))
        code = np.rint(integrator)
        dac = code + (charges.dac - code) * np.exp(-seconds / circuit.dac_time)
        volts = self._first_stage(drive, dac)
        blocked = volts + (charges.high_pass - volts) * np.exp(-seconds / circuit.high_pass_time)
        return Charges(integrator, dac, blocked)

    def _first_stage(self, drive: Floats, dac: Floats) -> Floats:
        return saturate(drive - (dac - self._dac.zero) * self._circuit.volts_per_code, self._swing)

    def _integrator(self, charges: Charges) -> Floats:
        return np.where(self._circuit.tracking, charges.integrator, self._circuit.dac_value)

    def _limit(self, codes: Floats) -> Floats:
        return np.maximum(np.minimum(codes, self._dac.highest), self._dac.lowest)
