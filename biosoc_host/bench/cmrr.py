"""The CMRR trim: a sweep on all channels at once, and the best step of each."""

import math
from typing import NamedTuple

import numpy as np

from biosoc_host.bench.measurements import measure_cmrr, measure_gain
from biosoc_host.bench.rig import (
    SETTLING_SECONDS,
    Progress,
    Rig,
    generators_for,
    on_bench,
    require_per_channel,
)
from biosoc_host.bench.stimulus import Generator
from biosoc_host.device.device import Device
from biosoc_host.driver.calibration import Calibration, Entry
from biosoc_host.dsp.spectra import Floats
from biosoc_host.errors import DeviceError, InputError
from firmware_protocol.text import shown

REQUIRED_CMRR = 80.0
"""dB. Published for every channel at its best trim."""
HIGHEST_CMRR = 130.0
"""dB. A reading above this is mostly noise, and is given as this."""
COMMON_MODE = 0.5
"""Peak volts: half of the published common-mode range."""
STEP_SECONDS = 0.2
MAINS = (50, 60)


class TrimSweep(NamedTuple):
    """The CMRR of every channel at every trim."""

    trims: tuple[int, ...]
    cmrr: Floats
    """dB, (trims, channels). NaN where a channel clipped."""
    faults: list[str]
    """For each channel, why its readings mean nothing, if that is so."""

    def best(self) -> list[Entry]:
        """The result for each channel."""
        return [self._best(cmrr, fault) for cmrr, fault in zip(self.cmrr.T, self.faults, strict=True)]

    def _best(self, cmrr: Floats, fault: str) -> Entry:
        if fault:
            return Entry(None, None, fault)
        step = int(np.nanargmax(cmrr))
        reached = math.floor(10 * cmrr[step]) / 10
        short = f"it reaches only {reached} dB of the required {REQUIRED_CMRR:g}"
        short += ", at the end of the trim's range" * (self.trims[step] in (min(self.trims), max(self.trims)))
        return Entry(self.trims[step], reached, "" if cmrr[step] > REQUIRED_CMRR else short)


def sweep_trim(rig: Rig, frequency: float) -> TrimSweep:
    """CMRR at every trim. The differential gain is measured too, since a dead channel rejects everything."""
    rig.prepare("ecg")
    gain = measure_gain(rig, frequency, rig.input_range / 4, STEP_SECONDS)
    trims, readings = rig.choices("cmrr_trim"), []
    for trim in trims:
        rig.set(cmrr_trim=trim)
        readings.append(measure_cmrr(rig, frequency, COMMON_MODE, gain, STEP_SECONDS))
    cmrr = np.minimum(readings, HIGHEST_CMRR)
    return TrimSweep(trims, cmrr, [_fault(*channel) for channel in zip(gain, cmrr.T, strict=True)])


def _fault(gain: float, cmrr: Floats) -> str:
    if np.isnan(gain):
        return "it clips under the differential test signal"
    if gain < 0.5:
        return "it does not show the differential test signal"
    if np.isnan(cmrr).all():
        return "it clips under the common-mode signal at every trim"
    # The far end of the trim unbalances any amplifier. Perfection all along means that nothing was applied.
    if np.nanmin(cmrr) > REQUIRED_CMRR:
        return "it shows no common-mode signal at any trim"
    return ""


def calibrate_cmrr(
    device: Device,
    *,
    mains: float = 50,
    generator: Generator | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Find each channel's best CMRR trim, and return a calibration when all are measured.

    A channel that does not get above 80 dB is among its `failures`, and raises nothing.

    Args:
        device: A device that is not streaming. It gets its old settings back.
        mains: The frequency of the common-mode signal, in Hz.
        generator: An object with `apply(stimulus)` and `release()` that applies the test signals. With None, the
            emulator applies them itself, and on hardware the user is asked to.
        progress: Called with the share that is done, from 0 to 1.
    """
    if mains not in MAINS:
        raise InputError(
            f"the CMRR is trimmed at a mains frequency, not at {shown(mains)} Hz: choose 50 or 60"
        )
    require_per_channel(device.profile, "the CMRR calibration", "cmrr_trim")
    with on_bench(device, generators_for(device, generator)) as rig:
        rig.settle()
        rig.track(progress, (len(rig.choices("cmrr_trim")) + 1) * (STEP_SECONDS + SETTLING_SECONDS))
        sweep = sweep_trim(rig, mains)
        rig.finish()
    if all(sweep.faults):
        raise DeviceError(
            f"every channel fails, the first because {sweep.faults[0]}: check the generator and its wiring"
        )
    return Calibration.create(
        "cmrr",
        dict(zip(rig.channels, sweep.best(), strict=True)),
        conditions=f"{COMMON_MODE:g} V peak of common mode at {mains:g} Hz",
        device=device.address,
        emulated=device.emulated,
        profile=device.profile,
    )
