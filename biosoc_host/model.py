"""What a stream consists of, whether it is live or stored."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from firmware_protocol import blocks
from firmware_protocol.blocks import MISSING, Gap
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import Profile

MAX_EVENT_LABEL = 256
"""Characters in an event's label."""
SETTLED = 20
"""Time constants after which a step of a DAC counts as complete: 1 V is then within 2 nV."""


class Channel(NamedTuple):
    """One column of samples."""

    label: str
    """Like "Fp1", or "chip0_ch3" by default."""
    chip: int
    """The chip's address, 0 to 15."""
    channel: int
    """The channel of that chip, 0 to 9."""
    kind: str
    """One of "ecg", "eeg", "emg", "eog", "ep" and "misc"."""
    volts_per_count: float
    """The scale, at the input. In a recording, that of row 0."""


class Event(NamedTuple):
    """A marker or trigger, at the row whose samples show the input of that moment."""

    row: int
    """The filter delay is already allowed for."""
    label: str
    """One line of text."""
    source: str
    """One of "marker", "trigger" and "biosoc"."""


class RegisterWrite(NamedTuple):
    """A change of one register during a stream."""

    row: int
    """Where in the stream it was made."""
    chip: int
    """The chip's address."""
    address: int
    """The register's address, 0 to 99."""
    value: int
    """The byte that was written."""


class ScaleChange(NamedTuple):
    """A column's new scale after a change of gain."""

    row: int
    """The first row with the new scale."""
    column: int
    """The column of the samples."""
    volts_per_count: float
    """The new scale, at the input."""
    uncertain_rows: int
    """So many rows from `row` on may have either gain, or one between. Their volts are NaN."""


class OffsetStep(NamedTuple):
    """A step of a column's DAC, which `volts` adds back so that the signal stays continuous.

    The DAC acts through an RC. `t` seconds after `row`, it has taken `volts * (1 - exp(-t / time_constant))`
    from the input. With a `time_constant` of 0, the step stands for earlier ones that have settled.
    """

    row: int
    """Where the step begins."""
    column: int
    """The column of the samples."""
    volts: float
    """Its size, at the input."""
    time_constant: float
    """In seconds."""
    uncertain_rows: int
    """For how many rows from `row` on the real RC may differ noticeably from this description."""


class BadSpan(NamedTuple):
    """Rows in which one column cannot be trusted."""

    row: int
    """The first of them."""
    length: int
    """How many rows."""
    column: int
    """The column of the samples."""
    cause: str
    """One of "gap", "gain_change", "clipped" and "offset_step"."""


class ClockPoint(NamedTuple):
    """When a row reached the host."""

    row: int
    """The row."""
    time: float
    """Seconds since row 0, on a clock that never steps."""


@dataclass(frozen=True, eq=False)
class Setup:
    """How a stretch of rows was taken. A change of settings makes a new one."""

    rate: Fraction
    channels: tuple[Channel, ...]
    profile: Profile
    registers: Mapping[int, bytes]
    """All registers by chip address. Empty if they are unknown, as in a bare capture."""
    device: str
    emulated: bool
    scale_assumed: bool = False
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """The user's own, as JSON values."""
    calibrations: tuple[str, ...] = ()
    """The text of each calibration file that was applied."""
    writes: tuple[RegisterWrite, ...] = ()
    """The writes that led here from the previous block's setup."""
    rescales: tuple[ScaleChange, ...] = ()
    """The changes of scale that led here, and earlier ones whose uncertain rows may reach this far."""
    steps: tuple[OffsetStep, ...] = ()
    """All that `volts` adds back: the recent steps, and for each column the sum of those that have settled."""

    @cached_property
    def volts_per_count(self) -> NDArray[np.float64]:
        return np.array([channel.volts_per_count for channel in self.channels])

    @cached_property
    def chips(self) -> tuple[int, ...]:
        return tuple(sorted({channel.chip for channel in self.channels}))

    @cached_property
    def _columns(self) -> NDArray[np.intp] | None:
        """Where the channels are among all channels of their chips. None if they are all of them."""
        columns = [self.chips.index(channel.chip) * CHANNELS + channel.channel for channel in self.channels]
        return None if len(columns) == len(self.chips) * CHANNELS else np.array(columns)

    def block_of(self, decoded: blocks.Block) -> "Block":
        """The columns of these channels, from rows that have every channel of their chips."""
        samples, dac = decoded.samples, decoded.dac
        if self._columns is not None:
            samples, dac = samples.take(self._columns, axis=1), dac.take(self._columns, axis=1)
        return Block(decoded.row, samples, dac, decoded.gaps, self)

    @property
    def filter_delay(self) -> float:
        """Seconds by which the samples lag the input."""
        return self.profile.constants["filter_delay_rows"] / float(self.rate)


def to_volts(samples: NDArray[np.int32], volts_per_count: NDArray[np.float64]) -> NDArray[np.float64]:
    """Counts as volts at the input, NaN where missing. The scale broadcasts against the samples."""
    volts = samples * volts_per_count
    volts[samples == MISSING] = np.nan
    return volts


def add_steps(volts: NDArray[np.float64], first_row: int, rate: float, steps: Iterable[OffsetStep]) -> None:
    """Add to `volts`, (rows, channels) from `first_row` on, what these steps of the DACs took away."""
    for step in steps:
        later = volts[max(step.row - first_row, 0) :, step.column]
        later += step.volts
        if step.time_constant:
            elapsed, rows = max(first_row - step.row, 0), step.time_constant * rate
            settling = later[: max(math.ceil(SETTLED * rows) - elapsed, 0)]
            settling -= step.volts * np.exp(-(elapsed + np.arange(len(settling))) / rows)


def restored_columns(
    profile: Profile, channels: Iterable[Channel], writes: Iterable[RegisterWrite]
) -> list[int]:
    """The columns whose DAC these writes move, if they go to chips that were just reset."""
    images: dict[int, bytearray] = {}
    for write in writes:
        images.setdefault(write.chip, bytearray(profile.reset_registers()))[write.address] = write.value
    code = profile.fields["dac_value"]
    return [
        column
        for column, each in enumerate(channels)
        if each.chip in images
        and code.read(images[each.chip], each.channel) != code.reset_value(each.channel)
    ]


@dataclass(frozen=True, eq=False)
class Block(blocks.Block):
    """Consecutive rows of the powered channels, all taken with the same settings.

    A block and its arrays are yours for as long as you keep them. In a loop over a stream, lost rows come as
    missing samples, so joined blocks keep their length. Only a loop that fell behind skips rows.
    """

    setup: Setup
    events: tuple[Event, ...] = ()
    """The events that became known with this block. Their rows can lie before it or after it."""
    clock: tuple[ClockPoint, ...] = ()

    @property
    def channels(self) -> tuple[Channel, ...]:
        """What each column is."""
        return self.setup.channels

    @property
    def sample_rate(self) -> float:
        """In Hz."""
        return float(self.setup.rate)

    def volts(self) -> NDArray[np.float64]:
        """Volts at the input, (rows, channels). NaN where missing, and where the gain is uncertain."""
        volts = to_volts(self.samples, self.setup.volts_per_count)
        add_steps(volts, self.row, self.sample_rate, self.setup.steps)
        for change in self.setup.rescales:
            first = change.row - self.row
            volts[max(first, 0) : max(first + change.uncertain_rows, 0), change.column] = np.nan
        return volts

    def split(self, row: int) -> tuple[Self, Self]:
        """What lies before `row`, and what lies from it on. `row` is at most `end`.

        Gaps, events and clock points go with the side that their rows are on.
        """
        cut = max(row - self.row, 0)
        before = replace(
            self,
            row=min(self.row, row),
            samples=self.samples[:cut],
            dac=self.dac[:cut],
            gaps=tuple(
                gap._replace(length=min(gap.length, row - gap.row)) for gap in self.gaps if gap.row < row
            ),
            events=tuple(event for event in self.events if event.row < row),
            clock=tuple(point for point in self.clock if point.row < row),
        )
        after = replace(
            self,
            row=self.row + cut,
            samples=self.samples[cut:],
            dac=self.dac[cut:],
            gaps=tuple(_from_row(gap, row) for gap in self.gaps if gap.row + gap.length > row),
            events=tuple(event for event in self.events if event.row >= row),
            clock=tuple(point for point in self.clock if point.row >= row),
        )
        return before, after


def _from_row(gap: Gap, row: int) -> Gap:
    start = max(gap.row, row)
    return gap._replace(row=start, length=gap.row + gap.length - start)
