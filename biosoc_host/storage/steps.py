"""Offset steps: from what each setup lists to a log in which every step stands once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from biosoc_host.model import SETTLED, OffsetStep, add_steps

_ROUNDING = 1e-12
"""Volts by which two sums of the same steps may differ."""


class StepLog:
    """The steps logged so far. They add up to the same volts as the latest list given to `update`."""

    def __init__(self, steps: Iterable[OffsetStep] = ()) -> None:
        self._totals: defaultdict[int, float] = defaultdict(float)
        self._known: set[tuple[int, int]] = set()
        self.add(steps)

    def __contains__(self, step: OffsetStep) -> bool:
        return bool(step.time_constant) and (step.row, step.column) in self._known

    def add(self, steps: Iterable[OffsetStep]) -> None:
        """Counts steps that are known to be new."""
        for step in steps:
            self._totals[step.column] += step.volts
            self._known.add((step.row, step.column))

    def update(self, steps: Sequence[OffsetStep], row: int) -> list[OffsetStep]:
        """What to log, given all that is added back from `row` on: recent steps, and sums of settled ones."""
        new = [step for step in steps if step.time_constant and step not in self]
        self.add(new)
        totals: defaultdict[int, float] = defaultdict(float)
        sums = {}
        for step in steps:
            totals[step.column] += step.volts
            if not step.time_constant and (step.row, step.column) not in self._known:
                sums[step.column] = step
        for column in sorted(self._totals.keys() | totals.keys()):
            given = sums.get(column, OffsetStep(row, column, 0, 0, 0))
            start = max(given.row, row)
            uncertain = max(given.row + given.uncertain_rows - start, 0)
            if abs(rest := totals[column] - self._totals[column]) > _ROUNDING or uncertain:
                new.append(OffsetStep(start, column, rest, 0.0, uncertain))
        self._totals, self._known = totals, {(step.row, step.column) for step in steps}
        return new


def joined_steps(parts: Sequence[tuple[int, Sequence[OffsetStep]]]) -> list[OffsetStep]:
    """The steps of a recording, from each part's first row and table. A table begins with what it inherited."""
    log = StepLog()
    steps: list[OffsetStep] = []
    for index, (offset, table) in enumerate(parts):
        own = [step._replace(row=step.row + offset) for step in table]
        if index:
            inherited = [step for step in own if step.row <= offset or step in log]
            own = [step for step in own if step.row > offset and step not in log]
            steps += log.update(inherited, offset)
        log.add(own)
        steps += own
    return sorted(steps, key=lambda step: step.row)


def add_stored_steps(
    volts: NDArray[np.float64], first_row: int, rate: float, columns: Sequence[int], table: NDArray[np.void]
) -> None:
    """As `model.add_steps`, for some `columns`, and quick however many steps of the `table` have settled."""
    table = table[table["row"] < first_row + len(volts)]
    settled = table["row"] + SETTLED * table["time_constant"] * rate <= first_row
    volts += np.bincount(table["column"], table["volts"] * settled, max(columns, default=0) + 1)[
        list(columns)
    ]
    recent = map(OffsetStep._make, table[~settled].tolist())
    placed = (
        step._replace(column=place)
        for step in recent
        for place, column in enumerate(columns)
        if column == step.column
    )
    add_steps(volts, first_row, rate, placed)
