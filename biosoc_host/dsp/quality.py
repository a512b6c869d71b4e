"""Each channel's contact figures and flags, a second at a time, cheaply enough to run on every sample.

The chip has no known current source, so impedance is not among them.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.contact import ComplexSpectrum, Floats, Volts, noise, without_trend
from biosoc_host.dsp.window import ReducedWindow
from biosoc_host.model import Block, Setup, add_steps
from firmware_protocol.blocks import MISSING
from firmware_protocol.circuit import Dac

FLAGS = ("clipped", "flat", "hum", "noisy", "bridged")

CLIPPED_COUNTS = int(0.98 * 2**19)
FLAT_PEAK_TO_PEAK = 10e-6
FLAT_RMS = 1e-6
"""Volts. A shorted input stays below both, and no signal from a body does."""
HUM_SHARE = 0.2
HUM_RMS = (5e-6, 100e-6)
"""Hum counts from `HUM_SHARE` of the signal's rms: never below the first voltage, always above the second."""
NOISY_RMS = {"eeg": 60e-6, "ep": 60e-6, "ecg": 100e-6, "eog": 100e-6, "emg": 400e-6, "misc": 400e-6}
"""Volts of noise from which a channel of each kind is noisy. A muscle's own signal is much like noise."""
LASTING_WINDOWS = 5
"""Noise and bridges must show in most of so many seconds, so that a swallow is no fault."""
DRIFT_WINDOWS = 10
_MOST_MISSING = 3
"""Averages in a window. Filling in more would pass for noise."""


class Contact(NamedTuple):
    """One channel's figures in the latest second. None stands for what could not be measured."""

    offset: float | None
    """Volts between the electrodes, with what the DAC cancels."""
    drift: float | None
    """Volts a second by which the offset has moved, over the last ten seconds."""
    hum: float | None
    """Rms volts at 50 or 60 Hz."""
    noise: float | None
    """Rms volts above 20 Hz, without the mains and brief events."""
    flags: tuple[str, ...]
    """Those of `FLAGS` that hold."""
    bridged_to: str | None
    """The label of a channel that carries the same signal."""


class Assessment(NamedTuple):
    """What `length` rows from `row` on showed. Each array has one value per channel."""

    row: int
    length: int
    judged: NDArray[np.bool_]
    """Whether the channel had any sample."""
    figures: Floats
    """Offset, drift, hum and noise as in `Contact`, (4, channels), with NaN for None."""
    flags: NDArray[np.bool_]
    """In the order of `FLAGS`, (5, channels)."""
    twins: NDArray[np.intp]
    """The column that a bridged channel equals, else -1."""


class QualityMonitor:
    """Judges a stream with this `setup` in consecutive windows of about a second. Ignores missing samples."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._dac = setup, Dac.of(setup.profile)
        self._noisy_rms = np.array([NOISY_RMS.get(each.kind, NOISY_RMS["misc"]) for each in setup.channels])
        columns = len(setup.channels)
        self._window = ReducedWindow(float(setup.rate), columns)
        self._offsets: deque[tuple[float, Floats]] = deque(maxlen=DRIFT_WINDOWS + 1)
        self._noises: deque[Floats] = deque(maxlen=LASTING_WINDOWS)
        self._twins: deque[NDArray[np.intp]] = deque(maxlen=LASTING_WINDOWS)
        self.latest: Assessment | None = None
        """Of the latest whole window. Replaced whole, so that any thread can read it."""
        self.seconds = {name: np.zeros(columns) for name in ("judged", *FLAGS)}
        """For how long each column was judged, and had each flag."""

    @property
    def flags(self) -> list[tuple[str, ...]]:
        """Each column's flags in the latest whole window."""
        return [contact.flags for contact in self.contacts]

    @property
    def contacts(self) -> list[Contact]:
        """Each column's figures and flags in the latest whole window."""
        channels = self._setup.channels
        if (latest := self.latest) is None:
            return [Contact(None, None, None, None, (), None)] * len(channels)
        return [
            Contact._make(
                (
                    *(None if math.isnan(figure) else figure for figure in figures),
                    tuple(name for name, on in zip(FLAGS, flags, strict=True) if on),
                    None if twin < 0 else channels[twin].label,
                )
            )
            for figures, flags, twin in zip(
                latest.figures.T.tolist(), latest.flags.T.tolist(), latest.twins.tolist(), strict=True
            )
        ]

    def feed(self, block: Block) -> list[Assessment]:
        """Takes the stream's next block, of any length. Returns the windows that it completes."""
        window = self._window
        done: list[Assessment] = []
        if not len(block.samples):
            if block.row > window.end + self._setup.rate:  # An outage, in which the figures must not linger.
                done, self.latest = self.finish(), None
            return done
        rescaled = block.setup is not self._setup and block.channels != self._setup.channels
        if rescaled or not 0 <= block.row - window.end < window.room:
            done += self.finish()
        self._setup, taken = block.setup, 0
        while taken < len(block.samples):
            taken += window.take(block.row + taken, block.samples[taken:], block.dac[taken:])
            if not window.room:
                done += self.finish()
        return done

    def finish(self) -> list[Assessment]:
        """Judges what there is of the present window."""
        window = self._window
        if not window.rows:
            return []
        window.reduce()
        self.latest = latest = self._assess()
        for name, holds in zip(self.seconds, (latest.judged, *latest.flags), strict=True):
            self.seconds[name] += holds * (window.rows / float(self._setup.rate))
        window.clear()
        return [latest]

    def _assess(self) -> Assessment:
        window, columns = self._window, len(self._setup.channels)
        judged = window.highest != MISSING
        figures, flags = np.full((4, columns), np.nan), np.zeros((len(FLAGS), columns), bool)
        flags[0] = judged & (np.maximum(window.highest, -window.lowest) >= CLIPPED_COUNTS)
        twins = np.full(columns, -1)
        if (enough := window.half_known()).any():
            twins = self._measure(enough, figures, flags)
        return Assessment(window.row, window.end - window.row, judged, figures, flags, twins)

    def _measure(
        self, enough: NDArray[np.bool_], figures: Floats, flags: NDArray[np.bool_]
    ) -> NDArray[np.intp]:
        """Fills in the figures and flags of the columns that have `enough` samples, and returns the twins."""
        window, scale = self._window, self._setup.volts_per_count
        offset, drift, hum, noise_rms = figures
        clipped, flat, humming, noisy, bridged = flags
        rate = float(self._setup.rate) / window.step
        added, cancelled = self._dac_share()
        measured = window.averages() * scale
        volts = measured + added
        at_rail = np.abs(measured.mean(axis=0)) >= CLIPPED_COUNTS * scale
        offset[:] = np.where(enough & ~at_rail, volts.mean(axis=0) + cancelled, np.nan)
        drift[:] = self._drift(offset)

        signal = _centred(volts)
        rms = np.sqrt(np.einsum("ij,ij->j", signal, signal) / len(signal))
        span = (window.highest - window.lowest) * scale
        flat[:] = enough & ~clipped & (span < FLAT_PEAK_TO_PEAK) & (rms < FLAT_RMS)
        spectrum = ComplexSpectrum(signal, rate)
        hum[:], stands_out = spectrum.hum()
        humming[:] = enough & stands_out & (hum >= np.clip(HUM_SHARE * rms, *HUM_RMS))

        # Single rows, unlike averages, keep the noise of the whole band.
        wideband = signal if window.step == 1 else _centred(window.single_rows() * scale + added)
        whole = enough & ~at_rail & (window.missing() <= _MOST_MISSING)
        noise_rms[:] = np.where(whole, noise(wideband, rate), np.nan)
        self._noises.append(noise_rms)
        votes = np.sign(np.nan_to_num(np.array(self._noises) - self._noisy_rms))
        noisy[:] = enough & ~clipped & (votes.sum(axis=0) > 0)
        hum[~enough | at_rail] = np.nan

        live = enough & ~clipped & ~flat
        self._twins.append(spectrum.twins(live))
        bridged[:] = live & (np.mean(np.array(self._twins) >= 0, axis=0) > 0.5)
        return np.where(bridged, np.max(self._twins, axis=0), -1)

    def _dac_share(self) -> tuple[Floats | float, Floats]:
        """What the DAC's steps took from each average, and the volts that it cancels besides."""
        window = self._window
        codes = window.codes()
        cancelled = codes.mean(axis=0)
        steps = [
            step._replace(row=(step.row - window.row) // window.step)
            for step in self._setup.steps
            if step.time_constant and step.row < window.end
        ]
        stepped = [step.column for step in steps]
        cancelled[stepped] = codes[-1, stepped]
        cancelled = (cancelled - self._dac.zero) * self._dac.step
        if not steps:
            return 0.0, cancelled
        added = np.zeros(codes.shape)
        add_steps(added, 0, float(self._setup.rate) / window.step, steps)
        return added, cancelled - np.bincount(stepped, [step.volts for step in steps], len(cancelled))

    def _drift(self, offset: Floats) -> Floats:
        now = (self._window.row + self._window.end) / 2 / float(self._setup.rate)
        self._offsets.append((now, offset))
        then, earlier = self._offsets[0]
        return (offset - earlier) / (now - then or np.nan)


def _centred(volts: Floats) -> Volts:
    """Single precision is enough once the offset is gone."""
    return without_trend((volts - volts[0]).astype(np.float32))
