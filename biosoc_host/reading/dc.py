"""What the DC-suppression DAC took from the input. Adding it back gives the DC-coupled signal."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.recursion import follow
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.blocks import MISSING_DAC
from firmware_protocol.circuit import Dac

Floats = NDArray[np.float64]

MEMORY = 18
"""Time constants after which the RC has forgotten even a step over the DAC's whole range, to 20 nV."""
DOUBT = 0.5
"""Codes by which a gap may leave the RC's voltage unknown before the share counts as missing."""


def dac_share(recording: StoredRecording, first_row: int, end_row: int, columns: Sequence[int]) -> Floats:
    """Volts at the input, (rows, columns), in step with the samples. The rows lie within the recording.

    The RC is taken to be settled at row 0. NaN in a gap, and after one that hid a change of the code.
    """
    dac = Dac.of(recording.profile)
    rows_per_time = dac.time_constant * recording.sample_rate
    delay = recording.filter_delay * recording.sample_rate
    start = max(first_row - math.ceil(MEMORY * rows_per_time + delay), 0)
    codes = recording.read_dac(start, end_row, columns)
    wanted = np.arange(first_row - start, len(codes))
    share = np.empty((len(wanted), len(columns)))
    for index, column in enumerate(columns if len(wanted) else ()):
        history = codes[:, index]
        if history.min() == history.max():
            share[:, index] = np.nan if history[0] == MISSING_DAC else history[0]
            continue
        before = _code_before_gap(recording, start, column) if history[0] == MISSING_DAC else int(history[0])
        smoothed = _through_rc(history, before, math.exp(-1 / rows_per_time))
        # A row's code acts during that row, and the decimator shows the result `delay` rows later.
        share[:, index] = np.interp(wanted - delay, np.arange(len(history)), smoothed)
    share[codes[first_row - start :] == MISSING_DAC] = np.nan
    return (share - dac.zero) * dac.step


def _through_rc(codes: NDArray[np.uint16], before: int, pole: float) -> Floats:
    """The RC's voltage in codes at the end of each row. `before` is the last code before any leading gap."""
    known = np.flatnonzero(codes != MISSING_DAC)
    if len(known) == len(codes):
        return follow(codes.astype(float), codes[0], pole)
    values = codes[known].astype(float)
    following = np.minimum(np.searchsorted(known, np.arange(len(codes))), len(known) - 1)
    jumps = np.abs(np.diff(values, prepend=values[0] if before == MISSING_DAC else before))
    hidden = np.where(np.arange(len(codes)) < known[following], jumps[following], 0.0)
    smoothed = follow(values[following], values[0], pole)
    return np.where(follow(hidden, hidden[0], pole) > DOUBT, np.nan, smoothed)


def _code_before_gap(recording: StoredRecording, row: int, column: int) -> int:
    """The last code before the missing `row`, or `MISSING_DAC` if there is none."""
    chip = recording.channels[column].chip
    for gap in reversed(recording.gaps):
        if gap.chip == chip and gap.row <= row < gap.row + gap.length:
            row = gap.row - 1
    return int(recording.read_dac(row, row + 1, [column])[0, 0]) if row >= 0 else MISSING_DAC
