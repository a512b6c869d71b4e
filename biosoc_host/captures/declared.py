"""Settings that the user states, because bare dataport bytes carry none and no register can be read."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from biosoc_host.driver.chipset import check_labels
from biosoc_host.driver.configuration import Configuration
from biosoc_host.driver.planning import Plan
from biosoc_host.driver.settings import default_label
from biosoc_host.errors import InputError
from biosoc_host.model import Channel, Setup
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.fields import DIVIDERS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.rates import format_rate, nominal_clocks, plan_rate

log = logging.getLogger(__name__)

ASSUMED_GAIN = 80


@dataclass(frozen=True, eq=False)
class StatedSetup(Setup):
    """A setup with no registers to tell how the chips sent their samples."""

    unsigned: tuple[bool, ...] = ()


def unsigned_columns(setup: Setup) -> tuple[bool, ...]:
    """For all ten channels of each chip, whether it sends offset binary."""
    if isinstance(setup, StatedSetup):
        return setup.unsigned
    return tuple(
        setup.profile.read(setup.registers[chip], "data_format", channel) == "unsigned"
        for chip in setup.chips
        for channel in range(CHANNELS)
    )


@dataclass
class DeclaredSettings:
    """A preset, a configuration and flags, each over the last. All are checked when it is made."""

    profile: Profile
    configuration: Configuration = field(default_factory=Configuration)
    flags: Mapping[str, Any] = field(default_factory=dict)
    """Settings for every channel. None stands for a flag that was not given."""
    addresses: Sequence[int] | None = None
    preset: str | None = None

    def __post_init__(self) -> None:
        self.addresses = self.addresses or self.configuration.addresses
        self._plan = Plan(self.profile, range(MAX_CHIPS))
        self._plan.add_preset(self.preset or self.configuration.preset)
        self._plan.add_configuration(self.configuration, range(MAX_CHIPS))
        self._plan.add(self.flags)
        self.rate, self._decimation = self._timing()

    def _timing(self) -> tuple[Fraction | None, int | None]:
        dividers, clocks = dict(self._plan.timing), nominal_clocks(self.profile)
        if (rate := dividers.pop("rate", None)) is not None:
            # The rate stays as stated: the board's clock need not be the profile's.
            nearest = plan_rate(rate, 1, self.profile, clocks, **dividers)
            if abs(nearest.rate - rate) <= 1e-8 * rate:
                return nearest.rate, nearest.decimation
            log.info(
                "storing the rate as stated; the nearest that the dividers give is %s",
                format_rate(nearest.rate),
            )
            return Fraction(str(rate)), nearest.decimation
        if "reduction" not in dividers:
            return None, dividers.get("decimation")
        dividers = {name: self.profile.fields[name].reset for name in DIVIDERS} | dividers
        return clocks.main / self.profile.divide(**dividers), dividers["decimation"]

    @property
    def _assumed_gain(self) -> float:
        return float(self.profile.fields["gain"].nearest(ASSUMED_GAIN))

    @property
    def has_gain(self) -> bool:
        """Whether a gain is stated for any channel."""
        return any("gain" in settings for settings in self._plan.values.values())

    def _of(self, chip: int, channel: int) -> Mapping[str, Any]:
        return self._plan.values.get((chip, channel), {})

    def setup(self, heard: Sequence[int], device: str, emulated: bool = False) -> StatedSetup:
        """For a stream of which only the chips that were `heard` are known. There must be a `rate`.

        A chip that the user names gets columns even if it is silent at first.
        """
        chips = sorted(self.addresses or heard)
        check_heard(chips, heard, device)
        channels = tuple(
            Channel(default_label(chip, channel), chip, channel, "misc", 0.0)
            for chip in chips
            for channel in range(CHANNELS)
        )
        # A chip that can be set either way counts as signed, unless the profile describes its dataport.
        data_format = self.profile.fields["data_format"]
        known = self.profile.wire.dataport.data_format or not data_format.adjustable
        unsigned = tuple(
            bool(known) and data_format.reset_value(each.channel) == "unsigned" for each in channels
        )
        unknown = StatedSetup(
            Fraction(1),
            channels,
            self.profile,
            {},
            device,
            emulated,
            self.profile.fields["gain"].adjustable,
            unsigned=unsigned,
        )
        setup = self.over(unknown)
        if setup.scale_assumed:
            log.warning(
                "no gain is given%s: assuming %g, and marking the scale as assumed; state it with --gain",
                " for some channels" * self.has_gain,
                self._assumed_gain,
            )
        return setup

    def over(self, earlier: Setup) -> StatedSetup:
        """`earlier` with whatever is stated in its place."""
        kept = {
            column: channel
            for column, channel in enumerate(earlier.channels)
            if channel.chip in (self.addresses or earlier.chips)
            and not self._of(*channel[1:3]).get("power_down")
        }
        if not kept:
            raise InputError("the settings leave no channel to store: check the addresses and power_down")
        channels = tuple(self._channel(earlier, channel) for channel in kept.values())
        check_labels(channel.label for channel in channels)
        places = {column: place for place, column in enumerate(kept)}
        without_gain = {column for column, channel in kept.items() if "gain" not in self._of(*channel[1:3])}
        rescales = tuple(
            change._replace(
                column=places[change.column],
                volts_per_count=self._scale(earlier, kept[change.column].chip, change.volts_per_count),
            )
            for change in earlier.rescales
            if change.column in without_gain
        )
        # Under another profile the registers would be misread.
        same_profile = self.profile.text == earlier.profile.text
        return StatedSetup(
            rate=self.rate or earlier.rate,
            channels=channels,
            profile=self.profile,
            registers=earlier.registers if same_profile else {},
            device=earlier.device,
            emulated=earlier.emulated,
            scale_assumed=earlier.scale_assumed and bool(without_gain),
            metadata={**earlier.metadata, **self.configuration.metadata},
            calibrations=earlier.calibrations,
            writes=earlier.writes if same_profile else (),
            rescales=rescales,
            steps=tuple(
                step._replace(column=places[step.column]) for step in earlier.steps if step.column in kept
            ),
            unsigned=self._unsigned(earlier, {channel.chip for channel in channels}),
        )

    def _channel(self, earlier: Setup, channel: Channel) -> Channel:
        stated = self._of(channel.chip, channel.channel)
        return channel._replace(
            label=stated.get("label", channel.label),
            kind=stated.get("kind", channel.kind),
            volts_per_count=self._scale(earlier, channel.chip, channel.volts_per_count, stated.get("gain")),
        )

    def _scale(self, earlier: Setup, chip: int, scale: float, gain: float | None = None) -> float:
        """What becomes of an earlier scale. One of 0 is unknown."""
        if not scale:
            return self.profile.volts_per_count(gain or self._assumed_gain, self._decimation or 0)
        if not (gain or self._decimation) and self.profile.text == earlier.profile.text:
            return scale
        decimation = _decimation(earlier, chip)
        gain = gain or float(f"{earlier.profile.volts_per_count(1, decimation) / scale:.12g}")
        return self.profile.volts_per_count(gain, self._decimation or decimation)

    def _unsigned(self, earlier: Setup, chips: set[int]) -> tuple[bool, ...]:
        places = [(chip, channel) for chip in earlier.chips for channel in range(CHANNELS)]
        return tuple(
            self._of(*place).get("data_format", "unsigned" if unsigned else "signed") == "unsigned"
            for place, unsigned in zip(places, unsigned_columns(earlier), strict=True)
            if place[0] in chips
        )


def check_heard(chips: Sequence[int], heard: Sequence[int], source: str) -> None:
    """Refuses `chips` of which none was `heard` from `source`."""
    if not set(chips) & set(heard):
        raise InputError(
            f"{source} has no packets of chip {format_indices(chips)}: the chips found are {format_indices(heard)}"
        )


def _decimation(setup: Setup, chip: int) -> int:
    if setup.registers:
        return int(setup.profile.read(setup.registers[chip], "decimation"))
    return plan_rate(float(setup.rate), 1, setup.profile, nominal_clocks(setup.profile)).decimation
