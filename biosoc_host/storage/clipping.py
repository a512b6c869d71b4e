"""Finds the spans in which a channel is at the rail, in flat memory."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import CLIPPED_COUNTS
from biosoc_host.model import BadSpan
from firmware_protocol.blocks import MISSING

JOIN_SECONDS = 0.1
"""Clipped samples that lie closer together than this belong to one span."""
SPANS_PER_DOUBLING = 500
"""That distance doubles whenever a column has had so many more spans. A week thus has under 12,000."""


class ClipFinder:
    """Takes consecutive pieces of counts. Where they are cut makes no difference to the spans."""

    def __init__(self, rate: float, columns: int) -> None:
        self.rows = np.zeros(columns, np.int64)
        """The length of all spans so far, by column."""
        self._join_rows = max(round(JOIN_SECONDS * rate), 1)
        self._counts = [0] * columns
        self._latest: dict[int, BadSpan] = {}

    def feed(self, first_row: int, samples: NDArray[np.int32]) -> list[BadSpan]:
        """The spans that begin or grow in `samples`, (rows, columns). One that grows keeps its `row`."""
        if not samples.size or -CLIPPED_COUNTS < samples.min() <= samples.max() < CLIPPED_COUNTS:
            return []
        clipped = (samples >= CLIPPED_COUNTS) | ((samples <= -CLIPPED_COUNTS) & (samples != MISSING))
        return [
            span
            for column in np.flatnonzero(clipped.any(axis=0)).tolist()
            for span in self._spans(column, first_row + np.flatnonzero(clipped[:, column]))
        ]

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
