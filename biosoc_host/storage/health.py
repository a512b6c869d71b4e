"""The table /health: each channel's contact figures over time."""

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import FLAGS, Assessment, QualityMonitor
from biosoc_host.model import Block, Setup

FIGURES = ("offset", "drift", "hum", "noise")
FAULTS = ("clipped", "flat", "noisy", "bridged")
"""The flags that make a second unusable. Hum can be filtered out."""
INTERVALS = ((120, 1), (3600, 10), (np.inf, 60))
"""Up to so many seconds into the recording, an entry sums up so many seconds."""


class HealthLog:
    """Runs the `monitor` on a stream with this `setup`, and sums up its findings for each channel.

    An entry covers `length` rows from `row` on. It has the means of `FIGURES` in volts, or volts a second;
    the share of those rows that was `usable`; and `flags`, with bit n set if `FLAGS[n]` held at any time.
    """

    name = "health"
    dtype = np.dtype(
        [
            ("row", "<i8"),
            ("length", "<i4"),
            ("column", "<i4"),
            *((name, "<f4") for name in (*FIGURES, "usable")),
            ("flags", "u1"),
        ]
    )

    def __init__(self, setup: Setup) -> None:
        self.monitor = QualityMonitor(setup)
        self._rate = float(setup.rate)
        self._waiting: list[Assessment] = []
        self._seconds = 0
        self._nothing = np.empty(0, self.dtype)

    def feed(self, block: Block) -> NDArray[np.void]:
        """The entries that this block completes."""
        entries = [entry for assessment in self.monitor.feed(block) for entry in self._add(assessment)]
        return np.concatenate(entries) if entries else self._nothing

    def finish(self) -> NDArray[np.void]:
        """The entries that are left at the end of the recording."""
        entries = [entry for assessment in self.monitor.finish() for entry in self._add(assessment)]
        return np.concatenate([self._nothing, *entries, *self._sum_up()])

    def _add(self, assessment: Assessment) -> list[NDArray[np.void]]:
        entries = []
        if self._waiting and assessment.row - self._waiting[-1].row > 2 * self._rate:
            entries += self._sum_up()  # No entry reaches across an outage.
        self._waiting.append(assessment)
        self._seconds += 1
        if len(self._waiting) >= next(length for until, length in INTERVALS if self._seconds <= until):
            entries += self._sum_up()
        return entries

    def _sum_up(self) -> list[NDArray[np.void]]:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return []
        figures, flags = (
            np.array([each.figures for each in waiting]),
            np.array([each.flags for each in waiting]),
        )
        entries = np.zeros(figures.shape[2], self.dtype)
        entries["row"], entries["column"] = waiting[0].row, np.arange(len(entries))
        entries["length"] = waiting[-1].row + waiting[-1].length - waiting[0].row
        with np.errstate(invalid="ignore"):
            means = np.nansum(figures, axis=0) / (~np.isnan(figures)).sum(axis=0)
        for name, mean in zip(FIGURES, means, strict=True):
            entries[name] = mean
        faulty = flags[:, [FLAGS.index(name) for name in FAULTS]].any(axis=1)
        usable = np.array([each.judged for each in waiting]) & ~faulty
        entries["usable"] = np.average(usable, axis=0, weights=[each.length for each in waiting])
        entries["flags"] = np.packbits(flags.any(axis=0), axis=0, bitorder="little")[0]
        return [entries]
