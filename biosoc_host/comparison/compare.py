"""One channel of a signal through the models of all five front ends."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from biosoc_host.bench.cmrr import MAINS, calibrate_cmrr
from biosoc_host.comparison.fidelity import MARGIN, RATE, Excerpt
from biosoc_host.comparison.frontends import Design, FrontEnd, designs
from biosoc_host.comparison.related import LOCKING_SECONDS
from biosoc_host.device.connecting import connect
from biosoc_host.device.device import Device
from biosoc_host.driver.views import Selection
from biosoc_host.dsp.spectra import Floats
from biosoc_host.emulator.analog.inputs import tone
from biosoc_host.emulator.analog.power import PUBLISHED_POWER, estimate_power
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from biosoc_host.errors import InputError
from firmware_protocol.circuit import Dac
from firmware_protocol.dataport import CHANNELS, FULL_SCALE
from firmware_protocol.profile import default_profile

CHIP = "Tomasik et al. (this chip)"
MOST_VOLTS = 10.0
EXTERNAL_HIGH_PASS = 0.05
"""Hz."""
_CHIP_RATES = (1000, 2000, 4000, 8000, 16000)
_TEST_CODES = 32
_CLIPPING = 1 - 2 / FULL_SCALE


@dataclass(frozen=True)
class Conditions:
    """What all five have to cope with."""

    mains: float = 50.0
    """Hz."""
    hum: float = 0.0
    """Peak volts of common mode."""
    offset: float = 0.0
    """Volts, on top of any in the signal."""
    low_noise: bool = False
    """For those with a choice: their quietest mode, and not their most frugal."""

    def __post_init__(self) -> None:
        if self.mains not in MAINS:
            raise InputError(f"{self.mains:g} Hz is no mains frequency: choose 50 or 60")
        for name, volts, lowest in (("hum", self.hum, 0), ("offset", self.offset, -MOST_VOLTS)):
            if not lowest <= volts <= MOST_VOLTS:
                raise InputError(
                    f"the {name} of {volts:g} V is out of range: choose {lowest:g} to {MOST_VOLTS:g} V, like 200mV"
                )


class FrontEndResult(NamedTuple):
    """One front end, at the highest gain that does not clip, or else at its lowest."""

    name: str
    gain: float
    error: float
    """Volts rms at the input, within the band: noise, hum, distortion and filtering together."""
    hum: float
    """The part of that at the mains frequency."""
    clipped: float
    """The share of the samples."""
    power: float | None
    """Watts, as published."""
    remark: str


def compare(
    excerpt: Excerpt, conditions: Conditions, progress: Callable[[float], None]
) -> Iterator[FrontEndResult]:
    """The chip first, then the related front ends."""
    yield _through_chip(excerpt, conditions)
    for done, design in enumerate(designs().values(), 1):
        progress(done / (len(designs()) + 1))
        yield _through_design(design, excerpt, conditions)


def _usable(gains: list[float], output_range: float, excerpt: Excerpt) -> list[float]:
    """From the highest down, without those at which the signal alone would surely clip."""
    return [gain for gain in gains[:0:-1] if gain * np.ptp(excerpt.volts) / 2 < output_range] + gains[:1]


def _through_design(design: Design, excerpt: Excerpt, conditions: Conditions) -> FrontEndResult:
    lead = round(LOCKING_SECONDS * RATE)
    differential = np.pad(excerpt.volts, (lead, 0), mode="edge")[:, None] + conditions.offset
    common = conditions.hum * tone(conditions.mains, RATE, 0, len(differential))
    mode = design.modes[-1 if conditions.low_noise else 0]
    wide_enough = [bandwidth for bandwidth in design.bandwidths if bandwidth >= 2 * excerpt.band[1]]
    bandwidth = min(wide_enough, default=max(design.bandwidths, default=0.0))
    notch = conditions.mains if conditions.hum else 0.0
    for gain in _usable(list(design.gains), design.output_range, excerpt):
        front_end = FrontEnd(design, RATE, gain, mode, bandwidth, notch)
        volts, clipped = (
            rows[lead // front_end.points_per_row :, 0] for rows in front_end.run(differential, common)
        )
        if not clipped.any():
            break
    error, hum = excerpt.error_of(volts / gain, conditions.mains)
    return FrontEndResult(design.name, gain, error, hum, float(clipped.mean()), mode.power, design.remark)


def _through_chip(excerpt: Excerpt, conditions: Conditions) -> FrontEndResult:
    """As a user would: trim the CMRR, cancel the offset, and fit the high-pass if the DAC runs out."""
    chip, channel = divmod(excerpt.column, CHANNELS)
    bare = Options(chips=chip + 1, signal="short", pace="free")
    with _connect(bare, chip) as device:
        trim = (
            calibrate_cmrr(device, mains=conditions.mains).settings[chip, channel] if conditions.hum else {}
        )
    wired = replace(
        bare, signal=excerpt.signal, mains=conditions.mains, hum=conditions.hum, offset=conditions.offset
    )
    for high_pass in (0.0, EXTERNAL_HIGH_PASS):
        with _connect(replace(wired, highpass=high_pass), chip) as device:
            _configure(device, excerpt, conditions)
            power = estimate_power(device.profile, device.snapshot()[chip])
            device.configure(power_down=True)
            chosen = device.select(chip, channel)
            chosen.set(power_down=False, dc_suppression="hold", **trim)
            gain, volts, clipped, code = _at_highest_gain(device, chosen, excerpt)
            if high_pass and not _follows_dac(device, chosen, code):
                clipped = 1.0
        dac = Dac.of(device.profile)
        if dac.lowest < code < dac.highest:
            break
    remark = f"10 channels and ADCs; {1e3 * power:.0f} mW as set" + "; high-pass fitted" * bool(high_pass)
    error, hum = excerpt.error_of(volts, conditions.mains)
    return FrontEndResult(CHIP, gain, error, hum, clipped, PUBLISHED_POWER[conditions.low_noise], remark)


def _at_highest_gain(device: Device, chosen: Selection, excerpt: Excerpt) -> tuple[float, Floats, float, int]:
    """The highest gain that does not clip or else the lowest, its volts, their clipped share, and the DAC's code."""
    full_scale = device.profile.constants["full_scale"]
    for gain in _usable([float(gain) for gain in device.profile.fields["gain"].values], full_scale, excerpt):
        chosen.set(gain=gain)
        volts, code = _stream(device, MARGIN, excerpt.seconds)
        if not (clipped := float(np.mean(np.abs(volts) * gain >= _CLIPPING * full_scale))):
            break
    return gain, volts, clipped, code


def _follows_dac(device: Device, chosen: Selection, code: int) -> bool:
    """Whether a step of the DAC from `code` shows in the samples.

    Behind the high-pass, a saturated amplifier gives samples near zero, and not at full scale.
    """
    dac = Dac.of(device.profile)
    chosen.set(gain=device.profile.fields["gain"].values[0], dc_suppression=code)
    before = _stream(device, 0.0, dac.time_constant)[0].mean()
    chosen.set(dc_suppression=code + (_TEST_CODES if code < dac.zero else -_TEST_CODES))
    after = _stream(device, 2 * dac.time_constant, dac.time_constant)[0].mean()
    return bool(abs(after - before) > _TEST_CODES * dac.step / 4)


def _connect(options: Options, chip: int) -> Device:
    return connect(EmulatorPort(options, default_profile()), addresses=[chip])


def _configure(device: Device, excerpt: Excerpt, conditions: Conditions) -> None:
    """At ten times the top of the band, the decimator's droop stays small."""
    top, bandwidths = excerpt.band[1], [float(width) for width in device.profile.fields["bandwidth"].values]
    device.configure(
        "eeg" if conditions.low_noise else "ecg",
        rate=min((rate for rate in _CHIP_RATES if rate >= 10 * top), default=RATE),
        bandwidth=min((width for width in bandwidths if width >= 3 * top), default=max(bandwidths)),
    )


def _stream(device: Device, skipped: float, seconds: float) -> tuple[Floats, int]:
    """Volts, (rows,), over `seconds` after the `skipped` ones, and the DAC's last code."""
    blocks = list(device.stream(skipped + seconds))
    volts = np.concatenate([block.volts()[:, 0] for block in blocks])
    return volts[round(skipped * device.sample_rate) :], int(blocks[-1].dac[-1, 0])
