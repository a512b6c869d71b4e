"""From a column of times to a rate, and to the rows that are missing."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.signal_files.traces import checked_rate
from firmware_protocol.quantities import parse_duration
from firmware_protocol.text import shown

Floats = NDArray[np.float64]

HOW_TO_GIVE_RATE = "add a column 'time (s)', or a line 'Sample rate = 250 Hz' above the header"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")
_DAY = 86_400
_WINDOW = 64
"""Rows over which jitter is averaged."""
_MOST_JITTER = 4
"""Periods by which jitter may take the time backwards."""
_BURST = 1 / 3
"""Rows that are less than this share of a period apart arrived together."""
_SPARSEST = 1 / 50
"""The least share of the time that epochs may fill."""


def parse_clock_times(cells: Sequence[str], lines: Sequence[int]) -> Floats:
    """Seconds, from times of day with or without a date. `lines` has each cell's line number."""
    times = np.empty(len(cells))
    for at, cell in enumerate(cells):
        try:
            times[at] = _clock_time(cell.strip(" \t'[]").replace(",", "."))
        except (ValueError, OverflowError):
            raise InputError(f"line {lines[at]} has {shown(cell)} for a time: {HOW_TO_GIVE_RATE}") from None
    return times


def _clock_time(text: str) -> float:
    if _ISO_DATE.match(text):
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    # Any other date may have its day or its month first, so only the time of day counts.
    if match := _TIME_OF_DAY.fullmatch(text.rpartition(" ")[2]):
        return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3])
    return parse_duration(text)


def past_midnight(times: Floats) -> Floats:
    """Times of day in seconds, counting on where they return from the end of a day to its start."""
    return times + _DAY * np.cumsum(np.abs(np.diff(times, prepend=times[0]) + _DAY) < 3600)


def place_rows(times: Floats, lines: NDArray[np.int32], notes: list[str]) -> tuple[float, Floats]:
    """The rate in Hz that `times` in seconds show, and the row of each. Rows that they skip are missing."""
    if len(lacking := np.flatnonzero(~(np.abs(times) < 1e12))):
        raise InputError(f"line {lines[lacking[0]]} has no time: complete or remove it")
    times = times - times[0]
    steps = np.diff(times)
    lag = min(4 * _WINDOW, len(times) // 8 + 1)
    period = float(np.median(times[lag:] - times[:-lag])) / lag
    if len(wrong := np.flatnonzero(steps < -_MOST_JITTER * period if period > 0 else steps <= 0)):
        raise InputError(f"the time does not increase in line {lines[wrong[0] + 1]}: {HOW_TO_GIVE_RATE}")
    checked_rate(1 / period)

    rows = np.arange(len(times), dtype=np.float64)
    # Rounding, or slight jitter, keeps every time within half a period of its row.
    if len(times) < 20 or _spread(times, rows) > 0.9 * times[-1] / rows[-1]:
        usual = steps[steps < 1.6 * np.median(steps)]
        # A missing row only lengthens a step. Jitter also shortens some.
        even = len(usual) and usual.min() > 0.65 * usual.mean() > 0
        # Rows that fill little of the time are packets, however even their steps. Long runs may be epochs.
        long_runs = len(steps) - len(usual) < len(steps) / _WINDOW
        if even and (len(times) < 20 or usual.mean() > (_SPARSEST if long_runs else _BURST) * period):
            rows[1:] = np.cumsum(np.maximum(np.rint(steps / usual.mean()), 1))
        else:
            stamped = times
            times, period, burst = _without_bursts(times, period, lag)
            rough = _rows_by_lasting_delays(times / period, burst)
            rows = _rows_by_lasting_delays(times / _fitted_period(times, rough), burst)
            jitter = f"{_spread(stamped, rows) * 1e3:,.1f} ms"
            notes.append(f"its times vary by {jitter}: its rows are played evenly spaced")
    period = _fitted_period(times, rows)
    exact = 1 / period
    slack = exact * (_spread(times, rows) / times[-1] * min(1, 10 / len(rows) ** 0.5) + 1e-9)
    rounded = (round(exact, places) for places in range(7))
    return next((rate for rate in rounded if rate and abs(rate - exact) <= slack), exact), rows


def _without_bursts(times: Floats, period: float, lag: int) -> tuple[Floats, float, float]:
    """Spaces out rows that were stamped together, as a packet's are, or those that a stall held up.

    The last row of a burst waited least, so it dates the others. Also gives a better `period`, from rows that are
    about `lag` apart, and the mean number of rows in a burst.
    """
    lasts = np.flatnonzero(np.diff(times) >= _BURST * period)
    if len(lasts) < 3:
        return times, period, 1
    if lasts[-2:].tolist() == [
        len(times) - 3,
        len(times) - 2,
    ]:  # Or else the file's end may cut a burst short.
        lasts = np.append(lasts, len(times) - 1)
    burst = len(times) / len(lasts)
    apart = max(int(lag / burst), 1)
    slopes = (times[lasts[apart:]] - times[lasts[:-apart]]) / (lasts[apart:] - lasts[:-apart])
    period = max(float(np.median(slopes)), _BURST * period)
    rows = np.arange(len(times))
    dating = lasts[np.minimum(np.searchsorted(lasts, rows), len(lasts) - 1)]
    spaced = times[dating] + (rows - dating) * period
    return spaced - spaced[0], period, burst


def _fitted_period(times: Floats, rows: Floats) -> float:
    centred = rows - rows.mean()
    period = float((centred * times).sum() / (centred * centred).sum())
    if not min(period, times[-1]) > 0:
        raise InputError(f"its times do not increase: {HOW_TO_GIVE_RATE}")
    return period


def _spread(times: Floats, rows: Floats) -> float:
    """Seconds between the earliest and the latest of `times`, each against the even time of its row."""
    return float(np.ptp(times - rows * (times[-1] / rows[-1])))


def _rows_by_lasting_delays(periods: Floats, burst: float) -> Floats:
    """The row of each time, given in `periods`. Rows are missing where times become later and stay so.

    burst: how many rows share their jitter, and are lost together.
    """
    from scipy.signal import find_peaks

    rows = np.arange(len(periods), dtype=np.float64)
    lag = min(_WINDOW, len(rows) // 8 + 1)
    jitter = np.percentile(np.abs(periods[lag:] - periods[:-lag] - lag), 60)
    after = np.arange(1, len(rows))
    first, end = np.maximum(after - _WINDOW, 0), np.minimum(after + _WINDOW, len(rows))
    before, behind = (np.minimum(burst / count, 1) for count in (after - first, end - after))
    least = np.maximum(5 * jitter * np.sqrt(before + behind), 0.6 * burst)
    for _ in range(4):  # Gaps within one window are found one after the other.
        sums = np.concatenate([[0], np.cumsum(periods - rows)])
        delay = (sums[end] - sums[after]) / (end - after) - (sums[after] - sums[first]) / (after - first)
        gaps = find_peaks(np.pad(np.where(delay > least, delay, 0), 1), distance=_WINDOW)[0]
        if not len(gaps):
            break
        missing = np.zeros(len(rows))
        missing[gaps] = np.rint(delay[gaps - 1])
        rows += np.cumsum(missing)
    return rows
