"""Finds the spans in which a channel is at the rail, in flat memory."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import CLIPPED_COUNTS
from biosoc_host.errors import RecordingError
from biosoc_host.model import BadSpan
from firmware_protocol.blocks import MISSING

JOIN_SECONDS = 0.1
"""Clipped samples that lie closer together than this belong to one span."""
SPANS_PER_DOUBLING = 500
"""That distance doubles whenever a column has had so many more spans. A week thus has under 12,000."""
_SCAN_SAMPLES = 2**20


def _at_rail(samples: NDArray[np.int32]) -> NDArray[np.bool_]:
    return np.abs(samples) >= CLIPPED_COUNTS  # MISSING has no positive twin, and stays negative


def _clipped(counts: NDArray[np.int32]) -> NDArray[np.intp]:
    """The places in one column that are at the rail. Its first two counts were seen before.

    The ramp of the test pattern passes the rail a count at a time, and is not clipped. A sample is held against
    the one before it to tell, or against the next if it follows a hole.
    """
    known = counts != MISSING
    no_ramp = known[:-1] & known[1:] & (np.diff(counts) % 2**20 != 1)
    judged = np.zeros(len(counts), bool)
    judged[2:] = no_ramp[1:]
    judged[1:-1] |= no_ramp[1:] & ~known[:-2]
    return np.flatnonzero(judged & _at_rail(counts))


class ClipFinder:
    """Takes consecutive pieces of counts. Where they are cut makes no difference to the spans."""

    def __init__(self, rate: float, columns: int) -> None:
        self.rows = np.zeros(columns, np.int64)
        """The length of all spans so far, by column."""
        self._join_rows = max(round(JOIN_SECONDS * rate), 1)
        self._last_rows, self._end = np.full((2, columns), MISSING, np.int32), 0
        self._counts = [0] * columns
        self._latest: dict[int, BadSpan] = {}

    def feed(self, first_row: int, samples: NDArray[np.int32]) -> list[BadSpan]:
        """The spans that begin or grow in `samples`, (rows, columns). One that grows keeps its `row`."""
        if not len(samples):
            return []
        before = self._last_rows if first_row == self._end else np.full_like(self._last_rows, MISSING)
        self._last_rows, self._end = np.concatenate([before, samples[-2:]])[-2:], first_row + len(samples)
        suspect = _at_rail(before[-1])
        if not -CLIPPED_COUNTS < samples.min() <= samples.max() < CLIPPED_COUNTS:
            suspect |= _at_rail(samples).any(axis=0)
        spans: list[BadSpan] = []
        for column in np.flatnonzero(suspect).tolist():
            if len(rows := _clipped(np.concatenate([before[:, column], samples[:, column]]))):
                spans += self._spans(column, first_row - 2 + rows)
        return spans

    def _spans(self, column: int, rows: NDArray[np.intp]) -> Iterator[BadSpan]:
        breaks = np.flatnonzero(np.diff(rows) > self._join_distance(column))
        starts, lasts = rows[np.append(0, breaks + 1)].tolist(), rows[np.append(breaks, -1)].tolist()
        span = self._latest.get(column)
        for index, (start, last) in enumerate(zip(starts, lasts, strict=True)):
            if span is None or start - (span.row + span.length - 1) > self._join_distance(column):
                if span and index:
                    yield span
                span = BadSpan(start, 0, column, "clipped")
                self._counts[column] += 1
            self.rows[column] += last + 1 - span.row - span.length
            span = self._latest[column] = span._replace(length=last + 1 - span.row)
        yield self._latest[column]

    def _join_distance(self, column: int) -> int:
        return self._join_rows << self._counts[column] // SPANS_PER_DOUBLING


def find_clipping(
    read: Callable[[int, int], NDArray[np.int32]], stretches: Iterable[range], rate: float, columns: int
) -> list[BadSpan]:
    """The spans in these `stretches` of stored rows. `read` gives the counts from one row up to another."""
    finder = ClipFinder(rate, columns)
    latest: dict[tuple[int, int], BadSpan] = {}

    def scan(rows: range, step: int) -> None:
        for first in rows[::step]:
            piece = range(first, min(first + step, rows.stop))
            try:
                counts = read(piece.start, piece.stop)
            except RecordingError:  # Damaged rows are left out here, and fail for whoever asks for them.
                if step > rate:
                    scan(piece, max(step // 8, 1))
            else:
                latest.update({(span.row, span.column): span for span in finder.feed(first, counts)})

    for rows in stretches:
        scan(rows, max(_SCAN_SAMPLES // columns, 1))
    return list(latest.values())
