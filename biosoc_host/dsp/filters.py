"""The high-pass and the low-pass: Butterworth filters of the fourth order, which start anew after a gap."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.rows import Mask, Read, Signal, runs
from biosoc_host.errors import InputError
from firmware_protocol.quantities import parse_number
from firmware_protocol.text import context

ORDER = 4
MIN_CORNER = 0.01
"""Hz."""
MAX_MARGIN_SAMPLES = 2**25
"""What a zero-phase filter may have to read on each side of a piece."""
_DECAY = 2 * math.pi * math.sin(math.pi / 2 / ORDER)  # of the slowest pole, in nepers per cycle of the corner
_FORGOTTEN = 16  # nepers, which leave a ten-millionth
_PIECE_SAMPLES = 2**18


class Passband(NamedTuple):
    """The corners in Hz. None leaves that side open."""

    highpass: float | None = None
    lowpass: float | None = None

    @classmethod
    def parse(cls, highpass: float | str | None, lowpass: float | str | None, rate: float) -> "Passband":
        """The corners as users give them, checked against `rate` Hz. A high-pass of 0 is none."""
        band = cls(_corner("highpass", highpass, rate), _corner("lowpass", lowpass, rate))
        if band.highpass and band.lowpass and band.highpass >= band.lowpass:
            raise InputError(
                f"highpass {band.highpass:g} Hz and lowpass {band.lowpass:g} Hz let nothing pass: "
                "the highpass is the lower edge of the band"
            )
        return band


def _corner(name: str, value: float | str | None, rate: float) -> float | None:
    with context(name):
        hertz = None if value is None else parse_number(value, "Hz")
    if hertz is None or (hertz == 0 and name == "highpass"):
        return None
    if not MIN_CORNER <= hertz < rate / 2:
        raise InputError(
            f"{name} cannot be {hertz:g} Hz at {rate:g} rows a second: "
            f"choose from {MIN_CORNER:g} to below {rate / 2:g} Hz"
        )
    return hertz


class CausalFilter:
    """Filters live blocks of `rate` Hz, with the corners in Hz. Where blocks are cut does not matter.

    At the start and after missing rows, a channel begins as if it had always had its first value.
    """

    def __init__(self, rate: float, highpass: float | None = None, lowpass: float | None = None) -> None:
        self.band = Passband.parse(highpass, lowpass, rate)
        self._sections = np.concatenate([np.empty((0, 6)), *(s for _, _, s in _stages(self.band, rate))])
        self._state: Signal | None = None

    def reset(self) -> None:
        """Start anew, as after rows that were never passed in."""
        self._state = None

    def apply(self, volts: Signal) -> Signal:
        """The next rows, (rows, channels), filtered. NaN stays NaN."""
        if not len(self._sections) or not len(volts):
            return volts
        from scipy import signal

        if self._state is None or self._state.shape[2] != volts.shape[1]:
            self._state = np.full((len(self._sections), 2, volts.shape[1]), np.nan)
        before, self._state = self._state, np.full_like(self._state, np.nan)
        filtered = np.full(volts.shape, np.nan)
        for rows, columns in _unbroken(np.isfinite(volts)):
            piece = volts[rows, columns]
            state = before[..., columns]
            if (anew := np.isnan(state) | (rows.start > 0)).any():
                state = np.where(anew, signal.sosfilt_zi(self._sections)[..., None] * piece[0], state)
            filtered[rows, columns], state = signal.sosfilt(self._sections, piece, axis=0, zi=state)
            if rows.stop == len(volts):
                self._state[..., columns] = state
        return filtered


class ZeroPhaseFilter:
    """A signal of `rows` rows at `rate` Hz, filtered forward and backward. Each corner is then 6 dB down.

    Pieces lie on a fixed grid, so a row is the same however the signal is read. Each run of rows between gaps is
    filtered by itself.
    """

    def __init__(self, read: Read, rows: int, rate: float, band: Passband) -> None:
        self._read, self._rows, self._rate = read, rows, rate
        self._stages = list(_stages(band, rate))
        self.margin = sum(_memory(corner, rate, _FORGOTTEN) for _, corner, _ in self._stages)
        """Rows that are read on each side of a piece."""
        channels = max(read(0, 0).shape[1], 1)
        if min(self.margin, rows) * channels > MAX_MARGIN_SAMPLES:
            raise InputError(
                f"a corner of {self._stages[0][1]:g} Hz at {rate:g} rows a second takes too much memory for "
                f"{channels} channels: resample to a lower rate, or choose fewer channels"
            )
        self._length = max(2 * self.margin, _PIECE_SAMPLES // channels)
        # Consecutive reads share a piece.
        self._piece = lru_cache(maxsize=2)(self._filter_piece)

    def read(self, first: int, end: int) -> Signal:
        """Rows `first` to `end`, (rows, channels)."""
        if end <= first:
            return self._read(0, 0)
        starts = range(first - first % self._length, end, self._length)
        return np.concatenate([self._piece(start)[max(first - start, 0) : end - start] for start in starts])

    def _filter_piece(self, start: int) -> Signal:
        first, end = max(start - self.margin, 0), min(start + self._length + self.margin, self._rows)
        return self._filter(self._read(first, end))[start - first :][: self._length].copy()

    def _filter(self, volts: Signal) -> Signal:
        from scipy import signal

        filtered = np.full(volts.shape, np.nan)
        for rows, columns in _unbroken(np.isfinite(volts)):
            piece = volts[rows, columns]
            for kind, corner, sections in self._stages:
                padding = min(_memory(corner, self._rate, 8), len(piece) - 1)
                # A mirror image keeps the level at an end, and a point reflection keeps the slope.
                mirror = "even" if kind == "highpass" else "odd"
                piece = signal.sosfiltfilt(sections, piece, axis=0, padtype=mirror, padlen=padding)
            filtered[rows, columns] = piece
        return filtered


def _stages(band: Passband, rate: float) -> Iterator[tuple[str, float, Signal]]:
    """The kind, the corner and the second-order sections of each filter."""
    for kind, corner in band._asdict().items():
        if corner:
            from scipy import signal

            yield kind, corner, signal.butter(ORDER, corner, kind, fs=rate, output="sos")


def _memory(corner: float, rate: float, nepers: float) -> int:
    """Rows in which a disturbance decays by `nepers`. A corner near half the rate rings as one near 0 does."""
    return math.ceil(nepers / _DECAY * 2 * math.pi / math.sin(2 * math.pi * corner / rate))


def _unbroken(usable: Mask) -> Iterator[tuple[slice, NDArray[np.intp]]]:
    """Each run of usable rows, with all the columns that have the same runs."""
    groups: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(np.packbits(usable, axis=0).T):
        groups.setdefault(pattern.tobytes(), []).append(column)
    for columns in groups.values():
        yield from ((slice(first, end), np.array(columns)) for first, end in runs(usable[:, columns[0]]))
