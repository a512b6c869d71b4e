"""A recording that is still being written."""

import contextlib
import sys

import h5py
import numpy as np
import pytest

from biosoc_host.errors import InputError
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.recovery import needs_recovery, recover
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from biosoc_host.storage.view import FileSnapshot
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import MISSING, Gap
from tests.storage.streams import START, commit_every_block, counts, make_block, make_setup, record

SETUP = make_setup(chips=(0, 1), rate=500, per_chip=2)


@pytest.fixture
def path(tmp_path, monkeypatch):
    commit_every_block(monkeypatch)
    return tmp_path / "run.h5"


@pytest.fixture
def writer(path):
    with RecordingWriter(path, SETUP, START) as writer:
        writer.write(make_block(SETUP, 0, 100))
        yield writer


def test_plain_h5py_opens_it_with_its_default_locking(writer, path):
    with h5py.File(path) as file:
        assert file.attrs["state"] == "recording"
        assert np.array_equal(file["samples"], counts(0, 100, 4))


def test_a_reader_keeps_the_rows_and_gaps_that_it_opened(writer, path):
    writer.write(make_block(SETUP, 100, 110, [Gap(105, 5, 1, "absent")]))
    with open_recording(path) as recording:
        writer.write(make_block(SETUP, 110, 9000, [Gap(110, 50, 1, "absent"), Gap(200, 1, 0, "bad")]))
        assert verify(path) == []
        writer.close()
        assert (recording.rows, recording.gaps) == (110, (Gap(105, 5, 1, "absent"),))
        assert np.array_equal(recording.read_counts(0, 105), counts(0, 105, 4))


def test_a_reader_is_right_between_any_two_writes_of_a_commit(writer, path, monkeypatch):
    original, seen = DiskFile.write, []

    def write_and_read(file, offset, data):
        original(file, offset, data[: len(data) // 2])
        with open_recording(path) as recording:
            seen.append(recording.rows)
            assert np.array_equal(recording.counts(), counts(0, recording.rows, 4))
        original(file, offset, data)

    with monkeypatch.context() as patch:
        patch.setattr(DiskFile, "write", write_and_read)
        writer.write(make_block(SETUP, 100, 1300))
    assert seen == sorted(seen)
    assert set(seen) == {100, 1300}


def test_a_read_that_commits_cut_into_is_done_again(writer, path, monkeypatch):
    original = FileSnapshot.__getitem__

    def overtaken(view, name):
        dataset = original(view, name)
        dataset.id.get_num_chunks()  # HDF5 now has the index in its cache
        while writer.rows < 4000:
            writer.write(make_block(SETUP, writer.rows, writer.rows + 300))
        return dataset

    with open_recording(path) as recording:
        monkeypatch.setattr(FileSnapshot, "__getitem__", overtaken)
        assert np.array_equal(recording.counts(), counts(0, 100, 4))


def test_a_plain_reader_with_an_old_index_gets_an_error_rather_than_other_rows(path):
    """Constant chunks compress to equal lengths, so one could pass for another that it has replaced."""
    with contextlib.ExitStack() as stack:
        writer, readers = stack.enter_context(RecordingWriter(path, SETUP, START)), []
        for row in range(0, 6 * 1024, 512):
            samples = np.full((512, 4), row // 1024 + 1, np.int32)
            writer.write(make_block(SETUP, row, row + 512, samples=samples))
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb", 0)), rdcc_nbytes=0))
            readers.append((row, file["samples"]))
            for first, dataset in readers:
                with contextlib.suppress(OSError):
                    assert dataset[first, 0] in (first // 1024 + 1, MISSING)


def test_recover_and_force_refuse_it(writer, path):
    assert not needs_recovery(path)
    with pytest.raises(InputError, match="still being written"):
        recover(path)
    with pytest.raises(InputError, match="still being written"):
        RecordingWriter(path, SETUP, START, overwrite=True)
    writer.write(make_block(SETUP, 100, 200))
    with open_recording(path) as recording:
        assert (recording.rows, recording.state) == (200, "recording")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not rename an open file")
def test_they_refuse_it_under_another_name_too(writer, path):
    moved = path.rename(path.with_name("moved.h5"))
    with pytest.raises(InputError, match="being written"):
        recover(moved)
    with pytest.raises(InputError, match="being written"):
        RecordingWriter(moved, SETUP, START, overwrite=True)
    with pytest.raises(InputError, match="being written"):
        RecordingWriter(path, SETUP, START)
    writer.close()
    assert verify(moved) == []


def test_they_refuse_the_finished_first_part_of_a_split_recording_that_goes_on(path):
    with RecordingWriter(path, SETUP, START, split=Split(seconds=1)) as writer:
        writer.write(make_block(SETUP, 0, 600))
        with pytest.raises(InputError, match="still being written"):
            RecordingWriter(path, SETUP, START, overwrite=True)
        with pytest.raises(InputError, match="still being written"):
            recover(path)
        with open_recording(path) as recording:
            assert (recording.rows, recording.state) == (600, "recording")


def test_a_journal_that_cannot_be_removed_leaves_the_file_complete(writer, path):
    journal = path.with_name("run.h5-journal")
    with journal.open("rb") as held:  # which keeps it there on Windows
        writer.close()
        if not journal.exists():
            journal.write_bytes(held.read())
    assert not needs_recovery(path)
    assert not recover(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows lets a reader hold a file")
@pytest.mark.parametrize("held", ["run.h5", "run.part003.h5"])
def test_a_part_that_another_program_holds_is_named_and_all_parts_stay(path, held):
    record(path, [make_block(SETUP, 0, 1200)], split=Split(seconds=1))
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with (
        path.with_name(held).open("rb"),
        pytest.raises(InputError, match=f"{held} is open in another program"),
    ):
        RecordingWriter(path, SETUP, START, overwrite=True, split=Split(seconds=1))
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before
