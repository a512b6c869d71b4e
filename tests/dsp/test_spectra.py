import numpy as np
import pytest

from biosoc_host.dsp.spectra import find_tone, tone_amplitude, tone_phasor, tone_quality, welch
from biosoc_host.errors import InputError

RATE = 500.0
ROWS = 8192
COHERENT = 1147 * RATE / ROWS


def sine(frequency, amplitude=1.0, phase=0.3, rows=ROWS):
    return amplitude * np.cos(2 * np.pi * frequency * np.arange(rows) / RATE + phase)


def noise(rms, shape=ROWS):
    return np.random.default_rng(1).normal(0, rms, shape)


@pytest.mark.parametrize("bits", [8, 12, 16, 20])
@pytest.mark.parametrize("frequency", [COHERENT, COHERENT + RATE / ROWS / 2, 3.14159, 241.0371])
def test_an_ideal_quantiser_measures_its_bits_whether_coherent_or_not(bits, frequency):
    codes = np.floor(sine(frequency, 2 ** (bits - 1) - 1e-6))
    quality = tone_quality(codes, RATE)
    assert quality.sndr == pytest.approx(6.02 * bits + 1.76, abs=0.3)
    assert quality.enob == pytest.approx(bits, abs=0.05)
    assert quality.frequency == pytest.approx(frequency, abs=1e-4)


def test_harmonics_count_against_sndr_but_not_snr_even_when_they_fold():
    samples = sine(70.3) + sine(2 * 70.3, 6e-4) + sine(5 * 70.3, 8e-4) + noise(1e-4 / np.sqrt(2))
    quality = tone_quality(samples, RATE, near=70)
    assert quality.snr == pytest.approx(80, abs=0.2)
    assert quality.sndr == pytest.approx(59.96, abs=0.05)


def test_a_band_leaves_out_the_noise_and_harmonics_beyond_it():
    samples = sine(40.1) + sine(3 * 40.1, 1e-2) + noise(1e-4 / np.sqrt(2))
    assert tone_quality(samples, RATE, band=(0, 62.5)).sndr == pytest.approx(86.02, abs=0.4)


def test_the_density_leaves_out_the_offset_and_is_nan_only_for_a_channel_with_a_gap():
    samples = noise(2.0, (ROWS, 2)) + 500
    samples[100, 1] = np.nan
    whole, broken = welch(samples, RATE, 256).rms(0, RATE / 2)
    assert whole == pytest.approx(2, rel=0.02)
    assert np.isnan(broken)


def test_a_band_holds_its_share_of_white_noise_and_the_tones_within_it():
    spectrum = welch(noise(3.0, 200_000), RATE, 64)
    assert spectrum.rms(20, 30) == pytest.approx(3.0 * np.sqrt(10 / 250), rel=0.02)
    assert welch(sine(10.37, 2.0) + sine(50), RATE, 2000).rms(8, 13) == pytest.approx(np.sqrt(2), rel=1e-3)


def test_adjoining_bands_add_up_to_the_whole():
    spectrum = welch(noise(1.0), RATE, 128)
    whole = spectrum.density.sum() * spectrum.resolution
    assert spectrum.rms(0, 33.3) ** 2 + spectrum.rms(33.3, 250) ** 2 == pytest.approx(whole)


def test_a_small_tone_is_measured_beside_offset_drift_and_a_large_neighbour():
    samples = sine(50.2, 1e-3, 0.7, 777) + sine(70, rows=777) + np.linspace(30, 40, 777)
    assert tone_phasor(samples, RATE, 50.2) == pytest.approx(1e-3 * np.exp(0.7j), rel=0.02)


def test_a_tone_is_sought_only_near_the_given_frequency():
    samples = sine(50, 10) + sine(71.234)
    assert find_tone(samples, RATE) == pytest.approx(50, abs=1e-3)
    assert find_tone(samples, RATE, near=70) == pytest.approx(71.234, abs=1e-3)


def test_a_missing_sample_spoils_its_own_channel_and_no_other():
    samples = np.column_stack([sine(50), sine(50, 2.0)])
    samples[100, 0] = np.nan
    np.testing.assert_allclose(tone_amplitude(samples, RATE, 50), [np.nan, 2.0])
    np.testing.assert_allclose(welch(samples, RATE, 1000).rms(40, 60), [np.nan, np.sqrt(2)])
    assert np.isnan(tone_quality(samples[:, 0], RATE).sndr)


def test_a_dead_channel_has_no_tone():
    quality = tone_quality(np.zeros(1000), RATE, near=70)
    assert quality.amplitude == 0
    assert np.isnan(quality.sndr)


def test_what_the_samples_cannot_show_is_refused():
    with pytest.raises(InputError, match="cannot show a tone of 250 Hz"):
        tone_amplitude(sine(50), RATE, 250)
    with pytest.raises(InputError, match="16 rows or more"):
        welch([1.0, 2.0], RATE)
