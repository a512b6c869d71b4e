"""The R peaks of an ECG.

sleepecg's Pan-Tompkins detector proposes the beats. It looks for steep upward peaks only, and lowers its
thresholds until it finds one in every pause, even in pure noise. So here it runs on both polarities, the broad
beats that it overlooks are added, and each proposal must then stand comparison with its neighbours. No rule
depends on the signal's scale or sign.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from biosoc_host.dsp.rows import Mask, Read, Signal, runs
from biosoc_host.errors import InputError
from biosoc_host.extras import require

MIN_RATE = 50
"""Hz."""
MIN_RUN = 1.5
"""Seconds. A shorter run of rows between gaps is not searched."""

_WORKING_RATE = 250  # Hz, and up to twice this
_QRS_BAND, _SHAPE_BAND = (5, 20), (1, 35)  # Hz

# In seconds.
_PIECE, _MARGIN = 240, 12
_QRS = 0.12  # the longest normal complex
_REFRACTORY = 0.2
_P_WAVE, _T_WAVE = 0.25, 0.36  # how far from a complex each may pass for another
_LONGEST_INTERVAL = 2
_CONTEXT = 11

_SURE, _WEAK = 1 / 3, 1 / 6  # of the typical beat's strength
# Times the background. The peaks of pure noise reach about 2.5, and seldom 3.
_CLEAR, _VISIBLE, _FAINT = 4, 3, 1.25
_ALIKE, _SAME = 0.6, 0.8  # correlations between beats
_STEADY = 0.1  # of the usual interval
_NEIGHBOURS = 10  # intervals on each side
_FEWEST_FOR_RHYTHM = 8

Rows = NDArray[np.intp]


def load_detector() -> Callable[[Signal, float], Rows]:
    """sleepecg's detector. The first call takes a second or two, or raises `MissingExtraError`."""
    require("sleepecg", "heart")
    from sleepecg import detect_heartbeats

    detector: Callable[[Signal, float], Rows] = detect_heartbeats
    return detector


def find_beats(volts: Signal, rate: float) -> Signal:
    """The times of the R peaks in seconds from the first row, (beats,).

    volts: one unfiltered lead of either polarity, (rows,). NaN wherever it cannot be trusted.
    rate: rows a second.
    """
    return read_beats(lambda first, end: volts[first:end, None], len(volts), rate, range(len(volts)))


def read_beats(
    read: Read, rows: int, rate: float, wanted: range, progress: Callable[[float], None] = lambda done: None
) -> Signal:
    """As `find_beats`, in the `wanted` rows of one channel of `rows` rows, which is read a piece at a time."""
    if rate < MIN_RATE:
        raise InputError(f"cannot find beats at {rate:g} rows a second: it takes {MIN_RATE} or more")
    load_detector()
    length, margin = round(_PIECE * rate), round(_MARGIN * rate)
    beats: list[Signal] = [np.empty(0)]
    latest, template = -math.inf, None
    starts = range(wanted.start - wanted.start % length, wanted.stop, length)
    for done, start in enumerate(starts, 1):
        first = max(start - margin, 0)
        volts = read(first, min(start + length + margin, rows))[:, 0]
        for begin, end in runs(np.isfinite(volts)):
            if end - begin < MIN_RUN * rate or not np.ptp(volts[begin:end]):
                continue
            lead = _Lead(volts[begin:end], rate)
            if not len(complexes := lead.complexes()):
                continue
            template = lead.template(complexes, template)
            times = (first + begin) / rate + lead.peak_times(complexes, template)
            # Two pieces may place a beat on either side of their border. It must come once.
            earliest = max(start / rate - _QRS, latest + _REFRACTORY)
            beats.append(times[(times >= earliest) & (times < (start + length) / rate)])
            latest = beats[-1].max(initial=latest)
        progress(done / len(starts))
    times = np.concatenate(beats)
    return times[(times >= wanted.start / rate) & (times < wanted.stop / rate)]


class _Lead:
    """An unbroken run of an ECG, at the working rate."""

    def __init__(self, volts: Signal, rate: float) -> None:
        from scipy import ndimage, signal

        up, down = math.ceil(_WORKING_RATE / rate), max(int(rate // _WORKING_RATE), 1)
        volts = signal.resample_poly(volts - np.median(volts), up, down, padtype="edge")
        self.rate = rate * up / down
        self.shape = _bandpass(volts, self.rate, _SHAPE_BAND)
        power = ndimage.uniform_filter1d(_bandpass(volts, self.rate, _QRS_BAND) ** 2, self._rows(_QRS) | 1)
        self.strength: Signal = np.sqrt(np.abs(power))
        """The RMS in the band of the QRS complex, over the length of one."""
        # For each row, how strong beats are nearby, and what lies between them. As medians over some seconds,
        # neither moves with an artefact or a pause.
        windows = sliding_window_view(self.strength, min(self._rows(_LONGEST_INTERVAL), len(volts)))
        windows = windows[:: self._rows(1)]
        nearest = np.clip(np.arange(len(volts)) // self._rows(1) - 1, 0, len(windows) - 1)
        self.typical, self.background = (
            ndimage.median_filter(level, _CONTEXT, mode="mirror")[nearest]
            for level in (windows.max(axis=1), np.quantile(windows[:, ::4], 0.2, axis=1))
        )

    def complexes(self) -> Rows:
        """The centre of each QRS complex."""
        rows = self._with_overlooked(self._proposed())
        rows = rows[self.strength[rows] > _WEAK * self.typical[rows]]
        return self._without_noise(self._without_extras(self._without_p_and_t_waves(rows)))

    def template(self, complexes: Rows, earlier: Signal | None) -> Signal:
        """The usual complex, centred on its largest peak. An `earlier` one stays while it fits most of them."""
        if earlier is not None and np.median(self._match(complexes, earlier)[1]) > _SAME:
            return earlier
        waves = self._around(self.shape, self._largest(complexes))
        units = waves / np.linalg.norm(waves, axis=1, keepdims=True)
        usual: Signal = units[np.median(units @ units.T, axis=1).argmax()]
        return usual

    def peak_times(self, complexes: Rows, template: Signal) -> Signal:
        """Seconds to each complex's peak: the one that the `template` has, or in another shape the largest.

        Taking the largest in every beat would make the intervals jump wherever two peaks are about equal.
        """
        aligned, correlation = self._match(complexes, template)
        upright = np.sign(template[len(template) // 2]) * self._around(self.shape, aligned, _QRS / 12)
        rows = np.where(correlation > _SAME, self._highest(upright, aligned), self._largest(complexes))
        # An end may have cut off the true peak.
        rows = rows[(rows >= self._rows(_QRS / 2)) & (rows < len(self.shape) - self._rows(_QRS / 2))]
        left, middle, right = (self.shape[rows + step] for step in (-1, 0, 1))
        curvature = 2 * (left - 2 * middle + right)
        vertex = np.divide(left - right, curvature, out=np.zeros(len(rows)), where=curvature != 0)
        times: Signal = (rows + np.clip(vertex, -0.5, 0.5)) / self.rate
        return times

    def _proposed(self) -> Rows:
        """What the detector finds in either polarity. Of two that are too close, the stronger."""
        # Its compiled code takes for granted two seconds of signal, and room for two more beats than it finds.
        padded, detect = np.pad(self.shape, (0, self._rows(3))), load_detector()
        rows = np.concatenate([detect(padded, self.rate), detect(-padded, self.rate)])
        rows = rows[rows < len(self.shape)]
        return self._strongest(self._highest(self._around(self.strength, rows), rows))

    def _with_overlooked(self, rows: Rows) -> Rows:
        """Adds each strong peak that is too far from the others to be their P or T wave."""
        from scipy import signal

        peaks = signal.find_peaks(self.strength, _SURE * self.typical, distance=self._rows(_T_WAVE))[0]
        first, end = (np.searchsorted(rows, peaks + side * self._rows(_T_WAVE)) for side in (-1, 1))
        peaks = peaks[(first == end) & (self.strength[peaks] > _CLEAR * self.background[peaks])]
        return np.union1d(rows, peaks)

    def _without_p_and_t_waves(self, rows: Rows) -> Rows:
        """Drops what lies close to a complex that is much steeper."""
        slope = self._around(np.abs(np.gradient(self.shape)), rows).max(axis=1)
        seconds = np.diff(rows) / self.rate
        wave = np.zeros(len(rows), bool)
        wave[1:] |= (seconds < _T_WAVE) & (slope[1:] < slope[:-1] / 2)
        wave[:-1] |= (seconds < _P_WAVE) & (slope[:-1] < slope[1:] * 3 / 4)
        return rows[~wave]

    def _without_extras(self, rows: Rows) -> Rows:
        """Drops what splits one interval of a steady rhythm, and is weaker than the beats on both sides."""
        usual, steady = _rhythm(rows)
        strength, extra = self.strength[rows], np.zeros(len(rows), bool)
        splits = np.abs(rows[2:] - rows[:-2] - usual[1:-1]) < _STEADY * usual[1:-1]
        extra[1:-1] = steady[1:-1] & splits & (strength[1:-1] < np.minimum(strength[2:], strength[:-2]))
        return rows[~extra]

    def _without_noise(self, rows: Rows) -> Rows:
        """Noise has peaks too, but they neither stand out nor repeat one shape in a steady rhythm."""
        alike = np.zeros(len(rows), bool)
        if len(rows) >= _FEWEST_FOR_RHYTHM:
            waves = self._around(self.shape, rows, _REFRACTORY)
            waves /= np.linalg.norm(waves, axis=1, keepdims=True)
            alike = np.median(_nearby((waves[1:] * waves[:-1]).sum(axis=1)), axis=1) > _ALIKE
        repeating = alike & _rhythm(rows)[1]
        typical, background = self.typical[rows], self.background[rows]
        # Bursts, as of an EEG or a loose electrode, stand out too. But most of their peaks do not.
        bursts = not alike.any() and 2 * np.sum(self.strength[rows] > _VISIBLE * background) < len(rows)
        visible = (typical > _VISIBLE * background) & (typical > _CLEAR * background).any() & (not bursts)
        kept: Rows = rows[visible | (repeating & (typical > _FAINT * background))]
        return kept

    def _match(self, complexes: Rows, template: Signal) -> tuple[Rows, Signal]:
        """Where `template` fits each complex best, and the correlation there."""
        reach = len(template) // 2
        wide = self._around(self.shape, complexes, 2 * reach / self.rate)
        shifted = sliding_window_view(wide, len(template), axis=1)
        products = shifted @ template
        best = shifted[np.arange(len(complexes)), products.argmax(axis=1)]
        return self._highest(products, complexes), products.max(axis=1) / np.linalg.norm(best, axis=1)

    def _largest(self, complexes: Rows) -> Rows:
        return self._highest(np.abs(self._around(self.shape, complexes)), complexes)

    def _strongest(self, rows: Rows) -> Rows:
        from scipy import signal

        chosen = np.zeros(len(self.strength))
        chosen[rows] = self.strength[rows]
        kept: Rows = signal.find_peaks(chosen, distance=self._rows(_REFRACTORY))[0]
        return kept

    def _around(self, values: Signal, rows: Rows, seconds: float = _QRS / 2) -> Signal:
        """The values within `seconds` of each of `rows`, (rows, width)."""
        reach = self._rows(seconds)
        return sliding_window_view(np.pad(values, reach), 2 * reach + 1)[rows]

    def _highest(self, around: Signal, rows: Rows) -> Rows:
        """The row of each highest value in what `_around` gave for `rows`."""
        highest: Rows = rows + around.argmax(axis=1) - around.shape[1] // 2
        return highest.clip(0, len(self.shape) - 1)

    def _rows(self, seconds: float) -> int:
        return round(seconds * self.rate)


def _rhythm(rows: Rows) -> tuple[Signal, Mask]:
    """Around each complex, the usual interval in rows, and whether most intervals are close to that."""
    if len(rows) < _FEWEST_FOR_RHYTHM:
        return np.zeros(len(rows)), np.zeros(len(rows), bool)
    nearby = _nearby(np.diff(rows).astype(np.float64))
    usual = np.median(nearby, axis=1)
    return usual, np.median(np.abs(nearby - usual[:, None]), axis=1) < _STEADY * usual


def _nearby(values: Signal) -> Signal:
    """From a value for each interval, those around each complex, (complexes, 2 * _NEIGHBOURS)."""
    return sliding_window_view(np.pad(values, _NEIGHBOURS, mode="reflect"), 2 * _NEIGHBOURS)


def _bandpass(volts: Signal, rate: float, band: tuple[int, int]) -> Signal:
    from scipy import signal

    filtered: Signal = signal.sosfiltfilt(_sections(rate, band), volts, padtype="even", padlen=round(rate))
    return filtered


@lru_cache(maxsize=8)
def _sections(rate: float, band: tuple[int, int]) -> Signal:
    """A gentle band-pass, which keeps the complex from ringing, and wide notches for the hum that it lets by."""
    from scipy import signal

    notches = [np.concatenate(signal.iirnotch(mains, 3, rate)) for mains in (50, 60)]
    return np.vstack([signal.butter(2, band, "bandpass", fs=rate, output="sos"), *notches])
