"""What is connected to the inputs: the address's own signal with its hum and offsets, or a test stimulus."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from biosoc_host.emulator import signals
from biosoc_host.emulator.analog.blocks import Floats
from biosoc_host.emulator.analog.noise import generator
from biosoc_host.emulator.options import SIGNALS, Options
from biosoc_host.errors import InputError
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.quantities import parse_indices, parse_number
from firmware_protocol.text import shown, suggest, table

STIMULI = ("short", "sine", "common", "square", "dc")
WANDER_PERIODS = np.array([[300.0], [1800.0], [10800.0]])
"""Seconds. An offset wanders as the sum of three sines with about these periods, the slowest the largest."""


def tone(frequency: float, rate: float, first: int, points: int) -> Floats:
    """A unit sine, (points, 1), from point `first` on.

    One that is too fast for the points aliases, and is made as much weaker as a sinc³ would leave it.
    """
    cycles = frequency / rate
    share = (abs(cycles - round(cycles)) / cycles) ** 3 if cycles else 0.0
    return np.asarray(share * np.sin(2 * np.pi * cycles * np.arange(first, first + points)[:, None]))


class Offsets:
    """The electrodes' offsets. They drift and wander on from one stream to the next. Jumps start anew."""

    def __init__(self, options: Options, addresses: Sequence[int]) -> None:
        self._options = options
        luck = np.hstack(
            [generator(options.seed, 1, chip).uniform(-1, 1, (7, CHANNELS)) for chip in addresses]
        )
        self.initial: Floats = options.offset + options.offset_spread * luck[0]
        """Volts at the start of the first stream."""
        self.elapsed = 0.0
        """Seconds that the earlier streams lasted."""
        self._angular = 2 * np.pi / (WANDER_PERIODS * (1 + 0.3 * luck[1:4]))
        self._peaks = np.sign(luck[4:]) * options.wander * WANDER_PERIODS / WANDER_PERIODS.sum()
        self._jump = np.where(np.arange(len(self.initial)) % CHANNELS, 0.0, options.jump)

    def sample(self, rate: float, first: int, points: int) -> Floats:
        """Volts from point `first` on, in a shape that broadcasts to (points, channels)."""
        options, volts = self._options, self.initial
        if not (options.offset_drift or options.wander or options.jump):
            return volts
        seconds = np.maximum(np.arange(first, first + points), 0)[:, None] / rate
        if options.offset_drift or options.wander:
            # Both are slow, so a straight line between the ends will do.
            start, end = self._slow(seconds[0, 0]), self._slow(seconds[-1, 0])
            volts = volts + start + (seconds - seconds[0]) * ((end - start) / (np.ptp(seconds) or 1.0))
        return volts + seconds // options.jump_every % 2 * self._jump if options.jump else volts

    def _slow(self, seconds: float) -> Floats:
        seconds += self.elapsed
        wander: Floats = (self._peaks * np.sin(self._angular * seconds)).sum(axis=0)
        return wander + self._options.offset_drift * seconds


class ElectrodeInput:
    """The signal that the address names."""

    def __init__(self, options: Options, addresses: Sequence[int]) -> None:
        self._options = options
        self._channels = CHANNELS * len(addresses)
        self._offsets = Offsets(options, addresses)
        self._mains = options.mains or (50.0 if options.hum else 0.0)
        self._hum = 1.0 if options.hum is None else options.hum
        self._sine_peak = np.zeros(self._channels)
        self.notes: list[str] = []
        self.resting: Floats = self._offsets.initial
        """The DC volts of each channel."""
        self._source = signals.SOURCES.get(options.signal, signals.Short)(options.seed, self._channels)
        if options.signal == "ecg":
            self._source = signals.Ecg(options.seed, self._channels, options.stress)
        self._trigger_rows = signals.stimulus_rows if options.signal == "ep" else None
        self.trigger_names: tuple[str, ...] = ()
        """The labels of a signal file's annotations, one for each trigger in turn."""
        if options.signal not in SIGNALS:
            from biosoc_host.emulator.player import Player

            self._source = player = Player(options.signal, self._channels)
            self.notes, self.trigger_names = player.notes, player.trigger_names
            self._trigger_rows = player.trigger_rows
            self.resting = self.resting + player.sample(500.0, 0, 50).mean(axis=0)

    def end(self, seconds: float) -> None:
        """A stream of this length is over."""
        self._offsets.elapsed += seconds

    def start(self, input_range: Floats) -> None:
        """A sine's level refers to the gains now. Its volts stay when a gain changes during the stream."""
        self._sine_peak = input_range * 10 ** (self._options.level / 20)

    def differential(self, rate: float, first: int, points: int) -> Floats:
        """Volts, (points, channels), from point `first` on, at `rate` points a second."""
        offsets = self._offsets.sample(rate, first, points)
        if self._options.signal == "sine":
            return tone(self._options.freq, rate, first, points) * self._sine_peak + offsets
        return self._source.sample(rate, first, points) + offsets

    def common(self, rate: float, first: int, points: int) -> Floats | float:
        return self._hum * tone(self._mains, rate, first, points) if self._mains else 0.0

    def triggers(self, rate: Fraction, first_row: int, rows: int) -> list[int]:
        """Which of these rows hold a stimulus or an annotation, counted from `first_row`."""
        return self._trigger_rows(rate, first_row, rows) if self._trigger_rows else []


class GeneratorInput:
    """A signal generator in place of the electrodes."""

    def __init__(self, description: Mapping[str, Any], channels: int) -> None:
        keys = table(description, "the stimulus", ("kind", "frequency", "amplitude", "offset", "channels"))
        self._kind = keys.get("kind", "short")
        if self._kind not in STIMULI:
            raise InputError(
                f"the stimulus {shown(self._kind)} is unknown: {suggest(str(self._kind), STIMULI)}"
            )
        self._frequency = parse_number(keys.get("frequency", 0), "Hz")
        chosen = range(CHANNELS) if keys.get("channels") is None else keys["channels"]
        driven = np.isin(np.arange(channels) % CHANNELS, parse_indices(chosen, CHANNELS, "channel"))
        self._peak: Floats = np.where(driven, parse_number(keys.get("amplitude", 0), "V"), 0.0)
        self.resting: Floats = np.where(driven, parse_number(keys.get("offset", 0), "V"), 0.0)
        if self._kind == "dc":
            self.resting = self.resting + self._peak

    def differential(self, rate: float, first: int, points: int) -> Floats:
        wave = np.zeros((points, 1))
        if self._kind == "sine":
            wave = tone(self._frequency, rate, first, points)
        elif self._kind == "square":
            cycles = np.arange(first, first + points)[:, None] * self._frequency / rate
            wave = np.where(cycles % 1 < 0.5, 1.0, -1.0)
        return wave * self._peak + self.resting

    def common(self, rate: float, first: int, points: int) -> Floats | float:
        return tone(self._frequency, rate, first, points) * self._peak if self._kind == "common" else 0.0
