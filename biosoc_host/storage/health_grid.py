"""A recording's contact figures, gaps and clipping, on a grid of time that fits a page."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import FLAGS
from biosoc_host.model import Block, Setup
from biosoc_host.storage.health import HealthLog
from biosoc_host.storage.reader import StoredRecording

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

CELLS = 600
_EXCERPT_SAMPLES = 10**8
"""The most that are read from a recording that has no stored figures."""


class Health(NamedTuple):
    """Arrays are (channels, cells), with the cells spread evenly over `rows`. NaN stands for unknown."""

    rows: range
    offset: Floats
    hum: Floats
    noise: Floats
    usable: Floats
    """The share of each cell in which the channel had samples and was not clipped, flat, noisy or bridged."""
    faults: dict[str, Mask]
    """Where each of the `FLAGS`, and "gap", held at any time."""
    sampled: bool
    """Whether the figures come from excerpts, since the recording has none stored."""


def health(recording: StoredRecording, columns: Sequence[int], rows: range) -> Health:
    """The health of these columns in these rows, which are at least one and lie within the recording."""
    stored = recording.table("health")
    entries = stored if stored is not None and len(stored) else _from_excerpts(recording, rows)
    cells = min(max(int(len(rows) / recording.sample_rate), 1), CELLS)
    grid = _Grid(rows, cells, len(recording.channels))
    index, cell, overlap = grid.spread(entries["row"], entries["length"], entries["column"])

    def mean(name: str) -> Floats:
        values = entries[name][index]
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return grid.sum(cell, np.where(known, values * overlap, 0)) / grid.sum(cell, known * overlap)

    flags = entries["flags"][index]
    faults = {name: grid.sum(cell, flags >> bit & 1) > 0 for bit, name in enumerate(FLAGS)}
    if recording.clipping_is_stored:
        faults["clipped"] = grid.touched(span[:3] for span in recording.clipped)
    chips = np.array([channel.chip for channel in recording.channels])
    by_chip = _Grid(rows, cells, int(chips.max()) + 1)
    faults["gap"] = by_chip.touched(gap[:3] for gap in recording.gaps)[chips]
    usable = grid.sum(cell, entries["usable"][index] * overlap) / (len(rows) / cells)
    chosen = list(columns)
    offset, hum, noise = (mean(name)[chosen] for name in ("offset", "hum", "noise"))
    faults = {name: where[chosen] for name, where in faults.items()}
    return Health(rows, offset, hum, noise, np.minimum(usable[chosen], 1), faults, entries is not stored)


class _Grid(NamedTuple):
    rows: range
    cells: int
    lanes: int

    def spread(
        self, row: NDArray[np.int64], length: NDArray[np.int64], lane: NDArray[np.int64]
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        """Cuts spans at the cells' edges. Returns for each piece its span, its flat cell and its rows."""
        width = len(self.rows) / self.cells
        start, end = (np.clip((r - self.rows.start) / width, 0, self.cells) for r in (row, row + length))
        counts = np.where(end > start, np.ceil(end) - np.floor(start), 0).astype(int)
        span = np.repeat(np.arange(len(counts)), counts)
        cell = start.astype(int)[span] + np.arange(len(span)) - (np.cumsum(counts) - counts)[span]
        overlap = (np.minimum(end[span], cell + 1) - np.maximum(start[span], cell)) * width
        return span, lane[span] * self.cells + cell, overlap

    def sum(self, cell: NDArray[np.intp], values: NDArray[np.generic]) -> Floats:
        total = np.bincount(cell, values.astype(float), self.lanes * self.cells)
        return total.astype(float).reshape(self.lanes, self.cells)

    def touched(self, spans: Iterable[tuple[int, int, int]]) -> Mask:
        """The cells that any (row, length, lane) reaches into."""
        row, length, lane = np.array(list(spans), np.int64).reshape(-1, 3).T
        _, cell, overlap = self.spread(row, length, lane)
        return self.sum(cell, overlap) > 0


def _from_excerpts(recording: StoredRecording, rows: range) -> NDArray[np.void]:
    """Entries as in the table "health". Each judges one second, and stands for all rows up to the next."""
    second = max(round(recording.sample_rate), 1)
    affordable = max(_EXCERPT_SAMPLES // (second * len(recording.channels)), 10)
    count = min(max(len(rows) // second, 1), CELLS, affordable)
    edges = [rows.start + len(rows) * k // count for k in range(count + 1)]
    channels, changes = list(recording.channels), list(reversed(recording.scale_changes))
    entries = [np.empty(0, HealthLog.dtype)]
    for start, stop in pairwise(edges):
        while changes and changes[-1].row <= start:
            change = changes.pop()
            channels[change.column] = channels[change.column]._replace(volts_per_count=change.volts_per_count)
        setup = Setup(recording.rate, tuple(channels), recording.profile, {}, "", False)
        end, log = min(start + second, stop), HealthLog(setup)
        block = Block(start, recording.read_counts(start, end), recording.read_dac(start, end), (), setup)
        found = np.concatenate([log.feed(block), log.finish()])[: len(channels)]
        found["length"] = stop - start
        entries.append(found)
    return np.concatenate(entries)
