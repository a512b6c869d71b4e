"""What a chip's registers and its seeded imperfections make of its ten channels."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from biosoc_host.emulator.analog import parameters as model
from biosoc_host.emulator.analog.blocks import Floats
from biosoc_host.emulator.analog.noise import generator
from biosoc_host.emulator.options import Options
from firmware_protocol.circuit import RESISTORS, Dac, amplifier_gains, nominal_gains
from firmware_protocol.dataport import CHANNELS, DAC_BITS, FULL_SCALE
from firmware_protocol.profile import Profile

Flags = NDArray[np.bool_]


class Die(NamedTuple):
    """How one chip differs from the nominal one. Each has one value per channel."""

    resistors: Floats
    """Ohms, (5, channels), in the order of `RESISTORS`."""
    gain: Floats
    offset: Floats
    """−1 to 1 of the largest offset."""
    noise: Floats

    @classmethod
    def make(cls, profile: Profile, options: Options, address: int) -> Self:
        """The same for the same seed and address, whatever other chips there are."""
        luck = generator(options.seed, 0, address).uniform(-1, 1, (9, CHANNELS)) * options.noise
        nominal = np.array([[profile.constants[name]] for name in RESISTORS])
        resistors = nominal * (1 + model.RESISTOR_TOLERANCE * luck[:5])
        resistors[-1] += model.BOARD_RESISTANCE * np.abs(luck[5])
        gain = 1 + model.GAIN_TOLERANCE * luck[6]
        noise = options.noise + model.NOISE_TOLERANCE * luck[7]
        if options.bad_channel and options.bad_channel[0] == address:
            bad = options.bad_channel[1]
            resistors[-1, bad] += model.BAD_BOARD_RESISTANCE
            gain[bad] *= model.BAD_GAIN
            noise[bad] *= model.BAD_NOISE
        return cls(resistors, gain, luck[8], noise)


class Circuit(NamedTuple):
    """The parameters of the signal path. Each has one value per channel."""

    powered: Flags
    input_range: Floats
    """Volts at the input for full scale, nominally."""
    offset: Floats
    """Volts at the input."""
    white: Floats
    """V/√Hz at the input."""
    flicker: Floats
    """V/√Hz at the input at 1 Hz."""
    gain: Floats
    """Of the instrumentation amplifier, for a differential input."""
    common_gain: Floats
    volts_per_code: Floats
    """What one code of the DAC takes from that amplifier's output."""
    dac_time: Floats
    """Seconds: the time constant of the RC after the DAC."""
    high_pass_time: Floats
    """Seconds, if the high-pass is fitted."""
    post_gain: Floats
    """Full scales at the modulator per volt from that amplifier."""
    bandwidth: Floats
    tracking: Flags
    dac_value: Floats
    slew: Floats
    """Codes a second by which the integrator moves while the modulator is at full scale."""
    generating: Flags
    """Whether the decimator converts the on-chip sine."""
    decimation: Floats
    converter_noise: Floats
    """Rms of full scale."""
    counts: Floats
    """Per full scale."""

    @classmethod
    def make(cls, profile: Profile, options: Options, die: Die, registers: bytes) -> Self:
        constants = profile.constants
        settings = {name: read_setting(profile, registers, name) for name in profile.fields}
        powered, chopped, bias = ~settings["power_down"], settings["chopper"], settings["frontend_bias"]
        decimation = settings["decimation"]
        trim = (settings["cmrr_trim"] - constants["trim_centre"]) * constants["trim_step"]
        electrode, reference, dac = amplifier_gains(die.resistors[0] + trim, *die.resistors[1:])
        largest_offset = np.where(
            chopped, model.OFFSET_CHOPPED * bias**model.OFFSET_BIAS_EXPONENT, model.OFFSET_UNCHOPPED
        )
        input_range = constants["full_scale"] / settings["gain"]
        codes_per_time = constants["full_scale"] / constants["integrator_gain"] / Dac.of(profile).step
        high_pass_time = 1 / (2 * np.pi * options.highpass) if options.highpass else np.inf
        capacitor = options.capacitor or constants["dac_capacitance"]
        return cls(
            powered=powered,
            input_range=input_range,
            offset=die.offset * largest_offset,
            white=die.noise * np.hypot(model.WHITE_FLOOR, model.WHITE_AT_LOWEST_BIAS / np.sqrt(bias)),
            flicker=die.noise * np.where(chopped, model.FLICKER_CHOPPED, model.FLICKER_UNCHOPPED),
            gain=electrode,
            common_gain=electrode - reference,
            volts_per_code=dac * constants["dac_span"] / (1 << DAC_BITS) * (1 + options.dac_error / 100),
            dac_time=np.full(CHANNELS, constants["dac_resistance"] * capacitor),
            high_pass_time=np.where(settings["block_enable"], model.DISCHARGE_TIME, high_pass_time),
            post_gain=powered * die.gain / (input_range * nominal_gains(profile)[0]),
            bandwidth=settings["bandwidth"].astype(float),
            tracking=settings["dac_source"] == "integrator",
            dac_value=settings["dac_value"].astype(float),
            slew=codes_per_time / settings["integrator_time"],
            generating=settings["decimator_input"] == "sine",
            decimation=decimation.astype(float),
            converter_noise=die.noise
            * model.CONVERTER_NOISE
            * np.sqrt(256 / decimation / settings["adc_bias"]),
            counts=powered * FULL_SCALE * profile.decimator_gain(int(decimation[0])),
        )

    @classmethod
    def join(cls, chips: Sequence[Self]) -> Self:
        """The channels of several chips side by side."""
        return cls._make(np.concatenate(parameter) for parameter in zip(*chips, strict=True))


def read_setting(profile: Profile, registers: bytes, name: str) -> NDArray[Any]:
    """One value per channel. A code that the profile does not explain acts as the reset value."""
    field = profile.fields[name]
    values = [field.read(registers, channel if field.per_channel else None) for channel in range(CHANNELS)]
    return np.array([field.reset if value is None else value for value in values])
