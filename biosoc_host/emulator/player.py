"""A signal file at the emulator's inputs: its channels on the electrodes, its annotations on a trigger input."""

from bisect import bisect_left
from fractions import Fraction

import numpy as np

from biosoc_host.emulator.signals import Floats
from biosoc_host.signal_files import open_playback


class Player:
    """The file at `path` feeds our `channels` in order. Any of ours that are left over are shorted."""

    def __init__(self, path: str, channels: int) -> None:
        self._playback = open_playback(path)
        self._channels = channels
        self._times = [annotation.seconds for annotation in self._playback.annotations]
        self.notes = list(self._playback.notes)
        self.trigger_names = tuple(annotation.label for annotation in self._playback.annotations)
        """The label of each trigger in turn. They start again when the file does."""

    def sample(self, rate: float, first: int, points: int) -> Floats:
        """Volts, (points, channels), from the time `first / rate` on."""
        played = self._playback.sample(rate, first, points)[:, : self._channels]
        volts = np.zeros((points, self._channels))
        volts[:, : played.shape[1]] = played
        return volts

    def trigger_rows(self, rate: Fraction, first_row: int, rows: int) -> list[int]:
        """The row in whose frame each annotation falls, counted from `first_row`, at `rate` rows a second."""
        if not self._times:
            return []
        first, end = (self._count_before(row / rate) for row in (first_row, first_row + rows))
        places = (divmod(number, len(self._times)) for number in range(first, end))
        return [(lap * self._playback.length + self._times[at]) * rate // 1 - first_row for lap, at in places]

    def _count_before(self, seconds: Fraction) -> int:
        laps, rest = divmod(seconds, self._playback.length)
        return laps * len(self._times) + bisect_left(self._times, rest)
