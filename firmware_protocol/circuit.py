"""The instrumentation amplifier's equation, and what the DAC does at its input."""

from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import DAC_BITS
from firmware_protocol.profile import Profile

RESISTORS = ("r1a", "r1b", "r2", "r3", "r4")

Ohms = TypeVar("Ohms", float, NDArray[np.float64])


def amplifier_gains(r1a: Ohms, r1b: Ohms, r2: Ohms, r3: Ohms, r4: Ohms) -> tuple[Ohms, Ohms, Ohms]:
    """The published equation: output = first × electrode − second × reference − third × DAC."""
    return 1 + r2 / r1a + r2 / r1b, r2 / r1b * (1 + r3 / r4), r2 / r1a


def nominal_gains(profile: Profile) -> tuple[float, float, float]:
    """`amplifier_gains` with the profile's resistors."""
    return amplifier_gains(*(profile.constants[name] for name in RESISTORS))


def amplifier_range(profile: Profile) -> float:
    """Volts at the input, beyond what the DAC cancels, at which the instrumentation amplifier saturates."""
    return float(profile.constants["amplifier_swing"]) / nominal_gains(profile)[0]


class Dac(NamedTuple):
    """The DC-suppression DAC of a nominal channel, as seen from the electrode."""

    step: float
    """Volts of electrode offset that one code cancels."""
    zero: int
    """The code that cancels nothing."""
    lowest: int
    highest: int
    time_constant: float
    """Seconds, of the RC between the DAC and the amplifier."""

    @property
    def reach(self) -> float:
        """The most volts that it cancels in either direction."""
        return min(self.zero - self.lowest, self.highest - self.zero) * self.step

    @classmethod
    def of(cls, profile: Profile) -> Self:
        """The DAC of a chip with this `profile`."""
        constants = profile.constants
        electrode, _, dac = nominal_gains(profile)
        codes = profile.fields["dac_value"].values
        return cls(
            step=constants["dac_span"] / (1 << DAC_BITS) * dac / electrode,
            zero=round(constants["dac_zero"]),
            lowest=int(codes[0]),
            highest=int(codes[-1]),
            time_constant=constants["dac_resistance"] * constants["dac_capacitance"],
        )
