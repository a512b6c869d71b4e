"""No output harms a recording in progress, and several outputs replace their old files together."""

import errno
import os
import sys
from pathlib import Path

import pytest

from biosoc_host import files
from biosoc_host.errors import InputError
from biosoc_host.files import Replacement, check_new, mark_live, new_file, new_files
from biosoc_host.storage.split import Split
from biosoc_host.storage.writer import RecordingWriter
from tests.storage.streams import START, make_block, make_setup

SETUP = make_setup(rate=100, per_chip=1)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs links, and locks on whole files")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def old(tmp_path):
    for name in "abc":
        (tmp_path / name).write_text("old")
    return [tmp_path / name for name in "abc"]


@pytest.mark.parametrize("locks", [True, False])
@pytest.mark.parametrize(
    "name", ["r.h5", "r.part002.h5", "r.part003.h5", "r.part003.h5-journal", "r.part009.h5"]
)
def test_no_file_of_a_live_recording_can_become_an_output(tmp_path, monkeypatch, name, locks):
    if not locks:
        for module in "files", "storage.disk":
            monkeypatch.setattr(f"biosoc_host.{module}.lock", lambda *_, **__: "unsupported")
    with RecordingWriter(tmp_path / "r.h5", SETUP, START, split=Split(seconds=1)) as writer:
        writer.write(make_block(SETUP, 0, 250))
        with pytest.raises(InputError, match="still being written"):
            check_new(tmp_path / name, overwrite=True)
        assert check_new(tmp_path / "r.bdf", overwrite=True)
    assert check_new(tmp_path / name, overwrite=True)


@posix
def test_nor_can_a_link_to_it_or_a_marked_capture(tmp_path):
    (tmp_path / "link.bdf").symlink_to("r.h5")
    with RecordingWriter(tmp_path / "r.h5", SETUP, START), (tmp_path / "r.bin").open("wb") as capture:
        mark_live(capture)
        for name in "link.bdf", "r.bin":
            with pytest.raises(InputError, match="still being written"):
                check_new(tmp_path / name, overwrite=True)


def test_a_recording_that_begins_while_an_output_is_made_is_not_replaced(tmp_path):
    output = new_file(tmp_path / "r.h5", overwrite=True)
    output.__enter__().write_text("export")
    with RecordingWriter(tmp_path / "r.h5", SETUP, START), pytest.raises(InputError, match="being written"):
        output.__exit__(None, None, None)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]


def replace_two_and_drop_one(paths):
    with new_files(paths[:2], overwrite=True, superseded=paths[2:]) as drafts:
        for draft in drafts:
            draft.write_text("new")


@pytest.mark.parametrize("links", [True, False])
def test_several_files_are_replaced_together(tmp_path, old, monkeypatch, links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not links:
        monkeypatch.setattr(os, "link", unsupported)
    replace_two_and_drop_one(old)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


@pytest.mark.parametrize("held", "abc")
def test_a_file_that_another_program_holds_is_named_and_all_stay(tmp_path, old, monkeypatch, held):
    def as_on_windows(source, target, replace=Path.replace):
        if source.name == held and source != target:
            raise PermissionError(errno.EACCES, "in use")
        return replace(source, target)

    monkeypatch.setattr(files, "WINDOWS", True)
    monkeypatch.setattr(files, "_HELD_ATTEMPTS", 1)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(InputError, match=f"{held} is open in another program.*close that program"):
        replace_two_and_drop_one(old)
    assert contents(tmp_path) == dict.fromkeys("abc", "old")


def test_a_replacement_can_be_undone(tmp_path, old):
    replacement = Replacement(overwrite=True)
    for name in "a", "d":
        replacement.create(tmp_path / name).write_text("new")
    assert old[0].read_text() == "new"
    replacement.undo()
    assert contents(tmp_path) == dict.fromkeys("abc", "old")


@pytest.mark.parametrize("name", ["t_12:30.h5", "a?.h5", "run.", "NUL", "com1.h5"])
def test_names_that_windows_would_misread_are_refused_there(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "WINDOWS", True)
    with pytest.raises(InputError, match="Windows cannot"):
        check_new(tmp_path / name, overwrite=False)
    assert check_new(tmp_path / "console 12.30.h5", overwrite=False)
