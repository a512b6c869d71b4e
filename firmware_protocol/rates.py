"""From a wanted sample rate to the chip's dividers, within what the chip and the bus allow."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import PACKET_BITS
from firmware_protocol.errors import InputError
from firmware_protocol.profile import Profile
from firmware_protocol.settings import DIVIDERS

MAX_BUS_CLOCK = 53_000_000
PREFERRED_DECIMATION = 256
"""The chip's default, at which it was characterised."""


class RatePlan(NamedTuple):
    """The dividers for a sample rate."""

    master_divider: int
    reduction: int
    decimation: int
    rate: Fraction
    """What these dividers give, in Hz."""

    @property
    def settings(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in DIVIDERS}


class Clocks(NamedTuple):
    """The chips' main clock and the dataport's bus clock, in Hz."""

    main: Fraction
    bus: int = MAX_BUS_CLOCK


def nominal_clocks(profile: Profile) -> Clocks:
    """The clocks to assume when there is no bridge to ask."""
    return Clocks(Fraction(profile.constants["main_clock"]))


def format_rate(rate: float | Fraction) -> str:
    """A rate in Hz, with its unit."""
    return f"{float(rate):.8g} Hz"


def plan_rate(wanted: float, chips: int, profile: Profile, clocks: Clocks, **fixed: int) -> RatePlan:
    """The dividers whose rate is nearest to `wanted` Hz.

    Among equals, decimation nearest to 256 wins, then the smallest master divider. `fixed` pins dividers
    by name.
    """
    dividers, periods = _candidates(profile, fixed)
    rates = float(clocks.main) / periods
    allowed = periods >= _shortest_period(chips, profile, clocks)
    fastest = _fastest(chips, profile, clocks)
    if not allowed.any() or wanted > max(fastest, _chip_limit(profile, clocks, chips)):
        raise _too_fast(wanted, chips, profile, clocks)
    if wanted < rates.min() * (1 - 1e-6):
        raise InputError(f"rate {format_rate(wanted)} is too low: the slowest is {format_rate(rates.min())}")
    error = np.where(allowed, np.abs(rates - wanted), np.inf)
    nearest = np.flatnonzero(error == error.min())
    best = min(nearest, key=lambda at: (abs(dividers[2, at] - PREFERRED_DECIMATION), dividers[0, at]))
    master_divider, reduction, decimation = map(int, dividers[:, best])
    return RatePlan(master_divider, reduction, decimation, clocks.main / int(periods[best]))


def nearest_allowed_rate(wanted: float, profile: Profile) -> float:
    """`wanted` Hz, or the chip's slowest or fastest rate if it lies beyond that."""
    slowest = profile.divide(*(int(profile.fields[name].values[-1]) for name in DIVIDERS))
    lowest = profile.constants["main_clock"] / slowest
    return min(max(wanted, lowest), profile.constants["max_rate"])


def check_period(period: int, chips: int, profile: Profile, clocks: Clocks) -> Fraction:
    """The rate of rows that last `period` cycles of the main clock. Refuses one that is too fast."""
    if period < _shortest_period(chips, profile, clocks):
        raise _too_fast(float(clocks.main / period), chips, profile, clocks)
    return clocks.main / period


def _candidates(profile: Profile, fixed: dict[str, int]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Every combination of dividers, (3, n), and its period, (n,)."""
    axes = [[fixed[name]] if name in fixed else profile.fields[name].values for name in DIVIDERS]
    dividers = np.array(np.meshgrid(*axes, indexing="ij"), np.int64).reshape(len(DIVIDERS), -1)
    master, reduction, decimation = dividers
    return dividers, master ** int(profile.constants["master_divider_exponent"]) * reduction * decimation


def _shortest_period(chips: int, profile: Profile, clocks: Clocks) -> float:
    # A board whose main clock is a little off still gets the chip's fastest dividers.
    chip = profile.constants["main_clock"] / profile.constants["max_rate"]
    return max(chip, float(clocks.main * chips * PACKET_BITS / clocks.bus))


def _chip_limit(profile: Profile, clocks: Clocks, chips: int) -> float:
    return min(profile.constants["max_rate"], clocks.bus / (chips * PACKET_BITS))


def _fastest(chips: int, profile: Profile, clocks: Clocks) -> float:
    periods = _candidates(profile, {})[1]
    fitting = periods[periods >= _shortest_period(chips, profile, clocks)]
    return float(clocks.main) / int(fitting.min()) if fitting.size else 0.0


def _too_fast(rate: float, chips: int, profile: Profile, clocks: Clocks) -> InputError:
    remedy = f"choose {format_rate(np.floor(_fastest(chips, profile, clocks)))} or less"
    if rate > profile.constants["max_rate"]:
        limit = format_rate(profile.constants["max_rate"])
        return InputError(f"rate {format_rate(rate)} is above the chip's limit of {limit}: {remedy}")
    if 0 < (fitting := int(clocks.bus / (rate * PACKET_BITS))) < chips:
        remedy += f", or at most {fitting} chip{'s' * (fitting > 1)}"
    return InputError(
        f"rate {format_rate(rate)} on {chips} chip{'s' * (chips > 1)} needs a bus clock of "
        f"{chips * rate * PACKET_BITS / 1e6:.4g} MHz, and the bridge has {clocks.bus / 1e6:.4g} MHz: {remedy}"
    )
