"""What a characterisation found, as plain data for the terminal, the JSON file and the report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Literal

import numpy as np

from biosoc_host.driver.settings import Place
from biosoc_host.dsp.spectra import Floats
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.quantities import format_duration, format_indices


@dataclass(frozen=True)
class Quantity:
    """Something to measure, and what it is held against."""

    key: str
    name: str
    unit: str
    published: str = ""
    """What the chip's makers give. Empty if they give nothing."""
    minimum: float | None = None
    maximum: float | None = None
    own_limit: bool = False
    """True if the limits are ours, because the paper gives no tolerance."""
    read_back: bool = True
    """True if on the emulator the result is just a parameter of the model, or one fitted to the paper."""
    decimals: int = 2

    def accepts(self, value: float) -> bool:
        """A value that could not be had (NaN) meets no limit."""
        too_low = self.minimum is not None and not value >= self.minimum
        too_high = self.maximum is not None and not value <= self.maximum
        return not (too_low or too_high)

    def show(self, value: float) -> str:
        """`value` with this quantity's decimals, and without its unit."""
        return "no reading" if math.isnan(value) else f"{value:z.{self.decimals}f}".replace("-", "−")

    @property
    def limits(self) -> str:
        """The limits in words. Empty if there are none."""
        if self.minimum is None:
            if self.maximum is None:
                return ""
            text = f"≤ {self.maximum:g}"
        else:
            text = f"≥ {self.minimum:g}" if self.maximum is None else f"{self.minimum:g} to {self.maximum:g}"
        return f"{text} {self.unit}".replace("-", "−").strip()


@dataclass(frozen=True)
class Figure:
    """A quantity as measured."""

    quantity: Quantity
    values: Mapping[Place, float]
    """NaN where a channel gave no usable samples. Empty if it could not be measured on this bench."""
    note: str = ""

    @property
    def failures(self) -> list[Place]:
        """Where the value is outside the limits, or missing."""
        return [place for place, value in self.values.items() if not self.quantity.accepts(value)]

    @property
    def culprits(self) -> str:
        """The failures on the first few chips, in words."""
        names = []
        for chip, places in groupby(self.failures, key=lambda place: place[0]):
            channels = [channel for _, channel in places if channel is not None]
            which = f", channel{'s' * (len(channels) > 1)} {format_indices(channels)}" if channels else ""
            names.append(f"chip {chip}{which}")
        return "; ".join(names[:2]) + (f"; and on {len(names) - 2} more" if len(names) > 2 else "")

    @property
    def verdict(self) -> Literal["pass", "fail", "no limit", "not measured"]:
        """The outcome over all chips and channels."""
        if not self.values:
            return "not measured"
        if not self.quantity.limits:
            return "no limit"
        return "fail" if self.failures else "pass"

    @property
    def span(self) -> str:
        """The lowest and highest value, with the unit."""
        known = [value for value in self.values.values() if not math.isnan(value)]
        if not known:
            return "no reading" if self.values else ""
        ends = dict.fromkeys(self.quantity.show(end) for end in (min(known), max(known)))
        return f"{' to '.join(ends)} {self.quantity.unit}".strip()


@dataclass(frozen=True)
class Axis:
    """An axis of a chart."""

    label: str
    log: bool = False


@dataclass(frozen=True, eq=False)
class Curves:
    """Curves taken under the same conditions, usually one for each channel."""

    name: str
    x: Floats
    """(points,)."""
    y: Floats
    """(points, curves)."""


def per_channel(name: str, values: Floats) -> Curves:
    """One value for each channel, as a curve for each chip across its channels."""
    return Curves(name, np.arange(CHANNELS, dtype=np.float64), values.reshape(-1, CHANNELS).T)


@dataclass(frozen=True)
class Chart:
    """Curves on common axes."""

    title: str
    x: Axis
    y: Axis
    curves: tuple[Curves, ...]
    levels: tuple[tuple[float, str], ...] = ()
    """Heights to mark with a labelled line, such as a published limit."""
    joined: bool = True
    """False for points that have nothing between them."""


@dataclass(frozen=True)
class ReportSection:
    """One experiment."""

    title: str
    method: str
    on_emulator: str
    """What the results are worth when the device is the emulator."""
    figures: tuple[Figure, ...]
    charts: tuple[Chart, ...] = ()


@dataclass(frozen=True)
class Findings:
    """The results of `characterize`. Its figures are in results.json."""

    device: str
    emulated: bool
    profile: str
    channels: tuple[tuple[int, int], ...]
    started: datetime
    bench_seconds: float
    """How long it took on the device's clock, and so would take on hardware, without changing signals."""
    stimuli: int
    """How often the test signal was changed."""
    sections: Mapping[str, ReportSection]
    left_out: tuple[str, ...] = ()
    """The experiments that the user did not ask for, or that the chip lacks a setting for."""
    substitutions: tuple[str, ...] = ()
    """Where the profile's nearest value stood in for the paper's, like "gain 100 for 80"."""

    @property
    def figures(self) -> list[Figure]:
        """Those of all sections."""
        return [figure for section in self.sections.values() for figure in section.figures]

    @property
    def failed(self) -> list[Figure]:
        """The figures that fail somewhere."""
        return [figure for figure in self.figures if figure.verdict == "fail"]

    @property
    def passed(self) -> bool:
        """Whether no figure fails."""
        return not self.failed

    @property
    def duration(self) -> str:
        """`bench_seconds` and `stimuli` in words."""
        return f"{format_duration(self.bench_seconds)}, plus {self.stimuli} changes of signal"

    @property
    def summary(self) -> str:
        """The verdict in a sentence."""
        verdicts = [figure.verdict for figure in self.figures]
        judged = verdicts.count("pass") + verdicts.count("fail")
        outcome = (
            f"{len(self.failed)} of {judged} figures fail"
            if self.failed
            else f"{judged} of {judged} figures pass"
        )
        missing = verdicts.count("not measured")
        outcome += " on the emulator" if self.emulated else ""
        return outcome + (f", and {missing} could not be measured" if missing else "")
