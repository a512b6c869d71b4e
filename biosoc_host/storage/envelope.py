"""The lowest and highest volts in each column of a picture, for any span of a recording.

Long spans come from the stored overview. What it lacks (the latest rows of a live or recovered file, and all
of an older one) is computed in tiles from the next finer level or from the samples, and cached.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.storage.layout import OVERVIEWS
from biosoc_host.storage.overview import Bins, bin_starts, coarser, extremes, merge
from biosoc_host.storage.part import Part

MAX_WIDTH = 2**14
_SIZES = tuple(OVERVIEWS)
_TILE = 256
"""Bins."""
_CACHE_BYTES = 2**25
"""For each level. That holds the finest one of 24 hours of ten channels at 500 Hz."""


class Envelope(NamedTuple):
    """The extremes of a span, from `Recording.envelope`."""

    edges: NDArray[np.int64]
    """Entry `i` covers the rows from `edges[i]` up to `edges[i + 1]`."""
    low: NDArray[np.float32]
    """The lowest volts, (entries, channels). NaN where all of an entry's samples are missing."""
    high: NDArray[np.float32]
    """The highest volts, likewise."""


class EnvelopeReader:
    """Serves one opened recording. Inside, rows and bins count from the stream's row 0, as the stored bins do."""

    def __init__(
        self,
        parts: Sequence[Part],
        present: Sequence[range],
        read_volts: Callable[[int, int, Sequence[int] | None], NDArray[np.float64]],
        read_stored: Callable[[Part, str, range], Bins],
    ) -> None:
        """`present` are the recording's rows that have any sample, in order."""
        self._parts, self._present = parts, present
        self._read_volts, self._read_stored = read_volts, read_stored
        self._origin, self._channels = parts[0].first_row, parts[0].columns
        self._rows = parts[-1].first_row + parts[-1].rows - self._origin
        tiles = max(_CACHE_BYTES // (8 * _TILE * self._channels), 4)
        self._tiles = {size: lru_cache(tiles)(partial(self._tile, size)) for size in _SIZES}

    def read(self, rows: range, width: int, columns: Sequence[int]) -> Envelope:
        """Up to `width` entries for these `rows` of the recording."""
        if not rows:
            nothing = np.empty((0, len(columns)), np.float32)
            return Envelope(np.array([rows.start]), nothing, nothing)
        if fitting := [size for size in _SIZES if size * width <= len(rows)]:
            size = fitting[-1]
            span = _covering(rows.start + self._origin, rows.stop + self._origin, size)
            cuts = _cuts(len(span), width)
            both = [*columns, *(column + self._channels for column in columns)]
            bins = coarser(self._bins(size, span)[:, both], cuts[:-1])
            edges = np.clip((span.start + cuts) * size - self._origin, 0, self._rows)
        else:
            cuts = _cuts(len(rows), width)
            volts = self._read_volts(rows.start, rows.stop, columns)
            bins, edges = extremes(volts, volts, cuts[:-1]), rows.start + cuts
        return Envelope(edges, bins[:, : len(columns)], bins[:, len(columns) :])

    def _bins(self, size: int, span: range) -> Bins:
        bins = self._blank(len(span))

        def take(first: int, found: Bins) -> None:
            merge(bins[first - span.start : first - span.start + len(found)], found)

        for part in self._parts:
            own = _covering(part.first_row, part.first_row + part.rows, size)
            wanted = _overlap(own, span)
            stored = _overlap(own[: part.tables.get(OVERVIEWS[size], 0)], span)
            if stored:
                entries = range(stored.start - own.start, stored.stop - own.start)
                take(stored.start, self._read_stored(part, OVERVIEWS[size], entries))
            if rest := wanted[len(stored) :]:
                for tile in _covering(rest.start, rest.stop, _TILE):
                    if self._has_samples(tile * _TILE * size, (tile + 1) * _TILE * size):
                        first = max(rest.start, tile * _TILE)
                        take(first, self._tiles[size](tile)[first - tile * _TILE : rest.stop - tile * _TILE])
        return bins

    def _tile(self, size: int, index: int) -> Bins:
        if level := _SIZES.index(size):
            count = _TILE * size // _SIZES[level - 1]
            finer = self._bins(_SIZES[level - 1], range(index * count, (index + 1) * count))
            return coarser(finer, bin_starts(0, count, count // _TILE))
        first = max(index * _TILE * size, self._origin)
        volts = self._read_volts(first - self._origin, (index + 1) * _TILE * size - self._origin, None)
        bins, found = self._blank(_TILE), extremes(volts, volts, bin_starts(first, len(volts), size))
        bins[first // size % _TILE :][: len(found)] = found
        return bins

    def _has_samples(self, first: int, end: int) -> bool:
        index = bisect_right(self._present, first - self._origin, key=lambda rows: rows.stop)
        return index < len(self._present) and self._present[index].start < end - self._origin

    def _blank(self, count: int) -> Bins:
        return np.full((count, 2 * self._channels), np.nan, np.float32)


def _covering(first: int, end: int, size: int) -> range:
    """The bins of `size` that the items from `first` up to `end` lie in."""
    return range(first // size, -(-end // size))


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _cuts(count: int, width: int) -> NDArray[np.int64]:
    """The edges that share `count` items evenly among up to `width` entries."""
    entries = min(count, width)
    return np.arange(entries + 1) * count // entries
