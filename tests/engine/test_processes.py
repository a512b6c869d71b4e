"""Real time, real processes and real signals."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import biosoc_host as biosoc
from tests.ramps import check_ramp

RAMP = "emu:signal=ramp,chips=2,fifo=8MB"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (outcome := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return outcome


def committed_rows(path):
    with suppress(biosoc.BiosocError), biosoc.open(path) as recording:
        return recording.rows
    return 0


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def engine_of(pid):
    """The newest, since a daemon that other tests share has one too."""
    children = psutil.Process(pid).children(recursive=True)
    engines = [
        child for child in children if not has_ended(child) and "engine.process" in str(child.cmdline())
    ]
    return max(engines, key=psutil.Process.create_time)


@contextmanager
def recording_process(path, device=RAMP):
    """`biosoc record`, and its engine, once rows are in the file."""
    command = [sys.executable, "-m", "biosoc_host", "record", path, "-d", device]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: committed_rows(path))
            engine = engine_of(process.pid)
            yield process, engine
            eventually(lambda: has_ended(engine))
        finally:
            process.kill()


@contextmanager
def script(folder, text):
    """A user's program that has connected, as `device`, and is recording r.h5."""
    start = f"import biosoc_host, os, sys\ndevice = biosoc_host.connect({RAMP!r})\ndevice.start_recording('r.h5')\n"
    with subprocess.Popen([sys.executable, "-c", start + text], cwd=folder, stdin=subprocess.PIPE) as process:
        try:
            eventually(lambda: committed_rows(folder / "r.h5"))
            yield process
        finally:
            process.kill()


def wait_for_more_commits(path):
    for _ in range(2):
        rows = committed_rows(path)
        eventually(lambda rows=rows: committed_rows(path) > rows)


def ending(path):
    """The state and end reason of a recording, whose samples are checked."""
    with biosoc.open(path) as recording:
        assert check_ramp(path, recording.rows) == []
        return recording.state, recording.end_reason


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_to_every_process_ends_a_recording_cleanly(tmp_path, name):
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # Under nohup, biosoc would ignore it.
    with recording_process(tmp_path / "r.h5") as (process, engine):
        engine.send_signal(getattr(signal, name))
        process.send_signal(getattr(signal, name))
        out, messages = process.communicate()
    assert process.returncode == 0, messages
    assert f"{committed_rows(tmp_path / 'r.h5')} rows" in out
    assert ending(tmp_path / "r.h5") == ("complete", "stopped")


def test_the_engine_of_a_killed_program_closes_its_file_and_ends(tmp_path):
    with recording_process(tmp_path / "r.h5") as (process, _):
        process.kill()
    assert ending(tmp_path / "r.h5") == ("complete", "the program that started it ended")


def test_a_silent_bridge_does_not_keep_an_orphaned_engine_alive(tmp_path):
    with recording_process(tmp_path / "r.h5", f"{RAMP},stall=1,outage=1000") as (process, _):
        assert any("fallen silent" in line for line in process.stderr)
        process.kill()
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert (recording.state, recording.gaps[0].cause) == ("complete", "device silent")
        assert recording.duration > 2


@posix_only
def test_a_forked_child_neither_stops_a_recording_nor_keeps_it_going(tmp_path):
    text = "if not os.fork():\n    sys.exit()\nos.wait()\nos.fork()\nopen('forked', 'w').close()\nsys.stdin.read()"
    with script(tmp_path, text) as process:
        eventually((tmp_path / "forked").exists)
        wait_for_more_commits(tmp_path / "r.h5")
        engine = engine_of(process.pid)
        process.kill()
        eventually(lambda: has_ended(engine))
    assert ending(tmp_path / "r.h5") == ("complete", "the program that started it ended")


def test_the_death_of_the_engine_is_a_device_error_and_a_recovered_file(tmp_path):
    with biosoc.connect(RAMP) as device:
        recorder, blocks = device.start_recording(tmp_path / "r.h5"), device.stream()
        next(blocks)
        rows = eventually(lambda: committed_rows(tmp_path / "r.h5"))
        engine_of(os.getpid()).kill()
        for waiting in (recorder.wait, lambda: list(blocks), device.snapshot):
            with pytest.raises(biosoc.DeviceError, match=r"the engine process .* ended with status"):
                waiting()
    assert ending(tmp_path / "r.h5")[0] == "recovered"
    assert committed_rows(tmp_path / "r.h5") == recorder.progress.rows >= rows


@posix_only
def test_commits_go_on_while_the_program_is_stopped(tmp_path):
    with recording_process(tmp_path / "r.h5") as (process, _):
        process.send_signal(signal.SIGSTOP)
        wait_for_more_commits(tmp_path / "r.h5")
        process.send_signal(signal.SIGTERM)
        process.send_signal(signal.SIGCONT)
        process.communicate()
    assert ending(tmp_path / "r.h5") == ("complete", "stopped")


@posix_only
def test_commits_go_on_while_the_program_holds_the_interpreter_lock(tmp_path):
    with script(tmp_path, "import ctypes\nctypes.PyDLL(None).sleep(1000)"):
        wait_for_more_commits(tmp_path / "r.h5")


@pytest.mark.parametrize("pace", ["real", "free"])
def test_a_blocked_log_handler_delays_no_commit(tmp_path, pace):
    blocked, released = threading.Event(), threading.Event()
    handler, logger = logging.Handler(), logging.getLogger("biosoc_host")
    handler.emit = lambda _: (blocked.set(), released.wait())
    interval = sys.getswitchinterval()
    with biosoc.connect(f"{RAMP},pace={pace},dropout=0.2,outage=0.5") as device:
        logger.addHandler(handler)
        try:
            with device.start_recording(tmp_path / "r.h5"):
                eventually(blocked.is_set)
                wait_for_more_commits(tmp_path / "r.h5")
                assert sys.getswitchinterval() == interval
        finally:
            released.set()
            logger.removeHandler(handler)


def test_a_change_of_folder_moves_no_file(tmp_path, monkeypatch):
    (tmp_path / "later").mkdir()
    monkeypatch.chdir(tmp_path)
    with biosoc.connect(RAMP) as device:
        monkeypatch.chdir("later")
        recorder = device.start_recording("r.h5", 1.2, split="1s")
        monkeypatch.chdir(tmp_path)
        assert [path.parent.name for path in recorder.wait().paths] == ["later", "later"]


def test_a_script_needs_no_main_guard_and_no_close(tmp_path):
    script = f"import biosoc_host as b\nprint('once')\nd = b.connect({RAMP!r})\nd.start_recording('r.h5')\n"
    (tmp_path / "script.py").write_text(script + "list(d.stream(duration=0.2))\n")
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "once\n", "")
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert recording.state == "complete"
        assert recording.rows >= 100


def test_a_site_that_prints_while_python_starts_does_not_disturb_the_engine(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome\\nto the cluster', end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with biosoc.connect(RAMP) as device:
        device.record(tmp_path / "r.h5", 0.1)
    assert ending(tmp_path / "r.h5")[0] == "complete"
