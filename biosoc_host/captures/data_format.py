"""Notices samples that were sent in the other data format: offset binary for two's complement, or the reverse."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from firmware_protocol import MISSING
from firmware_protocol.dataport import FULL_SCALE

log = logging.getLogger(__name__)

_LEAST_ROWS, _MOST_ROWS = 3, 4096


def check_data_format(samples: NDArray[np.int32], unsigned: Sequence[bool]) -> bool:
    """Warns if most channels of `samples`, (rows, columns), look misread. False if the rows are too few to tell.

    `unsigned` says how each column was read.
    """
    judged = misread = 0
    for column in samples[:_MOST_ROWS].T:
        if len(counts := column[column != MISSING]) >= _LEAST_ROWS:
            judged += 1
            misread += _looks_misread(counts)
    if 2 * misread > judged:
        actual, remedy = (
            ("two's complement", "use --signed") if all(unsigned) else ("offset binary", "add --unsigned")
        )
        log.warning(
            "the samples of %d of %d channels lie at the ends of the range, as %s would: if the chips sent that, %s",
            *(misread, judged, actual, remedy),
        )
    return judged > 0


def _looks_misread(counts: NDArray[np.int32]) -> bool:
    """In the wrong format a signal near 0 V lies near the rails, and jumps between them as it crosses 0."""
    steps = np.diff(counts)
    if (steps == 1).all():  # The test pattern begins at the rail.
        return False
    other = np.where(counts < 0, counts + FULL_SCALE, counts - FULL_SCALE)
    if (counts < 0).any() and (counts >= 0).any():
        return bool(2 * abs(np.diff(other)).mean() < abs(steps).mean())
    return bool(np.median(abs(other)) < FULL_SCALE / 4 and steps.any())
