"""The registers act as on the chip, and the model meets the published figures."""

import numpy as np
import pytest
from scipy import signal

from biosoc_host.emulator.analog.noise import Noise, generator
from biosoc_host.emulator.analog.power import estimate_power
from biosoc_host.emulator.options import Options
from biosoc_host.errors import InputError
from tests.emulator.analog_rig import ECG, FAST, LOW_NOISE, Rig, phasor

STEP = 3.3 / 4096 * 1.5 / 4


def tone(rig, kind, frequency, amplitude, seconds=0.2, **stimulus):
    rig.start(kind=kind, frequency=frequency, amplitude=amplitude, **stimulus)
    volts = rig.volts(seconds)
    return np.abs(phasor(volts, rig.rate, frequency)) / amplitude / np.sinc(frequency / rig.rate) ** 3


def cmrr(rig, trim):
    rig.set(cmrr_trim=trim)
    return -20 * np.log10(tone(rig, "common", 50, 1.0))


def band_rms(rig, seconds, low, high):
    frequencies, density = signal.periodogram(rig.volts(seconds), rig.rate, axis=0)
    return np.sqrt(density[(frequencies >= low) & (frequencies <= high)].sum(axis=0) / seconds)


def test_one_step_off_balance_gives_the_published_cmrr():
    rig = Rig("noise=0")
    assert cmrr(rig, 31) == pytest.approx(80.2, abs=0.05)
    assert cmrr(rig, 33) == pytest.approx(80.2, abs=0.05)
    assert cmrr(rig, 32).min() > 120


def test_most_channels_start_below_80_db_and_only_a_bad_one_cannot_be_trimmed_above():
    rig = Rig("chips=4,seed=3,bad_channel=2.7", chopper=True)
    sweep = np.array([cmrr(rig, trim) for trim in range(64)])
    assert np.mean(sweep[32] < 80) > 0.7
    assert np.flatnonzero(sweep.max(axis=0) < 80).tolist() == [27]


def test_mismatch_belongs_to_the_seed_and_the_address():
    one, two, other = (cmrr(Rig(keys), 10) for keys in ("chips=1", "chips=2", "seed=1"))
    assert one == pytest.approx(two[:10], abs=0.01)
    assert min(np.abs(one - two[10:]).max(), np.abs(one - other).max()) > 1


@pytest.mark.parametrize("gain", [20, 80, 160, 320])
def test_channels_differ_in_gain_by_under_one_percent(gain):
    assert 0.002 < np.ptp(tone(Rig("chips=4", gain=gain), "sine", 20, 1e-3)) < 0.01


def test_offset_follows_chopper_and_bias():
    def largest(**settings):
        return np.abs(Rig("chips=4,signal=short", **settings).volts(0.2).mean(axis=0)).max()

    assert 6e-6 < largest(**LOW_NOISE) < 12e-6 < largest(**ECG) < 34e-6 < largest(gain=80)


def test_crosstalk_reaches_neighbours_on_the_same_chip():
    share = tone(Rig("chips=2", **LOW_NOISE), "sine", 30, 4e-3, 1, channels=[9])
    assert share[[9, 19]] == pytest.approx(1, abs=0.01)
    assert 1e-4 < share[8] < 1e-3
    assert share[[0, 7, 10]].max() < 1e-5


@pytest.mark.parametrize(
    ("settings", "seconds", "band", "limits"),
    [
        (ECG, 20, (0.05, 250), (1.13, 1.74)),
        ({"gain": 80}, 60, (0.05, 250), (3.1, 3.6)),
        (LOW_NOISE, 20, (0.05, 70), (0.2, 0.68)),
        (LOW_NOISE, 20, (0.5, 70), (0.2, 0.05 * 6.6)),
        (LOW_NOISE | {"reduction": 2, "bandwidth": 15000}, 1, (0.01, 5000), (2, 3.9)),
        (LOW_NOISE | {"reduction": 2, "bandwidth": 15000}, 1, (0.1, 3000), (1.6, 3.2)),
    ],
)
def test_noise_meets_the_published_table(settings, seconds, band, limits):
    peak_to_peak = 6.6e6 * band_rms(Rig("signal=short", **settings), seconds, *band)
    assert limits[0] < peak_to_peak.min() < peak_to_peak.max() < limits[1]


def test_the_bandwidth_limits_the_noise_too():
    narrow, wide = (
        band_rms(Rig("signal=short", gain=320, bandwidth=hertz, **FAST), 0.1, 8000, 10000)
        for hertz in (3000, 15000)
    )
    assert (narrow < wide / 5).all()


def test_flicker_noise_falls_as_one_over_f_in_every_octave():
    noise = Noise(generator(1), 1000, 16)
    samples = np.concatenate([noise.flicker(points) for points in (1, 999, 7, 64_000)])
    frequencies, density = signal.welch(samples, 1000, nperseg=8192, axis=0)
    flattened = density.mean(axis=1) * frequencies
    for low in (0.5, 2, 8, 32, 128):
        assert flattened[(frequencies >= low) & (frequencies < 2 * low)].mean() == pytest.approx(1, abs=0.2)


def test_distortion_limits_the_sndr_to_the_published_peak():
    def sndr(level):
        volts = Rig(f"signal=sine,freq=70,level={level}", gain=80).volts(8)[:, 0]
        fit = phasor(volts, 500, 70)
        rest = volts - (fit * np.exp(2j * np.pi * 0.14 * np.arange(len(volts)))).imag
        return 10 * np.log10(abs(fit) ** 2 / 2 / rest.var())

    assert sndr(-10) == pytest.approx(75, abs=1)
    assert max(sndr(-20), sndr(-2)) < 70


def test_a_dac_code_takes_302_microvolts_through_its_rc():
    rig = Rig("noise=0,signal=short")
    rig.set(dac_value=2048 + 100)
    volts = rig.volts(2)[:, 0]
    assert (rig.dac == 2148).all()
    assert volts[-1] == pytest.approx(-100 * 302e-6, rel=1e-3)
    assert np.argmax(volts < volts[-1] * (1 - 1 / np.e)) == pytest.approx(0.1 * 500, abs=2)


@pytest.mark.parametrize("reduction", [100, 10])
def test_tracking_recovers_from_a_saturating_step_with_a_time_constant_of_about_a_second(reduction):
    rig = Rig("noise=0,signal=short", dac_source="integrator", reduction=reduction)
    rig.chips.stimulate({"kind": "dc", "offset": 0.5})
    volts = rig.volts(13)[:, 0]
    assert volts[round(2 * rig.rate)] == pytest.approx(0.08, rel=1e-5)
    assert (np.argmax(volts[10:] < 0.03 / np.e) - np.argmax(volts[10:] < 0.03)) / rig.rate == pytest.approx(
        1, abs=0.15
    )
    assert rig.dac[-1, 0] == pytest.approx(2048 + 0.5 / STEP, abs=1)


def test_the_integrator_stops_at_the_end_of_the_dac():
    rig = Rig("signal=short,offset=-700mV", dac_source="integrator", integrator_time=0.25)
    assert rig.volts(4)[-1] == pytest.approx(-0.08, abs=0.004)
    assert (rig.dac[-1] == 0).all()


@pytest.mark.parametrize("wait", ["idle", "skip"])
def test_the_loop_carries_on_while_nobody_looks(wait):
    watched, unwatched = (Rig("noise=0,signal=short,offset=0.3", dac_source="integrator") for _ in range(2))
    watched.volts(2)
    for seconds, expected in ((2, int(watched.dac[-1, 0])), (3600, 2048 + 0.3 / STEP)):
        if wait == "idle":
            unwatched.chips.idle(seconds)
            unwatched.start()
        else:
            unwatched.chips.skip(500 * seconds)
        assert int(unwatched.chips.convert(1)[1][0, 0]) == pytest.approx(expected, abs=2)


def test_the_high_pass_has_its_corner_and_starts_settled():
    assert np.abs(Rig("signal=short,offset=0.3,highpass=on", **ECG).volts(1)).max() < 2e-6
    rig = Rig("noise=0,highpass=2")
    rig.start(kind="sine", frequency=2, amplitude=0.01)
    assert abs(phasor(rig.volts(3)[500:, 0], 500, 2)) == pytest.approx(0.01 * 0.5**0.5, rel=0.003)


def test_the_amplifier_saturates_ahead_of_the_high_pass_unless_the_dac_helps():
    def passed(offset, code):
        rig = Rig(f"signal=sine,level=-20,offset={offset},highpass=on", dac_value=code)
        return abs(phasor(rig.volts(0.5)[:, 0], 500, 10)) / 0.008

    assert passed(0.39, 2048) == pytest.approx(passed(1.0, 4095), abs=0.01) == pytest.approx(1, abs=0.02)
    assert passed(0.43, 2048) < 1e-4


def test_block_enable_discharges_the_high_pass():
    rig = Rig("signal=short,highpass=on", chopper=True)
    rig.chips.stimulate({"kind": "dc", "offset": 0.05})
    rig.set([3], block_enable=True)
    last = rig.volts(0.1)[-1]
    assert abs(last[3]) < 50e-6
    assert last[6] == pytest.approx(0.05 * np.exp(-2 * np.pi * 0.05 * 0.1), rel=0.01)


def test_the_generator_replaces_the_input_and_a_channel_that_is_off_gives_zeros():
    rig = Rig("signal=ecg,offset=0.3")
    rig.set([1], decimator_input="sine")
    rig.set([2], power_down=True)
    counts = rig.counts(330)[10:]
    assert abs(phasor(counts[:, 1], 32, 1)) == pytest.approx(2**18 * np.sinc(1 / 32) ** 3, rel=1e-3)
    assert not counts[:, 2].any()


def test_mains_is_common_mode():
    rig = Rig("noise=0,signal=short,mains=60,hum=500mV", cmrr_trim=42)
    leak = abs(phasor(rig.volts(1)[:, 0], 500, 60)) / np.sinc(0.12) ** 3
    assert leak == pytest.approx(0.5 * 10 * 10 ** (-80.2 / 20), rel=0.01)


def test_the_power_estimate_meets_both_published_figures():
    def milliwatts(**settings):
        rig = Rig(**settings)
        return 1e3 * estimate_power(rig.profile, rig.registers)

    assert milliwatts(**ECG) == pytest.approx(28.7, abs=0.05)
    assert milliwatts(**LOW_NOISE, **FAST) == pytest.approx(209.8, abs=0.05)
    assert milliwatts(only=5) < 0.6 * 28.7


@pytest.mark.parametrize(
    ("keys", "name", "value"),
    [
        ("offset=200mV", "offset", 0.2),
        ("offset=-0.2", "offset", -0.2),
        ("mains=60 Hz", "mains", 60),
        ("mains=on", "mains", 50),
        ("highpass=off", "highpass", 0),
        ("bad_channel=4", "bad_channel", (0, 4)),
    ],
)
def test_keys_take_natural_forms(keys, name, value):
    assert getattr(Options.parse(f"emu:{keys}"), name) == value


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ("mains=100mV", "hum=1V"),
        ("mains=0.5", "hum=1V"),
        ("offset=200", "-10 to 10"),
        ("bad_channel=1.0", "no chip 1"),
    ],
)
def test_doubtful_keys_are_refused(keys, remedy):
    with pytest.raises(InputError, match=remedy):
        Options.parse(f"emu:{keys}")


def test_the_board_can_differ_from_the_profile():
    rig = Rig("signal=short,noise=0,capacitor=2.2uF,dac_error=3%")
    rig.volts(0.1)
    rig.set(dac_value=2048 + 100)
    volts = rig.volts(4)[:, 0]
    assert volts[-1] == pytest.approx(-100 * 302.1e-6 * 1.03, rel=1e-3)
    assert volts[110] / volts[-1] == pytest.approx(1 - np.exp(-1), abs=0.005)


def test_offsets_drift_and_jump():
    volts = Rig("signal=short,noise=0,offset=1mV,offset_drift=2mV/s,jump=30mV,jump_every=2s").volts(5)
    assert volts[[500, 1500, 2250], 0] == pytest.approx([3e-3, 37e-3, 10e-3], abs=1e-5)
    assert volts[1500, 1:] == pytest.approx(7e-3, abs=1e-5)


def test_offsets_wander_each_in_its_own_way():
    rig, levels = Rig("signal=short,noise=0,wander=50mV"), []
    for _ in range(100):
        levels.append(rig.volts(0.01)[-1])
        rig.chips.skip(100 * 500)
    assert 0.03 < np.abs(levels).max() <= 0.05
    assert np.ptp(levels[20]) > 0.03
