import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biosoc_host.dsp.beats import find_beats, read_beats
from biosoc_host.dsp.hrv import heart_rate
from biosoc_host.errors import InputError, MissingExtraError
from tests.heartbeats import NORMAL, VENTRICULAR, ecg, rhythm

BEATS = rhythm(30)


def assert_found(volts, rate, beats, within=0.002):
    np.testing.assert_allclose(find_beats(volts, rate), beats, rtol=0, atol=within)


@pytest.mark.parametrize("rate", [100, 128, 250, 360.04, 499, 1000, 25_000])
@pytest.mark.parametrize("scale", [1, -1, 0.05])
def test_the_r_peaks_are_found_at_any_rate_polarity_and_size(rate, scale):
    assert_found(0.3 + scale * ecg(BEATS, 30, rate), rate, BEATS)


@pytest.mark.parametrize("per_minute", [30, 120, 200])
def test_slow_and_fast_hearts(per_minute):
    beats, shortening = rhythm(30, 60 / per_minute), min(np.sqrt(60 / per_minute), 1)
    waves = [(height, delay * shortening, width) for height, delay, width in NORMAL]
    assert_found(ecg(beats, 30, 500, waves), 500, beats)


@pytest.mark.parametrize("hertz", [0.3, 50, 60])
def test_wander_and_hum_as_large_as_the_beats_move_none(hertz):
    assert_found(ecg(BEATS, 30, 500) + 1e-3 * np.sin(2 * np.pi * hertz * np.arange(15_000) / 500), 500, BEATS)


def test_broad_beats_of_the_other_polarity_are_found_and_their_t_waves_are_not():
    broad = BEATS[3::4] - 0.25
    normal = np.delete(BEATS, np.s_[3::4])
    assert_found(
        ecg(normal, 30, 500) + ecg(broad, 30, 500, VENTRICULAR), 500, np.union1d(normal, broad), 0.01
    )


def test_a_t_wave_as_tall_as_the_r_wave_is_no_beat():
    assert_found(ecg(BEATS, 30, 500, [*NORMAL[:-1], (1, 0.28, 0.045)]), 500, BEATS)


def test_a_pause_is_not_filled():
    beats = BEATS[(BEATS < 10) | (BEATS > 15)]
    assert_found(ecg(beats, 30, 500), 500, beats)


def test_a_small_spike_in_a_steady_rhythm_is_no_beat():
    assert_found(ecg(BEATS, 30, 500) + ecg([BEATS[20] + 0.45], 30, 500, [(0.7, 0, 0.01)]), 500, BEATS)


def test_a_huge_artefact_hides_no_beat_a_second_away():
    found = find_beats(ecg(BEATS, 30, 500) + ecg([12], 30, 500, [(50, 0, 0.02)]), 500)
    assert found[np.abs(found - 12) > 1] == pytest.approx(BEATS[np.abs(BEATS - 12) > 1], abs=0.002)


def test_equal_r_and_s_waves_do_not_make_the_intervals_jump():
    found = find_beats(ecg(BEATS, 30, 500, [(1, 0, 0.01), (-1, 0.04, 0.01)], noise=2e-5), 500)
    assert np.diff(found) == pytest.approx(np.diff(BEATS), abs=0.002)


NOISE = np.random.default_rng(1).normal(0, 1e-5, 30_000)
HUM = 1e-3 * np.sin(2 * np.pi * 50 * np.arange(30_000) / 500)


@pytest.mark.parametrize(
    "volts",
    [
        NOISE,
        NOISE.cumsum(),
        HUM + NOISE,
        HUM,
        np.full(5000, 0.02),
        np.full(5000, np.nan),
        NOISE[:3],
        NOISE[:0],
    ],
    ids=["white", "brown", "hum", "pure hum", "flat", "missing", "short", "empty"],
)
def test_there_are_no_beats_without_a_heart(volts):
    assert len(find_beats(volts, 500)) == 0


@settings(max_examples=40)
@given(st.integers(2000, 12_000), st.integers(1, 1000))
def test_a_gap_costs_only_the_beats_that_it_touches_and_invents_none(first, length):
    volts = ecg(BEATS, 30, 500)
    volts[first : first + length] = np.nan
    volts[first + length :] += 0.01
    distances = np.abs(find_beats(volts, 500)[:, None] - BEATS)
    clear = (first / 500 - 0.1 > BEATS) | ((first + length) / 500 + 0.1 < BEATS)
    assert distances.min(axis=1).max() < 0.002
    assert distances.min(axis=0)[clear].max() < 0.002


def test_a_long_signal_takes_no_more_memory_and_a_beat_on_a_border_comes_once():
    second = np.roll(ecg([0.3], 1, 250), -75)

    def read(first, end):
        return second[np.arange(first, end) % 250, None]

    def peak_memory(seconds):
        tracemalloc.start()
        beats = read_beats(read, seconds * 250, 250, range(125, seconds * 250 - 125))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert beats == pytest.approx(np.arange(1, seconds), abs=0.002)
        return peak

    find_beats(read(0, 1000)[:, 0], 250)
    assert peak_memory(2400) < 1.1 * peak_memory(720)


def test_the_live_heart_rate_uses_no_interval_across_a_gap():
    volts = ecg(np.arange(0.5, 10, 0.75), 10, 500)
    volts[2100:2300] = np.nan
    assert heart_rate(find_beats(volts, 500), volts, 500) == pytest.approx(80, abs=0.1)
    assert heart_rate(np.array([0.5, 1.25]), volts, 500) is None


def test_a_low_rate_and_a_missing_detector_are_explained(monkeypatch):
    with pytest.raises(InputError, match="at 20 rows a second: it takes 50 or more"):
        find_beats(NOISE, 20)
    monkeypatch.setitem(sys.modules, "sleepecg", None)
    with pytest.raises(MissingExtraError, match=r"\[heart\]"):
        find_beats(NOISE, 500)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's use of pandas
def test_every_lead_of_a_ptb_record_gives_the_same_intervals(data):
    import wfdb

    beats = [find_beats(lead, 1000) for lead in wfdb.rdrecord(str(data / "s0010_re")).p_signal.T]
    assert [len(times) for times in beats] == [52] * 15
    assert np.ptp(np.diff(beats), axis=0).max() < 0.01


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_the_beats_of_an_mit_record_are_the_cardiologists(data):
    import wfdb

    labels = wfdb.rdann(str(data / "100"), "atr", sampto=108_000)
    volts = wfdb.rdrecord(str(data / "100"), sampto=108_000).p_signal[:, 0]
    assert_found(volts, 360, labels.sample[np.isin(labels.symbol, ["N", "A"])] / 360, 0.006)


def test_an_eeg_has_no_beats(data):
    import edfio

    signals = edfio.read_edf(data / "eeglab_tutorial.edf").signals[::8]
    assert [len(find_beats(signal.data, signal.sampling_frequency)) for signal in signals] == [0] * 4
