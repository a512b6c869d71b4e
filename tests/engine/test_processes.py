"""Real time, real processes and real signals."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import biosoc_host as biosoc
from tests.ramps import check_ramp

RAMP = "emu:signal=ramp,chips=2,fifo=8MB"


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


@contextmanager
def recording_process(path):
    """`biosoc record`, and its reader, once rows are in the file."""
    command = [sys.executable, "-m", "biosoc_host", "record", path, "-d", RAMP]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: committed_rows(path))
            [reader] = psutil.Process(process.pid).children(recursive=True)
            yield process, reader
            eventually(lambda: has_ended(reader))
        finally:
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_recording_cleanly(tmp_path, number):
    with recording_process(tmp_path / "r.h5") as (process, _):
        process.send_signal(number)
        out, messages = process.communicate()
    assert process.returncode == 0, messages
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert (recording.state, f"{recording.rows} rows" in out) == ("complete", True)
    assert check_ramp(tmp_path / "r.h5", recording.rows) == []


def test_a_killed_recorder_leaves_its_committed_rows_and_no_process(tmp_path, cli):
    with recording_process(tmp_path / "r.h5") as (process, _):
        rows = committed_rows(tmp_path / "r.h5")
        process.kill()
    cli("recover", "r.h5")
    assert committed_rows(tmp_path / "r.h5") >= rows > 0
    assert check_ramp(tmp_path / "r.h5", committed_rows(tmp_path / "r.h5")) == []


def test_the_death_of_the_reader_is_a_sentence_and_a_valid_file(tmp_path):
    with recording_process(tmp_path / "r.h5") as (process, reader):
        reader.kill()
        _, messages = process.communicate()
    assert process.returncode == 1
    assert "error: the reader process" in messages
    assert "Traceback" not in messages
    assert check_ramp(tmp_path / "r.h5", committed_rows(tmp_path / "r.h5")) == []


def test_the_reader_buffers_while_the_host_stands_still(tmp_path):
    """The FIFO holds 0.5 s. The whole recording process, writer and all, is stopped for longer."""
    command = [sys.executable, "-m", "biosoc_host", "record", tmp_path / "r.h5", "--duration", "3"]
    with subprocess.Popen([*command, "-d", "emu:signal=ramp", "--rate", "10k"]) as process:
        eventually((tmp_path / "r.h5").exists)
        process.send_signal(signal.SIGSTOP)
        time.sleep(2)
        process.send_signal(signal.SIGCONT)
    assert process.returncode == 0
    assert check_ramp(tmp_path / "r.h5", 30_000) == []


def test_a_script_needs_no_main_guard_and_no_close(tmp_path):
    script = f"import biosoc_host as b\nprint('once')\nd = b.connect({RAMP!r})\nd.start_recording('r.h5')\n"
    (tmp_path / "script.py").write_text(script + "list(d.stream(duration=0.2))\n")
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "once\n", "")
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert recording.state == "complete"
        assert recording.rows >= 100
