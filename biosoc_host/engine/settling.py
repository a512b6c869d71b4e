"""Settling: cancel the electrode offsets before row 0, for DC suppression "hold" and "auto".

It uses only settings and samples, so it works the same on hardware.
"""

import logging
import math
from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np

from biosoc_host.engine.dac_steps import SLOWER_THAN_ASSUMED
from biosoc_host.engine.offsets import NEAR, RAIL
from biosoc_host.engine.rc import fit_time_constants
from biosoc_host.engine.watching import GLIMPSE, DisturbedError, Floats, Glimpse, Mask, Place, Watch
from biosoc_host.errors import DeviceError
from firmware_protocol.circuit import Dac, amplifier_range
from firmware_protocol.quantities import format_duration, format_indices

log = logging.getLogger(__name__)

TOLERANCE = 0.7
"""DAC steps that may remain. Over a half, so that an offset between two codes does not toggle them."""
HANDOVER = 0.1
"""The share of the input range within which the host takes over from the integrator."""
DRIFT = 0.2
"""The share of the input range from which an offset that will not stay cancelled is worth a warning."""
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
PROBE = 0.5
"""The share of the input range by which a DAC is stepped to measure its RC."""
PROBE_GLIMPSES = range(8, 50)

TOUCHED = ("gain", "integrator_time", "block_enable", "dac_source", "dac_value")


class Settling:
    """Leaves the DAC of each of the `channels` that `watch` shows at its offset. Only `dac_value` stays changed.

    The `lenient` ones are left alone while they are in range. The `automatic` ones will be stepped later, so
    the RC of those that begin out of range is measured.
    """

    def __init__(
        self,
        watch: Watch,
        channels: Sequence[Place],
        automatic: Collection[Place],
        lenient: Collection[Place],
    ) -> None:
        self._watch, self._channels = watch, channels
        self._profile = profile = watch.setup.profile
        self._automatic, self._lenient = (
            np.array([c in some for c in channels]) for some in (automatic, lenient)
        )
        self._before = {
            name: np.array([profile.read(watch.setup.registers[chip], name, ch) for chip, ch in channels])
            for name in TOUCHED
        }
        self._dac = Dac.of(profile)
        self._codes = self._before["dac_value"].copy()
        self._full_scale = profile.constants["full_scale"]
        gain = profile.fields["gain"]
        self._lowers_gain = gain.adjustable and all(len(gain.sharing(ch)) == 1 for _, ch in channels)
        self._gains = np.full(len(channels), gain.values[0]) if self._lowers_gain else self._before["gain"]
        """While the offsets are sought."""
        self._measured = np.full(len(channels), np.nan)
        self._moved = np.zeros(len(channels), bool)
        self._warnings: list[str] = []

    def run(self, reconnect_timeout: float) -> dict[Place, float]:
        """Warns of the channels that cannot be settled, and returns the seconds of each RC that is known.

        After a reset or a failed write it starts again, for up to `reconnect_timeout` seconds of the stream.
        """
        deadline = None
        while True:
            try:
                if deadline is not None:
                    self._recover()
                self._attempt()
                break
            except DisturbedError as error:
                if deadline is None:
                    deadline = self._watch.seconds + reconnect_timeout
                if self._watch.seconds >= deadline:
                    raise DeviceError(
                        f"the offsets did not settle within {format_duration(reconnect_timeout)} of the first "
                        f"fault, as {error}: check the cables and the power, or wait longer with `reconnect=...`"
                    ) from error
                log.warning("the settling of the offsets starts again, as %s", error)
        for warning in self._warnings:
            log.warning("%s", warning)
        return self._time_constants()

    def _recover(self) -> None:
        """Back to the user's settings, but with the codes found so far."""
        self._warnings.clear()
        self._watch.glimpse()
        self._watch.set(np.ones(len(self._channels), bool), **self._before | {"dac_value": self._codes})
        # A reset has emptied the RC, and an integrator may have left it anywhere.
        away = np.abs(self._codes - self._dac.zero).max() * self._dac.step
        self._wait_for_rc(max(away, self._dac.step), self._dac.step / 10)

    def _attempt(self) -> None:
        level, swing = self._level(self._before["gain"], ~self._lenient)
        beyond = np.abs(level) > NEAR * self._full_scale / self._before["gain"]
        off = np.where(self._lenient & ~self._moved, beyond, np.abs(level) > TOLERANCE * self._dac.step)
        self._warn(np.isnan(level), "no samples came from %s, so the offset is not cancelled")
        if off.any():
            if (first_time := off & ~self._moved).any():
                log.info("cancelling the electrode offset of %s", self._named(first_time))
            self._cancel(off, beyond & self._automatic & ~self._moved)
        elif self._moved.any():
            self._wait_for_rc(self._dac.step / 10, CALM, GLIMPSES[1] * GLIMPSE)
        self._revive(~off & ~self._lenient & ~self._moved & (swing < FLAT))

    def _cancel(self, off: Mask, to_measure: Mask) -> None:
        fields, gain = self._profile.fields, {"gain": self._gains} if self._lowers_gain else {}
        self._moved |= off
        if "integrator" in fields["dac_source"].values:
            fastest = float(fields["integrator_time"].values[0])
            self._watch.set(off, **gain, integrator_time=fastest, dac_source="integrator")
            stuck = self._integrate(off, fastest)
            self._watch.set(off, dac_source="register", dac_value=self._codes)
        else:
            self._watch.set(off, **gain)
            stuck = np.zeros_like(off)
            self._bisect(off)
        self._warn(stuck, "the DAC of %s does not follow its integrator, so it stays as it was")
        left = np.abs(self._correct(off & ~stuck))
        if self._measure_rc(to_measure & ~stuck & ~self._at_end):
            left = np.abs(self._correct(off & ~stuck))
        restored = ("gain", "integrator_time") if gain else ("integrator_time",)
        self._watch.set(off, **{name: self._before[name] for name in restored})
        self._warn(
            self._at_end & (left > self._dac.step),
            f"the electrode offset of %s is out of range: the DAC cancels ±{1e3 * self._dac.reach:.0f} mV. "
            "Check the electrodes, or fit the external high-pass",
        )
        # A body's signal wanders by a step or two. That matters only once it takes a share of the range.
        drifting = ~self._at_end & (left > DRIFT * self._full_scale / self._before["gain"])
        self._warn(drifting, "the offset of %s keeps changing: check the electrodes")

    @property
    def _at_end(self) -> Mask:
        return np.isin(self._codes, (self._dac.lowest, self._dac.highest))

    def _bisect(self, off: Mask) -> None:
        """Without an integrator: halve the span of codes until the channels leave the rail."""
        dac = self._dac
        low, high = np.full(len(off), dac.lowest), np.full(len(off), dac.highest)
        for _ in range((dac.highest - dac.lowest).bit_length()):
            level = self._watch.glimpse().level
            if not (railed := off & (np.abs(level) > RAIL * self._full_scale / self._gains)).any():
                break
            low = np.where(railed & (level > 0), self._codes, low)
            high = np.where(railed & (level < 0), self._codes, high)
            self._codes = np.where(railed, (low + high + (level > 0)) // 2, self._codes)
            self._watch.set(railed, dac_value=self._codes)
            self._wait_for_rc((high - low)[railed].max() * dac.step, self._handover)

    @property
    def _handover(self) -> float:
        return float(HANDOVER * self._full_scale / self._gains.max())

    def _measure_rc(self, which: Mask) -> bool:
        """Steps these DACs there and back. Returns whether an RC is so slow that it misled the search."""
        if not which.any():
            return False
        dac, volts = self._dac, float(PROBE * self._full_scale / self._gains.max())
        codes = round(volts / dac.step) * np.where(self._codes > dac.zero, -1, 1)
        self._watch.set(which, dac_value=self._codes + codes)
        began, levels = self._watch.seconds, [self._watch.glimpse().level[which]]
        apart = self._watch.seconds - began
        while len(levels) < PROBE_GLIMPSES.start or (
            len(levels) < PROBE_GLIMPSES.stop and np.median(np.abs(levels[-1] - levels[-2])) > volts / 200
        ):
            levels.append(self._watch.glimpse().level[which])
        if math.isclose(self._watch.seconds - began, len(levels) * apart):  # No outage came between.
            self._measured[which] = fit_time_constants(np.array(levels), apart, volts)
        slowest = float(np.fmax.reduce(self._measured, initial=dac.time_constant))
        self._dac = dac._replace(time_constant=slowest)
        self._watch.set(which, dac_value=self._codes)
        self._wait_for_rc(volts, CALM)
        slow = self._measured > SLOWER_THAN_ASSUMED * dac.time_constant
        self._warn(
            slow,
            f"the RC after the DAC of %s takes {slowest:.2g} s, not {dac.time_constant:.2g} s: "
            "give the profile your board's dac_capacitance",
        )
        return bool(slow.any())

    def _time_constants(self) -> dict[Place, float]:
        """A board has one kind of capacitor, so the typical RC stands in for those that were not measured."""
        if not (known := ~np.isnan(self._measured)).any():
            return {}
        seconds = np.where(known, self._measured, np.median(self._measured[known]))
        return dict(zip(self._channels, seconds.tolist(), strict=True))

    def _integrate(self, off: Mask, time_constant: float) -> Mask:
        """Let the chip's loop bring the channels well into range. Returns those whose DAC it never moved."""
        constants, dac = self._profile.constants, self._dac
        slew = constants["full_scale"] / constants["integrator_gain"] / time_constant
        # Twice what the whole range should take, since the integrator's speed is an assumption.
        longest = 2 * ((dac.highest - dac.lowest) * dac.step / slew + 3 * (time_constant + dac.time_constant))
        for _ in range(math.ceil(longest / GLIMPSE)):
            seen = self._watch.glimpse()
            far = off & (np.abs(seen.level) > self._handover)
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
        dac, moved = self._dac, self._handover
        for _ in range(MOST_CORRECTIONS):
            self._wait_for_rc(moved, dac.step / 10)
            level, _ = self._level(self._gains, active)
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

        The amplifier's own swing is wide enough for one of three codes to suit any offset that is tolerated.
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
            clipped = np.abs(level) > RAIL * self._full_scale / gains
            if not (wanted & ~clipped & (np.abs(level - earlier) > self._dac.step / 4)).any():
                break
        swing = np.fmax.reduce([glimpse.swing for glimpse in seen])
        return level, swing

    def _wait_for_rc(self, volts: float, until: float, waited: float = 0.0) -> None:
        self._watch.wait(max(self._dac.time_constant * math.log(volts / until) - waited, 0.0))

    def _warn(self, where: Mask, message: str) -> None:
        if where.any():
            self._warnings.append(message % self._named(where))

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
