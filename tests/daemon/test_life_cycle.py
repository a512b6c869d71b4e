"""The daemon from start to end, and through what can go wrong between them."""

import re
import sys
import threading

import h5py
import numpy as np
import psutil
import pytest

import biosoc_host as biosoc
from biosoc_host.daemon.folder import Folder
from biosoc_host.daemon.policy import Policy, StartOptions
from biosoc_host.daemon.station import Station
from tests.daemon.talking import ask, kill, read_ramp
from tests.ramps import check_ramp
from tools.daemons import until

needs_sigterm = pytest.mark.skipif(sys.platform == "win32", reason="on Windows, terminate is a hard kill")

RAMP = ("-d", "emu:signal=ramp", "--rate", "1k")


def wait_for_row(daemon, row):
    return until(lambda: (now := daemon.client.status()["row"] or 0) > row and now)


def wait_for_recording(daemon, **wanted):
    def reached():
        recording = daemon.client.status()["recording"] or {}
        return recording if wanted.items() <= recording.items() else None

    return until(reached)


def committed_rows(path):
    """Those that a crash would leave. The status also counts the rows that wait for the next commit."""
    with biosoc.open(path) as recording:
        return recording.rows


@needs_sigterm
def test_a_recording_begins_with_its_history_and_sigterm_closes_it(start_daemon):
    daemon = start_daemon(*RAMP, "--pre-trigger", "400ms")
    client = daemon.client
    wait_for_row(daemon, 500)
    with pytest.raises(biosoc.InputError, match=r"keeps 0\.4 s of history, not 1 s"):
        client.start(pre_trigger=1)
    client.start("short", duration=0.05, pre_trigger=0.1)
    wait_for_recording(daemon, state="complete")
    assert read_ramp(daemon.folder / "short.h5")["rows"] == 150

    marker = client.mark("before the start")
    before = client.status()["row"]
    first_row = client.start("run")["first_row"]
    after = wait_for_row(daemon, marker["row"])
    (engine,) = psutil.Process(daemon.process.pid).children()
    daemon.process.terminate()

    assert daemon.process.wait(60) == 0
    assert not engine.is_running()
    file = read_ramp(daemon.folder / "run.h5")
    assert (file["state"], file["first_row"]) == ("complete", first_row)
    assert before <= first_row + 400 <= after <= first_row + file["rows"]
    within_history = marker["row"] >= first_row  # unless this machine stalled
    assert file["events"] == ({marker["label"]: marker["row"] - first_row} if within_history else {})
    assert sorted(path.name for path in daemon.folder.iterdir()) == ["run.h5", "short.h5"]


@needs_sigterm
def test_a_crashed_recording_is_recovered_at_the_start_even_without_a_device(start_daemon):
    crashing = start_daemon(*RAMP)
    crashing.wait_for("streaming")
    crashing.client.start("crash")
    path = crashing.folder / "crash.h5"
    rows = until(lambda: committed_rows(path))
    kill(crashing, engine_too=True)
    (crashing.folder / "foreign.h5").write_text("not a recording")

    daemon = start_daemon("-d", "emu:usb_fault=absent")
    file = read_ramp(path)
    assert (file["state"], file["rows"] >= rows) == ("recovered", True)
    assert "recovered crash.h5" in daemon.log.read_text()
    assert (daemon.folder / "foreign.h5").read_text() == "not a recording"

    daemon.wait_for("waiting")
    for request in (daemon.client.start, daemon.client.settings, lambda: daemon.client.mark("x")):
        with pytest.raises(biosoc.DeviceError, match="waiting for the device"):
            request()
    with pytest.raises(biosoc.DeviceError, match="no stream"):
        next(daemon.client.stream())
    assert b"\nbiosoc_streaming 0\n" in ask(daemon, "GET", "/metrics").body
    daemon.process.terminate()
    assert daemon.process.wait(60) == 0


def test_a_device_that_comes_late_is_taken_into_use(tmp_path, monkeypatch):
    monkeypatch.setattr("biosoc_host.daemon.station._RETRY_SECONDS", 0)
    address = "emu:pace=free,usb_fault=absent"

    def open_device():
        device = biosoc.connect(address)
        device.configure("ecg")
        return device

    station = Station("emu", open_device, "ecg", Folder(tmp_path), Policy())
    thread = threading.Thread(target=station.run)
    thread.start()
    try:
        until(lambda: station.state[0] == "waiting")
        address = "emu:pace=free,signal=ramp"
        until(lambda: station.state[0] == "streaming")
        job = station.start_recording(StartOptions("late", 0.1))
        until(lambda: not job.running)
    finally:
        station.stop()
        thread.join()
    assert read_ramp(tmp_path / "late.h5")["rows"] == 50


@needs_sigterm
def test_each_trigger_starts_a_recording_on_its_own_row(start_daemon):
    timing = ("--on-trigger", "0", "--pre-trigger", "100ms", "--duration", "200ms")
    daemon = start_daemon("-d", "emu:signal=ep", "--rate", "1k", *timing)
    until(lambda: len(list(daemon.folder.glob("trigger_*.h5"))) >= 3)
    daemon.process.terminate()
    assert daemon.process.wait(60) == 0

    found = []
    for path in daemon.folder.iterdir():
        with h5py.File(path) as file:
            found.append((file.attrs["first_row"], len(file["samples"]), file["events"][:].tolist()))
    first, second, *_ = sorted(found)
    assert first[1:] == second[1:] == (300, [(100, b"trigger 0", b"trigger")])
    assert second[0] - first[0] == 510  # the emulator's interval between stimuli


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process's files")
def test_a_full_disk_shows_as_a_failure_and_the_stream_goes_on(start_daemon, cli, monkeypatch):
    daemon = start_daemon("-d", "emu:chips=4,signal=ramp", "--rate", "4k")
    monkeypatch.setenv("BIOSOC_TOKEN", daemon.token)
    daemon.wait_for("streaming")
    (process,) = psutil.Process(daemon.process.pid).children()  # the engine
    unlimited = process.rlimit(psutil.RLIMIT_FSIZE)
    path = daemon.folder / daemon.client.start("full")["file"]
    process.rlimit(psutil.RLIMIT_FSIZE, (path.stat().st_size, unlimited[1]))

    assert "file too large" in wait_for_recording(daemon, state="failed")["error"]
    report = cli("ctl", "status", "--port", daemon.port).stdout
    assert re.search(r"state +streaming.*recording +no\nFAILED +full\.h5", report, re.DOTALL)
    assert "this failed" in cli("ctl", "stop", "--port", daemon.port, status=2).stderr
    metrics = ask(daemon, "GET", "/metrics").body.decode().splitlines()
    assert {"biosoc_recording 0", "biosoc_recording_failed 1"} <= set(metrics)

    process.rlimit(psutil.RLIMIT_FSIZE, (2000, unlimited[1]))
    with pytest.raises(biosoc.RecordingError, match="file too large"):
        daemon.client.start("none")
    assert daemon.client.status()["recording"]["state"] == "failed"

    process.rlimit(psutil.RLIMIT_FSIZE, unlimited)
    daemon.client.start("room", duration=0.05)
    wait_for_recording(daemon, state="complete", rows=200)
    assert read_ramp(daemon.folder / "room.h5")["rows"] == 200
    assert not (daemon.folder / "none.h5").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows moves no folder with an open file")
def test_the_status_follows_a_moved_folder_and_the_next_recording_makes_it_again(start_daemon):
    daemon = start_daemon("-d", "emu:signal=ramp")
    daemon.wait_for("streaming")
    daemon.client.start("first")
    until(lambda: daemon.client.status()["recording"]["rows"])
    moved = daemon.folder.rename(daemon.folder.with_name("moved"))
    assert daemon.client.stop()["path"] == str(moved / "first.h5")
    daemon.client.start("second", duration=0.1)
    wait_for_recording(daemon, state="complete", file="second.h5")
    assert read_ramp(daemon.folder / "second.h5")["rows"] == 50


def test_a_pulled_cable_is_a_gap_and_a_dead_engine_ends_only_the_file(start_daemon):
    daemon = start_daemon(
        "-d", "emu:signal=ramp,unplug=0.6,outage=0.5", "--rate", "1k", "--pre-trigger", "60s"
    )
    client = daemon.client
    until(lambda: (status := client.status())["state"] == "disconnected" and "waits" in status["message"])
    until(lambda: client.status()["state"] == "streaming" and tried(client.start, "cable"))
    until(lambda: committed_rows(daemon.folder / "cable.h5") > 1200)
    until(lambda: tried(client.configure, chips=[0], channels=[3], gain=320))
    stream = client.status()["stream"]

    (engine,) = psutil.Process(daemon.process.pid).children()
    engine.kill()
    recording = wait_for_recording(daemon, state="failed")
    assert "engine" in recording["error"]
    gaps = check_ramp(daemon.folder / "cable.h5", recording["rows"])
    assert "link disconnected" in {cause for *_, cause in gaps}
    assert recording["lost_rows"] == sum(length for _, length, *_ in gaps) >= 450

    status = until(lambda: (now := client.status())["stream"] not in (stream, None) and now)
    np.testing.assert_array_equal([each["gain"] for each in status["channels"]], [80] * 3 + [320] + [80] * 6)


def tried(request, *arguments, **options):
    """The reply, or None while the cable is out."""
    try:
        return request(*arguments, **options)
    except biosoc.DeviceError:
        return None


def test_regs_goes_through_the_daemon_without_disturbing_its_recording(daemon, cli):
    through = ("--daemon", "--port", daemon.port)
    daemon.client.start("regs")
    cli("regs", "set", "gain=160", "--chip", 1, "--channel", 4, *through)
    assert [channel["gain"] for channel in daemon.client.status()["channels"]].count(160) == 1
    assert "160" in cli("regs", "get", "gain", "--chip", 1, "--channel", 4, *through).stdout
    assert "stop it first" in cli("regs", "set", "power_down=on", *through, status=2).stderr
    row = daemon.client.status()["row"]
    wait_for_row(daemon, row + 100)
    assert daemon.client.stop()["gaps"] == 0
    read_ramp(daemon.folder / "regs.h5")
    with h5py.File(daemon.folder / "regs.h5") as file:
        assert file["scale"]["column"].tolist() == [14]


def test_a_second_daemon_on_the_same_port_touches_nothing(daemon, cli, tmp_path):
    result = cli("daemon", "-d", "emu", "--dir", "second", "--port", daemon.port, status=1)
    assert "choose another --port" in result.stderr
    assert not (tmp_path / "second").exists()
    assert biosoc.Client(daemon.port).status()["state"] == "streaming"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--gain", 100), "choose 20, 80, 160 or 320"),
        (("--on-trigger", 99), "no trigger input 99"),
        (("--pre-trigger", "1h"), "history is too much"),
        (("--duration", "0s"), "out of range"),
    ],
)
def test_wrong_options_end_the_daemon_at_once(cli, monkeypatch, tmp_path, arguments, words):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    result = cli("daemon", "-d", "emu:pace=free", "--dir", "out", "--port", 0, *arguments, status=2)
    assert words in result.stderr


def test_the_systemd_unit_starts_this_python_with_options_that_the_daemon_has(cli):
    (start,) = re.findall(r"^ExecStart=(.*)", cli("daemon", "--print-unit").stdout, re.MULTILINE)
    assert start.startswith(f'"{sys.executable}" -m biosoc_host daemon ')
    assert set(re.findall(r" (--\S+)", start)) <= set(re.findall(r"--[\w-]+", cli("daemon", "--help").stdout))
