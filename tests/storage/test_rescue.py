"""A recording whose file is moved, deleted, damaged or replaced while it is written."""

import errno
import logging
import os
import shutil
import sys

import numpy as np
import pytest

from biosoc_host.errors import InputError, RecordingError
from biosoc_host.model import Event
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.recovery import needs_recovery, recover
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from biosoc_host.storage.writer import RecordingWriter
from tests.storage.streams import START, commit_every_block, counts, make_block, make_setup, record

SETUP = make_setup(rate=100, per_chip=3)
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows neither moves nor deletes an open file")


@pytest.fixture
def path(tmp_path, monkeypatch):
    for name in ("out", "home"):
        (tmp_path / name).mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr(os, "fsync", lambda _: None)
    commit_every_block(monkeypatch)
    return tmp_path / "out" / "run.h5"


def disturbed(path, disturb, before=1500, **options):
    """Records twice `before` rows, and calls `disturb` halfway."""
    with RecordingWriter(path, SETUP, START, **options) as writer:
        writer.write(make_block(SETUP, 0, before))
        disturb()
        writer.write(make_block(SETUP, before, before + 1200, events=(Event(before, "go", "test"),)))
        writer.write(make_block(SETUP, before + 1200, 2 * before))
    return writer


def check(writer, first=0):
    """The writer's files hold every row from `first` on, at its time."""
    assert verify(writer.paths[0]) == []
    with open_recording(writer.paths[0]) as recording:
        assert list(recording.paths) == writer.paths
        assert (recording.state, recording.gaps) == ("complete", ())
        assert np.array_equal(recording.counts(), counts(first, writer.rows, 3))
        assert (recording.start_time - START).total_seconds() == first / 100
        assert [event.row for event in recording.events] == [writer.rows // 2 - first]
    assert writer.destroyed_rows == first


def files(folder):
    return sorted(str(path.relative_to(folder).as_posix()) for path in folder.rglob("*") if path.is_file())


@posix
@pytest.mark.parametrize("split", [None, Split(seconds=10)])
def test_a_renamed_folder_is_followed(path, tmp_path, caplog, split):
    writer = disturbed(path, lambda: path.parent.rename(tmp_path / "new"), split=split)
    check(writer)
    assert files(tmp_path) == [f"new/{part.name}" for part in writer.paths]
    assert "has moved" in caplog.text


@posix
@pytest.mark.parametrize("moved", ["out/run.h5", "home/other.h5"])
def test_a_moved_file_gets_a_journal_beside_it_and_so_does_one_that_lost_it(path, tmp_path, moved):
    with RecordingWriter(path, SETUP, START) as writer:
        path.rename(tmp_path / moved)
        path.with_name("run.h5-journal").unlink()
        writer.tick()
        assert files(tmp_path) == [moved, f"{moved}-journal"]
        assert writer.paths == [tmp_path / moved]
        assert not needs_recovery(tmp_path / moved)


@posix
def test_a_deleted_folder_costs_no_row(path, tmp_path, caplog):
    check(disturbed(path, lambda: shutil.rmtree(path.parent)))
    assert files(tmp_path) == ["run.rescued.h5", "run.rescued.part002.h5"]
    assert f"goes on in {tmp_path / 'run.rescued.h5'}, and no row is lost" in caplog.text


@posix
def test_a_folder_in_the_trash_is_not_followed(path, tmp_path):
    writer = disturbed(path, lambda: path.parent.rename(tmp_path / ".Trash-1000"))
    check(writer)
    assert writer.paths[0] == tmp_path / "run.rescued.h5"


@posix
def test_the_files_that_took_its_name_and_the_rescue_name_are_left_alone(path):
    def replace():
        path.unlink()
        for name in ("run.h5", "run.rescued.h5"):
            path.with_name(name).write_text("precious")

    check(disturbed(path, replace))
    assert path.read_text() == path.with_name("run.rescued.h5").read_text() == "precious"


@posix
def test_a_deleted_last_part_comes_back_in_its_place(path):
    writer = disturbed(path, path.with_name("run.part002.h5").unlink, split=Split(seconds=10))
    check(writer)
    assert writer.paths[0] == path


@posix
def test_closed_parts_that_went_with_the_folder_are_counted(path, caplog):
    check(disturbed(path, lambda: shutil.rmtree(path.parent), split=Split(seconds=10)), first=1000)
    assert "1000 earlier rows could not be saved" in caplog.text


@pytest.mark.parametrize("content", [b"", b"other" * 50_000], ids=["emptied", "overwritten"])
def test_after_it_was_written_over_all_uncommitted_rows_are_saved(path, content):
    check(disturbed(path, lambda: path.write_bytes(content)), first=1500)
    assert path.read_bytes() == content
    assert files(path.parent) == ["run.h5", "run.rescued.h5"]


def test_of_a_file_that_was_cut_short_the_early_rows_are_saved(path):
    writer = disturbed(path, lambda: os.truncate(path, path.stat().st_size * 3 // 4), before=20_000)
    assert writer.destroyed_rows
    assert {problem.path for problem in verify(writer.paths[0])} == {writer.paths[0]}
    with open_recording(writer.paths[0]) as recording:
        assert np.array_equal(recording.read_counts(0, 4000), counts(0, 4000, 3))
        assert np.array_equal(recording.read_counts(20_000, 40_000), counts(20_000, 40_000, 3))
        with pytest.raises(RecordingError, match="damaged"):
            recording.read_counts(19_000, 20_000)


@posix
def test_a_file_deleted_just_before_the_stop_is_rescued(path):
    with RecordingWriter(path, SETUP, START) as writer:
        writer.write(make_block(SETUP, 0, 200, events=(Event(100, "go", "test"),)))
        path.unlink()
    check(writer)


@posix
def test_with_no_place_for_a_rescue_file_it_fails(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def take_everything():
        path.unlink()
        monkeypatch.setattr("biosoc_host.storage.claims.place", full)

    with pytest.raises(RecordingError, match="no place for a rescue file: 1500 rows are lost"):
        disturbed(path, take_everything)


@posix
def test_a_drive_without_locks_is_named_and_still_protects_the_file(path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def intrude():
        for attempt in (recover, lambda path: RecordingWriter(path, SETUP, START, overwrite=True)):
            with pytest.raises(InputError, match="still being written"):
                attempt(path)

    monkeypatch.setattr("fcntl.flock", no_locks)
    check(disturbed(path, intrude))
    assert "has no file locks" in caplog.text


@pytest.mark.parametrize("failing", [False, True])
def test_a_replaced_recording_comes_back_if_no_row_is_committed(path, monkeypatch, failing):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    split = Split(seconds=1)
    before = {
        part: part.read_bytes() for part in record(path, [make_block(SETUP, 0, 250)], split=split).paths
    }
    writer = RecordingWriter(path, SETUP, START, overwrite=True, split=split)
    if failing:
        monkeypatch.setattr(DiskFile, "write", full)
        with pytest.raises(RecordingError, match="nothing was recorded"):
            writer.write(make_block(SETUP, 0, 50))
    writer.close(remove_if_empty=True)
    assert writer.paths == []
    assert {part: part.read_bytes() for part in path.parent.iterdir()} == before


def test_a_flipped_bit_in_the_start_time_warns_on_opening(path, caplog):
    record(path, [make_block(SETUP, 0, 10)])
    open_recording(path).close()
    assert not caplog.records
    path.write_bytes(path.read_bytes().replace(b"2026-03-01T", b"2027-03-01T"))
    open_recording(path).close()
    assert [(each.levelno, "header" in each.message) for each in caplog.records] == [(logging.WARNING, True)]
