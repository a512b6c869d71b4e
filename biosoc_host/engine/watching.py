"""Changing some channels' settings during a stream, and seeing what they then do."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.settings import Values
from biosoc_host.errors import DeviceError
from biosoc_host.model import Block, Setup
from firmware_protocol.blocks import MISSING

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Place = tuple[int, int]

GLIMPSE = 0.1
"""Seconds: whole periods of either mains."""
_LONGEST_BACKLOG = 30.0
"""Seconds of rows that may have been on their way before a write."""


class DisturbedError(DeviceError):
    """A chip was reset, or a write failed. What was seen before may no longer hold."""


class Glimpse(NamedTuple):
    """What some rows showed, with one value per channel. A channel without samples has NaN."""

    level: Floats
    """Mean volts."""
    swing: Floats
    """Volts from the lowest sample to the highest."""
    lowest_code: Floats
    highest_code: Floats


class Watch:
    """Arrays have one value for each of `channels`. Time passes by rows, so it can be an emulator's."""

    def __init__(
        self, chips: Chipset, clock: Callable[[], float], channels: Sequence[Place], blocks: Iterator[Block]
    ) -> None:
        self._chips, self._clock, self._channels, self._blocks = chips, clock, channels, blocks
        self._block = next(blocks)
        self._rate = self._block.sample_rate
        columns = {(each.chip, each.channel): column for column, each in enumerate(self._block.channels)}
        self._columns = [columns[place] for place in channels]

    @property
    def setup(self) -> Setup:
        """How the next rows were taken."""
        return self._block.setup

    @property
    def seconds(self) -> float:
        """Of the stream, up to the next row."""
        return self._block.row / self._rate

    def set(self, where: Mask, **settings: ArrayLike) -> None:
        """Change settings, each given for all channels or for each, and skip the rows from before.

        Settings that the chip cannot adjust are left out.
        """
        self.wait(self.begin(where, **settings))

    def begin(self, where: Mask, **settings: ArrayLike) -> float:
        """As `set`, but stop at the first write. Returns the seconds within which the last one follows."""
        values = {
            name: np.broadcast_to(value, len(where)).tolist()
            for name, value in settings.items()
            if self.setup.profile.fields[name].adjustable
        }
        wanted: Values = {
            self._channels[i]: {name: values[name][i] for name in values}
            for i in np.flatnonzero(where).tolist()
        }
        began = self._clock()
        try:
            self._chips.apply(wanted)
        except DeviceError as error:
            raise DisturbedError(str(error)) from error
        writing = self._clock() - began
        seen, last_row = None, self._block.row + _LONGEST_BACKLOG * self._rate
        while self._block.setup is seen or not _in_force(wanted, seen := self._block.setup):
            if self._block.row > last_row:
                raise DisturbedError("new settings did not reach the samples")
            self._block = self._next()
        return writing

    def wait(self, seconds: float) -> None:
        """Skip so many seconds of rows."""
        for _ in self._take(math.ceil(seconds * self._rate)):
            pass

    def glimpse(self) -> Glimpse:
        """What the next `GLIMPSE` seconds show. It waits out an outage of all chips."""
        while not (blocks := self._with_samples(max(round(GLIMPSE * self._rate), 4))):
            pass
        nothing = np.full((1, len(self._columns)), np.nan)
        volts = np.concatenate([nothing, *(block.volts()[:, self._columns] for block in blocks)])
        codes = np.concatenate([nothing, *(block.dac[:, self._columns] for block in blocks)])
        missing = np.isnan(volts)
        codes[missing] = np.nan
        with np.errstate(invalid="ignore"):
            level = np.nansum(volts, axis=0) / (~missing).sum(axis=0)
        swing = np.fmax.reduce(volts) - np.fmin.reduce(volts)
        return Glimpse(level, swing, np.fmin.reduce(codes), np.fmax.reduce(codes))

    def _with_samples(self, rows: int) -> list[Block]:
        return [block for block in self._take(rows) if (block.samples != MISSING).any()]

    def _take(self, rows: int) -> Iterator[Block]:
        end = self._block.row + rows
        while self._block.end < end:
            yield self._block
            self._block = self._next()
        taken, self._block = self._block.split(end)
        yield taken

    def _next(self) -> Block:
        if (block := next(self._blocks, None)) is None:
            raise DeviceError("the stream ended before the offsets had settled: try again")
        earlier, setup = self.setup, block.setup
        if setup is not earlier and setup.writes and setup.registers == earlier.registers:
            self._block = block
            raise DisturbedError(f"chip {setup.writes[0].chip} was reset")
        return block


def _in_force(wanted: Values, setup: Setup) -> bool:
    return all(
        setup.profile.read(setup.registers[chip], name, channel) == value
        for (chip, channel), settings in wanted.items()
        for name, value in settings.items()
    )
