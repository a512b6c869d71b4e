"""What describes a related front end. The figures are in designs.toml."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from biosoc_host.comparison.frontends.blocks import Feedback, Multiplexer, Sar


@dataclass(frozen=True)
class Mode:
    """One choice between noise and power."""

    white: float
    """V/√Hz at the input."""
    flicker: float = 0.0
    """V/√Hz at the input at 1 Hz."""
    power: float | None = None
    """Watts, if published."""
    noise: Sequence[tuple[float, float, float]] = ()
    """Published totals to measure against: from Hz, to Hz, volts rms."""


@dataclass(frozen=True)
class Design:
    """Its blocks, in the order of the signal. Those that a design lacks are None, zero or empty."""

    name: str
    remark: str
    """What to bear in mind when comparing its power."""
    modes: Sequence[Mode]
    """From the lowest power to the lowest noise."""
    gains: Sequence[float]
    """From the input to the output, rising."""
    cmrr: float
    """dB."""
    first_gain: float
    first_swing: float
    """Peak volts at which the first stage saturates."""
    swing: float
    """The same for the last."""
    multiplexer: Multiplexer | None = None
    feedback: Feedback | None = None
    high_pass: float = 0.0
    """Hz, between the stages."""
    bandwidths: Sequence[float] = ()
    """Hz, rising, at which the second-order low-pass is `bandwidth_drop` dB down."""
    bandwidth_drop: float = 3.01
    q: float = 0.5**0.5
    charge_rate: float = 0.0
    """Samples a second of the charge-sampling filter."""
    sar: Sar | None = None
    assumed: Sequence[str] = ()
    """The bench's readings for which the paper has no figure, by the beginning of their names."""

    @property
    def output_range(self) -> float:
        """Peak volts."""
        return min(self.swing, self.sar.span / 2) if self.sar else self.swing


@cache
def designs() -> Mapping[str, Design]:
    """The designs in designs.toml, by their keys."""
    text = resources.files(__package__).joinpath("designs.toml").read_text(encoding="utf-8")
    return {key: _design(entry) for key, entry in tomllib.loads(text).items()}


def _design(entry: dict[str, Any]) -> Design:
    for key, block in (("multiplexer", Multiplexer), ("feedback", Feedback), ("sar", Sar)):
        if key in entry:
            entry[key] = block(**entry[key])
    entry["modes"] = [Mode(**mode) for mode in entry["modes"]]
    return Design(**entry)
