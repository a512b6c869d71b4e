from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biosoc_host.dsp.resample import Resampler

ODD_RATE = Fraction(12_800_000, 176 * 202)
RATES = [(500, 250), (500, 128), (ODD_RATE, 250), (250, 1000), (500, ODD_RATE), (25000, 100)]


def resampler(signal, old, new):
    return Resampler(lambda first, end: signal[first:end].copy(), len(signal), Fraction(old) / new)


def resample(signal, old, new):
    result = resampler(signal, old, new)
    return result.read(0, result.rows)


def tones(frequencies, rate, rows):
    return np.sin(2 * np.pi * np.outer(np.arange(rows) / float(rate), frequencies) + 1)


@pytest.mark.parametrize(("old", "new"), RATES)
def test_tones_in_the_band_keep_amplitude_and_phase(old, new):
    frequencies = np.array([0, 0.01, 0.2, 0.4]) * float(min(old, new))
    result = resample(1000 + tones(frequencies, old, int(4 * old)), old, new)
    assert abs(len(result) - 4 * new) < 1
    assert np.abs(result - 1000 - tones(frequencies, new, len(result)))[int(new) : -int(new)].max() < 1e-4


@pytest.mark.parametrize(("old", "new"), [pair for pair in RATES if pair[1] < pair[0]])
def test_what_would_alias_is_90_db_down(old, new):
    frequencies = np.geomspace(float(new) / 2, float(old) / 2, 30)
    result = resample(tones(frequencies, old, int(3 * old)), old, new)
    assert np.abs(result[int(new) : -int(new)]).max() < 10 ** (-90 / 20)


def test_a_gap_keeps_its_length_and_an_offset_does_not_ring_beside_it():
    signal = 1000 + tones([2, 2], 500, 4000)
    signal[1000:1500, 0] = signal[3001, 0] = np.nan
    result = resample(signal, 500, 250)
    assert np.flatnonzero(np.isnan(result[:, 0])).tolist() == [*range(500, 750), 1500]
    assert not np.isnan(result[:, 1]).any()
    assert np.nanmax(np.abs(result - 1000 - tones([2, 2], 250, 2000))) < 0.005


@settings(max_examples=30)
@given(st.sampled_from([*RATES[:-1], (5000, 128)]), st.integers(1, 6000), st.randoms(use_true_random=True))
def test_gaps_are_where_cover_says_and_cuts_do_not_matter(rates, rows, random):
    signal = np.random.default_rng(rows).normal(size=(rows, 1))
    gaps = [(row, min(row + random.choice([1, 40, 900]), rows)) for row in random.choices(range(rows), k=3)]
    result = resampler(signal, *rates)
    expected = np.zeros(result.rows, bool)
    for first, end in gaps:
        signal[first:end] = np.nan
        expected[slice(*result.cover(first, end))] = True
    whole = result.read(0, result.rows)
    assert np.array_equal(np.isnan(whole[:, 0]), expected)
    cuts = [0, *sorted(random.choices(range(result.rows), k=4)), result.rows]
    pieces = [result.read(*span) for span in pairwise(cuts)]
    np.testing.assert_allclose(np.concatenate(pieces), whole, rtol=0, atol=1e-12)


def test_interpolation_keeps_60_hz_in_a_signal_of_128_hz():
    old, new = (np.sin(2 * np.pi * 60 * np.arange(4 * rate) / rate)[:, None] for rate in (128, 500))
    resampler = Resampler(lambda first, end: old[first:end].copy(), 512, Fraction(128, 500), interpolate=True)
    assert np.abs(resampler.read(500, 1500) - new[500:1500]).max() < 1e-3
