import errno
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from biosoc_host.errors import InputError, RecordingError
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.recovery import recover
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.quantities import format_size
from tests.ramps import check_ramp
from tests.storage.streams import START, commit_every_block, counts, make_block, make_setup, record

SETUP = make_setup(rate=100, per_chip=2)


def fail_disk(patch, at, lasting):
    """Fails write or sync number `at`, and if `lasting` all that follow. Returns the calls so far."""
    calls = []

    def failing(original):
        def call(*arguments):
            calls.append(original)
            if len(calls) == at or (lasting and len(calls) > at):
                raise OSError(errno.EIO, "Input/output error")
            original(*arguments)

        return call

    for name in ("write", "sync", "resize"):
        patch.setattr(DiskFile, name, failing(getattr(DiskFile, name)))
    return calls


@pytest.mark.parametrize("lasting", [False, True])
def test_an_error_at_any_write_ends_with_a_sentence_and_every_committed_row(tmp_path, monkeypatch, lasting):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    commit_every_block(monkeypatch)
    for at in range(1, 1000):
        path = tmp_path / f"{at}.h5"
        writer = RecordingWriter(path, SETUP, START)
        writer.write(make_block(SETUP, 0, 500))
        with pytest.MonkeyPatch.context() as patch:
            calls = fail_disk(patch, at, lasting)
            try:
                writer.write(make_block(SETUP, 500, 1500))
            except RecordingError as error:
                message = str(error)
            else:
                break
        assert f"input/output error; the recording ends after {writer.rows} rows" in message
        assert ("biosoc recover" in message) == lasting
        writer.close()
        assert recover(path) == lasting
        with h5py.File(path) as file:
            assert file.attrs["state"] == "recovered"
            assert len(file["samples"]) >= writer.rows >= 500
            assert np.array_equal(file["samples"], counts(0, len(file["samples"]), 2))
    writer.close()
    assert 10 < len(calls) < at


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on file size to set")
def test_a_real_write_failure_ends_record_with_a_valid_file_a_sentence_and_status_1(tmp_path):
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))"
    command = [sys.executable, "-Bc", f"{limited}; from biosoc_host.cli import main; main()"]
    arguments = ["record", "run.h5", "-d", "emu:signal=ramp,pace=free", "--rate", "50k", "--duration", "1h"]
    result = subprocess.run(command + arguments, capture_output=True, text=True, cwd=tmp_path)
    path = tmp_path / "run.h5"
    assert result.returncode == 1
    assert list(tmp_path.iterdir()) == [path]
    assert verify(path) == []
    rows = int(
        re.search(r"error: cannot write .*run.h5: file too large; .* after (\d+) rows", result.stderr)[1]
    )
    assert rows > 10_000
    assert check_ramp(path, rows) == []
    assert format_size(path.stat().st_size) in result.stdout


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_disk_that_is_full_from_the_start_is_left_as_it_was(tmp_path, monkeypatch, overwrite):
    if overwrite:
        (tmp_path / "run.h5").write_text("old")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RecordingError, match="the disk is full"):
        RecordingWriter(tmp_path / "run.h5", SETUP, START, overwrite=overwrite)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * overwrite


def test_a_part_that_cannot_be_created_ends_the_recording_with_all_earlier_rows(tmp_path, monkeypatch):
    writer = RecordingWriter(tmp_path / "run.h5", SETUP, START, split=Split(seconds=1))

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("biosoc_host.storage.claims.place", full)
    with pytest.raises(RecordingError, match="ends after 100 rows"):
        writer.write(make_block(SETUP, 0, 150))
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
    assert verify(tmp_path / "run.h5") == []


def test_ctrl_c_in_the_middle_of_a_write_takes_effect_after_it(tmp_path, monkeypatch):
    original = DiskFile.write

    def interrupted(*arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        original(*arguments)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(DiskFile, "write", interrupted)
    try:
        with pytest.raises(KeyboardInterrupt):
            record(tmp_path / "run.h5", [make_block(SETUP, 0, 5000), make_block(SETUP, 5000, 6000)])
    finally:
        signal.signal(signal.SIGINT, previous)
    with open_recording(tmp_path / "run.h5") as recording:
        assert (recording.state, recording.rows) == ("complete", 5000)


FORGETFUL = """
import sys, threading
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.writer import RecordingWriter
from tests.storage.streams import START, make_setup
kept = RecordingWriter(sys.argv[1], make_setup(), START), open_recording(sys.argv[1])
threading.Thread(target=lambda kept: threading.Event().wait(), args=(kept,), daemon=True).start()
"""


def test_files_left_open_at_exit_do_not_crash_the_interpreter(tmp_path):
    command = [sys.executable, "-c", FORGETFUL, tmp_path / "run.h5"]
    result = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[2], check=False)
    assert (result.returncode, result.stderr) == (0, b"")
    assert recover(tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("name", "message"), [("nowhere/run.h5", "no folder"), (".", "is a folder"), ("x" * 300, "long")]
)
def test_a_path_that_cannot_become_a_file_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        RecordingWriter(tmp_path / name, SETUP, START, overwrite=True)
    assert not list(tmp_path.iterdir())
