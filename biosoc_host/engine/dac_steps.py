"""Turns the DAC codes in the packets into the `OffsetStep`s that keep the volts continuous."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from biosoc_host.model import SETTLED, Block, OffsetStep, Setup, add_steps, restored_columns
from firmware_protocol.blocks import MISSING_DAC
from firmware_protocol.circuit import Dac

Floats = NDArray[np.float64]

NEGLIGIBLE = 1e-6
"""Volts. Rows are marked until the RC has less than this to go."""
SLOWER_THAN_ASSUMED = 1.3
SLOWER_THAN_MEASURED = 1.1
"""The marks allow for an RC that is this much slower than the profile says, or than it was measured."""


class StepTracker:
    """Follows the DACs of a stream. `time_constants` has each column's measured seconds, or None."""

    def __init__(self, setup: Setup, time_constants: Sequence[float | None]) -> None:
        self._dac, self._rate = Dac.of(setup.profile), float(setup.rate)
        self.codes = np.array(
            [setup.profile.read(setup.registers[c.chip], "dac_value", c.channel) for c in setup.channels],
            np.uint16,
        )
        """Each column's latest code."""
        measured = np.array(time_constants, float)
        unknown = np.isnan(measured)
        # A row's code acts from the start of that row, and the decimator shows it `filter_delay` after the
        # end. A step begins at a whole row, so its time constant takes up the difference.
        lag = max(setup.filter_delay - 1 / self._rate, 0)
        self._time_constants = np.where(unknown, self._dac.time_constant, measured) + lag
        margin = np.where(unknown, SLOWER_THAN_ASSUMED, SLOWER_THAN_MEASURED)
        self.slowest_rows: Floats = self._time_constants * margin * self._rate
        """The most that each column's time constant can be, in rows."""
        self.last_step = np.zeros(len(self.codes), np.int64)
        """The row of each column's latest step."""
        self._to_go = np.zeros(len(self.codes))
        self._recent: list[OffsetStep] = []
        self._sums: dict[int, float] = {}
        self._given = self._setup = setup

    def follow(self, block: Block, added_back: NDArray[np.bool_]) -> Block:
        """The stream's next block, with the steps in its setup. Only the `added_back` columns get steps."""
        known = len(self._recent)
        if changed := block.setup is not self._given:
            self._mark_restored(block.setup)
        if len(block.dac) and block.dac[-1].tobytes() != self.codes.tobytes():
            self._find_steps(block, added_back)
        if changed or len(self._recent) > known:
            steps = self._steps(block.row)
            self._given = self._setup = block.setup
            if steps:
                self._setup = replace(block.setup, steps=steps, writes=block.setup.writes if changed else ())
        return block if block.setup is self._setup else replace(block, setup=self._setup)

    def cancelled(self) -> Floats:
        """The volts that each column's DAC takes from the input once it has settled."""
        return np.asarray((self.codes.astype(float) - self._dac.zero) * self._dac.step)

    def cancelled_at(self, row: int, column: int) -> float:
        """The volts that one column's DAC takes at a recent row, while it may still be moving."""
        steps = [step._replace(column=0) for step in self._recent if step.column == column]
        moved = np.zeros((1, 1))
        add_steps(moved, row, self._rate, steps)
        return float(self.cancelled()[column] - sum(step.volts for step in steps) + moved[0, 0])

    def to_go(self, row: int) -> Floats:
        """The most volts that each column's RC can still have to go at this row."""
        return self._to_go * np.exp(np.minimum(self.last_step - row, 0) / self.slowest_rows)

    def _find_steps(self, block: Block, added_back: NDArray[np.bool_]) -> None:
        last = block.dac[-1]
        np.copyto(self.codes, last, where=~added_back & (last != MISSING_DAC))
        suspects = np.flatnonzero(last != self.codes)
        codes = block.dac[:, suspects]
        for column in suspects[
            ((codes != self.codes[suspects]) & (codes != MISSING_DAC)).any(axis=0)
        ].tolist():
            rows = np.flatnonzero(block.dac[:, column] != MISSING_DAC)
            changes = np.diff(block.dac[rows, column].astype(int), prepend=int(self.codes[column]))
            for index in np.flatnonzero(changes).tolist() if added_back[column] else ():
                volts = float(changes[index] * self._dac.step)
                self._add(block.row + int(rows[index]), column, volts, abs(volts))
            self.codes[column] = block.dac[rows[-1], column]

    def _mark_restored(self, setup: Setup) -> None:
        """A reset empties the RC, which must charge again once the code has been written back."""
        repeated = [w for w in setup.writes if self._given.registers[w.chip][w.address] == w.value]
        for column in restored_columns(setup.profile, setup.channels, repeated):
            lost = abs(int(self.codes[column]) - int(setup.profile.fields["dac_value"].reset))
            self._add(repeated[-1].row, column, 0.0, lost * self._dac.step)

    def _add(self, row: int, column: int, volts: float, to_go: float) -> None:
        self._to_go[column] = to_go = to_go + self.to_go(row)[column]
        self.last_step[column] = row
        marked = math.ceil(self.slowest_rows[column] * math.log(max(to_go / NEGLIGIBLE, 1)))
        # A step is known by its row and column, so no two may share them.
        step = OffsetStep(row, column, volts, float(self._time_constants[column]), marked)
        if any(other[:2] == step[:2] for other in self._recent):
            step = step._replace(row=row + 1)
        self._recent.append(step)

    def _steps(self, row: int) -> tuple[OffsetStep, ...]:
        """All that is added back from `row` on. Steps that have settled are summed up, so memory stays flat."""
        steps, self._recent = self._recent, []
        for step in steps:
            if row < step.row + max(SETTLED * step.time_constant * self._rate, step.uncertain_rows):
                self._recent.append(step)
            else:
                self._sums[step.column] = self._sums.get(step.column, 0.0) + step.volts
        return (
            *(OffsetStep(0, column, volts, 0.0, 0) for column, volts in self._sums.items()),
            *self._recent,
        )
