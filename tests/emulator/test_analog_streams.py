"""Samples depend on the seed and on what happened at which row, and on nothing else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from biosoc_host.emulator import signals
from biosoc_host.errors import InputError
from tests.emulator.analog_rig import ECG, LOW_NOISE, Rig, phasor


def eventful(keys, rows, cuts, **options):
    """A stream with a change of settings in its middle, taken in pieces."""
    rig = Rig(f"signal=ep,mains=50,offset=5mV,highpass=on,{keys}", dac_source="integrator", **options)
    pieces, row = [], 0
    for end in sorted({rows // 2, rows, *(cut % rows for cut in cuts)}):
        samples, dac, triggers = rig.chips.convert(end - row)
        pieces.append(np.column_stack([samples, dac, np.isin(np.arange(end - row), triggers)]))
        if (row := end) == rows // 2:
            rig.set(gain=80, bandwidth=15000)
    return np.concatenate(pieces)


@settings(max_examples=6)
@given(st.lists(st.integers(0, 10_000), min_size=1, max_size=30))
@pytest.mark.parametrize(
    ("keys", "rows", "options"),
    [("", 400, {}), ("", 3000, {"reduction": 2}), ("model=bits", 40, {"only": 1})],
)
def test_results_do_not_depend_on_block_size(keys, rows, options, cuts):
    assert np.array_equal(eventful(keys, rows, cuts, **options), eventful(keys, rows, [], **options))


def test_a_change_takes_effect_from_the_next_row_and_leaves_other_channels_alone():
    steady, changed = (Rig("noise=0,signal=sine,level=-20") for _ in range(2))
    before = changed.counts(37)
    changed.set([4], gain=80)
    expected, after = steady.counts(200), changed.counts(163)
    assert np.abs(np.concatenate([before, after])[:, 5] - expected[:, 5]).max() < 10
    assert np.array_equal(before, expected[:37])
    assert abs(after[0, 4] - expected[37, 4]) > 1000
    assert np.abs(after[4:, 4] - 4 * expected[41:, 4]).max() < 30


def test_noise_is_fixed_by_the_seed_and_new_in_every_stream():
    first, again, other = (Rig(f"signal=short,seed={seed}") for seed in (5, 5, 6))
    counts = first.counts(100)
    assert np.array_equal(counts, again.counts(100))
    assert not np.array_equal(counts, other.counts(100))
    first.start()
    assert not np.array_equal(counts, first.counts(100))


@pytest.mark.parametrize("model", ["rate", "bits"])
def test_the_first_rows_and_those_after_a_loss_have_no_transient(model):
    rig = Rig(f"model={model},noise=0,signal=sine,level=-20,offset=0.31", only=1, dac_value=3000, reduction=1)
    early = rig.counts(60)[:, 0]
    rig.chips.skip(50_000 - 60)
    late = rig.counts(60)[:, 0]
    assert np.abs(np.diff(early, 2)).max() < 25
    assert np.abs(late - early).max() < 25


def test_a_sine_is_relative_to_the_gain_at_the_start():
    rig = Rig("noise=0,signal=sine,freq=5,level=-20", gain=160)
    assert abs(phasor(rig.volts(1)[:, 0], 500, 5)) == pytest.approx(1e-3, rel=1e-3)


def test_an_empty_stimulus_puts_the_electrodes_back():
    rig = Rig("noise=0,signal=short,offset=10mV")
    rig.start(kind="dc", offset=-0.02, channels=[1])
    assert rig.volts(0.1)[-1, :3] == pytest.approx([0, -0.02, 0], abs=1e-6)
    rig.chips.stimulate({})
    assert rig.volts(0.1)[-1, :3] == pytest.approx(0.01, abs=1e-6)


@pytest.mark.parametrize(
    "stimulus", [{"kind": "saw"}, {"volts": 1}, {"channels": [10]}, {"amplitude": "much"}]
)
def test_a_wrong_stimulus_is_refused(stimulus):
    with pytest.raises(InputError):
        Rig().chips.stimulate(stimulus)


@pytest.mark.parametrize("name", signals.SOURCES)
@pytest.mark.parametrize("rate", [4000.0, 100_000.0])
def test_a_synthetic_signal_is_a_function_of_time_and_differs_between_channels(name, rate):
    source = signals.SOURCES[name](0, 20)
    whole = source.sample(rate, -50, 400)
    assert np.array_equal(whole[123:], source.sample(rate, 73, 277))
    above_half_the_rate = (
        1e-6 if (name, rate) == ("emg", 4000) else 1e-10
    )  # left out, so that it cannot alias
    assert source.sample(rate / 2, -25, 200) == pytest.approx(whole[::2], abs=above_half_the_rate)
    assert len({column.tobytes() for column in whole.T}) == 20


def test_the_ecg_beats_72_times_a_minute():
    volts = Rig(**ECG).volts(20)[:, 7]
    assert len(signal.find_peaks(volts, height=1e-3)[0]) == 24


def test_the_eeg_has_alpha_and_the_emg_has_bursts():
    eeg = Rig("signal=eeg", **LOW_NOISE).volts(30)
    frequencies, density = signal.welch(eeg, 500, nperseg=1000, axis=0)
    assert frequencies[density.mean(axis=1).argmax()] == 10
    assert eeg.std(axis=0).mean() == pytest.approx(20e-6, rel=0.1)
    emg = Rig("signal=emg", reduction=10, **LOW_NOISE).volts(2)
    assert emg[3500:6500].std() == pytest.approx(300e-6, rel=0.1)
    assert emg[:2000].std(axis=0).mean() == pytest.approx(10e-6, rel=0.15)


def test_averaging_on_triggers_gives_the_evoked_potential_at_100_ms():
    rig = Rig("signal=ep", reduction=50, **LOW_NOISE)
    volts = rig.volts(30).mean(axis=1)
    assert rig.triggers[:3] == [250, 760, 1270]
    average = np.mean([volts[frame + 2 : frame + 202] for frame in rig.triggers[:-1]], axis=0)
    assert average.argmax() == pytest.approx(100, abs=1)
    assert average.max() - average[:30].mean() == pytest.approx(10e-6, rel=0.1)
    assert rig.chips.skip(1000) == [340, 850]


def test_the_ecg_gives_twelve_normal_leads():
    ra, la, ll, *chest = signals.Ecg(0, 9).sample(1000.0, 0, 800).T * 1e3
    assert 0.6 < (la - ra).max() < (ll - ra).max() < 1.6, "the axis lies between leads I and II"
    assert (ra - (la + ll) / 2).min() < -0.7, "aVR points down"
    leads = np.array(chest) - (ra + la + ll) / 3
    r_to_s = leads.max(axis=1) / -leads.min(axis=1)
    assert (np.diff(r_to_s) > 0).all()
    assert r_to_s[1] < 1 < r_to_s[3], "the transition is near V3"


def test_stress_speeds_the_heart_up_and_changes_nothing_before():
    calm, stressed = (signals.Ecg(0, 10, stress).sample(250, 0, 250 * 120)[:, 7] for stress in (None, 30))
    assert np.array_equal(calm[: 250 * 30], stressed[: 250 * 30])
    beats = [np.count_nonzero(np.diff(lead[250 * 60 :] > 0.8e-3)) // 2 for lead in (calm, stressed)]
    assert beats == [72, 108]
