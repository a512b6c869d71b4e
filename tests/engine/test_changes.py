"""Settings that change while rows are coming."""

import h5py
import numpy as np
import pytest

import biosoc_host as biosoc

SINE = "emu:signal=sine,freq=10,level=-20,noise=0,pace=free,chips=2"


def amplitudes(volts):
    """Of each whole period of 100 rows that has no NaN."""
    periods = volts[: len(volts) // 100 * 100].reshape(-1, 100)
    found = periods.std(axis=1) * np.sqrt(2)
    return found[~np.isnan(found)]


def test_a_sine_keeps_its_amplitude_in_volts_across_a_change_of_gain(tmp_path, profile_path):
    live = []
    with biosoc.connect(SINE, profile=profile_path) as device:
        device.configure("ecg", rate=1000)
        blocks = device.stream(duration=4)
        live.append(next(blocks))
        with device.start_recording(tmp_path / "r.h5", 3) as recorder:
            for block in blocks:
                if live[-1].end <= 1000 < block.end:
                    device.chips[1].channels[3].gain = 320
                live.append(block)
            recorder.wait()
    with biosoc.open(tmp_path / "r.h5") as recording:
        volts, counts, [change] = recording.volts(), recording.counts(), recording.scale_changes
        assert [(write.row, write.chip) for write in recording.writes] == [(change.row, 1)]
        first_row = recording.first_row
    assert change.column == 13
    assert np.ptp(counts[-500:, 13]) == pytest.approx(4 * np.ptp(counts[100:600, 13]), rel=0.01)
    assert amplitudes(volts[100:, 13]) == pytest.approx(amplitudes(volts[100:, 12]).mean(), rel=0.01)
    rows, columns = np.nonzero(np.isnan(volts))
    assert (set(columns), list(rows)) == ({13}, list(range(change.row, change.row + change.uncertain_rows)))
    assert 0 < change.uncertain_rows < 30
    assert np.nanmax(abs(volts[100:, 13])) < 1.01 * np.max(abs(volts[100:, 12]))
    streamed = np.concatenate([block.volts() for block in live])[first_row : first_row + 3000]
    np.testing.assert_array_equal(streamed, volts[: len(streamed)])


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        (lambda device: device.configure(rate=250), "the rate cannot change"),
        (lambda device: setattr(device.chips[1], "decimation", 200), "the rate cannot change"),
        (lambda device: device.chips[0].registers.__setitem__(0x01, 7), "the rate cannot change"),
        (lambda device: device.select(channels=4).set(gain=20, power_down=True), "set of channels"),
        (lambda device: device.configure(data_format="unsigned"), "data format"),
        (lambda device: setattr(device.chips[0].channels[0], "label", "Cz"), "labels"),
    ],
)
def test_what_a_file_cannot_follow_is_refused_and_changes_nothing(tmp_path, change, refusal):
    with biosoc.connect("emu:signal=ramp,pace=free,chips=2") as device:
        device.configure("ecg")
        registers = device.snapshot()
        with device.start_recording(tmp_path / "r.h5"), pytest.raises(biosoc.InputError, match=refusal):
            change(device)
        assert device.snapshot() == registers
        change(device)


def test_a_write_that_fails_in_mid_stream_leaves_no_row_with_an_unknown_gain(tmp_path):
    with biosoc.connect("emu:signal=ramp,pace=free,chips=2,stuck=0x10") as device:
        device.configure("ecg", gain=20)
        gaps = []
        for number, block in enumerate(device.stream(duration=3)):
            if number == 3:
                with pytest.raises(biosoc.DeviceError, match="reads 0x0A after 0x0B was written"):
                    device.chips[1].channels[0].gain = 320
            gaps += block.gaps
        assert {gap.chip for gap in gaps} == {1}
        assert device.chips[1].channels[0].gain == 20
    assert not np.isnan(block.volts()).any()


def test_only_powered_channels_of_the_chosen_chips_are_stored(tmp_path):
    with biosoc.connect("emu:signal=ramp,pace=free,chips=16", addresses="3,9") as device:
        device.configure("ecg", rate="50k")
        device.select(chips=3, channels="1-9").set(power_down=True)
        device.select(chips=9, channels=5).set(data_format="unsigned")
        device.record(tmp_path / "r.h5", 0.1)
    with h5py.File(tmp_path / "r.h5") as file:
        assert file["channels"]["chip"].tolist() == [3] + [9] * 10
        expected = (np.arange(5000)[:, None] + 4099 * np.array([30, *range(90, 100)])) - 2**19
        np.testing.assert_array_equal(file["samples"], expected)


def test_chips_that_are_not_in_use_get_their_settings_back(tmp_path):
    address = f"emu:signal=ramp,pace=free,chips=2,state={tmp_path / 'state'}"
    with biosoc.connect(address) as device:
        device.configure("ecg", gain=320)
        registers = device.snapshot()
    with biosoc.connect(address, addresses=[0]) as device:
        device.record(tmp_path / "r.h5", 0.1)
    with biosoc.connect(address) as device:
        assert device.snapshot() == registers
