"""The channels' own offset, and the loop that suppresses an electrode's."""

import numpy as np

from biosoc_host.bench.findings import Axis, Chart, Curves, Figure, Quantity, ReportSection, per_channel
from biosoc_host.bench.rig import CLIPPING, Rig
from biosoc_host.bench.stimulus import Stimulus
from biosoc_host.dsp.spectra import Floats

OFFSETS = {
    "ecg": Quantity("offset_low_power", "Offset, low power", "µV", "< 34 µV", -34, 34, decimals=1),
    "eeg": Quantity("offset_low_noise", "Offset, low noise", "µV", "< 12 µV", -12, 12, decimals=1),
}

HIGH_PASS_SECONDS = 4.0
"""Enough for a corner of 0.01 Hz to show."""

SQUARE = Stimulus("square", frequency=0.03, amplitude=0.25)
HALF_PERIOD = 0.5 / SQUARE.frequency
STEP_SECONDS = 3.1 * HALF_PERIOD
"""Wherever the wave starts, this holds a whole half period after a whole half period."""
CLIPPED = Quantity("step_clipped", "Time clipped after a 500 mV step", "s", "saturates", read_back=False)
TIME_CONSTANT = Quantity(
    "step_time_constant", "Time constant of the return", "s", "about 1 s", 0.5, 2, own_limit=True
)


def has_high_pass(rig: Rig) -> bool:
    """Whether a step of the DAC comes through and then fades, on most channels."""
    if not rig.profile.fields["dac_value"].adjustable:
        return False
    rig.stimulate(Stimulus("short"))
    rig.settle()
    before = rig.capture(0.2).mean(axis=0)
    step = rig.input_range / 2
    rig.set(dac_value=rig.profile.fields["dac_value"].nearest(rig.dac.zero + round(step / rig.dac.step)))
    moved = np.abs(rig.capture(HIGH_PASS_SECONDS, settling=0.0) - before)
    peak, end = moved.max(axis=0), moved[-round(0.2 * rig.rate) :].mean(axis=0)
    return bool(np.mean((peak > 0.02 * step) & (end < 0.9 * peak)) > 0.5)


def offset(rig: Rig) -> ReportSection:
    """The offset with shorted inputs, in low power and in low noise."""
    figures, curves = [], []
    for preset, quantity in OFFSETS.items():
        rig.prepare(preset)
        microvolts = 1e6 * rig.respond(Stimulus("short"), 2.0).mean(axis=0)
        figures.append(Figure(quantity, rig.by_channel(microvolts)))
        curves.append(per_channel(quantity.name.removeprefix("Offset, "), microvolts))
    limits = ((34, "+34 µV"), (12, "+12 µV"), (-12, "−12 µV"), (-34, "−34 µV"))
    return ReportSection(
        "Offset",
        "The mean of two seconds with shorted inputs and the chopper on, referred to the input.",
        "the offsets are drawn within the published limits.",
        tuple(figures),
        (Chart("Offset", Axis("Channel"), Axis("Offset (µV)"), tuple(curves), limits, joined=False),),
    )


def suppression(rig: Rig) -> ReportSection:
    """How the integrator brings a channel back after a step that clips it."""
    integrator_time = min(rig.choices("integrator_time"), key=lambda seconds: abs(seconds - 1))
    rig.prepare("ecg", rate=200, gain=rig.choices("gain")[0], integrator_time=integrator_time)
    rig.stimulate(SQUARE)
    rig.set(dac_source="integrator")
    volts = rig.capture(STEP_SECONDS)
    clipped, time_constant, rest = np.array(
        [_recovery(trace, rig.rate) for trace in volts.T / rig.input_range]
    ).T
    step = round(1e6 * rig.dac.step)
    residual = Quantity(
        "step_residual",
        "Offset left before the next step",
        "µV",
        "settles back",
        -step,
        step,
        own_limit=True,
        read_back=False,
        decimals=0,
    )
    every = max(round(rig.rate / 10), 1)
    trace = Curves("", np.arange(0, len(volts), every) / rig.rate, 1e3 * volts[::every])
    return ReportSection(
        "DC suppression",
        f"A square wave of 500 mV peak to peak at the lowest gain, with the integrator at "
        f"{integrator_time:g} s. Each edge clips the channel until the DAC has caught up. What is left must "
        "be under one DAC step.",
        "the loop is simulated, and its time constant is a parameter.",
        (
            Figure(CLIPPED, rig.by_channel(clipped)),
            Figure(TIME_CONSTANT, rig.by_channel(time_constant)),
            Figure(residual, rig.by_channel(1e6 * rig.input_range * rest)),
        ),
        (
            Chart(
                "Response to the square wave", Axis("Time (s)"), Axis("Output, at the input (mV)"), (trace,)
            ),
        ),
    )


def _recovery(trace: Floats, rate: float) -> tuple[float, float, float]:
    """Seconds clipped, time constant and remainder after the last whole step. `trace` is in full scales."""
    length, lag = round(0.97 * HALF_PERIOD * rate), 4
    size = np.abs(trace)
    edges = lag + np.flatnonzero((size[lag:] >= CLIPPING) & (size[:-lag] < 0.25))
    edges = edges[(np.diff(edges, prepend=-length) > lag) & (edges + length <= len(trace))]
    if not len(edges):
        return np.nan, np.nan, np.nan
    step = slice(edges[-1], edges[-1] + length)
    unclipped, upper, lower = (
        _falls_below(size[step], level) / rate for level in (CLIPPING, 0.5, 0.5 / np.e)
    )
    return unclipped, lower - upper, float(trace[step][-round(rate) :].mean())


def _falls_below(size: Floats, level: float) -> float:
    below = np.flatnonzero(size < level)
    return float(below[0]) if len(below) else np.nan
