"""The DAC value that cancels each channel's electrode offset."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.bench.rig import CLIPPING, Progress, Rig, on_bench, require_per_channel
from biosoc_host.device.device import Device
from biosoc_host.driver.calibration import Calibration, Entry
from biosoc_host.dsp.spectra import Floats
from biosoc_host.errors import DeviceError, InputError
from firmware_protocol.circuit import Dac, nominal_gains

READING_SECONDS = 1.0
"""Whole periods of either mains, and about one heartbeat."""
WAITING = 8
"""Time constants of the DAC's RC before a reading. They leave a tenth of a code of the largest step."""
MOST_ROUNDS = 24
USUAL_ROUNDS = 8
TEST_STEP = 128
"""Codes. Far more than a biological signal, and within the input range at the lowest gain."""
SWEEP_STEP = 64
"""Codes."""
DISCHARGE_SECONDS = 0.1


class _CodeSearch(NamedTuple):
    codes: NDArray[np.int64]
    residuals: Floats
    """Volts that remain at the input."""
    settled: NDArray[np.bool_]


def calibrate_offset(
    device: Device, *, high_pass: bool = False, progress: Progress | None = None
) -> Calibration:
    """Find the DAC codes that cancel the powered channels' offsets, and return a calibration when all are measured.

    A channel out of range is among its `failures`, and raises nothing.

    Args:
        device: A device that is not streaming. It gets its old settings back.
        high_pass: Whether the board has the external high-pass.
        progress: Called with the share that is done, from 0 to 1.
    """
    require_per_channel(device.profile, "the offset calibration", "dac_value")
    if high_pass:
        device.profile.require("the offset calibration behind the high-pass", "block_enable")
    off = device.select().get("power_down")
    if all(off.values()):
        raise InputError("every channel is powered down: apply a preset, or set power_down to off")
    with on_bench(device) as rig:
        rig.prepare("ecg", gain=rig.choices("gain")[0])
        entries = _centre_amplifiers(rig, progress) if high_pass else _null_outputs(rig, progress)
        rig.finish()
    found = {place: entry for place, entry in zip(rig.channels, entries, strict=True) if not off[place]}
    if all(entry.value is None for entry in found.values()):
        raise DeviceError(f"every channel fails, the first because {next(iter(found.values())).failed}")
    return Calibration.create(
        "offset",
        found,
        conditions="behind the external high-pass" if high_pass else "DC-coupled",
        device=device.address,
        emulated=device.emulated,
        profile=device.profile,
    )


def _null_outputs(rig: Rig, progress: Progress | None) -> list[Entry]:
    dac = rig.dac
    rig.track(progress, USUAL_ROUNDS * (READING_SECONDS + WAITING * dac.time_constant))
    search = _search(rig)
    # A dead channel reads zero too, and so does one behind a high-pass. Neither follows its DAC for good.
    test_step = np.where(search.codes > dac.zero, -TEST_STEP, TEST_STEP)
    rig.set(dac_value=search.codes + test_step)
    moved = search.residuals - _reading(rig, 2 * WAITING)
    follows = np.abs(moved / (test_step * dac.step) - 1) < 0.05
    clipped = np.abs(search.residuals) > 0.9 * rig.input_range
    return [_verdict(dac, *channel) for channel in zip(*search, follows, clipped, strict=True)]


def _search(rig: Rig) -> _CodeSearch:
    """Move each DAC by what its channel reads. A clipped reading is too small, so no step overshoots."""
    dac, count = rig.dac, len(rig.channels)
    codes, residuals = np.full(count, dac.zero), np.zeros(count)
    settled, stood = np.zeros(count, bool), np.zeros(count, bool)
    for _ in range(MOST_ROUNDS):
        rig.set(dac_value=codes)
        residuals = np.where(settled, residuals, _reading(rig, WAITING))
        # Over half a step, so that an offset midway between two codes does not toggle them.
        steps = np.where(np.abs(residuals) > 0.6 * dac.step, np.rint(residuals / dac.step), 0).astype(
            np.int64
        )
        wanted = np.clip(codes + steps, dac.lowest, dac.highest)
        settled, stood = stood & (wanted == codes), wanted == codes
        if settled.all():
            break
        codes = wanted
    return _CodeSearch(codes, residuals, settled)


def _reading(rig: Rig, time_constants: float) -> Floats:
    return np.asarray(rig.capture(READING_SECONDS, time_constants * rig.dac.time_constant).mean(axis=0))


def _verdict(dac: Dac, code: int, residual: float, settled: bool, follows: bool, clipped: bool) -> Entry:
    offset = round(float((code - dac.zero) * dac.step + residual), 6)
    if not settled:
        return Entry(None, None, "its offset is not steady: check the electrode, or use `high_pass=True`")
    if abs(residual) > dac.step:
        size = f"{'beyond ' if clipped else ''}{1e3 * offset:+.0f} mV"
        reach = 1e3 * abs(code - dac.zero) * dac.step
        remedy = "check the electrode, or fit the external high-pass"
        reason = (
            f"its offset, {size}, is out of range, since the DAC cancels {reach:.0f} mV at most: {remedy}"
        )
        return Entry(int(code), None if clipped else offset, reason)
    if not follows:
        return Entry(
            None, None, "it does not follow its DAC: if the board has the high-pass, use `high_pass=True`"
        )
    return Entry(int(code), offset)


def _centre_amplifiers(rig: Rig, progress: Progress | None) -> list[Entry]:
    """A high-pass hides DC, but passes a step of the DAC unless the amplifier ahead of it is saturated.

    So the codes at which steps come through are its linear range, and the offset lies at their centre.
    """
    dac = rig.dac
    codes = np.append(np.arange(dac.lowest, dac.highest, SWEEP_STEP), dac.highest)
    rig.track(progress, len(codes) * (DISCHARGE_SECONDS + 3 * dac.time_constant))
    rig.set(dac_value=dac.lowest, block_enable=True)
    rig.capture(0.0, WAITING * dac.time_constant)
    responses, coupled = [], np.zeros(len(rig.channels), bool)
    for code in codes[1:]:
        before = rig.capture(DISCHARGE_SECONDS / 2, DISCHARGE_SECONDS / 2).mean(axis=0)
        coupled |= np.abs(before) >= CLIPPING * rig.input_range
        rig.set(block_enable=False)
        rig.set(dac_value=code)
        responses.append(before - rig.capture(2 * dac.time_constant, dac.time_constant).mean(axis=0))
        rig.set(block_enable=True)
    half_range = rig.profile.constants["amplifier_swing"] / nominal_gains(rig.profile)[0] / dac.step
    passed = np.array(responses).T / dac.step > SWEEP_STEP / 4
    unfiltered = Entry(None, None, "it shows DC, so it has no high-pass: leave out `high_pass=True`")
    return [
        unfiltered if direct else _centre(dac, codes, steps, half_range)
        for steps, direct in zip(passed, coupled, strict=True)
    ]


def _centre(dac: Dac, codes: NDArray[np.int64], passed: NDArray[np.bool_], half_range: float) -> Entry:
    """`passed` says which steps, each from one of `codes` to the next, came through."""
    if not passed.any():
        reach = 1e3 * (dac.highest - dac.zero + half_range) * dac.step
        reason = f"its amplifier stays saturated, so its offset is out of range, beyond {reach:.0f} mV"
        return Entry(None, None, f"{reason}: check the electrode")
    steps = np.flatnonzero(passed)
    # An end of the linear range says where the centre is, unless it is only the end of the DAC.
    from_below = [] if passed[0] else [codes[steps[0]] + half_range]
    from_above = [] if passed[-1] else [codes[steps[-1] + 1] - half_range]
    centre = float(np.mean(from_below + from_above or [dac.zero]))
    return Entry(min(max(round(centre), dac.lowest), dac.highest), round((centre - dac.zero) * dac.step, 2))
