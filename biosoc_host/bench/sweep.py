"""Steps one or two fields through their values, and measures noise, offset or gain at each."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from biosoc_host.bench.measurements import decimator_droop, measure_gain, measure_noise
from biosoc_host.bench.rig import DAC_SETTLING, SETTLING_SECONDS, Progress, Rig
from biosoc_host.bench.stimulus import TEST_TONE, Stimulus
from biosoc_host.dsp.spectra import Floats
from biosoc_host.errors import InputError
from firmware_protocol.fields import Access, Field, Value, number_in
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import parse_integer
from firmware_protocol.settings import DIVIDERS
from firmware_protocol.text import context, plain_name, shown, suggest

MAX_POINTS = 4096
MAX_SAMPLES = 20_000_000
"""Of all channels at one point."""
MIN_ROWS = 64
_QUICK_FIELDS = frozenset(("gain", "bandwidth", "cmrr_trim", *DIVIDERS))
"""After a change of any other field, the DAC's RC is given time to settle."""


class Steps(NamedTuple):
    """A field, and the values that it is to take."""

    field: Field
    values: Sequence[Value]


class Point(NamedTuple):
    """One measurement of every channel."""

    values: tuple[Value, ...]
    """One for each field."""
    rate: float
    """Hz."""
    readings: Floats
    """(channels,), in the measure's unit. NaN where a channel clipped, or where nothing could be measured."""
    problem: str = ""
    """Why nothing could be measured."""


def parse_steps(text: str, profile: Profile) -> Steps:
    """From "gain" for all values, "gain=20,80", "cmrr_trim=20..40", or "dac_value=0..4095:256" for every 256th."""
    typed, listed, words = text.partition("=")
    if (name := plain_name(typed)) not in profile.fields:
        raise InputError(f"there is no field {shown(typed)}: {suggest(name, profile.declared)}")
    field = profile.fields[name]
    if field.access is not Access.READ_WRITE:
        raise InputError(f"{name} is {field.access.replace('_', '-')}, so it cannot be swept")
    if name == "power_down":
        raise InputError("a channel that is powered down gives no samples: sweep another field")
    profile.require("a sweep", name)
    if not listed:
        return Steps(field, field.values)
    with context(shown(text)):
        values = [value for word in words.split(",") for value in _values(field, word.strip())]
    return Steps(field, list(dict.fromkeys(values)))


def _values(field: Field, word: str) -> Sequence[Value]:
    span = re.fullmatch(r"(.+?) ?(?:\.\.|(?<=[\dhz])[-–]) ?([^:]+?)(?: ?: ?(.+))?", word)
    if not span:
        return [field.parse(word)]
    first, last = (number_in(field.unit, end) for end in span.group(1, 2))
    if (every := parse_integer(span[3] or 1)) < 1:
        raise InputError("the number after the colon says how many values make a step: give 1 or more")
    low, high, values = min(first, last), max(first, last), field.values
    if isinstance(values, range):
        values = range(max(math.ceil(low), values.start), min(math.floor(high) + 1, values.stop))
    else:
        values = [value for value in values if not isinstance(value, str) and low <= value <= high]
    if not (chosen := values[:: every if first <= last else -every][: MAX_POINTS + 1]):
        raise InputError(f"{field.name} has no value in that range: choose {field.choices}")
    return chosen


@dataclass(frozen=True)
class Sweep:
    """What to step and what to measure. It is checked when it is made."""

    steps: Sequence[Steps]
    """One or two. The last changes fastest."""
    measure: str = "noise"
    """A key of `MEASURES`."""
    seconds: float = 1.0
    """Of signal at each point."""
    band: tuple[float, float] | None = None
    """Hz, for noise. None takes all that the rate and the duration show."""

    def __post_init__(self) -> None:
        if not 0 < len({steps.field.name for steps in self.steps}) == len(self.steps) <= 2:
            raise InputError("a sweep steps one field, or two different ones")
        if self.count > MAX_POINTS:
            raise InputError(
                f"the sweep has more than {MAX_POINTS} points: choose fewer values, like dac_value=0..4095:256"
            )
        if self.seconds <= 0:
            raise InputError("the duration of a point must be above 0: give one like 1s")
        if self.band and self.measure != "noise":
            raise InputError("a band is only for noise: leave it out")
        if self.band and not 0 <= self.band[0] < self.band[1]:
            raise InputError("a band rises from its first frequency to its second, like 0.5..70")

    @property
    def count(self) -> int:
        """How many points it has."""
        return math.prod(len(steps.values) for steps in self.steps)

    def run(self, rig: Rig, progress: Progress | None = None) -> Iterator[Point]:
        """Measure each point, with all else as the chips are now. `progress` takes the share that is done."""
        rig.keep_settings()
        names = [steps.field.name for steps in self.steps]
        gains = next((steps.values for steps in self.steps if steps.field.name == "gain"), rig.gains)
        amplitude = rig.profile.constants["full_scale"] / max(map(float, gains)) / 4
        settling = max(SETTLING_SECONDS, DAC_SETTLING * rig.dac.time_constant)
        for index, values in enumerate(itertools.product(*(steps.values for steps in self.steps))):
            rig.track(progress, self.seconds + settling, (index / self.count, (index + 1) / self.count))
            rig.set(**dict(zip(names, values, strict=True)))
            if problem := self._problem(rig):
                yield Point(values, rig.rate, np.full(len(rig.channels), np.nan), problem)
                continue
            if self.measure != "gain":
                rig.stimulate(Stimulus("short"))
            if index == 0 or not _QUICK_FIELDS.issuperset(names):
                rig.capture(0.0, settling)
            yield Point(values, rig.rate, MEASURES[self.measure].take(rig, self, amplitude))

    def _problem(self, rig: Rig) -> str:
        if rig.rate > rig.highest_rate * (1 + 1e-3):
            return f"the rate is above the limit of {rig.highest_rate:.0f} Hz"
        if self.seconds * rig.rate < MIN_ROWS:
            return f"the duration holds fewer than {MIN_ROWS} rows"
        if self.seconds * rig.rate * len(rig.channels) > MAX_SAMPLES:
            return f"the duration holds more than {MAX_SAMPLES} samples"
        if self.band and self.band[1] > rig.rate / 2:
            return "the band reaches above half the rate"
        return ""


def _noise(rig: Rig, sweep: Sweep, amplitude: float) -> Floats:
    spectrum = measure_noise(rig, sweep.seconds, resolution=1 / sweep.seconds)
    return 1e6 * spectrum.rms(*(sweep.band or (0.0, rig.rate / 2)))


def _offset(rig: Rig, sweep: Sweep, amplitude: float) -> Floats:
    return np.asarray(1e6 * rig.respond(Stimulus("short"), sweep.seconds).mean(axis=0))


def _gain(rig: Rig, sweep: Sweep, amplitude: float) -> Floats:
    # Halving keeps the frequencies few, since a person may have to set each.
    frequency = TEST_TONE / 2 ** max(math.ceil(math.log2(5 * TEST_TONE / rig.rate)), 0)
    relative = measure_gain(rig, frequency, amplitude, sweep.seconds) / decimator_droop(frequency, rig.rate)
    return np.asarray(relative * rig.gains)


class Measure(NamedTuple):
    """Something that a sweep can measure."""

    take: Callable[[Rig, Sweep, float], Floats]
    """Its last argument is the peak volts of a sine that no gain of the sweep clips."""
    column: str
    label: str


MEASURES = {
    "noise": Measure(_noise, "noise_uVrms", "Noise at the input (µVrms)"),
    "offset": Measure(_offset, "offset_uV", "Offset at the input (µV)"),
    "gain": Measure(_gain, "measured_gain", "Measured gain"),
}
