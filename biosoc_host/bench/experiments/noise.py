"""Noise spectra with shorted inputs, and their totals in the published bands."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from biosoc_host.bench.findings import Axis, Chart, Curves, Figure, Quantity, ReportSection
from biosoc_host.bench.measurements import PEAK_TO_PEAK_PER_RMS, measure_noise
from biosoc_host.bench.rig import Rig
from biosoc_host.dsp.spectra import Floats, Spectrum

CROSSOVER = 20.0
"""Hz. A band as wide as 0.01 Hz to 5 kHz is joined here from a long slow capture and a short fast one."""
POINTS_PER_DECADE = 12


class ChopperPair(NamedTuple):
    """One capture with the chopper, and one without."""

    preset: str
    resolution: float
    chopped_seconds: float
    unchopped_seconds: float


class Band(NamedTuple):
    """A published band, in Hz, and the captures that cover it."""

    name: str
    low: float
    high: float
    slow: ChopperPair
    fast: ChopperPair | None
    chopped: tuple[str, float | None]
    unchopped: tuple[str, float | None] = ("", None)
    """What is published, and the limit in µVpp."""


# A total of 1/f noise rests on its few lowest bins. It takes 400 s to know it to 1.3 %, and the published
# range without the chopper is only ±7 % wide.
LOW_POWER = ChopperPair("ecg", 0.025, 80, 400)
LOW_NOISE = ChopperPair("eeg", 0.01, 150, 150)
BANDS = (
    Band("ECG", 0.05, 250, LOW_POWER, None, ("1.13 to 1.74 µVpp", 1.74), ("3.1 to 3.6 µVpp", 3.6)),
    Band("EEG", 0.05, 70, LOW_NOISE, None, ("< 0.68 or 0.88 µVpp", 0.68)),
    Band("EMG", 0.01, 5000, LOW_NOISE, ChopperPair("emg", 2, 3, 3), ("< 3.9 µVpp", 3.9)),
    Band("EP", 0.1, 3000, LOW_NOISE, ChopperPair("ep", 2, 3, 3), ("< 3.2 µVpp", 3.2)),
)
RUNS = tuple(dict.fromkeys(run for band in BANDS for run in (band.slow, band.fast) if run))
SECONDS = sum(run.chopped_seconds + run.unchopped_seconds for run in RUNS)
EEG_RMS = Quantity(
    "noise_eeg_rms", "Noise, EEG, 0.5–70 Hz, chopper on", "nVrms", "< 50 nVrms", maximum=50, decimals=1
)

Pieces = list[tuple[Spectrum, float, float]]
"""Spectra, each with the frequencies between which it counts."""


def noise(rig: Rig) -> ReportSection:
    """Each band's noise with the chopper and without, as far as the chip has both."""
    choppers = rig.choices("chopper")[::-1]
    spectra = {(run, chopper): _spectrum(rig, run, chopper) for run in RUNS for chopper in choppers}
    figures, charts = [], []
    for band in BANDS:
        curves = []
        for chopper in choppers:
            pieces = [(spectra[run, chopper], low, high) for run, low, high in _parts(band)]
            figures.append(_total(rig, band, chopper, pieces))
            curves.append(_density(_chopper_name(chopper), pieces))
        mode = "low power" if band.slow == LOW_POWER else "low noise"
        axes = Axis("Frequency (Hz)", log=True), Axis("Density (nV/√Hz)", log=True)
        charts.append(Chart(f"{band.name} band, {mode}", *axes, tuple(curves)))
    if True in choppers:
        figures.append(Figure(EEG_RMS, rig.by_channel(1e9 * spectra[LOW_NOISE, True].rms(0.5, 70))))
    return ReportSection(
        "Noise",
        "Shorted inputs, with each band’s preset, referred to the input by the nominal gain. As in the paper, "
        "the noise is that at the converter’s output, droop included. We assume that peak to peak is "
        f"{PEAK_TO_PEAK_PER_RMS} times rms. Below {CROSSOVER:g} Hz, EMG and EP share the long capture of EEG. "
        "The paper gives two figures for EEG, and the limit is the stricter.",
        "the noise densities were fitted to the published totals.",
        tuple(figures),
        tuple(charts),
    )


def _spectrum(rig: Rig, run: ChopperPair, chopper: bool) -> Spectrum:
    rig.prepare(run.preset, chopper=chopper)
    seconds = run.chopped_seconds if chopper else run.unchopped_seconds
    return measure_noise(rig, seconds, resolution=run.resolution)


def _parts(band: Band) -> list[tuple[ChopperPair, float, float]]:
    if band.fast is None:
        return [(band.slow, band.low, band.high)]
    return [(band.slow, band.low, CROSSOVER), (band.fast, CROSSOVER, band.high)]


def _chopper_name(chopper: bool) -> str:
    return f"chopper {'on' if chopper else 'off'}"


def _total(rig: Rig, band: Band, chopper: bool, pieces: Pieces) -> Figure:
    published, limit = band.chopped if chopper else band.unchopped
    key = f"noise_{band.name.lower()}{'' if chopper else '_unchopped'}"
    name = f"Noise, {band.name}, {band.low:g}–{band.high:g} Hz, {_chopper_name(chopper)}"
    quantity = Quantity(key, name, "µVpp", published, maximum=limit)
    if (reach := pieces[-1][0].frequencies[-1]) < 0.99 * band.high:
        return Figure(quantity, {}, f"The rate that this bench allows reaches only {reach:.0f} Hz.")
    rms = np.sqrt(np.sum([spectrum.rms(low, high) ** 2 for spectrum, low, high in pieces], axis=0))
    return Figure(quantity, rig.by_channel(1e6 * PEAK_TO_PEAK_PER_RMS * rms))


def _density(name: str, pieces: Pieces) -> Curves:
    """In nV/√Hz, averaged over bins that are even on a logarithmic axis."""
    frequencies: list[float] = []
    densities: list[Floats] = []
    for spectrum, low, high in pieces:
        edges = np.geomspace(low, high, round(POINTS_PER_DECADE * np.log10(high / low)) + 1)
        bins = np.unique(np.searchsorted(spectrum.frequencies, edges))
        for first, end in pairwise(bins):
            frequencies.append(spectrum.frequencies[first:end].mean())
            densities.append(spectrum.density[first:end].mean(axis=0))
    return Curves(name, np.array(frequencies), 1e9 * np.sqrt(densities))
