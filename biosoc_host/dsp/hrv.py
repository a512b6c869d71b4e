"""Heart rate and its variability, from the times of beats."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from biosoc_host.dsp.rows import Mask, Signal, runs

SHORTEST, LONGEST = 0.25, 2.5
"""Seconds between beats: 240 and 24 a minute."""
IRREGULAR = 0.2
"""The share by which an interval may differ from the median of its neighbours."""
LOW_BAND, HIGH_BAND = (0.04, 0.15), (0.15, 0.4)
"""Hz."""
MIN_SPECTRUM_SECONDS = 60
MAX_BRIDGE = 5
"""Seconds of irregular intervals that a spectrum may interpolate across."""

_PAUSE = 1 / 3  # of the usual interval, from one interval to the next
_NEIGHBOURS = 5  # on each side
_SPECTRUM_RATE = 100  # Hz
_MAX_SPECTRUM_SECONDS = 3600


class Variability(NamedTuple):
    """The usual figures of heart rate variability. Each is None where the intervals are too few for it."""

    heart_rate: float | None
    """Beats a minute, from the mean interval."""
    sdnn_ms: float | None
    """The standard deviation of the intervals."""
    rmssd_ms: float | None
    """The RMS of the differences between successive intervals."""
    pnn50: float | None
    """The differences that exceed 50 ms, as a percentage of the intervals that they come from."""
    lf_ms2: float | None
    """The power of the intervals from 0.04 to 0.15 Hz."""
    hf_ms2: float | None
    """The same from 0.15 to 0.4 Hz."""
    lf_hf: float | None
    """Their ratio."""


def heart_rate(beats: Signal, volts: Signal, rate: float) -> float | None:
    """Beats a minute in a few seconds of a lead, or None if it has fewer than two usable intervals.

    beats: what `find_beats` gave for `volts` at `rate` Hz. An interval that spans a NaN is not used.
    """
    intervals = np.diff(beats)
    missing_before = np.searchsorted(np.flatnonzero(np.isnan(volts)), beats * rate)
    usable = (np.diff(missing_before) == 0) & ~out_of_range(intervals)
    return float(60 / intervals[usable].mean()) if usable.sum() >= 2 else None


def out_of_range(intervals: Signal) -> Mask:
    """Which `intervals`, in seconds, no human heart makes."""
    return (intervals < SHORTEST) | (intervals > LONGEST)


def irregular(intervals: Signal, usable: Mask) -> Mask:
    """Which of the `usable` intervals come from an ectopic, missed or false beat, to judge by their length.

    A beat is premature if it is early, or half as early and followed by a pause. Both its intervals are flagged.
    """
    flags = np.zeros(len(intervals), bool)
    if usable.any():
        nearby = np.pad(intervals[usable], _NEIGHBOURS, mode="reflect")
        ratios = np.ones(len(intervals))
        ratios[usable] = intervals[usable] / np.median(
            sliding_window_view(nearby, 2 * _NEIGHBOURS + 1), axis=1
        )
        premature = ratios < 1 - IRREGULAR
        premature[:-1] |= (ratios[:-1] < 1 - IRREGULAR / 2) & (np.diff(ratios) > _PAUSE) & usable[1:]
        flags = premature | (ratios > 1 + IRREGULAR)
        flags[1:] |= premature[:-1]
    return flags & usable


def variability(beats: Signal, used: Mask, broken: Mask) -> Variability:
    """The figures of the intervals between `beats`, which are in seconds.

    used: which intervals count, (beats - 1,). A difference is taken only between two that share a beat.
    broken: which of the others lie where the signal cannot be trusted. No spectrum reaches across one.
    """
    intervals = 1000 * np.diff(beats)
    normal, differences = intervals[used], np.diff(intervals)[used[1:] & used[:-1]]
    lf, hf = _band_powers(beats[1:][used], normal, np.cumsum(broken, dtype=np.float64)[used]) or (None, None)
    # Rounded, or floating point would decide about a difference of exactly 50 ms.
    large = np.abs(differences).round(6) > 50
    return Variability(
        heart_rate=float(60_000 / normal.mean()) if len(normal) else None,
        sdnn_ms=float(normal.std(ddof=1)) if len(normal) > 1 else None,
        rmssd_ms=math.sqrt(np.mean(differences**2)) if len(differences) else None,
        pnn50=float(100 * large.sum() / (len(large) + 1)) if len(differences) else None,
        lf_ms2=lf,
        hf_ms2=hf,
        lf_hf=lf / hf if lf is not None and hf else None,
    )


def _band_powers(times: Signal, intervals: Signal, breaks_so_far: Signal) -> tuple[float, float] | None:
    """LF and HF: the mean over the unbroken stretches that are long enough, weighted by their length."""
    powers, lengths = [], []
    skipped = np.diff(times) - intervals[1:] / 1000
    for first, last in runs((np.diff(breaks_so_far) == 0) & (skipped <= MAX_BRIDGE)):
        parts = math.ceil((times[last] - times[first]) / _MAX_SPECTRUM_SECONDS)
        for part in np.array_split(np.arange(first, last + 1), parts):
            if (length := np.ptp(times[part])) >= MIN_SPECTRUM_SECONDS:
                powers.append(_welch(times[part], intervals[part]))
                lengths.append(length)
    if not powers:
        return None
    low, high = np.average(powers, axis=0, weights=lengths)
    return float(low), float(high)


def _welch(times: Signal, intervals: Signal) -> list[float]:
    """LF and HF of one stretch. Estimates differ by tens of percent, so the settings are NeuroKit2's defaults."""
    from scipy import interpolate, signal

    step = 1 / _SPECTRUM_RATE
    even = interpolate.make_interp_spline(times, intervals, k=2)(np.arange(times[0], times[-1] + step, step))
    length = len(even) // 2
    hertz, density = signal.welch(
        even - even.mean(), _SPECTRUM_RATE, nperseg=length, nfft=2 * length, detrend=False
    )
    bands = [(hertz >= low) & (hertz < high) for low, high in (LOW_BAND, HIGH_BAND)]
    return [float(np.trapezoid(density[band], hertz[band])) for band in bands]
