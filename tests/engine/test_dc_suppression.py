"""The modes of DC suppression, and `volts(dc=True)`, through the public driver and `biosoc record`."""

import logging

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.engine.settling import Settling
from tests.emulator.analog_rig import phasor
from tests.ramps import check_ramp

STEP = 302e-6
"""Volts of one DAC code, as published."""


def codes(recording):
    return recording.read_dac(0, recording.rows).astype(int)


def warnings_in(caplog):
    return [entry.getMessage() for entry in caplog.records if entry.levelno >= logging.WARNING]


def flagged(recording):
    return {flag for channel in recording.quality for flag in ("clipped", "flat", "hum") if channel[flag]}


def test_off_leaves_the_offset_in_the_samples(record):
    recording = record("signal=short,offset=12mV", preset="ecg", dc_suppression="off")
    assert (codes(recording) == 2048).all()
    assert recording.volts().mean(axis=0) == pytest.approx([0.012] * 10, rel=0.01)
    assert np.array_equal(recording.volts(dc=True), recording.volts())
    assert flagged(record("offset=30mV", preset="ecg", dc_suppression="off")) == {"clipped"}


def test_a_fixed_code_takes_its_share(record):
    recording = record("signal=short,offset=100mV", dc_suppression=2048 + 325)
    assert (codes(recording) == 2048 + 325).all()
    assert recording.volts().mean() == pytest.approx(0.1 - 325 * STEP, abs=STEP / 3)
    assert recording.volts(dc=True).mean(axis=0) == pytest.approx([0.1] * 10, rel=0.002)


def test_tracking_follows_a_swing_far_beyond_the_range_and_dc_gives_it_back(record, profile_path):
    """The sine is three times the input range at gain 80, and slow enough for the loop."""
    keys = "signal=sine,freq=0.05,level=9.54,offset=10mV"
    recording = record(keys, 12, "ecg", profile_path, dc_suppression="track", rate=250)
    peak = 3 * recording.profile.constants["full_scale"] / 80
    times = np.arange(recording.rows) / 250 - recording.filter_delay
    given = (0.01 + peak * np.sin(2 * np.pi * 0.05 * times))[:, None]
    assert np.abs(recording.volts(start=3)).max() < peak / 10
    assert np.abs(recording.volts(dc=True) - given).max() < 0.005 * peak
    assert np.allclose(recording.volts(5, 6, dc=True), recording.volts(dc=True)[1250:1500], atol=1e-8, rtol=0)


def test_dc_is_missing_where_a_gap_hid_the_dac_and_right_elsewhere(record):
    keys = "signal=sine,freq=0.05,level=9.54,dropout=2"
    recording = record(keys, 4.4, "ecg", dc_suppression="track", rate=250)
    volts = recording.volts(dc=True)[:, 0]
    given = 0.06 * np.sin(2 * np.pi * 0.05 * (np.arange(len(volts)) / 250 - recording.filter_delay))
    (gap,) = recording.gaps
    assert np.isnan(volts[gap.row : gap.row + gap.length + 10]).all()
    assert not np.isnan(volts[gap.row + gap.length + 250 :]).any()
    assert np.nanmax(np.abs(volts - given)) < STEP


@pytest.mark.parametrize("offset", [-0.6, 0.6])
def test_hold_nulls_600_millivolts_within_a_step_and_dc_gives_them_back(record, caplog, offset):
    recording = record(f"signal=short,offset={offset}", dc_suppression="hold")
    volts = recording.volts()
    assert np.abs(volts).max() < STEP
    assert np.ptp(volts, axis=0).max() < 2e-6, "the DAC's RC has settled by row 0"
    assert not np.ptp(codes(recording), axis=0).any()
    assert recording.volts(dc=True).mean(axis=0) == pytest.approx([offset] * 10, rel=0.01)
    assert warnings_in(caplog) == []


def test_hold_finds_each_channel_its_own_code_and_changes_nothing_else(profile_path, caplog):
    with biosoc.connect("emu:pace=free,chips=2,offset_spread=500mV,mains=50", profile=profile_path) as device:
        device.configure("eeg", dc_suppression="hold", integrator_time=1)
        device.chips[1].channels[3].dc_suppression = "off"
        device.chips[1].channels[4].gain = 80
        volts = np.concatenate([block.volts() for block in device.stream(5)])
        channels = [channel for chip in device.chips.values() for channel in chip.channels]
        assert [each.dc_suppression for each in channels] == ["hold"] * 13 + ["off"] + ["hold"] * 6
        assert [each.gain for each in channels] == [320] * 14 + [80] + [320] * 5
        assert {(each.integrator_time, each.dac_source) for each in channels} == {(1, "register")}
        assert len({each.dac_value for each in channels}) == 20
    assert np.flatnonzero(np.abs(volts.mean(axis=0)) > STEP).tolist() == [13]
    assert warnings_in(caplog) == []


@pytest.mark.parametrize("offset", ["1V", "-1V"])
def test_a_volt_passes_with_the_high_pass(record, caplog, offset):
    recording = record(f"signal=sine,level=-20,highpass=on,offset={offset}")
    assert np.abs(phasor(recording.volts(), 500, 10)) == pytest.approx([0.5e-3] * 10, rel=0.01)
    assert np.abs(recording.volts()).max() < 1.1e-3
    assert (flagged(recording), warnings_in(caplog)) == (set(), [])


@pytest.mark.parametrize(
    ("keys", "reach", "flag"),
    [
        ("offset=700mV", "±618 mV", "clipped"),
        ("offset=-700mV", "±618 mV", "clipped"),
        ("offset=1.2V,highpass=on", "±1031 mV", "flat"),
    ],
)
def test_an_offset_out_of_range_is_reported(cli, keys, reach, flag):
    said = cli("record", "a.h5", "-d", f"emu:pace=free,{keys}", "--preset", "eeg", "--duration", 1).stderr
    (warning,) = (line for line in said.splitlines() if "out of range" in line)
    assert all(part in warning for part in ("warning:", "chip 0, channel 0-9", reach))
    assert flag in cli("info", "a.h5").stdout


@pytest.mark.parametrize("preset", ["eeg", "emg", "ep"])
@pytest.mark.parametrize("signal", ["ecg", "eeg", "emg", "ep", "sine", "short", "ramp"])
def test_presets_start_quickly_and_quietly_on_every_built_in_signal(caplog, preset, signal):
    caplog.set_level(logging.INFO)
    with biosoc.connect(f"emu:pace=free,signal={signal}") as device:
        device.configure(preset)
        began = device.clock()
        (block,) = device.stream(1 / device.sample_rate)
        assert device.clock() - began < (2.5 if signal == "short" else 1.2)
    assert (block.dac == 2048).all()
    assert caplog.messages == []


@pytest.mark.parametrize("keys", ["pace=real,fifo=16MB", "pace=free,chips=3,lose_packets=0.2"])
def test_a_ramp_is_exact_from_row_0_and_raises_no_alarm(cli, keys):
    said = cli("record", "a.h5", "-d", f"emu:signal=ramp,{keys}", "--preset", "eeg", "--duration", 0.2).stderr
    assert bool(check_ramp("a.h5", 100)) == ("lose" in keys)
    assert "DAC" not in said
    assert "electrode offset" not in said


def test_an_offset_that_will_not_stay_is_reported_but_a_wandering_signal_is_not(record, caplog, data):
    record(f"signal={data / 'OpenBCI_GUI-v6-blinks-jawClench-alpha.txt'}", gain=80)
    assert warnings_in(caplog) == []
    record("signal=sine,freq=0.05,level=20,offset=100mV")
    assert "keeps changing" in warnings_in(caplog)[0]


def test_a_failure_while_settling_restores_the_settings(monkeypatch):
    with biosoc.connect("emu:pace=free,offset=300mV") as device:
        device.configure("eeg")
        before = device.snapshot()

        def fail(*_):
            raise biosoc.DeviceError("with the gain lowered and the DAC moved")

        monkeypatch.setattr(Settling, "_correct", fail)
        with pytest.raises(biosoc.DeviceError, match="gain lowered"):
            next(device.stream(1))
        assert device.snapshot() == before
        assert device.chips[0].channels[0].dc_suppression == "auto"
