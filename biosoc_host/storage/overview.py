"""Writes /overview: each channel's lowest and highest volts in bins of rows, for drawing long spans."""

from collections.abc import Iterator

import h5py
import numpy as np
from numpy.typing import NDArray

from biosoc_host.model import SETTLED, Block
from biosoc_host.storage.chunks import Appender
from biosoc_host.storage.layout import OVERVIEWS
from firmware_protocol.blocks import MISSING

Bins = NDArray[np.float32]
"""(bins, 2 * channels): all the lowest volts, then all the highest. NaN where a bin has no sample."""


def bin_starts(first: int, count: int, size: int) -> NDArray[np.intp]:
    """Where each bin begins among `count` items that are numbered from `first`. Bins lie at multiples of `size`."""
    return np.maximum(np.arange(-(first % size), count, size), 0)


def extremes(lows: NDArray[np.floating], highs: NDArray[np.floating], starts: NDArray[np.intp]) -> Bins:
    """The bins that begin at `starts`, from the lows and highs of shorter ones. Volts serve as both."""
    return np.hstack([np.fmin.reduceat(lows, starts), np.fmax.reduceat(highs, starts)], dtype=np.float32)


def coarser(bins: Bins, starts: NDArray[np.intp]) -> Bins:
    """Joins the bins from each of `starts` up to the next."""
    half = bins.shape[1] // 2
    return extremes(bins[:, :half], bins[:, half:], starts)


def merge(bins: Bins, other: Bins) -> None:
    """Widens `bins` to take in `other`, which has the same shape."""
    half = bins.shape[1] // 2
    np.fmin(bins[:, :half], other[:, :half], out=bins[:, :half])
    np.fmax(bins[:, half:], other[:, half:], out=bins[:, half:])


class OverviewWriter:
    """Fills the overview of one file, whose first row is `first_row` of the stream.

    Bins reach the file a whole chunk at a time. A reader takes what follows from a finer level or the samples.
    """

    def __init__(self, file: h5py.File, first_row: int, tags: Iterator[int]) -> None:
        level = None
        for size, name in reversed(OVERVIEWS.items()):
            level = _Level(Appender(file[name], tags), size, first_row // size, level)
            self._finest = level

    def append(self, block: Block) -> None:
        """Takes the file's next block."""
        if len(block.samples):
            size = self._finest.size
            self._finest.add(
                block.row // size, _bins_of(block, bin_starts(block.row, len(block.samples), size))
            )

    def finish(self, end: int) -> None:
        """Stores all bins up to the stream row `end`, at which the file ends."""
        self._finest.finish(end)


class _Level:
    """The bins of one `size`, numbered from the stream's row 0. They wait, and are passed on in batches."""

    _BATCH = 64

    def __init__(self, appender: Appender, size: int, origin: int, above: "_Level | None") -> None:
        self.size = size
        self._appender, self._origin, self._above = appender, origin, above
        self._waiting: list[Bins] = []
        self._first = self._end = origin

    def add(self, first: int, bins: Bins) -> None:
        """The first of `bins` may be more of the last one so far."""
        if first < self._end:
            merge(self._waiting[-1][-1:], bins[:1])
            first, bins = first + 1, bins[1:]
        if not len(bins):
            return
        if first > self._end:
            self._pass_on()
            self._first = first
        self._waiting.append(bins)
        self._end = first + len(bins)
        if self._end - self._first > self._BATCH:
            self._waiting[-1] = bins[:-1]  # The last may grow yet.
            self._pass_on()
            self._waiting, self._first = [bins[-1:].copy()], self._end - 1

    def finish(self, end_row: int) -> None:
        self._pass_on()
        self._skip_to(-(-end_row // self.size))
        self._appender.flush(final=True)
        if self._above:
            self._above.finish(end_row)

    def _pass_on(self) -> None:
        if self._waiting:
            bins, self._waiting = np.concatenate(self._waiting), []
            self._skip_to(self._first)
            self._appender.append(bins)
            if self._above:
                factor = self._above.size // self.size
                self._above.add(
                    self._first // factor, coarser(bins, bin_starts(self._first, len(bins), factor))
                )

    def _skip_to(self, index: int) -> None:
        self._appender.skip(index - self._origin - self._appender.rows)


def _bins_of(block: Block, starts: NDArray[np.intp]) -> Bins:
    setup = block.setup
    settling = any(
        step.row + SETTLED * step.time_constant * block.sample_rate > block.row for step in setup.steps
    )
    if not (settling or any(change.row + change.uncertain_rows > block.row for change in setup.rescales)):
        # The extreme counts then give the extreme volts, for a fraction of the work.
        lows = np.minimum.reduceat(block.samples, starts)
        if lows.min() != MISSING:
            added = np.zeros(len(setup.channels))
            for step in setup.steps:
                added[step.column] += step.volts
            ends = (
                np.array([lows, np.maximum.reduceat(block.samples, starts)]) * setup.volts_per_count + added
            )
            return np.hstack([ends.min(axis=0), ends.max(axis=0)], dtype=np.float32)
    volts = block.volts()
    return extremes(volts, volts, starts)
