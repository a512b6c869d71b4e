"""DC suppression "auto": hold each DAC still, and step it only when its channel nears the rail.

Levels here are shares of the input range, from -1 to 1. A channel that comes beyond `NEAR` is

- centred, if its level has moved and a step would gain room;
- searched for, if it stays at the rail. Its DAC sweeps toward that rail, and the moment at which the samples
  cross zero tells the offset, since the RC's voltage is known at every row;
- left alone otherwise, as with a spike or too much gain.

Each step that soon undoes the one before doubles the time for which a channel is watched before the next. So
a slow, large signal or a loose lead stops the steps instead of being chased.
"""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from biosoc_host.engine.dac_steps import Floats, StepTracker
from biosoc_host.engine.envelope import BIN_SECONDS, LevelBins
from biosoc_host.errors import InputError
from biosoc_host.model import Block, Setup
from firmware_protocol.blocks import MISSING
from firmware_protocol.circuit import Dac
from firmware_protocol.dataport import CHANNELS, FULL_SCALE, MAX_CHIPS, ramp

Place = tuple[int, int]

log = logging.getLogger(__name__)

NEAR = 0.81
"""Just over 80 %, so that a signal within that share causes no step."""
RAIL = 0.98
WORTHWHILE = 0.2
"""The smallest step."""
NARROW = 0.4
"""From peak to peak. A signal this small needs no long look to find its centre."""
STEADY = 0.1
"""Samples count again once the RC has no more than this to go."""

WATCH_SECONDS = 2.0
"""Of signal that a decision rests on."""
DWELL_SECONDS = 0.6
"""Near the rail without a break. More than half a period of anything from 1 Hz up."""
REVERSAL_SECONDS = 8.0
"""A step back within this time, beyond the time for which the channel is watched, counts as a reversal."""
FREE_REVERSALS, MOST_REVERSALS = 1, 5
FORGIVE_SECONDS = 30.0
"""Away from the rails, after which the reversals no longer count."""
WRITE_SECONDS = 10.0
"""Of rows, within which a new code must appear in the packets."""

FIRST_SWEEP, LATER_SWEEP, SWEEP_GROWTH = 32, 6, 6
"""Input ranges. A short sweep is slower, and so finds the offset more exactly."""
MOST_SWEEPS = 6

_PATTERN_SAMPLES = 8
"""Fewer samples could differ from the ramp by a constant just by chance."""


@dataclass
class _RailSearch:
    side: int
    """1 or -1 while the DAC sweeps toward that rail. 0 while it returns to the offset that was found."""
    reach: float
    sweeps: int = 0


@dataclass
class _Habits:
    """What one channel has done lately. Times are in seconds of the stream."""

    direction: int = 0
    stepped: float = -np.inf
    near: float = -np.inf
    reversals: int = 0


class OffsetControl:
    """Decides the DAC codes of a stream. It does no I/O: give it every block, and write what it asks for.

    `automatic` are the (chip, channel) in mode "auto". `time_constants` has the seconds of the RCs that were
    measured, and the profile's stand in for the others.
    """

    def __init__(
        self, setup: Setup, automatic: Collection[Place], time_constants: Mapping[Place, float] | None = None
    ) -> None:
        self._places = [(channel.chip, channel.channel) for channel in setup.channels]
        self._dac, self._rate = Dac.of(setup.profile), float(setup.rate)
        self._tracker = StepTracker(setup, [(time_constants or {}).get(place) for place in self._places])
        self._envelope = LevelBins(self._rate, len(self._places))
        self._habits = [_Habits() for _ in self._places]
        self._searches: dict[int, _RailSearch] = {}
        self._to_rezero: set[int] = set()
        self.to_write: dict[Place, int] = {}
        """The `dac_value`s that are due, by (chip, channel). Whoever writes one removes it."""
        self._awaited: dict[int, tuple[int, int]] = {}
        """By column, the code that was asked for, and how many samples have come since."""
        self._warned: set[tuple[int, str]] = set()
        self._row, self._ranges = 0, np.zeros(len(self._places))
        self._steerable = np.zeros(len(self._places), bool)
        self._registers: Mapping[int, bytes] = {}
        self._adopt(setup)
        self._automatic = np.array([place in automatic for place in self._places])

    def set_automatic(self, places: Collection[Place]) -> None:
        """From the next block on, exactly these (chip, channel) are in mode "auto"."""
        automatic = np.array([place in places for place in self._places])
        for column in np.flatnonzero(self._automatic & ~automatic).tolist():
            self._searches.pop(column, None)
            self._awaited.pop(column, None)
            self.to_write.pop(self._places[column], None)
            self._to_rezero.discard(column)
        self._automatic = automatic

    def rezero(self, places: Collection[Place]) -> None:
        """Brings these (chip, channel) to the middle of their range, over the next blocks and in any mode.

        Raises `InputError`, and does nothing, if one is not in the stream or follows its integrator.
        """
        check_rezero(self._setup, places)
        self._to_rezero.update(map(self._places.index, places))

    @property
    def rezeroing(self) -> bool:
        """Whether a `rezero` is still under way."""
        return bool(self._to_rezero)

    def follow(self, block: Block) -> Block:
        """Takes the stream's next block. Returns it with the steps that `Block.volts` adds back."""
        if block.setup is not self._setup:
            self._adopt(block.setup)
        added_back = self._automatic & self._steerable
        if self._awaited:
            added_back[list(self._awaited)] = True
        stepped, self._row = self._tracker.follow(block, added_back), block.end
        if self._awaited:
            self._confirm_writes(block)
        for column in list(self._searches) if len(block.samples) else ():
            self._continue_search(column, block)
        if (peaks := self._measure(block)) is not None:
            self._decide(block, peaks)
        return stepped

    def rows_to_recharge(self, chip: int) -> int:
        """For how long a channel of this chip stays at the rail once its code is back after a reset."""
        ranges = np.maximum(np.abs(self._tracker.cancelled()) / (NEAR * self._ranges), 1)
        own = [place[0] == chip for place in self._places]
        return math.ceil(float((self._tracker.slowest_rows * np.log(ranges))[own].max()))

    def _adopt(self, setup: Setup) -> None:
        self._rail_counts = _rail_counts(setup)
        if not np.array_equal(ranges := self._rail_counts * setup.volts_per_count, self._ranges):
            self._envelope.drop_bin()
        self._setup, self._ranges = setup, ranges
        for column, place in enumerate(self._places):
            if setup.registers[place[0]] != self._registers.get(place[0]):
                self._steerable[column] = _is_steerable(setup, place)
        self._registers = setup.registers

    def _confirm_writes(self, block: Block) -> None:
        for column, (code, waited) in list(self._awaited.items()):
            waited += int(np.count_nonzero(block.samples[:, column] != MISSING))
            self._awaited[column] = code, waited
            if self._tracker.codes[column] == code:
                del self._awaited[column]
            elif waited > WRITE_SECONDS * self._rate:
                del self._awaited[column]
                self._searches.pop(column, None)
                self._to_rezero.discard(column)
                self._warn(
                    column, "a new DAC code for %s has not come back in its packets: run biosoc doctor"
                )

    def _measure(self, block: Block) -> Floats | None:
        """Extends the envelope. Returns each column's peak in the bins that the block finishes, if any."""
        peaks = None
        for row, counts in self._envelope.feed(block):
            levels = counts / self._rail_counts
            levels[:, self._tracker.to_go(row) > STEADY * self._ranges] = np.nan
            self._envelope.store(levels * self._ranges + self._tracker.cancelled())
            peak = np.where(levels[1] > -levels[0], levels[1], levels[0])
            peaks = peak if peaks is None else np.where(np.abs(peaks) > np.abs(peak), peaks, peak)
        return peaks

    def _decide(self, block: Block, peaks: Floats) -> None:
        self._to_rezero = {column for column in self._to_rezero if self._steerable[column]}
        near = np.flatnonzero((np.abs(peaks) > NEAR) & self._automatic & self._steerable).tolist()
        if (near or self._to_rezero) and is_test_pattern(block):
            self._to_rezero.clear()
            return
        for column in self._to_rezero.union(near).difference(self._awaited, self._searches):
            if column in self._to_rezero:
                self._rezero(column)
            else:
                self._relieve(column, int(np.sign(peaks[column])), int(block.samples[-1, column]))

    def _levels(self, column: int, seconds: float) -> Floats:
        """The envelope, (bins, 2), as it would have been with the present code. NaN where unknown."""
        volts = self._envelope.latest(column, seconds) - self._tracker.cancelled()[column]
        return np.asarray(volts / self._ranges[column])

    def _rezero(self, column: int) -> None:
        if np.isnan(levels := self._levels(column, DWELL_SECONDS)).any():
            return
        side = int(np.sign(levels[-1, 0]))
        if (side * levels[-1]).min() < RAIL:
            self._step(column, float(np.median(levels.mean(axis=1))))
        elif self._begin_search(column, side):
            return
        self._to_rezero.discard(column)
        self._habits[column] = _Habits()

    def _relieve(self, column: int, side: int, latest_count: int) -> None:
        """Steps a channel that has come near the rail on this `side`, if that will help."""
        habits, now = self._habits[column], self._row / self._rate
        if now - habits.near > FORGIVE_SECONDS:
            habits.reversals = 0
        habits.near, wary = now, habits.reversals > FREE_REVERSALS
        watch = WATCH_SECONDS * 2**habits.reversals if wary else WATCH_SECONDS
        levels = side * self._levels(column, watch)
        dwell = levels if wary else levels[-round(DWELL_SECONDS / BIN_SECONDS) :]
        known = levels[~np.isnan(levels[:, 0])]
        if len(known) < 0.8 * len(dwell) or np.isnan(levels[-1, 0]):
            return
        if np.nanmin(dwell) > NEAR and known.min() > -NEAR:
            if levels[-1].min() >= RAIL:
                moved = self._begin_search(column, side)
            else:
                moved = self._step(column, side * float(np.nanmean(dwell)))
        else:
            centre = float(known.min() + known.max()) / 2
            long_enough = len(known) >= 0.8 * len(levels) or float(np.ptp(known)) < NARROW
            # A channel that is at the rail right now may have jumped, and only a search can follow that.
            helps = min(centre, float(np.median(known.mean(axis=1)))) > WORTHWHILE
            helps &= side * latest_count < RAIL * self._rail_counts
            moved = long_enough and helps and self._step(column, side * centre)
        if moved:
            # A search can end on either side of where it began.
            undoes = side == -habits.direction or column in self._searches
            if undoes and now - habits.stepped < REVERSAL_SECONDS + watch:
                habits.reversals = min(habits.reversals + 1, MOST_REVERSALS)
            habits.direction, habits.stepped = side, now
            if habits.reversals > FREE_REVERSALS:
                self._warn(column, "%s swings from rail to rail: check its electrode, or lower the gain")

    def _begin_search(self, column: int, side: int) -> bool:
        self._searches[column] = _RailSearch(side, FIRST_SWEEP)
        return self._sweep(column)

    def _sweep(self, column: int) -> bool:
        search = self._searches[column]
        search.sweeps += 1
        if search.sweeps <= MOST_SWEEPS and self._step(column, search.side * search.reach):
            return True
        del self._searches[column]
        self._to_rezero.discard(column)
        return False

    def _continue_search(self, column: int, block: Block) -> None:
        search, tracker, counts = self._searches[column], self._tracker, block.samples[:, column]
        self._envelope.forget(column)
        if search.side and (crossed := (search.side * np.sign(counts) <= 0) & (counts != MISSING)).any():
            # From the rows on both sides of the crossing, since either may be at a rail.
            first = int(crossed.argmax())
            level = np.mean([count for count in counts[max(first - 1, 0) : first + 1] if count != MISSING])
            taken = np.mean([tracker.cancelled_at(block.row + row, column) for row in (first - 1, first)])
            search.side = 0
            self._write(column, float(taken + level / self._rail_counts * self._ranges[column]))
            return
        if column in self._awaited or counts[-1] == MISSING:
            return
        side = int(np.sign(counts[-1])) if abs(int(counts[-1])) >= RAIL * self._rail_counts else 0
        if side and side == search.side:
            if self._row > tracker.last_step[column] + 2 * tracker.slowest_rows[column]:
                search.reach *= SWEEP_GROWTH
                self._sweep(column)
        elif tracker.to_go(self._row)[column] < 3 * STEADY * self._ranges[column]:
            if side:
                search.side, search.reach = side, LATER_SWEEP
                self._sweep(column)
            else:
                del self._searches[column]

    def _step(self, column: int, level: float) -> bool:
        """Moves the DAC by `level`. Returns whether its code changes."""
        moved = self._write(column, float(self._tracker.cancelled()[column] + level * self._ranges[column]))
        # If the DAC has been at its end from the start, the settling has said so.
        if (
            not moved
            and self._tracker.last_step[column]
            and abs(level * self._ranges[column]) > self._dac.step
        ):
            self._warn(
                column,
                f"the electrode offset of %s is out of range: the DAC cancels ±{1e3 * self._dac.reach:.0f} mV. "
                "Check the electrode",
            )
        return moved

    def _write(self, column: int, volts: float) -> bool:
        dac = self._dac
        code = min(max(dac.zero + round(volts / dac.step), dac.lowest), dac.highest)
        if code == self._tracker.codes[column] and column not in self._awaited:
            return False
        self.to_write[self._places[column]] = code
        self._awaited[column] = code, 0
        return True

    def _warn(self, column: int, message: str) -> None:
        if (column, message) not in self._warned:
            self._warned.add((column, message))
            log.warning(message, self._setup.channels[column].label)


def check_rezero(setup: Setup, places: Collection[Place]) -> None:
    """Raises `InputError` if one of these (chip, channel) cannot be re-zeroed."""
    setup.profile.require("re-zeroing", "dac_value")
    powered = {(each.chip, each.channel) for each in setup.channels}
    for chip, channel in places:
        if (chip, channel) not in powered:
            raise InputError(f"chip {chip}, channel {channel} is powered down, so it cannot be re-zeroed")
        if not _is_steerable(setup, (chip, channel)):
            raise InputError(
                f"chip {chip}, channel {channel} cannot be re-zeroed while it follows its integrator or "
                "converts the test sine: set dc_suppression to auto, and decimator_input to modulator"
            )


def begins_out_of_range(blocks: Sequence[Block], places: Collection[Place]) -> bool:
    """Whether one of these (chip, channel) is near one rail throughout the first blocks of a stream."""
    if not blocks or any(map(is_test_pattern, blocks)):
        return False
    samples = np.concatenate([block.samples for block in blocks])
    levels = np.where(samples == MISSING, np.nan, samples / _rail_counts(blocks[0].setup))
    beyond = (np.fmin.reduce(levels) > NEAR) | (np.fmax.reduce(levels) < -NEAR)
    return any((each.chip, each.channel) in places for each in compress(blocks[0].channels, beyond))


def _rail_counts(setup: Setup) -> float:
    decimation = setup.profile.read(setup.registers[setup.channels[0].chip], "decimation")
    return float(FULL_SCALE * setup.profile.decimator_gain(decimation))


def _is_steerable(setup: Setup, place: Place) -> bool:
    source, converted = (
        setup.profile.read(setup.registers[place[0]], name, place[1])
        for name in ("dac_source", "decimator_input")
    )
    return setup.profile.fields["dac_value"].adjustable and (source, converted) == ("register", "modulator")


def is_test_pattern(block: Block) -> bool:
    """Whether the block ends with the ramp, which comes from no electrode and so has no offset."""
    samples = block.samples[-_PATTERN_SAMPLES:]
    whole = ramp(range(MAX_CHIPS), block.end - len(samples), len(samples))
    expected = whole[:, [CHANNELS * each.chip + each.channel for each in block.channels]]
    # The ramp starts again when the bridge loses power, so it can be any number of rows ahead or behind.
    ahead = (samples - expected)[samples != MISSING] % (2 * FULL_SCALE)
    if len(ahead) < _PATTERN_SAMPLES:
        return bool(len(ahead) and not ahead.any())
    return bool((ahead == ahead[0]).all())
