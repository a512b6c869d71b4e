import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from biosoc_host.errors import InputError
from biosoc_host.model import Event
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.recovery import needs_recovery, recover
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import Gap
from tests.storage.crashes import CrashingDisk, lay_out
from tests.storage.streams import (
    START,
    commit_every_block,
    counts,
    expected_counts,
    make_block,
    make_setup,
    outage,
    record,
)

SETUP = make_setup(chips=(0, 1), rate=100, per_chip=1)
BLOCKS = [
    make_block(SETUP, 0, 300, [Gap(250, 50, 1, "absent")]),
    make_block(SETUP, 300, 1100, [Gap(300, 20, 1, "absent")], events=(Event(310, "go", "test"),)),
    make_block(SETUP, 4000, 4100, outage(SETUP, 1100, 4000)),
]


@pytest.fixture(autouse=True)
def _quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


def crashes_while_recording(folder, blocks, **options):
    folder.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        commit_every_block(patch)
        disk = CrashingDisk(folder, patch)
        with RecordingWriter(folder / "run.h5", SETUP, START, **options) as writer:
            for block in blocks:
                writer.write(block)
                disk.durable_rows = block.end
    assert len(disk.crashes) > disk.operations > 10, "the writer has bypassed the watched disk"
    return disk.crashes


def check_recovery(path, at_least, truth):
    recover(path)
    assert not list(path.parent.glob("*-journal"))
    assert verify(path) == []
    with open_recording(path) as recording:
        assert recording.state in ("recovered", "complete")
        assert recording.rows >= at_least
        assert np.array_equal(recording.counts(), truth[: recording.rows])
        return recording.rows


def plain_samples(path):
    with h5py.File(path) as file:
        return file["samples"][:]


def torn_by_a_crash(tmp_path):
    """A file of which the last commit is half applied."""
    inside = [
        crash for crash in crashes_while_recording(tmp_path / "live", BLOCKS[:2]) if crash.inside_commit
    ]
    for crash in inside:
        path = lay_out(crash, tmp_path / "torn") / "run.h5"
        try:
            plain_samples(path)
        except (OSError, KeyError):
            if crash.durable_rows:
                return path
    pytest.fail("no crash tore the file")


def test_a_crash_at_any_write_keeps_every_committed_row(tmp_path):
    truth = expected_counts(BLOCKS)
    crashes = crashes_while_recording(tmp_path / "live", BLOCKS)
    assert sum(crash.inside_commit for crash in crashes) > 50
    assert {crash.durable_rows for crash in crashes} == {0, *(block.end for block in BLOCKS)}
    for crash in crashes:
        path = lay_out(crash, tmp_path / "crashed") / "run.h5"
        if not crash.inside_commit:
            samples = plain_samples(path)
            assert len(samples) >= crash.durable_rows
            assert np.array_equal(samples, truth[: len(samples)])
        check_recovery(path, crash.durable_rows, truth)


def test_a_crash_while_a_new_part_begins_leaves_no_seam(tmp_path):
    crashes = crashes_while_recording(tmp_path / "live", BLOCKS[:1], split=Split(seconds=2))
    two_parts = [crash for crash in crashes if "run.part002.h5" in crash.files]
    assert len(two_parts) > 30
    for crash in two_parts[::5]:
        check_recovery(lay_out(crash, tmp_path / "crashed") / "run.h5", 200, expected_counts(BLOCKS))


def test_a_crash_during_recovery_can_be_recovered(tmp_path):
    path = torn_by_a_crash(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        disk = CrashingDisk(path.parent, patch)
        recover(path)
    assert len(disk.crashes) > 10
    for crash in disk.crashes[::2]:
        check_recovery(lay_out(crash, tmp_path / "again") / "run.h5", 1100, expected_counts(BLOCKS))


def test_a_torn_file_reads_as_it_is_and_recovery_can_be_repeated(tmp_path):
    path = torn_by_a_crash(tmp_path)
    before = path.read_bytes()
    with open_recording(path) as recording:
        assert np.array_equal(recording.counts(), expected_counts(BLOCKS[:2]))
    assert path.read_bytes() == before
    assert needs_recovery(path)
    assert recover(path)
    mended = path.read_bytes()
    assert not needs_recovery(path)
    assert not recover(path)
    assert path.read_bytes() == mended


def test_a_stale_journal_is_never_applied_to_another_file(tmp_path):
    path = torn_by_a_crash(tmp_path)
    twins = crashes_while_recording(tmp_path / "twin", BLOCKS[:2])
    # The same rows, at the same places, just before the commit that the journal holds.
    twin = next(crash for crash in twins if crash.durable_rows == 300 and crash.inside_commit)
    path.write_bytes(twin.files["run.h5"])
    assert len(plain_samples(path)) == 300
    assert check_recovery(path, 300, expected_counts(BLOCKS)) == 300


def test_a_stale_journal_leaves_a_foreign_or_new_file_alone(tmp_path):
    path = torn_by_a_crash(tmp_path)
    path.write_bytes(b"notes" * 9000)
    with pytest.raises(InputError, match="not a biosoc recording"):
        recover(path)
    assert path.read_bytes() == b"notes" * 9000
    path.unlink()
    with RecordingWriter(path, SETUP, START), open_recording(path) as recording:
        assert recording.rows == 0


def test_a_refused_name_keeps_the_journal_of_the_crashed_file(tmp_path):
    path = torn_by_a_crash(tmp_path)
    with pytest.raises(InputError, match="overwrite=True"):
        RecordingWriter(path, SETUP, START)
    check_recovery(path, 1100, expected_counts(BLOCKS))


def test_recovery_leaves_a_complete_file_untouched(tmp_path):
    record(tmp_path / "run.h5", BLOCKS)
    before = (tmp_path / "run.h5").read_bytes()
    assert not recover(tmp_path / "run.h5")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


BUSY_WRITER = """
import sys, time
from biosoc_host.storage import writer
from tests.storage.streams import START, make_block, make_setup
writer.COMMIT_SECONDS = 0
setup = make_setup()
recording = writer.RecordingWriter(sys.argv[1], setup, START)
for row in range(0, 200_000, 70):
    recording.write(make_block(setup, row, row + 70))
    print(recording.rows, flush=True)
    time.sleep(0.03)
"""


def test_another_process_can_read_until_the_writer_is_killed_and_then_recover(tmp_path):
    path = tmp_path / "run.h5"
    command = [sys.executable, "-c", BUSY_WRITER, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as child:
        try:
            for _ in range(15):
                committed = int(child.stdout.readline())
                with open_recording(path) as recording:
                    assert recording.rows >= committed
                    first = max(recording.rows - 100, 0)
                    assert np.array_equal(
                        recording.read_counts(first, 2**40), counts(first, recording.rows, 10)
                    )
            with pytest.raises(InputError, match="still being written"):
                recover(path)
        finally:
            child.kill()
        committed = int([committed, *child.stdout.read().split()][-1])
    assert needs_recovery(path)
    check_recovery(path, committed, counts(0, committed + 70, 10))


def test_a_copy_taken_between_commits_recovers_without_its_journal(tmp_path, monkeypatch):
    commit_every_block(monkeypatch)
    (tmp_path / "copy").mkdir()
    with RecordingWriter(tmp_path / "run.h5", SETUP, START) as writer:
        writer.write(BLOCKS[0])
        shutil.copy(tmp_path / "run.h5", tmp_path / "copy")
    assert check_recovery(tmp_path / "copy" / "run.h5", 300, expected_counts(BLOCKS)) == 300
