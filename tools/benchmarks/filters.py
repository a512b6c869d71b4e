"""The mains canceller against MNE's notch filter, on the same signal."""

from collections.abc import Iterator
from functools import partial

import mne
import numpy as np

from biosoc_host.dsp.mains import MAX_HARMONICS, Canceller
from biosoc_host.dsp.rows import Signal
from tools.benchmarks.measuring import Result, best_time

MAINS = 50
SIGNALS = ((500, 10, 600), (500, 100, 60), (2000, 10, 150))
"""The rate in Hz, the channels and the seconds."""


def measure(seconds: float) -> Iterator[Result]:
    for rate, channels, duration in SIGNALS:
        time = np.arange(rate * duration)[:, None] / rate
        cycles = (MAINS - 0.2 + 0.2 * time / duration) * time  # from 0.2 Hz below to 0.2 Hz above
        hum = 1e-3 * np.sin(2 * np.pi * cycles) + 3e-4 * np.sin(6 * np.pi * cycles)
        noise = np.random.default_rng(0).normal(0, 1e-5, (len(time), channels))
        volts = hum + noise
        harmonics = np.arange(MAINS, rate / 2, MAINS)[:MAX_HARMONICS]
        notch = partial(mne.filter.notch_filter, volts.T.copy(), rate, harmonics, verbose="error")
        ratio = best_time(partial(_cancel, volts, rate), 9) / best_time(notch, 9)
        rejection = 20 * np.log10(hum.std() / (_cancel(volts, rate) - noise).std())
        yield Result(
            f"cancel the mains in {channels} channels at {rate} Hz",
            f"{ratio:.2f} × the time of MNE's notch, and {rejection:.0f} dB of drifting hum",
            "1.1 or less, and 55 dB or more",
            ratio <= 1.1 and rejection >= 55,
        )


def _cancel(volts: Signal, rate: int) -> Signal:
    return Canceller(lambda first, end: volts[first:end].copy(), len(volts), rate, MAINS).read(0, len(volts))
