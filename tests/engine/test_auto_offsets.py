"""DC suppression "auto", re-zeroing and faults while settling, through the public driver."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import biosoc_host as biosoc
from firmware_protocol.blocks import MISSING

OPENBCI = "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt"
QUIET = "signal=short,noise=0"


def marked(recording, *causes):
    mask = np.zeros((recording.rows, len(recording.channels)), bool)
    for span in recording.bad_spans:
        mask[span.row : span.row + span.length, span.column] |= not causes or span.cause in causes
    return mask


@pytest.mark.parametrize(("preset", "released", "offset"), [("ecg", "off", "12mV"), ("eeg", "hold", "3mV")])
def test_a_signal_in_range_is_recorded_as_in_the_first_release(record, preset, released, offset):
    keys = f"signal={preset},offset={offset}"
    now, then = record(keys, 1, preset), record(keys, 1, preset, dc_suppression=released)
    assert np.array_equal(now.counts(), then.counts())
    assert np.array_equal(now.dac(), then.dac())


def test_ecg_settles_only_the_channels_that_begin_out_of_range(record):
    recording = record(f"{QUIET},offset_spread=40mV", 0.5, "ecg")
    offsets = recording.volts(dc=True)[-1]
    assert 0 < (abs(offsets) > 0.0162).sum() < 10
    assert np.array_equal(recording.dac()[-1] != 2048, abs(offsets) > 0.0162)
    assert not recording.bad_spans


@pytest.mark.parametrize(
    "capacitor", [1.2, *(pytest.param(each, marks=pytest.mark.slow) for each in (0.8, 4.7))]
)
def test_a_drift_is_followed_with_the_rc_that_was_measured(record, caplog, capacitor):
    recording = record(f"{QUIET},offset=50mV,offset_drift=0.4mV/s,capacitor={capacitor}uF", 18, rate=250)
    assert [step.time_constant for step in recording.offset_steps][:10] == pytest.approx(
        [capacitor / 10 + 0.002] * 10, rel=0.02
    )
    assert ("dac_capacitance" in caplog.text) == (capacitor > 1.3)
    given = 0.4e-3 * np.maximum(np.arange(recording.rows)[:, None] - 1.5, 0) / 250
    assert not recording.clipped
    error = recording.volts(dc=True) - given
    assert np.ptp(error[~marked(recording)]) < 3e-6
    assert np.ptp(error) < 100e-6


def test_a_jump_is_marked_and_back_in_range_within_three_seconds(record):
    recording = record(f"{QUIET},jump=100mV,jump_every=6s,capacitor=1.2uF", 11)
    clipped, trusted = marked(recording, "clipped"), ~marked(recording)
    assert 6 < np.flatnonzero(clipped[:, 0])[-1] / 500 < 9
    assert recording.volts()[3005:, 0][trusted[3005:, 0]] == pytest.approx(0.1, abs=2e-6)
    assert trusted[-1].all()
    assert trusted[:, 1:].all()
    assert not recording.gaps


@pytest.mark.parametrize("mode", ["auto", "off"])
def test_rezero_centres_channels_in_mid_stream_and_the_volts_go_on(mode):
    with biosoc.connect(f"emu:{QUIET},offset=10mV,pace=free") as device:
        device.configure("ecg", dc_suppression=mode)
        blocks = device.stream()
        next(blocks)
        assert device.rezero(["*ch3", 7]) == ["chip0_ch3", "chip0_ch7"]
        stepped = next(block for block in blocks if block.setup.steps)
        settled = next(block for block in blocks if block.row > stepped.end + 1000)
        blocks.close()
    assert np.flatnonzero(abs(settled.samples[-1]) < 0.01 * 2**19).tolist() == [3, 7]
    assert settled.volts() == pytest.approx(0.01, abs=1e-6)


def test_rezero_between_streams_settles_now_and_refuses_what_it_cannot_do():
    with biosoc.connect(f"emu:{QUIET},offset=10mV,pace=free") as device:
        device.configure("ecg")
        channels = device.chips[0].channels
        channels[1].dc_suppression, channels[9].power_down = "track", True
        for wrong, message in (
            (1, "integrator"),
            ("chip0_ch9", "powered down"),
            (9, "0 to 8"),
            ("Cz", "labelled"),
        ):
            with pytest.raises(biosoc.InputError, match=message):
                device.rezero([0, wrong])
        device.rezero(2)
        assert [channels[k].dac_value for k in (0, 2)] == [2048, 2048 + 33]
        assert channels[2].dc_suppression == "auto"


def test_a_code_set_by_hand_ends_auto_and_is_not_added_back():
    with biosoc.connect(f"emu:{QUIET},pace=free") as device:
        device.configure("eeg")
        blocks = device.stream()
        next(blocks)
        device.chips[0].channels[0].dac_value = 2100
        changed = next(block for block in blocks if len(block.dac) and block.dac[-1, 0] == 2100)
        later = next(block for block in blocks if block.row > changed.end + 1500)
        blocks.close()
    assert (later.dac[-1, 0], later.setup.steps) == (2100, ())


@pytest.mark.parametrize("fault", ["unplug=0.7", "unplug=4,powered=0", "reset=4"])
@pytest.mark.parametrize("mode", ["auto", pytest.param("hold", marks=pytest.mark.slow)])
def test_settling_outlasts_a_fault_and_the_true_input_is_right_or_missing(record, fault, mode):
    recording = record(f"{QUIET},offset=200mV,capacitor=1.2uF,{fault}", 6, dc_suppression=mode, rate=250)
    counts, volts = recording.counts(), recording.volts(dc=True)
    assert abs(counts[counts != MISSING]).max() < 0.98 * 2**19
    assert np.nanmax(abs(volts - 0.2)) < 20e-6
    assert 0.1 < np.isnan(volts).mean() < 0.9


def test_settling_gives_up_after_the_reconnect_time(record, tmp_path):
    with pytest.raises(biosoc.DeviceError, match=r"did not settle within 3 s .* chip 0 was reset"):
        record(f"{QUIET},offset=200mV,reset=0.6", 1, reconnect=3)
    assert not list(tmp_path.iterdir())


def test_a_chip_with_one_gain_and_no_integrator_settles_too(record):
    recording = record(
        f"{QUIET},offset_spread=400mV", 0.5, profile=Path(__file__).parents[1] / "unlike_profile.toml"
    )
    assert abs(recording.volts()).max() < 300e-6 < 0.2 < abs(recording.volts(dc=True)).max()


@pytest.mark.slow
@pytest.mark.parametrize("capacitor", ["0.8uF", "1.2uF"])
def test_real_electrodes_are_recorded_as_if_they_had_no_drift(record, data, tmp_path, capacitor):
    microvolts = np.loadtxt(data / OPENBCI, delimiter=",", skiprows=5, usecols=range(1, 9))
    microvolts -= signal.sosfiltfilt(signal.butter(2, 0.1, fs=250, output="sos"), microvolts, axis=0)
    header = ",".join(["time (s)", *(f"e{k} (uV)" for k in range(8))])
    table = np.column_stack([np.arange(len(microvolts)) / 250, microvolts])
    np.savetxt(tmp_path / "level.csv", table, "%.4f", ",", header=header, comments="")
    real, level = (
        record(f"signal={path},capacitor={capacitor}", 88)
        for path in (data / OPENBCI, tmp_path / "level.csv")
    )
    band = signal.butter(4, [1, 40], "band", fs=500, output="sos")
    error = np.ma.array(signal.sosfiltfilt(band, real.volts() - level.volts(), axis=0), mask=marked(real))
    rms = np.sqrt((error[1000:-1000] ** 2).mean(axis=0))
    print(marked(real).mean(axis=0).max(), rms.max())
    assert not real.clipped
    assert 0 < marked(real).mean(axis=0).max() <= 0.08
    assert rms.max() < 2e-6
