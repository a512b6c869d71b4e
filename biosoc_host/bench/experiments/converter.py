"""SNR, SNDR and ENOB of the whole channel against the level of a sine."""

import numpy as np

from biosoc_host.bench.findings import Axis, Chart, Curves, Figure, Quantity, ReportSection
from biosoc_host.bench.measurements import decibels
from biosoc_host.bench.rig import Rig
from biosoc_host.bench.stimulus import TEST_TONE, Stimulus
from biosoc_host.dsp.spectra import Floats, effective_bits, tone_quality, welch

LEVELS = (-60, -40, -30, -20, -15, -12, -10, -8, -6, -3, -1)
"""dB of full scale."""
SPECTRUM_LEVEL = -10
LEVEL_SECONDS = 8.0
SECONDS = (len(LEVELS) + 1) * LEVEL_SECONDS
EEG_BAND = (0.05, 70.0)

LEAST_SNDR = 73.0
LEAST_BITS = round(float(effective_bits(LEAST_SNDR)), 2)
PEAK_SNR = Quantity("peak_snr", "Peak SNR", "dB", decimals=1)
PEAK_SNDR = Quantity("peak_sndr", "Peak SNDR", "dB", "75 dB", LEAST_SNDR, own_limit=True, decimals=1)
ENOB = Quantity("enob", "ENOB", "bits", "12.17 bits", LEAST_BITS, own_limit=True)
EEG_ENOB = Quantity("enob_eeg", "ENOB in 0.05–70 Hz, chopper on", "bits", "> 15.2 bits", 15.2)


def converter(rig: Rig) -> ReportSection:
    """SNR and SNDR at each level of a sine, and their peaks."""
    rig.prepare("ecg", chopper=False)
    readings = []
    for level in LEVELS:
        volts = _capture(rig, level)
        readings.append(_ratios(volts, rig.rate))
        if level == SPECTRUM_LEVEL:
            spectrum = _spectrum(rig, volts[:, :1])
    snr, sndr = np.stack(readings, axis=1)
    peak_snr, peak_sndr = np.fmax.reduce(snr), np.fmax.reduce(sndr)
    rig.prepare("ecg", chopper=True)
    eeg_sndr = _ratios(_capture(rig, LEVELS[-1]), rig.rate, EEG_BAND)[1]
    levels, axis = np.array(LEVELS, np.float64), Axis("Level (dB of full scale)")
    ratios = Curves("SNR", levels, snr), Curves("SNDR", levels, sndr)
    bits = Curves("", levels, effective_bits(sndr))
    return ReportSection(
        "SNR, SNDR and ENOB",
        f"A sine of {TEST_TONE} Hz at gain 80, low power, 500 rows a second and decimation 256, with the "
        "chopper off as in the paper, which does not give its gain or bias. The harmonics that limit the "
        "SNDR lie above the EEG band. The generator must be cleaner than these figures.",
        "the distortion was fitted to the published peak SNDR, and the noise to the published totals.",
        (
            Figure(PEAK_SNR, rig.by_channel(peak_snr)),
            Figure(PEAK_SNDR, rig.by_channel(peak_sndr)),
            Figure(ENOB, rig.by_channel(effective_bits(peak_sndr))),
            Figure(EEG_ENOB, rig.by_channel(effective_bits(eeg_sndr)))
            if True in rig.choices("chopper")
            else Figure(EEG_ENOB, {}, "The chip has no chopper."),
        ),
        (
            Chart("SNR and SNDR", axis, Axis("Ratio (dB)"), ratios, ((75, "published peak: 75 dB"),)),
            Chart("ENOB", axis, Axis("Bits"), (bits,), ((12.17, "published peak: 12.17 bits"),)),
            spectrum,
        ),
    )


def _capture(rig: Rig, level: float) -> Floats:
    return rig.respond(Stimulus("sine", TEST_TONE, rig.input_range * 10 ** (level / 20)), LEVEL_SECONDS)


def _ratios(volts: Floats, rate: float, band: tuple[float, float] | None = None) -> Floats:
    """SNR and SNDR in dB, (2, channels)."""
    qualities = [tone_quality(channel, rate, TEST_TONE, band) for channel in volts.T]
    return np.array([(quality.snr, quality.sndr) for quality in qualities]).T


def _spectrum(rig: Rig, volts: Floats) -> Chart:
    spectrum = welch(volts, rig.rate, len(volts) // 2)
    # A Hann bin is 1.5 times as wide as the resolution, so a tone stands at its own level.
    peaks = np.sqrt(2 * spectrum.density * 1.5 * spectrum.resolution)
    curves = Curves("", spectrum.frequencies[1:], decibels(peaks[1:] / rig.input_range))
    title = f"Spectrum of the first channel at −{-SPECTRUM_LEVEL} dB"
    return Chart(title, Axis("Frequency (Hz)"), Axis("Level (dB of full scale)"), (curves,))
