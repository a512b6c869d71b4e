"""Markers, triggers and the fitted clock."""

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.emulator.signals import EP_LATENCY, FIRST_STIMULUS, STIMULUS_INTERVAL
from biosoc_host.engine.clock import FittedClock
from biosoc_host.engine.request import RecordingRequest

RAMP = "emu:signal=ramp,pace=free"


def test_markers_land_within_2_ms_after_an_hour_of_100_ppm_drift(tmp_path, cli):
    errors = []
    with biosoc.connect(f"{RAMP},drift=100") as device:
        device.configure("ecg", rate=1000)
        device.select(channels="1-9").set(power_down=True)
        with device.start_recording(tmp_path / "r.h5", 3600) as recorder:
            for block in device.stream(duration=3590):
                if block.end // 60_000 > len(errors):
                    at = device.clock() - 0.25
                    true_row = (at - device._engine.port.emulator.bridge.started) * 1000 * 1.0001 + 1.5
                    errors.append(device.mark("minute", at).row - true_row)
            recorder.wait()
    assert len(errors) >= 58
    assert np.abs(errors).max() < 2
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert [event.label for event in recording.events] == ["minute"] * len(errors)
        rows, times = np.array(recording.clock).T
    assert len(rows) == pytest.approx(3600, rel=0.02)
    assert np.polyfit(times, rows, 1)[0] == pytest.approx(1000.1, abs=0.001)


def test_the_clock_sees_through_late_arrivals():
    rng, true_rate = np.random.default_rng(2), 1000.1
    clock, worst = FittedClock(1000, 50.0), 0.0
    for row in range(20, 3_600_000, 50):
        time = 50 + row / true_rate
        stalled = 2 - time % 200 if time % 200 < 2 else 0
        clock.observe(row, time + 0.0003 + rng.exponential(0.004) + stalled)
        worst = max(worst, abs(clock.time_at(row) - time))
    assert worst < 0.002


def test_averaging_on_triggers_recovers_the_evoked_potential(tmp_path):
    with biosoc.connect("emu:signal=ep,pace=free") as device:
        device.configure("ep", rate=5000)
        device.select(channels="1-9").set(power_down=True)
        device.record(tmp_path / "r.h5", 60)
    with biosoc.open(tmp_path / "r.h5") as recording:
        volts, events = recording.volts()[:, 0], recording.events
    rows = [event.row for event in events if event.row < len(volts) - 1000]
    assert {(event.label, event.source) for event in events} == {("trigger 0", "trigger")}
    assert rows == [round((FIRST_STIMULUS + n * STIMULUS_INTERVAL) * 5000) + 2 for n in range(len(rows))]
    average = np.mean([volts[row : row + 1000] - volts[row - 200 : row].mean() for row in rows], axis=0)
    assert np.argmax(average) / 5000 == pytest.approx(EP_LATENCY, abs=0.001)
    assert average.max() == pytest.approx(10e-6, rel=0.25)


def test_a_trigger_starts_a_recording_with_what_came_before(tmp_path):
    with biosoc.connect("emu:signal=ep,pace=free") as device:
        device.configure("ecg", rate=1000)
        device.record(tmp_path / "whole.h5", 1)
    with biosoc.connect("emu:signal=ep,pace=free") as device:
        device.configure("ecg", rate=1000)
        device.record(tmp_path / "r.h5", 0.6, on_trigger=0, pre_trigger="100ms")
    with biosoc.open(tmp_path / "r.h5") as recording, biosoc.open(tmp_path / "whole.h5") as whole:
        assert (recording.first_row, recording.rows) == (152, 700)
        assert [event.row for event in recording.events] == [100, 610]
        np.testing.assert_array_equal(recording.counts(), whole.counts()[152:852])


def test_a_recording_that_opens_after_its_end_has_no_later_events(tmp_path):
    with biosoc.connect("emu:signal=ep,pace=free") as device:
        device.configure("ecg", rate=1000)
        with device.joined() as stream, stream.subscribe() as blocks:
            stream.release(history=60)
            next(block for block in blocks if block.end > 2000)
            stream.record(RecordingRequest(tmp_path / "r.h5", 0.6, from_row=200)).wait()
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert (recording.rows, [event.row for event in recording.events]) == (600, [52, 562])


def test_a_trigger_that_never_comes_leaves_no_file(tmp_path):
    with biosoc.connect(RAMP) as device:
        with pytest.raises(biosoc.InputError, match="no trigger input 4"):
            device.start_recording(tmp_path / "r.h5", on_trigger=4)
        assert device.start_recording(tmp_path / "r.h5", on_trigger=1).stop().paths == ()
    assert not list(tmp_path.iterdir())


def test_triggers_that_the_link_loses_are_counted(tmp_path):
    with biosoc.connect("emu:signal=ep,pace=free,unplug=2,outage=1.1,corrupt=0.002") as device:
        device.configure("ecg")
        device.record(tmp_path / "r.h5", 29.6)
    with biosoc.open(tmp_path / "r.h5") as recording:
        lost = sum(int(event.label.split()[-1]) for event in recording.events if event.source == "biosoc")
        rows = [event.row for event in recording.events if event.source == "trigger"]
    assert all((row - 127) % 255 == 0 for row in rows)
    assert len(rows) + lost == 58


def test_a_marker_just_before_the_stop_is_in_the_file(tmp_path):
    with biosoc.connect("emu:signal=ramp") as device, device.start_recording(tmp_path / "r.h5"):
        next(device.stream())
        event = device.mark("Größe <b>")
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert recording.events == (event,)
        assert event.row < recording.rows


@pytest.mark.parametrize(
    ("label", "at", "refusal"),
    [("", 0, "no label"), ("x" * 257, 0, "1 to 256"), ("a\nb", 0, "one line"), ("x", 1e9, "which clock")],
)
def test_a_bad_marker_is_refused(label, at, refusal):
    with biosoc.connect(RAMP) as device:
        with pytest.raises(biosoc.InputError, match="nothing to mark"):
            device.mark("early")
        for _ in device.stream(duration=0.002):
            with pytest.raises(biosoc.InputError, match=refusal):
                device.mark(label, device.clock() + at)
