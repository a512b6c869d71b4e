"""What the DC-suppression DAC took from the input. Adding it back gives the DC-coupled signal."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from biosoc_host.model import OffsetStep, restored_columns
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.blocks import MISSING_DAC
from firmware_protocol.circuit import Dac

Floats = NDArray[np.float64]

MEMORY = 18
"""Time constants after which the RC has forgotten even a step over the DAC's whole range, to 20 nV."""
DOUBT = 0.5
"""Codes by which a gap may leave the RC's voltage unknown before the share counts as missing."""
RECHARGED = 2e-6
"""Volts that the RC may still have to go after a reset, when the share counts as known again."""
SLOWER = 1.3
"""By this much the board's RC may be slower than the profile says."""


class _DacChanges(NamedTuple):
    """What happened to one column's DAC."""

    step_rows: NDArray[np.int64]
    stepped_codes: NDArray[np.int64]
    """The codes that the first 0, 1, 2, ... offset steps add up to."""
    recharging: list[range]
    """The rows after each reset in which the RC's voltage is unknown."""


_histories: WeakKeyDictionary[StoredRecording, list[_DacChanges]] = WeakKeyDictionary()


def dac_share(recording: StoredRecording, first_row: int, end_row: int, columns: Sequence[int]) -> Floats:
    """Volts at the input, (rows, columns), in step with the samples. The rows lie within the recording.

    It leaves out the offset steps, which `read_volts` has added back already. The RC is taken to be settled
    at row 0. NaN in a gap, and after one that hid a change of the code or a reset.
    """
    dac = Dac.of(recording.profile)
    rows_per_time = dac.time_constant * recording.sample_rate
    delay = recording.filter_delay * recording.sample_rate
    start = max(first_row - math.ceil(MEMORY * rows_per_time + delay), 0)
    codes = recording.read_dac(start, end_row, columns)
    wanted = np.arange(first_row - start, len(codes))
    share = np.empty((len(wanted), len(columns)))
    for index, column in enumerate(columns if len(wanted) else ()):
        own, history = codes[:, index], _history(recording)[column]
        stepped = history.stepped_codes[
            np.searchsorted(history.step_rows, start + np.arange(len(own)), "right")
        ]
        if own.min() == own.max():
            share[:, index] = own[-1] - stepped[-1]
        else:
            before = _code_before_gap(recording, start, column) if own[0] == MISSING_DAC else int(own[0])
            smoothed = _through_rc(own, stepped, before, math.exp(-1 / rows_per_time))
            # A row's code acts during that row, and the decimator shows the result `delay` rows later.
            share[:, index] = np.interp(wanted - delay, np.arange(len(own)), smoothed)
        for rows in history.recharging:
            share[max(rows.start - first_row, 0) : max(rows.stop - first_row, 0), index] = np.nan
    share[codes[first_row - start :] == MISSING_DAC] = np.nan
    return (share - dac.zero) * dac.step


def _history(recording: StoredRecording) -> list[_DacChanges]:
    if recording not in _histories:
        steps: list[list[OffsetStep]] = [[] for _ in recording.channels]
        for step in recording.offset_steps:
            steps[step.column].append(step)
        volts_per_code, recharging = Dac.of(recording.profile).step, _recharging(recording)
        _histories[recording] = [
            _DacChanges(
                np.array([step.row for step in own], np.int64),
                np.rint(np.cumsum([0, *(step.volts for step in own)]) / volts_per_code).astype(np.int64),
                # A step of no volts marks a recharge, by the RC as it was measured.
                rows + [range(step.row, step.row + step.uncertain_rows) for step in own if not step.volts],
            )
            for own, rows in zip(steps, recharging, strict=True)
        ]
    return _histories[recording]


def _recharging(recording: StoredRecording) -> list[list[range]]:
    """By column. A reset empties the RC, and shows as a gap in which the DAC's code was written back."""
    profile, dac = recording.profile, Dac.of(recording.profile)
    found: list[list[range]] = [[] for _ in recording.channels]
    for (row, chip), writes in groupby(recording.writes, lambda write: (write.row, write.chip)):
        columns = restored_columns(profile, recording.channels, writes)
        for gap in recording.gaps if columns else ():
            if gap.chip == chip and gap.row <= row <= (end := gap.row + gap.length) < recording.rows:
                for column, code in zip(columns, recording.read_dac(end, end + 1, columns)[0], strict=True):
                    lost = min(abs(int(code) - int(profile.fields["dac_value"].reset)) * dac.step, dac.reach)
                    seconds = SLOWER * dac.time_constant * math.log(max(lost / RECHARGED, 1))
                    found[column].append(range(end, end + math.ceil(seconds * recording.sample_rate)))
    return found


def _through_rc(codes: NDArray[np.uint16], stepped: NDArray[np.int64], before: int, pole: float) -> Floats:
    """The RC's voltage in codes at the end of each row, without the `stepped` codes.

    `before` is the last code before any leading gap.
    """
    from biosoc_host.dsp.recursion import follow  # It loads SciPy.

    known, rest = np.flatnonzero(codes != MISSING_DAC), (codes - stepped).astype(float)
    if len(known) == len(codes):
        return follow(rest, rest[0], pole)
    values = codes[known].astype(float)
    following = np.minimum(np.searchsorted(known, np.arange(len(codes))), len(known) - 1)
    jumps = np.abs(np.diff(values, prepend=values[0] if before == MISSING_DAC else before))
    hidden = np.where(np.arange(len(codes)) < known[following], jumps[following], 0.0)
    smoothed = follow(rest[known][following], rest[known[0]], pole)
    return np.where(follow(hidden, hidden[0], pole) > DOUBT, np.nan, smoothed)


def _code_before_gap(recording: StoredRecording, row: int, column: int) -> int:
    """The last code before the missing `row`, or `MISSING_DAC` if there is none."""
    chip = recording.channels[column].chip
    for gap in reversed(recording.gaps):
        if gap.chip == chip and gap.row <= row < gap.row + gap.length:
            row = gap.row - 1
    return int(recording.read_dac(row, row + 1, [column])[0, 0]) if row >= 0 else MISSING_DAC
