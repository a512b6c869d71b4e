"""The line between EDF's integers and microvolts, whose ends must each fit eight characters."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import NamedTuple

from biosoc_host.errors import InputError

_SEARCH = 1024  # counts by which a range may grow to reach an end that can be written exactly


class Scale(NamedTuple):
    """As it stands in the header. Samples are rounded onto this very line, so no reader sees another."""

    physical_min: Decimal
    physical_max: Decimal
    digital_min: int
    digital_max: int

    @property
    def step(self) -> float:
        """The µV from one digital value to the next."""
        return float(self.physical_max - self.physical_min) / (self.digital_max - self.digital_min)

    @property
    def zero(self) -> float:
        """The digital value of 0 µV."""
        return self.digital_min - float(self.physical_min) / self.step


def choose_scale(low: float, high: float, count: float, bits: int) -> Scale:
    """A scale that spans `low` to `high` µV, in steps of one `count` (µV) if `bits` are enough for that."""
    limit = 2 ** (bits - 1)
    bottom = _exact_end(math.floor(low / count + 1e-6), -1, count)
    top = _exact_end(max(math.ceil(high / count - 1e-6), bottom + 1), 1, count)
    if top - bottom < 2 * limit:
        shift = 0 if -limit <= bottom and top < limit else bottom + limit
        return Scale(_written(bottom * count), _written(top * count), bottom - shift, top - shift)
    return Scale(_written(low, ROUND_FLOOR), _written(high, ROUND_CEILING), -limit, limit - 1)


def _exact_end(start: int, direction: int, count: float) -> int:
    """The nearest count, from `start` outward, whose microvolts suffer least from being written."""
    best = (math.inf, 0)
    for distance in range(_SEARCH):
        microvolts = (start + direction * distance) * count
        best = min(best, (abs(float(_written(microvolts)) - microvolts) / count, distance))
        if best[0] < 1e-3:
            break
    return start + direction * best[1]


def _written(value: float, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    for decimals in range(6, -1, -1):
        number = Decimal(value).quantize(Decimal(10) ** -decimals, rounding).normalize()
        if len(f"{number:f}") <= 8:
            return number
    raise InputError(f"{value / 1e6:g} V is beyond the 9.9 V that EDF and BDF can state in µV: export to NWB")
