"""The average of the epochs around events, built up one epoch at a time."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from biosoc_host.dsp.rows import Mask, Signal
from biosoc_host.errors import InputError
from firmware_protocol.quantities import parse_number
from firmware_protocol.text import context

MAX_EPOCH_SAMPLES = 2**23
EEG_LIMIT = 1e-3
"""Volts from peak to peak: more than a blink, and less than an electrode that is touched."""


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of the epochs around events, each less its baseline."""

    events: tuple[str, ...]
    """The labels of the events."""
    labels: list[str]
    """The labels of the channels."""
    times: Signal
    """Seconds from the event, (rows,)."""
    volts: Signal
    """The average, (rows, channels)."""
    noise: Signal
    """The residual noise in volts, (channels,): the RMS of the mean's standard error. NaN from one epoch."""
    count: int
    """The epochs in the average."""
    left_out: dict[str, int]
    """The other epochs, by reason: "incomplete", "oversized", or a mark like "gap", "clipped" or "offset_step"."""
    rejections: dict[str, int]
    """By channel, in how many of those epochs it was marked or oversized."""

    def summary(self) -> str:
        """How many epochs were averaged and left out, in words."""
        total = self.count + sum(self.left_out.values())
        text = f"{self.count} of {total} epochs around {', '.join(self.events)}"
        return f"{text} (left out: {by_reason(self.left_out)})" if self.left_out else text


def by_reason(counts: Mapping[str, int]) -> str:
    """Counts of epochs in words, like "2 gap, 1 offset step"."""
    return ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in counts.items())


def peak_to_peak_limits(kinds: Sequence[str], reject: float | str | None = "auto") -> Signal:
    """The volts that an epoch may span in each channel of these `kinds`, (channels,).

    reject: volts for all channels, None or "off" for no limit, or "auto" for 1 mV in EEG alone.
    """
    if reject == "auto":
        return np.array([EEG_LIMIT if kind in ("eeg", "ep") else math.inf for kind in kinds])
    with context("reject"):
        volts = math.inf if reject in (None, "off") else parse_number(reject, "V")
    # No input reaches a volt, so such a limit was meant in another unit.
    if math.isfinite(volts) and not 0 < volts < 1:
        raise InputError(f"reject cannot be {volts:g} V: choose between 0 and 1 V, like 150uV or 150e-6")
    return np.full(len(kinds), volts)


class RunningAverage:
    """The mean of the epochs so far, each less its baseline. Its memory does not grow with their number.

    An epoch includes both its ends, and its baseline is the mean up to and including the event's row, as in MNE.

    rate: rows a second.
    limits: the volts from peak to peak above which an epoch is left out, (channels,).
    before, after: the seconds on each side of the event. With `before` 0, no baseline is subtracted.
    ignored: the indices of channels that cause no epoch to be left out. Their marked samples make the mean NaN.
    """

    def __init__(
        self,
        rate: float,
        limits: Signal,
        before: float = 0.2,
        after: float = 0.8,
        ignored: Iterable[int] = (),
    ) -> None:
        if not (before >= 0 and after * rate >= 1):
            raise InputError(
                f"an epoch cannot run from {before:g} s before its event to {after:g} s after it: "
                f"before must be 0 or more, and after at least one row, {1 / rate:.3g} s"
            )
        if (before + after) * rate * len(limits) > MAX_EPOCH_SAMPLES:
            raise InputError(
                f"an epoch of {before + after:g} s in {len(limits)} channels has more than {MAX_EPOCH_SAMPLES} "
                "samples: shorten it, choose fewer channels, or resample"
            )
        self._before, self._after = round(before * rate), round(after * rate)
        self._limits = limits
        self._checked = ~np.isin(np.arange(len(limits)), list(ignored))
        self.times: Signal = np.arange(-self._before, self._after + 1, dtype=np.float64) / rate
        """Seconds from the event, (rows,)."""
        self.count = 0
        """The epochs in the average."""
        self.left_out: Counter[str] = Counter()
        """The other epochs, by reason."""
        self.rejections = np.zeros(len(limits), np.int64)
        """For each channel, in how many of those epochs it was marked or oversized."""
        self._mean = np.zeros((len(self.times), len(limits)))
        self._squared_deviations = np.zeros(len(limits))

    def rows(self, event_row: int) -> range:
        """The rows of the epoch around an event."""
        return range(event_row - self._before, event_row + self._after + 1)

    def add(self, volts: Signal, bad: Mask | None = None) -> str | None:
        """Takes an epoch into the average, or returns why not: "marked" or "oversized".

        volts: (rows, channels), NaN where missing.
        bad: in the same shape, the other samples that cannot be trusted.
        """
        if volts.shape != self._mean.shape:
            raise InputError(f"an epoch has the shape {self._mean.shape}, not {volts.shape}")
        if bad is not None:
            volts = np.where(bad, np.nan, volts)
        spans = np.ptp(volts, axis=0)
        for reason, channels in (("marked", np.isnan(spans)), ("oversized", spans > self._limits)):
            if (channels & self._checked).any():
                self.left_out[reason] += 1
                self.rejections += channels & self._checked
                return reason
        if self._before:
            volts = volts - volts[: self._before + 1].mean(axis=0)
        # Welford's update, which loses no precision to a large offset.
        self.count += 1
        deviation = volts - self._mean
        self._mean += deviation / self.count
        self._squared_deviations += (deviation * (volts - self._mean)).mean(axis=0)
        return None

    @property
    def volts(self) -> Signal:
        """The average, (rows, channels). NaN before the first epoch."""
        return self._mean.copy() if self.count else np.full_like(self._mean, np.nan)

    @property
    def noise(self) -> Signal:
        """The residual noise in volts, (channels,): the RMS over the epoch of the mean's standard error.

        NaN before the second epoch.
        """
        if self.count < 2:
            return np.full_like(self._squared_deviations, np.nan)
        return np.sqrt(self._squared_deviations / (self.count * (self.count - 1)))
