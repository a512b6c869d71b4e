"""Beats and their variability against sleepecg and NeuroKit2 on labelled records, and a day of ECG.

The records are those of the MIT-BIH Arrhythmia Database in the folder mitdb of BIOSOC_TEST_DATA.
"""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import neurokit2
import numpy as np
import sleepecg
import wfdb
from wfdb.processing import compare_annotations

from biosoc_host.dsp.beats import find_beats
from biosoc_host.dsp.hrv_report import analyse
from biosoc_host.dsp.rows import Signal
from tools.benchmarks.export import RATE, run_command, write_recording
from tools.benchmarks.measuring import Result

DATA = Path(os.environ.get("BIOSOC_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
TOLERANCE = 0.15
"""Seconds, as in ANSI/AAMI EC57."""
RIVALS: dict[str, Callable[[Signal, float], Signal]] = {
    "sleepecg": lambda volts, rate: sleepecg.detect_heartbeats(volts, rate) / rate,
    "NeuroKit2": lambda volts, rate: (
        neurokit2.ecg_peaks(neurokit2.ecg_clean(1e3 * volts, rate), rate)[1]["ECG_R_Peaks"] / rate
    ),
}


class LabelledEcg(NamedTuple):
    """A record's first lead. Times are in seconds."""

    volts: Signal
    rate: float
    beats: Signal
    flutter_edges: Signal


def measure(seconds: float) -> Iterator[Result]:
    if records := [_read(header) for header in sorted((DATA / "mitdb").glob("*.hea"))]:
        yield _detection(records)
        yield _agreement(records)
    else:
        yield Result("find beats", f"no records in {DATA / 'mitdb'}", "set BIOSOC_TEST_DATA", False)
    yield _day()


def _read(header: Path) -> LabelledEcg:
    name = str(header.with_suffix(""))
    record, labels = wfdb.rdrecord(name), wfdb.rdann(name, "atr")
    beats, edges = (labels.sample[np.isin(labels.symbol, kind)] for kind in (BEAT_SYMBOLS, ["[", "]"]))
    return LabelledEcg(1e-3 * record.p_signal[:, 0], record.fs, beats / record.fs, edges / record.fs)


def _detection(records: list[LabelledEcg]) -> Result:
    scores = {name: _score(records, detect) for name, detect in ({"biosoc": find_beats} | RIVALS).items()}
    return Result(
        f"sensitivity and positive predictivity in {len(records)} records",
        "; ".join(f"{name} {score[0]:.2f} and {score[1]:.2f} %" for name, score in scores.items()),
        "98.5 % or more, and above the others",
        all((scores["biosoc"] > np.maximum(scores[name], 98.5)).all() for name in RIVALS),
    )


def _score(records: list[LabelledEcg], detect: Callable[[Signal, float], Signal]) -> Signal:
    """Sensitivity and positive predictivity in percent, outside ventricular flutter."""
    matched, totals = 0, np.zeros(2)
    for record in records:
        labelled, found = (
            np.rint(record.rate * times[np.searchsorted(record.flutter_edges, times) % 2 == 0]).astype(int)
            for times in (record.beats, detect(record.volts, record.rate))
        )
        matched += compare_annotations(labelled, found, round(TOLERANCE * record.rate) + 1).tp
        totals += len(labelled), len(found)
    return 100 * matched / totals


def _agreement(records: list[LabelledEcg]) -> Result:
    names, errors = ["MeanNN", "SDNN", "RMSSD", "pNN50", "LFHF"], []
    for record in records:
        # At 360 Hz many differences are exactly 50 ms, and NeuroKit2 counts some by its rounding errors.
        rows = np.rint(record.beats * 1024).astype(int)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # about other figures
            theirs = neurokit2.hrv_time(rows, 1024).join(neurokit2.hrv_frequency(rows, 1024)).iloc[0]
        ours = analyse("", rows / 1024, (0, np.inf), {}, [], keep_irregular=True).whole.figures
        figures = np.array([ours.heart_rate, ours.sdnn_ms, ours.rmssd_ms, ours.pnn50, ours.lf_hf])
        figures[0] = 60_000 / figures[0]
        errors.append(100 * np.abs(figures / [theirs[f"HRV_{name}"] for name in names] - 1))
    worst = np.max(errors, axis=0)
    return Result(
        "variability of the labelled beats, the largest difference from NeuroKit2",
        ", ".join(f"{name} {error:.2f} %" for name, error in zip(names, worst, strict=True)),
        "1 % or less",
        bool(worst.max() <= 1),
    )


def _day() -> Result:
    minute = 20_000 * neurokit2.ecg_simulate(60, sampling_rate=RATE, random_state=0)
    with tempfile.TemporaryDirectory() as name:
        (small, _), (large, taken) = (
            run_command("hrv", write_recording(Path(name), 60 * hours, minute), "") for hours in (2, 24)
        )
    return Result(
        f"biosoc hrv on 24 h of ten channels at {RATE} Hz, and its peak memory for 2 and 24 h",
        f"{taken:.0f} s, {small / 1e6:.0f} and {large / 1e6:.0f} MB",
        "under 60 s, and within 20 %",
        taken < 60 and large < 1.2 * small,
    )
