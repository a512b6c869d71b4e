"""A stretch of one channel, and how faithfully an output reproduces it."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.spectra import Floats
from biosoc_host.emulator import signals
from biosoc_host.errors import InputError
from biosoc_host.files import expanded
from biosoc_host.signal_files import open_playback
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.text import plain_name, shown, suggest

log = logging.getLogger(__name__)

RATE = 32_000
"""Points a second of the excerpt."""
MARGIN = 0.2
"""Seconds left out at each end of a recording, where its playback loops."""
SHORTEST, LONGEST = 0.5, 120.0
"""Seconds."""
LOWEST, HIGHEST = 0.5, 5000.0
"""Hz: the widest band that is judged."""
_USUAL_TOP = 100.0
_PIECE = 8192


@dataclass(frozen=True, eq=False)
class Excerpt:
    """A stretch of one channel of a signal, at `RATE`."""

    signal: str
    """As the emulator names it."""
    column: int
    label: str
    volts: Floats
    """(points,), from `MARGIN` on, for a whole number of milliseconds."""

    @classmethod
    def load(cls, signal: str, channel: str | None, seconds: float) -> Self:
        """Up to `seconds` of a recording or a synthetic signal. `channel` is a label or a number."""
        if not SHORTEST <= seconds <= LONGEST:
            raise InputError(f"cannot compare over {seconds:g} s: choose {SHORTEST:g} to {LONGEST:g} s")
        source: signals.SignalGenerator
        if plain_name(signal) in signals.SOURCES:
            signal, labels = plain_name(signal), [str(number) for number in range(CHANNELS)]
            source = signals.SOURCES[signal](0, CHANNELS)
        elif expanded(signal).is_file():
            source = playback = open_playback(expanded(signal))
            labels, seconds = list(playback.labels), min(seconds, playback.duration - 2 * MARGIN)
            for note in playback.notes:
                log.info("%s", note)
        else:
            raise InputError(
                f"{shown(signal)} is neither a file nor a signal: {suggest(signal, signals.SOURCES)}"
            )
        if seconds < SHORTEST:
            raise InputError(f"{shown(signal)} is too short: a comparison needs {SHORTEST + 2 * MARGIN:g} s")
        column = _column(labels[: CHANNELS * MAX_CHIPS], channel)
        first = round(MARGIN * RATE)
        end = first + math.floor(1000 * seconds + 1e-6) * (RATE // 1000)
        pieces = [
            source.sample(RATE, at, min(_PIECE, end - at))[:, column].copy()
            for at in range(first, end, _PIECE)
        ]
        return cls(signal, column, labels[column], np.concatenate(pieces))

    @property
    def seconds(self) -> float:
        """Its length."""
        return len(self.volts) / RATE

    @cached_property
    def band(self) -> tuple[float, float]:
        """Hz: up to 100, or as much further as holds 99 % of the signal's power."""
        frequencies, lines = self._lines
        power = np.cumsum(np.abs(lines) ** 2 * (frequencies >= LOWEST))
        top = float(frequencies[np.argmax(power >= 0.99 * power[-1])])
        return LOWEST, min(_USUAL_TOP * max(math.ceil(top / _USUAL_TOP), 1), HIGHEST)

    @property
    def rms(self) -> float:
        """Volts within the band."""
        return _rms(self._lines[1][self._in_band])

    def error_of(self, output: Floats, mains: float) -> tuple[float, float]:
        """Volts rms by which `output` differs within the band, and the part of that within 1 Hz of `mains`.

        `output` is (rows,) over the same time, at any rate. A plain delay is no error.
        """
        frequencies, wanted = (values[self._in_band] for values in self._lines)
        lines = _spectral_lines(output)
        got = np.pad(lines, (0, max(len(self._in_band) - len(lines), 0)))[: len(self._in_band)][self._in_band]
        hum = np.abs(frequencies - mains) <= 1
        cross = (got * wanted.conj())[~hum]
        weights = np.abs(cross) * frequencies[~hum]
        turn = (weights * np.angle(cross)).sum() / ((weights * frequencies[~hum]).sum() or 1.0)
        difference = got - wanted * np.exp(1j * turn * frequencies)
        return _rms(difference), _rms(difference[hum])

    @cached_property
    def _lines(self) -> tuple[Floats, NDArray[np.complex128]]:
        lines = _spectral_lines(self.volts)
        return np.arange(len(lines)) / self.seconds, lines

    @cached_property
    def _in_band(self) -> NDArray[np.bool_]:
        return (self._lines[0] >= self.band[0]) & (self._lines[0] <= self.band[1])


def _column(labels: list[str], channel: str | None) -> int:
    names = [plain_name(label).rstrip(".") for label in labels]
    if channel is None:
        return 0
    if (name := plain_name(channel).rstrip(".")) in names:
        return names.index(name)
    if name in map(str, range(len(labels))):
        return int(name)
    raise InputError(
        f"the signal has no channel {shown(channel)} (its numbers are 0 to {len(labels) - 1}): "
        f"{suggest(channel, labels)}"
    )


def _spectral_lines(volts: Floats) -> NDArray[np.complex128]:
    """Complex rms volts at the multiples of 1 / duration. The taper keeps drift and hum where they are."""
    position = np.arange(len(volts)) / len(volts)
    taper = np.sin(np.pi / 2 * np.minimum(10 * np.minimum(position, 1 - position), 1)) ** 2
    level = np.average(volts, weights=taper)
    return np.asarray(np.fft.rfft((volts - level) * taper) * np.sqrt(2 / (len(volts) * (taper**2).sum())))


def _rms(lines: NDArray[np.complex128]) -> float:
    return float(np.sqrt((np.abs(lines) ** 2).sum()))
