"""DC suppression "hold": cancel the electrode offsets before row 0, then leave the DACs alone.

It uses only settings and samples, so it works the same on hardware.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from itertools import chain, compress, islice

import numpy as np

from biosoc_host.driver.chipset import Chipset
from biosoc_host.engine.watching import GLIMPSE, Floats, Glimpse, Mask, Place, Watch
from biosoc_host.errors import BiosocError
from biosoc_host.model import Block
from firmware_protocol.blocks import MISSING
from firmware_protocol.circuit import Dac, amplifier_range
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS, ramp
from firmware_protocol.quantities import format_indices

log = logging.getLogger(__name__)

TOLERANCE = 0.7
"""DAC steps that may remain. Over a half, so that an offset between two codes does not toggle them."""
HANDOVER = 0.1
"""The share of the input range within which the host takes over from the integrator."""
DRIFT = 0.2
"""The share of the input range from which an offset that will not stay cancelled is worth a warning."""
CLIPPING = 0.98
"""Of full scale."""
MOST_CORRECTIONS = 4
GLIMPSES = (2, 4, 8, 16, 32)
"""A level is averaged for longer and longer, until two averages agree."""
CALM = 1e-6
"""Volts that the DAC's RC may still have to go at row 0."""
FLAT = 10e-6
"""Volts from peak to peak within which a channel could be hiding a saturated amplifier."""
NUDGE = 3
"""Codes that move a working amplifier by over `RESPONSE` volts in a glimpse, even behind a high-pass."""
RESPONSE = 30e-6
RAMP_ROWS = 8
"""The first column of the test pattern begins as low as a clipped channel, and has left it by then."""

_TOUCHED = ("gain", "integrator_time", "block_enable", "dac_source", "dac_value")


def settle(
    chips: Chipset,
    clock: Callable[[], float],
    channels: Sequence[Place],
    capture: Callable[[], AbstractContextManager[Iterator[Block]]],
) -> None:
    """Leave the DAC of each of these channels at its offset. Warns of those where that cannot be done.

    `capture` gives the blocks of a throw-away stream. Only `dac_value` stays changed, and after a failure
    not even that.
    """
    before = {name: chips.get(name, channels) for name in _TOUCHED}
    try:
        with capture() as blocks:
            first = list(islice((block for block in blocks if block.end > RAMP_ROWS), 1))
            if not any(map(_is_test_pattern, first)):
                settings = {name: np.array(list(values.values())) for name, values in before.items()}
                _Settling(
                    chips, channels, Watch(chips, clock, channels, chain(first, blocks)), settings
                ).run()
    except BaseException:
        with suppress(BiosocError):
            chips.apply({place: {name: before[name][place] for name in _TOUCHED} for place in channels})
        raise


def _is_test_pattern(block: Block) -> bool:
    """The ramp comes from no electrode, so there is no offset to cancel."""
    whole = ramp(range(MAX_CHIPS), block.row, len(block.samples))
    expected = whole[:, [CHANNELS * each.chip + each.channel for each in block.channels]]
    known = block.samples != MISSING
    return bool(known.any() and (block.samples == expected)[known].all())


class _Settling:
    def __init__(
        self, chips: Chipset, channels: Sequence[Place], watch: Watch, before: dict[str, np.ndarray]
    ) -> None:
        self._profile, self._channels, self._watch, self._before = chips.profile, channels, watch, before
        self._dac = Dac.of(chips.profile)
        self._codes = before["dac_value"].copy()
        self._lowest_gain = int(chips.profile.fields["gain"].values[0])
        self._full_scale = chips.profile.constants["full_scale"]

    def run(self) -> None:
        level, swing = self._level(self._before["gain"], np.ones(len(self._channels), bool))
        off = np.abs(level) > TOLERANCE * self._dac.step
        self._warn(np.isnan(level), "no samples came from %s, so the offset is not cancelled")
        if off.any():
            log.info("cancelling the electrode offset of %s", self._named(off))
            self._cancel(off)
        self._revive(~off & (swing < FLAT))

    def _cancel(self, off: Mask) -> None:
        fastest = float(self._profile.fields["integrator_time"].values[0])
        self._watch.set(off, gain=self._lowest_gain, integrator_time=fastest, dac_source="integrator")
        stuck = self._integrate(off, fastest)
        self._watch.set(off, dac_source="register", dac_value=self._codes)
        self._warn(stuck, "the DAC of %s does not follow its integrator, so it stays as it was")
        left = np.abs(self._correct(off & ~stuck))
        self._watch.set(off, gain=self._before["gain"], integrator_time=self._before["integrator_time"])
        at_end = np.isin(self._codes, (self._dac.lowest, self._dac.highest))
        self._warn(
            at_end & (left > self._dac.step),
            f"the electrode offset of %s is out of range: the DAC cancels ±{1e3 * self._dac.reach:.0f} mV. "
            "Check the electrodes, or fit the external high-pass",
        )
        # A body's signal wanders by a step or two. That matters only once it takes a share of the range.
        drifting = ~at_end & (left > DRIFT * self._full_scale / self._before["gain"])
        self._warn(drifting, "the offset of %s keeps changing: check the electrodes")

    def _integrate(self, off: Mask, time_constant: float) -> Mask:
        """Let the chip's loop bring the channels well into range. Returns those whose DAC it never moved."""
        constants, dac = self._profile.constants, self._dac
        slew = constants["full_scale"] / constants["integrator_gain"] / time_constant
        # Twice what the whole range should take, since the integrator's speed is an assumption.
        longest = 2 * ((dac.highest - dac.lowest) * dac.step / slew + 3 * (time_constant + dac.time_constant))
        for _ in range(math.ceil(longest / GLIMPSE)):
            seen = self._watch.glimpse()
            far = off & (np.abs(seen.level) > HANDOVER * self._full_scale / self._lowest_gain)
            moving = seen.highest_code > seen.lowest_code
            if not (far & moving).any():
                break
        middle = np.rint((seen.lowest_code + seen.highest_code) / 2)
        end = np.where(seen.level > 0, dac.highest, dac.lowest)
        stuck: Mask = far & ~moving & (middle == self._codes) & (middle != end)
        if stuck.any() and np.array_equal(stuck, far):
            return off
        self._codes = np.where(off & ~np.isnan(middle), middle, self._codes).astype(int)
        return stuck

    def _correct(self, active: Mask) -> Floats:
        """Move each DAC by what its channel still reads. Returns the last volts of those that never calmed."""
        if not active.any():
            return np.zeros(len(active))
        dac, gains = self._dac, np.full(len(active), self._lowest_gain)
        moved = HANDOVER * self._full_scale / self._lowest_gain
        for _ in range(MOST_CORRECTIONS):
            self._wait_for_rc(moved, dac.step / 10)
            level, _ = self._level(gains, active)
            steps = np.nan_to_num(level) / dac.step
            wanted = np.clip(self._codes + np.rint(steps).astype(int), dac.lowest, dac.highest)
            active = active & (np.abs(steps) > TOLERANCE)
            changed = active & (wanted != self._codes)
            if not changed.any():
                self._wait_for_rc(dac.step / 10, CALM, GLIMPSES[1] * GLIMPSE)
                break
            moved = np.abs(wanted - self._codes)[changed].max() * dac.step
            self._codes = np.where(changed, wanted, self._codes)
            self._watch.set(changed, dac_value=self._codes)
        else:
            self._wait_for_rc(moved, CALM)
        return np.where(active, steps * dac.step, 0.0)

    def _revive(self, flat: Mask) -> None:
        """Behind the external high-pass a saturated amplifier reads zero, and gives the integrator nothing.

        The amplifier's own swing is wide enough for one of three codes to suit any offset that can be borne.
        """
        dac = self._dac
        dead = saturated = self._unresponsive(flat)
        for code in (dac.zero, dac.highest, dac.lowest):
            if (tried := dead & (self._before["dac_value"] != code)).any():
                self._jump(tried, np.full(len(dead), code))
                dead = dead & ~tried | self._unresponsive(tried)
        if (revived := saturated & ~dead).any():
            log.info("moved the DAC of %s, which was saturated behind a high-pass", self._named(revived))
        if dead.any():
            self._jump(dead, self._before["dac_value"])
            most = 1e3 * (dac.reach + amplifier_range(self._profile))
            self._warn(
                dead, f"nothing passes %s: the offset is out of range (±{most:.0f} mV), or the chip is faulty"
            )

    def _unresponsive(self, suspects: Mask) -> Mask:
        if not suspects.any():
            return suspects
        nudged = self._codes + np.where(self._codes > self._dac.zero, -NUDGE, NUDGE)
        seconds = self._watch.begin(suspects, dac_value=nudged) + self._dac.time_constant
        # In pieces, to bound the memory. The steepest of them shows the response.
        swing = np.fmax.reduce([self._watch.glimpse().swing for _ in range(math.ceil(seconds / GLIMPSE))])
        self._watch.set(suspects, dac_value=self._codes)
        self._wait_for_rc(NUDGE * self._dac.step, CALM)
        unresponsive: Mask = suspects & (swing < RESPONSE)
        return unresponsive

    def _jump(self, where: Mask, codes: np.ndarray) -> None:
        """Move far, while the high-pass is kept discharged."""
        self._codes = np.where(where, codes, self._codes)
        self._watch.set(where, dac_value=self._codes, block_enable=True)
        self._wait_for_rc((self._dac.highest - self._dac.lowest) * self._dac.step, CALM)
        self._watch.set(where, block_enable=self._before["block_enable"])

    def _level(self, gains: np.ndarray, wanted: Mask) -> tuple[Floats, Floats]:
        """Each channel's DC volts, and how far its samples swing."""
        seen: list[Glimpse] = []
        level = np.full(len(gains), np.inf)
        for count in GLIMPSES:
            seen += [self._watch.glimpse() for _ in range(count - len(seen))]
            levels = np.array([glimpse.level for glimpse in seen])
            # A taper keeps a large, slow signal from passing for an offset.
            weights = np.hanning(count + 2)[1:-1, None] * ~np.isnan(levels)
            with np.errstate(invalid="ignore"):
                earlier, level = level, np.nansum(weights * levels, axis=0) / weights.sum(axis=0)
            clipped = np.abs(level) > CLIPPING * self._full_scale / gains
            if not (wanted & ~clipped & (np.abs(level - earlier) > self._dac.step / 4)).any():
                break
        swing = np.fmax.reduce([glimpse.swing for glimpse in seen])
        return level, swing

    def _wait_for_rc(self, volts: float, until: float, waited: float = 0.0) -> None:
        self._watch.wait(max(self._dac.time_constant * math.log(volts / until) - waited, 0.0))

    def _warn(self, where: Mask, message: str) -> None:
        if where.any():
            log.warning(message, self._named(where))

    def _named(self, where: Mask) -> str:
        """Like "chip 0-2, channel 0-9; chip 3, channel 4"."""
        by_chip: dict[int, list[int]] = {}
        for chip, channel in compress(self._channels, where):
            by_chip.setdefault(chip, []).append(channel)
        by_channels: dict[str, list[int]] = {}
        for chip, channels in by_chip.items():
            by_channels.setdefault(format_indices(channels), []).append(chip)
        return "; ".join(
            f"chip {format_indices(chips)}, channel {some}" for some, chips in by_channels.items()
        )
