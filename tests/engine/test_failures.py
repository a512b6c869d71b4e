"""No failure waits to be asked for, and time never closes up."""

import logging
import threading
import time
from pathlib import Path

import pytest

import biosoc_host as biosoc
from biosoc_host import clocks
from biosoc_host.addresses import open_port
from biosoc_host.engine import recording_task
from biosoc_host.engine.states import TRANSITIONS, Input, State, StateMachine
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.profile import default_profile
from tests.engine.test_processes import eventually

RAMP = "emu:signal=ramp,pace=free"


def in_this_process(address):
    """A device in real time whose engine is a thread, so that a test can reach into it."""
    port = open_port(address, default_profile())
    return biosoc.connect(port), port


def test_a_background_failure_is_logged_at_once_and_raised_by_close(tmp_path, monkeypatch, caplog):
    def fail(*_):
        raise biosoc.RecordingError("the disk is on fire")

    monkeypatch.setattr(RecordingWriter, "write", fail)
    device = biosoc.connect(RAMP)
    device.start_recording(tmp_path / "r.h5")
    eventually(lambda: "r.h5 failed: the disk is on fire" in caplog.text)
    assert caplog.records[-1].levelno == logging.ERROR
    with pytest.raises(biosoc.RecordingError, match="on fire"):
        device.close()
    with biosoc.connect(RAMP) as device, pytest.raises(biosoc.RecordingError, match="on fire"):
        device.start_recording(tmp_path / "seen.h5").wait()


def test_a_disk_that_hangs_gets_a_warning_while_it_hangs(tmp_path, monkeypatch, caplog):
    released, write = threading.Event(), RecordingWriter.write
    monkeypatch.setattr(recording_task, "LATE_COMMIT_SECONDS", 0.2)
    monkeypatch.setattr(RecordingWriter, "write", lambda *arguments: released.wait() and write(*arguments))
    device, _ = in_this_process("emu:signal=ramp,fifo=8MB")
    with device:
        recorder = device.start_recording(tmp_path / "r.h5")
        try:
            eventually(lambda: "commits to r.h5 are more than 0.2 s behind" in caplog.text)
        finally:
            released.set()
        assert recorder.stop().gaps == 0


@pytest.mark.parametrize("usb", ["loses power", "stays, with its clock stopped"])
def test_a_sleep_is_a_gap_of_its_length(tmp_path, monkeypatch, usb):
    asleep = [0]
    monkeypatch.setattr(clocks, "with_sleep", lambda: time.perf_counter() + asleep[0])
    device, port = in_this_process("emu:signal=ramp")
    with device, device.start_recording(tmp_path / "r.h5") as recorder:
        eventually(lambda: recorder.progress.rows)
        read = port.read

        def sleep(timeout):
            port.read, asleep[0] = read, 600
            if usb == "loses power":
                port.unplug(0.1, lose_power=True)
            return read(timeout)

        port.read = sleep
        eventually(
            lambda: recorder.progress.rows > recorder.progress.lost_rows + 100 and recorder.progress.gaps
        )
        marker, started = device.mark("awake"), time.time()
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert max(gap.length for gap in recording.gaps) > 599 * 500
        assert marker.row / 500 - 600 == pytest.approx(started - recording.start_time.timestamp(), abs=1)


@pytest.mark.parametrize(("fault", "cause"), [("unplug", "link disconnected"), ("stall", "device silent")])
def test_an_outage_up_to_the_end_is_a_gap_up_to_the_end(tmp_path, fault, cause):
    address = f"{RAMP},{fault}=1,outage=1e6"
    with biosoc.connect(address, reconnect=1e6) as device:
        device.record(tmp_path / "planned.h5", 3)
    with biosoc.connect(address, reconnect=1e6) as device:
        started = device.clock()
        with device.start_recording(tmp_path / "stopped.h5"):
            eventually(lambda: device.clock() > started + 10)
    for name, reason, least in (("planned", "duration reached", 3), ("stopped", "stopped", 9.9)):
        with biosoc.open(tmp_path / f"{name}.h5") as recording:
            [gap] = recording.gaps
            assert (gap.cause, gap.row + gap.length) == (cause, recording.rows)
            assert (recording.end_reason, recording.duration >= least) == (reason, True)


def test_a_recording_that_gave_up_says_why(tmp_path):
    with (
        biosoc.connect(f"{RAMP},unplug=1,outage=90", reconnect=5) as device,
        pytest.raises(biosoc.DeviceError),
    ):
        device.record(tmp_path / "r.h5", "7d")
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert "did not return within 5 s" in recording.end_reason


@pytest.mark.parametrize("outage", [100, 0.5], ids=["gone", "keeps returning"])
def test_a_start_that_fails_beside_an_unused_chip_raises_its_own_error(tmp_path, outage):
    address = f"emu:chips=2,offset=200mV,unplug=0.05,outage={outage},pace=free"
    with biosoc.connect(address, addresses=[0], reconnect=3) as device:
        device.configure("eeg")
        with pytest.raises(biosoc.DeviceError):
            device.record(tmp_path / "r.h5", 1)
    assert not list(tmp_path.iterdir())


def test_metadata_of_one_recording_stay_in_all_its_parts_and_out_of_the_next(tmp_path):
    with biosoc.connect(RAMP) as device:
        device.configure("ecg", metadata={"site": "A"})
        parts = device.record(tmp_path / "a.h5", 2, split="1s", metadata={"subject": "S1"}).paths
        device.record(tmp_path / "b.h5", 1)
    for path, metadata in ((parts[1], {"site": "A", "subject": "S1"}), (tmp_path / "b.h5", {"site": "A"})):
        with biosoc.open(path) as recording:
            assert recording.metadata == metadata


def test_every_state_can_be_reached_and_leads_to_the_end():
    def reachable(start):
        seen, waiting = set(), [start]
        while waiting:
            seen.add(state := waiting.pop())
            waiting += set(TRANSITIONS[state].values()) - seen
        return seen

    assert reachable(State.IDLE) == set(State)
    assert all(State.ENDED in reachable(state) for state in State)
    with pytest.raises(RuntimeError, match="DATA cannot happen while the engine is idle"):
        StateMachine().handle(Input.DATA)


def test_the_manual_shows_the_table_of_states():
    [page] = (Path(__file__).parents[2] / "docs").rglob("architecture.md")
    for state, row in TRANSITIONS.items():
        cells = [state, *(row.get(happened) for happened in Input)]
        assert "".join(f"| {cell} " if cell else "| " for cell in cells) + "|" in page.read_text("utf-8")
