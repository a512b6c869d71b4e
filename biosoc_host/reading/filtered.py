"""A recording as it reads with the mains cancelled, at another rate, or both. The file is never changed."""

import logging
from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from biosoc_host.dsp import mains as hum
from biosoc_host.dsp.resample import Resampler
from biosoc_host.dsp.rows import Read, Signal
from biosoc_host.errors import InputError
from biosoc_host.reading.dc import dac_share
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.quantities import parse_number
from firmware_protocol.text import shown

MIN_RATE, MAX_RATE = 1, 100_000
_PROBES = 5

_log = logging.getLogger(__name__)


class FilteredView:
    """Some columns of a recording, filtered. Its row `r` is at `r / rate` seconds into the recording."""

    def __init__(
        self,
        recording: StoredRecording,
        columns: Sequence[int],
        mains: int | str | None = None,
        resample: float | str | None = None,
        dc: bool = False,
    ) -> None:
        self.rate: Fraction = recording.rate if resample is None else _exact_rate(resample, recording.rate)
        self.rows: int = recording.rows
        self._read: Read = partial(_with_dc if dc else _stored, recording, columns)
        self.mains = _mains_frequency(mains, self._read, self.rows, recording.sample_rate)
        """The nominal frequency that is being cancelled, if any."""
        if self.mains:
            self._read = hum.Canceller(self._read, self.rows, recording.sample_rate, self.mains).read
        self._resampler = None
        if self.rate != recording.rate:
            self._resampler = Resampler(self._read, self.rows, recording.rate / self.rate)
            self._read, self.rows = self._resampler.read, self._resampler.rows

    def read_volts(self, first_row: int, end_row: int) -> Signal:
        """Volts at the input, (rows, columns), NaN where missing. Rows past the end are left out."""
        return self._read(min(first_row, self.rows), min(end_row, self.rows))

    def cover(self, first_row: int, end_row: int) -> tuple[int, int]:
        """The first and end of the rows that are missing here if these rows of the recording are."""
        return self._resampler.cover(first_row, end_row) if self._resampler else (first_row, end_row)


def _stored(recording: StoredRecording, columns: Sequence[int], first: int, end: int) -> Signal:
    return recording.read_volts(first, end, columns)


def _with_dc(recording: StoredRecording, columns: Sequence[int], first: int, end: int) -> Signal:
    return recording.read_volts(first, end, columns) + dac_share(recording, first, end, columns)


def _exact_rate(value: float | str, present: Fraction) -> Fraction:
    hertz = parse_number(value, "Hz")
    if not MIN_RATE <= hertz <= MAX_RATE:
        raise InputError(f"cannot resample to {hertz:g} Hz: choose from {MIN_RATE} to {MAX_RATE} Hz")
    return present if hertz == float(present) else Fraction(hertz).limit_denominator(10**6)


def _mains_frequency(value: int | str | None, read: Read, rows: int, rate: float) -> int | None:
    if value is None:
        return None
    text = str(value).lower().removesuffix("hz").strip().removesuffix(".0")
    if text in map(str, hum.FREQUENCIES):
        return int(text)
    if text != "auto":
        raise InputError(f"mains cannot be {shown(value)}: choose 50, 60 or auto")
    length = min(round(hum.WINDOW * rate), rows)
    starts = np.linspace(0, rows - length, min(_PROBES, rows // max(length, 1))).astype(int).tolist()
    found = hum.detect((read(start, start + length) for start in starts), rate)
    if found:
        _log.info("found mains hum at %d Hz", found)
    else:
        _log.warning("found no mains hum at 50 or 60 Hz, so none is cancelled")
    return found
