"""A device on the bench: known settings, a test signal, and captures without a gap."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from biosoc_host.bench.stimulus import BuiltInGenerator, Generator, Operator, Stimulus, checked_generator
from biosoc_host.device.device import Device
from biosoc_host.driver.planning import nearest_settings, substitutions
from biosoc_host.driver.presets import preset_settings
from biosoc_host.driver.settings import HOST_SETTINGS, Place, Values, per_channel
from biosoc_host.dsp.spectra import Floats
from biosoc_host.errors import DeviceError, InputError
from biosoc_host.model import Setup
from firmware_protocol.circuit import Dac
from firmware_protocol.dataport import CHANNELS, PACKET_BITS
from firmware_protocol.profile import Profile
from firmware_protocol.rates import plan_rate
from firmware_protocol.settings import DIVIDERS, SETTINGS

log = logging.getLogger(__name__)

Progress = Callable[[float], object]
"""Takes the share of the work that is done, from 0 to 1."""

ATTEMPTS = 4
SETTLING_SECONDS = 0.04
"""For the anti-alias filter and the decimator, after a change of signal or setting."""
SETTLING_ROWS = 6
"""The least that is skipped, for the decimator at low rates."""
CLIPPING = 0.99
"""The share of the input range from which a sample counts as clipped."""
DAC_SETTLING = 14
"""Time constants of the DAC's RC, after which less than a microvolt is left of any step."""


class _BadCaptureError(Exception):
    """A capture cannot be used, though another may do."""


class Rig:
    """Every channel of a device, as a `Probe` whose volts are referred to the input by the nominal gain."""

    def __init__(self, device: Device, generators: Sequence[Generator]) -> None:
        self.device, self.profile, self.dac = device, device.profile, Dac.of(device.profile)
        self.channels = tuple((chip, channel) for chip in sorted(device.chips) for channel in range(CHANNELS))
        self.rate = 0.0
        self.stimuli = 0
        """How often the test signal has been changed."""
        self.substitutions: list[str] = []
        """Where the profile lacked a value that was asked for, like "gain 100 for 80"."""
        self._generators = generators
        self._began = device.clock()
        self._stimulus: Stimulus | None = None
        self._settings: dict[Place, dict[str, Any]] = {}
        self._advance: Callable[[float], None] = lambda seconds: None

    @property
    def seconds(self) -> float:
        """On the device's clock so far, without the time that the generator took."""
        return self.device.clock() - self._began

    @property
    def gains(self) -> list[float]:
        """The present gain of each channel."""
        return [float(self._settings[place]["gain"]) for place in self.channels]

    @property
    def input_range(self) -> float:
        """Peak volts at the highest of the present gains."""
        return self.profile.constants["full_scale"] / max(self.gains)

    @property
    def highest_rate(self) -> float:
        """Rows a second with one chip on the bus."""
        return min(self.profile.constants["max_rate"], self.device.clocks.bus / PACKET_BITS)

    def choices(self, name: str) -> tuple[Any, ...]:
        """The values of a setting, rising."""
        return tuple(self.profile.fields[name].values)

    def by_channel(self, values: Floats) -> dict[Place, float]:
        """`values`, (channels,), by chip address and channel."""
        return {place: float(value) for place, value in zip(self.channels, values, strict=True)}

    def track(self, progress: Progress | None, seconds: float, span: tuple[float, float] = (0, 1)) -> None:
        """Have `progress` go through `span` over the next `seconds` of signal."""
        taken = 0.0

        def advance(more: float) -> None:
            nonlocal taken
            taken += more
            if progress:
                progress(span[0] + (span[1] - span[0]) * min(taken / seconds, 1.0))

        self._advance = advance
        advance(0.0)

    def finish(self) -> None:
        """Take the progress to the end of its span, which the estimate of seconds need not reach."""
        self._advance(math.inf)

    def prepare(self, preset: str, *, decimation: int | None = None, **overrides: Any) -> None:
        """Give every channel a preset's settings and these on top, or the nearest, with DC suppression off."""
        settings = {
            **preset_settings(preset, self.profile),
            "dac_source": "register",
            "dac_value": self.dac.zero,
        }
        settings = {name: value for name, value in settings.items() if name not in HOST_SETTINGS} | overrides
        settings = self._nearest(settings)
        fixed = {} if decimation is None else {"decimation": decimation}
        plan = plan_rate(
            min(settings.pop("rate"), self.highest_rate), 1, self.profile, self.device.clocks, **fixed
        )
        self._settings = {}
        self._apply(
            {(chip, None): plan.settings for chip in self.device.chips}
            | dict.fromkeys(self.channels, settings)
        )

    def _nearest(self, wanted: dict[str, Any]) -> dict[str, Any]:
        fitted = nearest_settings(self.profile, wanted)
        changes = substitutions(self.profile, wanted, fitted).values()
        if news := [change for change in changes if change not in self.substitutions]:
            log.warning("the bench takes the profile's nearest values: %s", ", ".join(news))
            self.substitutions += news
        return fitted

    def keep_settings(self) -> None:
        """In place of `prepare`: go on from the chips' present settings, with every channel switched on."""
        values: dict[Place, dict[str, Any]] = {}
        for chip, image in self.device.snapshot().items():
            for channel in (None, *range(CHANNELS)):
                values[chip, channel] = {
                    name: self.profile.read(image, name, channel)
                    for name in SETTINGS
                    if per_channel(self.profile, name) == (channel is not None)
                } | ({} if channel is None else {"power_down": False})
        self._apply(values)

    def set(self, **settings: Any) -> None:
        """Change settings of every channel or chip. An array gives each channel its own value."""
        values: dict[Place, dict[str, Any]] = {}
        for name, given in settings.items():
            column = np.broadcast_to(given, len(self.channels)).tolist()
            for (chip, channel), value in zip(self.channels, column, strict=True):
                values.setdefault((chip, channel if per_channel(self.profile, name) else None), {})[name] = (
                    value
                )
        self._apply(values)

    def _apply(self, values: Values) -> None:
        self.device.apply(values)
        for place, settings in values.items():
            self._settings.setdefault(place, {}).update(settings)
        dividers = self._settings[self.channels[0][0], None]
        self.rate = float(
            self.device.clocks.main / self.profile.divide(*(dividers[name] for name in DIVIDERS))
        )

    def settle(self) -> None:
        """Let what went before die away in the DAC's RC and any external high-pass."""
        discharge = self.profile.fields["block_enable"].nearest
        self.prepare("ecg", block_enable=discharge(True))
        self.capture(0.0, settling=DAC_SETTLING * self.dac.time_constant)
        self.set(block_enable=discharge(False))

    def stimulate(self, stimulus: Stimulus) -> None:
        """Have `stimulus` put on the inputs, unless it is there already."""
        if stimulus != self._stimulus:
            asked = self.device.clock()
            for generator in self._generators:
                generator.apply(stimulus)
            self._began += self.device.clock() - asked
            self._stimulus = stimulus
            self.stimuli += 1

    def respond(self, stimulus: Stimulus, seconds: float) -> Floats:
        """Volts, (rows, channels), under a stimulus. NaN throughout a channel that clipped."""
        self.stimulate(stimulus)
        volts = self.capture(seconds)
        peaks = np.maximum(volts.max(axis=0), -volts.min(axis=0)) * self.gains
        volts[:, peaks >= CLIPPING * self.profile.constants["full_scale"]] = np.nan
        return volts

    def capture(self, seconds: float, settling: float = SETTLING_SECONDS) -> Floats:
        """Volts, (rows, channels), of whatever is connected, clipped or not.

        Chips take turns if the bus cannot carry them all, so their rows need not be simultaneous.
        """
        chips = sorted(self.device.chips)
        at_once = int(self.device.clocks.bus / (self.rate * PACKET_BITS))
        skipped, rows = (
            max(round(settling * self.rate), SETTLING_ROWS if settling else 0),
            round(seconds * self.rate),
        )
        if at_once >= len(chips):
            return self._clean_capture(chips, skipped, rows)
        turns = []
        for first in range(0, len(chips), at_once):
            group = chips[first : first + at_once]
            self.set(power_down=[chip not in group for chip, _ in self.channels])
            turns.append(self._clean_capture(group, skipped, rows))
        self.set(power_down=False)
        return np.hstack(turns)

    def _clean_capture(self, chips: Sequence[int], skipped: int, rows: int) -> Floats:
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return self._capture_once(chips, skipped, rows)
            except _BadCaptureError as error:
                reason = str(error)
            if attempt < ATTEMPTS:
                log.warning("%s, so this capture is taken again", reason)
                self.device.apply(self._settings)
        raise DeviceError(
            f"{ATTEMPTS} captures in a row failed, the last because {reason}: correct that first"
        )

    def _capture_once(self, chips: Sequence[int], skipped: int, rows: int) -> Floats:
        # A stream of its own, so that no row can be older than the last change of signal or setting.
        volts = np.full((skipped + rows, CHANNELS * len(chips)), np.nan)
        checked = None
        with closing(self.device.stream(duration=len(volts) / self.rate)) as blocks:
            for block in blocks:
                if block.setup is not checked:
                    self._check_settings(checked := block.setup, chips)
                for gap in block.gaps:
                    if gap.row + gap.length > skipped and rows:
                        raise _BadCaptureError(f"chip {gap.chip} lost rows ({gap.cause})")
                volts[block.row : block.end] = block.volts()
                self._advance(len(block.samples) / self.rate * len(chips) / len(self.device.chips))
        if np.isnan(volts[skipped:]).any():
            raise _BadCaptureError("the stream ended early")
        return volts[skipped:]

    def _check_settings(self, setup: Setup, chips: Sequence[int]) -> None:
        """A chip that was reset goes on sending good-looking samples. Any one channel shows it."""
        if setup.chips != tuple(chips) or len(setup.channels) != CHANNELS * len(chips):
            raise _BadCaptureError("other channels were sending than those that were switched on")
        for chip, channel in ((chip, channel) for chip in chips for channel in (None, 0)):
            for name, value in self._settings[chip, channel].items():
                if self.profile.fields[name].read(setup.registers[chip], channel) != value:
                    raise _BadCaptureError(f"chip {chip} lost its {name} setting")


def generators_for(device: Device, given: object) -> list[Generator]:
    """Who applies the signals. The emulator always does, so that a generator can be rehearsed on it."""
    own = [] if given is None else [checked_generator(given)]
    return [BuiltInGenerator(device), *own] if device.emulated else own or [Operator()]


@contextmanager
def on_bench(device: Device, generators: Sequence[Generator] = ()) -> Iterator[Rig]:
    """`device` as a `Rig`. Whatever happens, the `generators` are released and its settings restored."""
    if device.streaming:
        raise InputError("a procedure changes every setting, so stop the recording or stream first")
    with device.preserved(), ExitStack() as cleanup:
        for generator in generators:
            cleanup.callback(_release, generator)
        yield Rig(device, generators)


def require_per_channel(profile: Profile, purpose: str, name: str) -> None:
    """Refuse `purpose` unless each channel has a setting `name` of its own."""
    profile.require(purpose, name)
    if any(len(profile.fields[name].sharing(channel)) > 1 for channel in range(CHANNELS)):
        raise InputError(
            f"{purpose} needs a {name} for each channel, and these share one: use `biosoc sweep {name}`"
        )


def _release(generator: Generator) -> None:
    """An error here must neither cost the results nor hide the error that ended the procedure."""
    try:
        generator.release()
    except Exception as error:
        log.warning("the test signal may still be on, so switch it off by hand: %s", error)
