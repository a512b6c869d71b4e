"""Common-mode rejection and crosstalk."""

import numpy as np

from biosoc_host.bench.cmrr import COMMON_MODE, REQUIRED_CMRR, sweep_trim
from biosoc_host.bench.findings import Axis, Chart, Curves, Figure, Quantity, ReportSection
from biosoc_host.bench.measurements import decibels, measure_tone
from biosoc_host.bench.rig import Rig
from biosoc_host.bench.stimulus import TEST_TONE, Stimulus
from firmware_protocol.dataport import CHANNELS

CMRR = Quantity(
    "cmrr", "CMRR at 50 Hz, at the best trim", "dB", "> 80 dB", REQUIRED_CMRR, read_back=False, decimals=1
)
BEST_TRIM = Quantity("cmrr_trim", "Best trim", "", read_back=False, decimals=0)
CROSSTALK = Quantity(
    "crosstalk", "Crosstalk from the worst neighbour", "dB", "< −60 dB", maximum=-60, decimals=1
)
LOWEST_CROSSTALK = -130.0
"""dB. A reading below this is mostly noise, and is given as this."""


def cmrr(rig: Rig) -> ReportSection:
    """The CMRR at 50 Hz against the trim."""
    sweep = sweep_trim(rig, 50)
    trims, best = np.array([(entry.value, entry.measured) for entry in sweep.best()], np.float64).T
    note = next((f"Where there is no reading, {fault}." for fault in sweep.faults if fault), "")
    curves = Curves("", np.array(sweep.trims, np.float64), sweep.cmrr)
    return ReportSection(
        "CMRR against trim",
        f"The differential gain at 50 Hz over the gain for {COMMON_MODE:g} V peak of common mode, at every "
        "step of the trim, in low power.",
        "the curves follow from the published amplifier equation, with mismatch chosen to be within reach.",
        (Figure(CMRR, rig.by_channel(best), note), Figure(BEST_TRIM, rig.by_channel(trims))),
        (
            Chart(
                "CMRR at 50 Hz",
                Axis("Trim"),
                Axis("CMRR (dB)"),
                (curves,),
                ((REQUIRED_CMRR, "published: above 80 dB"),),
            ),
        ),
    )


def crosstalk(rig: Rig) -> ReportSection:
    """The most that each channel picks up from another."""
    rig.prepare("ecg")
    stimuli = [
        Stimulus("sine", TEST_TONE, rig.input_range / 2, channels=(driven,)) for driven in range(CHANNELS)
    ]
    tones = np.reshape([measure_tone(rig, stimulus, 0.5) for stimulus in stimuli], (CHANNELS, -1, CHANNELS))
    # By driven channel, chip and victim. Against the input, so that a dead channel does not fail the others.
    leaks = np.maximum(decibels(tones), LOWEST_CROSSTALK)
    own = np.eye(CHANNELS, dtype=bool)[:, None, :]
    worst = np.where(own, -np.inf, leaks).max(axis=0)
    shows_own = np.where(own, tones, 0).sum(axis=0) > 0.5
    worst[~shows_own] = np.nan  # A dead channel picks up nothing, which proves nothing.
    curves = Curves(
        "", np.arange(CHANNELS, dtype=np.float64), np.where(own, np.nan, leaks).reshape(CHANNELS, -1)
    )
    return ReportSection(
        "Crosstalk",
        f"One channel of each chip at a time gets a sine of {TEST_TONE} Hz at half of full scale, while the "
        "others are shorted. Each channel’s figure is the most that it picks up from any other.",
        "the coupling between neighbours is a parameter. The rest is noise.",
        (Figure(CROSSTALK, rig.by_channel(worst.ravel())),),
        (
            Chart(
                "Pick-up in the other channels",
                Axis("Driven channel"),
                Axis("Crosstalk (dB)"),
                (curves,),
                ((-60, "published: below −60 dB"),),
                joined=False,
            ),
        ),
    )
