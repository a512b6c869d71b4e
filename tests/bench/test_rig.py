import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.bench.rig import generators_for, on_bench
from tests.bench.boards import Board, Wired, emulator

SINE = biosoc.Stimulus("sine", 70, 1e-3)


def state(device):
    everything = device.select()
    return device.snapshot(), everything.get("label"), everything.get("dc_suppression")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("procedure", ["cmrr", "offset", "characterize"])
def test_settings_return_and_the_generator_goes_off_whatever_happens(tmp_path, procedure, failure):
    def progress(share):
        if share > 0.02:
            raise failure

    board = Board()
    generator = Wired(board)
    run = {
        "cmrr": lambda: biosoc.calibrate_cmrr(device, generator=generator, progress=progress),
        "offset": lambda: biosoc.calibrate_offset(device, progress=progress),
        "characterize": lambda: biosoc.characterize(
            device, tmp_path / "new" / "out", only="offset", generator=generator, progress=progress
        ),
    }[procedure]
    with biosoc.connect(board) as device:
        device.configure("eeg", rate=1000, cmrr_trim=11, outputs=0x1234)
        device.chips[0].channels[2].label = "Cz"
        before = state(device)
        with pytest.raises(failure):
            run()
        assert state(device) == before
        assert not device.streaming
    assert bool(generator.applied) == (procedure != "offset")
    assert not generator.on
    assert list(tmp_path.iterdir()) == []


def test_a_generator_that_will_not_switch_off_costs_a_warning_and_not_the_results(tmp_path, caplog):
    class Stubborn(Wired):
        def release(self):
            raise OSError("no answer")

    board = Board()
    with biosoc.connect(board) as device:
        assert biosoc.characterize(device, tmp_path, only="crosstalk", generator=Stubborn(board)).passed
    assert "switch it off by hand: no answer" in caplog.text


def test_a_running_stream_is_not_disturbed():
    with emulator() as device:
        device.configure("ecg")
        with device.joined(), pytest.raises(biosoc.InputError, match="stop the recording"):
            biosoc.calibrate_cmrr(device)


def captures(keys, count, rate=500, seconds=0.2):
    """The peak volts of each channel in each capture of a sine."""
    with biosoc.connect(f"emu:{keys}") as device, on_bench(device, generators_for(device, None)) as rig:
        rig.prepare("ecg", rate=rate, gain=160)
        return np.array([rig.respond(SINE, seconds).std(axis=0) * 2**0.5 for _ in range(count)])


def test_a_chip_that_lost_its_settings_gets_them_again(caplog):
    with emulator() as device, on_bench(device, generators_for(device, None)) as rig:
        rig.prepare("ecg", gain=20)
        device.configure(gain=320)
        peaks = rig.respond(biosoc.Stimulus("sine", 10, 0.04), 0.2).max(axis=0)
    assert peaks == pytest.approx(0.04, rel=0.02)
    assert "chip 0 lost its gain setting" in caplog.text


def test_a_capture_with_a_gap_is_taken_again(caplog):
    assert captures("pace=free,lose_packets=0.002", 12) == pytest.approx(
        1e-3 * np.sinc(70 / 500) ** 3, rel=0.01
    )
    assert "taken again" in caplog.text


@pytest.mark.parametrize("fault", ["lose_packets=0.1", "reset=0.1"])
def test_a_fault_that_spoils_every_capture_ends_the_procedure(fault):
    with pytest.raises(biosoc.DeviceError, match="4 captures in a row failed"):
        captures(f"pace=free,{fault}", 1)


def test_chips_take_turns_on_a_bus_that_cannot_carry_them_all():
    (peaks,) = captures("pace=free,chips=3,bus=4e6,bad_channel=2.1", 1, rate=5000)
    assert np.flatnonzero(np.abs(peaks / 1e-3 - 1) > 0.01).tolist() == [21]


def test_the_signal_reaches_an_emulator_that_runs_in_real_time():
    assert captures("pace=real", 1) == pytest.approx(1e-3 * np.sinc(70 / 500) ** 3, rel=0.01)
