import numpy as np
import pytest

from biosoc_host.dsp.hrv_report import analyse
from tests.heartbeats import rhythm


def report(beats, marked=None, markers=(), **options):
    return analyse("II", np.array(beats, float), (0, 10_000), marked or {}, markers, **options)


def from_milliseconds(intervals):
    return np.cumsum([100, *intervals]) / 1000


def test_the_figures_of_a_few_intervals_are_those_worked_out_by_hand():
    figures = report(from_milliseconds([800, 850, 790, 760])).whole.figures
    assert figures[:4] == pytest.approx([75, np.sqrt(4200 / 3), np.sqrt(7000 / 3), 25])
    assert figures.lf_hf is None


@pytest.mark.parametrize("seconds", [300, 9000])
def test_each_band_has_the_power_of_its_sine(seconds):
    figures = report(rhythm(seconds)).whole.figures
    assert (figures.lf_ms2, figures.hf_ms2, figures.lf_hf) == pytest.approx(
        [32**2 / 2, 16**2 / 2, 4], rel=0.04
    )


@pytest.mark.parametrize(
    ("odd", "reasons"),
    [
        ([500, 1100], ["irregular"] * 2),
        ([500, 800], ["irregular"] * 2),
        ([680, 950], ["irregular"] * 2),
        ([1600], ["irregular"]),
        ([4000], ["out_of_range"]),
        ([700, 800, 900], [""] * 3),
    ],
)
def test_ectopic_and_missed_beats_are_left_out_unless_they_are_wanted(odd, reasons):
    beats = from_milliseconds([*[800] * 10, *odd, *[800] * 10])
    assert report(beats).reasons.tolist() == [*[""] * 10, *reasons, *[""] * 10]
    assert report(beats, keep_irregular=True).whole.left_out == {}


def test_no_difference_is_taken_across_a_mark_however_short():
    beats = from_milliseconds([*[800] * 5, 850, *[900] * 5])
    whole = report(beats, {"clipped": np.array([[4.5, 4.502]])}, keep_irregular=True).whole
    assert (whole.used, whole.left_out, whole.marked_seconds) == (10, {"clipped": 1}, {"clipped": 0.002})
    assert whole.figures.rmssd_ms == pytest.approx(0, abs=1e-6)


def test_no_spectrum_reaches_across_a_mark():
    assert report(rhythm(100)).whole.figures.lf_hf
    assert report(rhythm(100), {"gap": np.array([[50, 50.01]])}).whole.figures.lf_hf is None


def test_sections_run_from_marker_to_marker_and_may_be_empty():
    beats = [*np.arange(0.5, 20), *np.arange(20.25, 30, 0.5)]
    rest, stress, end = report(beats, markers=[(5, "rest"), (20, "stress"), (40, "end")]).sections
    assert (rest.start, rest.stop, rest.beats, rest.used, rest.figures.heart_rate) == (5, 20, 15, 14, 60)
    assert (stress.label, stress.figures.heart_rate) == ("stress", 120)
    assert (end.beats, set(end.figures)) == (0, {None})
