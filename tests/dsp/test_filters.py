from itertools import pairwise

import mne
import numpy as np
import pytest
import scipy.signal

from biosoc_host.dsp import filters
from biosoc_host.dsp.filters import CausalFilter, Passband, ZeroPhaseFilter
from biosoc_host.errors import InputError

RATE = 500
TIME = np.arange(30_000)[:, None] / RATE
WAVE = np.sin(2 * np.pi * 10 * TIME + np.arange(3))


def zero_phase(signal, highpass=1, lowpass=40):
    return ZeroPhaseFilter(lambda a, b: signal[a:b].copy(), len(signal), RATE, Passband(highpass, lowpass))


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(filters, "_PIECE_SAMPLES", 1000)


@pytest.mark.parametrize(("highpass", "lowpass"), [(1, None), (None, 40), (None, 249)])
def test_zero_phase_is_mnes_butterworth_however_it_is_read(highpass, lowpass):
    signal = np.random.default_rng(0).normal(size=(30_000, 2)) + 1000
    expected = mne.filter.filter_data(signal.T, RATE, highpass, lowpass, method="iir", verbose="error").T
    whole = zero_phase(signal, highpass, lowpass).read(0, 30_000)
    assert np.abs(whole - expected)[4000:-4000].max() < 1e-5
    pieces = [zero_phase(signal, highpass, lowpass).read(*span) for span in pairwise([0, 7, 7, 9001, 30_000])]
    assert np.array_equal(np.concatenate(pieces), whole)


def test_a_new_offset_after_a_gap_leaves_no_transient():
    signal = WAVE + 1000 * (TIME > 20)
    signal[9990:10_010] = signal[100:103, 0] = signal[104, 0] = np.nan
    filtered = zero_phase(signal).read(0, 30_000)
    assert np.array_equal(np.isnan(filtered), np.isnan(signal))
    assert np.nanmax(np.abs(filtered - WAVE)[500:]) < 0.2


def test_live_blocks_are_filtered_causally_wherever_they_are_cut():
    signal = WAVE + 1000 * (TIME > 20)
    signal[9990:10_010] = signal[500:502, 1] = np.nan
    live = CausalFilter(RATE, 1, 40)
    cuts = [0, 1, 1, 500, 501, 9995, 10_010, 12_345, 30_000]
    filtered = np.concatenate([live.apply(signal[a:b]) for a, b in pairwise(cuts)])
    assert np.array_equal(filtered, CausalFilter(RATE, 1, 40).apply(signal), equal_nan=True)
    assert np.array_equal(np.isnan(filtered), np.isnan(signal))
    expected = signal[10_010:] - signal[10_010]
    for corner, kind in (1, "highpass"), (40, "lowpass"):
        expected = scipy.signal.lfilter(*scipy.signal.butter(4, corner, kind, fs=RATE), expected, axis=0)
    assert np.abs(filtered[10_010:] - expected).max() < 1e-6


@pytest.mark.parametrize(
    ("highpass", "lowpass", "message"),
    [
        (40, 1, "let nothing pass"),
        (-1, None, "highpass cannot be -1 Hz"),
        (None, 250, "below 250 Hz"),
        (None, 0, "from 0.01"),
        (float("nan"), None, "highpass: .* not a number"),
    ],
)
def test_impossible_corners_are_refused(highpass, lowpass, message):
    with pytest.raises(InputError, match=message):
        Passband.parse(highpass, lowpass, RATE)
