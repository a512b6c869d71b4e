"""Closes a recording that a crash left open."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from biosoc_host.errors import BiosocError, InputError, RecordingError
from biosoc_host.files import PathLike, expanded, is_being_written, journal_path
from biosoc_host.interrupts import uninterrupted
from biosoc_host.storage import claims
from biosoc_host.storage.disk import DiskFile, sync_folder
from biosoc_host.storage.editing import Editor
from biosoc_host.storage.journaled import apply, latest_commit
from biosoc_host.storage.layout import INTERRUPTED
from biosoc_host.storage.part import Part, all_parts


def needs_recovery(path: PathLike) -> bool:
    """Whether this is a recording that was never closed and that nobody is writing."""
    try:
        parts = all_parts(expanded(path))
    except BiosocError:
        return False
    return any(map(_left_open, parts)) and not any(is_being_written(part.path) for part in parts)


def recover(path: PathLike) -> bool:
    """Completes a commit that was cut short, and marks the file `recovered`. False if it needed nothing.

    Every committed row is kept. This can be repeated, and can itself be cut short. The first file of a split
    recording stands for all of them.
    """
    parts = all_parts(expanded(path))
    refuse_if_live(parts)
    to_repair = [part.path for part in parts if part.unfinished or journal_path(part.path).exists()]
    needed = any(map(_left_open, parts))
    for file in to_repair:
        try:
            _recover_file(file)
        except OSError as error:
            raise RecordingError(
                f"cannot recover {file}: {error.strerror or error}; copy it with its journal to a disk "
                "that has room and can be written, and recover it there"
            ) from error
    return needed


def refuse_if_live(parts: Iterable[Part]) -> None:
    """Raises `InputError` if any of these files is being written, under whatever name."""
    for part in parts:
        if is_being_written(part.path):
            raise claims.still_written(part.path)
        if part.unfinished and claims.is_open_elsewhere(part.path):
            raise InputError(
                f"{part.path} is open in another program, and may still be being written: close it first"
            )


def _recover_file(path: Path) -> None:
    journal = claims.claim(path)
    repaired = False
    try:
        sync_folder(journal.path.parent)
        repair(path, journal)
        repaired = True
    finally:
        claims.release(journal, needed=not repaired and bool(journal.size))


def repair(path: Path, journal: DiskFile, reason: str = INTERRUPTED) -> int:
    """Recovers a file that the caller has claimed, and returns its number of rows."""
    with uninterrupted():
        with closing(DiskFile(path, writable=True)) as file:
            if commit := latest_commit(journal, file):
                journal.sync()  # its writer may have died before that
                apply(commit, file)
        part = Part(path)
        part.close()
        if part.unfinished:
            with closing(Editor(path, journal, part.attributes.get("file_id", ""))) as editor:
                editor.finish("recovered", reason)
    return part.rows


def mark_continued(part: Part) -> None:
    """Notes in a closed file that another part follows it after all."""
    journal = claims.claim(part.path)
    marked = False
    try:
        with closing(Editor(part.path, journal, part.attributes["file_id"])) as editor:
            editor.file.attrs.modify("continued", True)
            editor.finish(part.attributes["state"], part.attributes.get("end_reason", ""))
        marked = True
    finally:
        claims.release(journal, needed=not marked)


def _left_open(part: Part) -> bool:
    """A journal can also outlive a clean close, as when another program holds it on Windows."""
    if part.unfinished:
        return True
    try:
        with closing(DiskFile(journal_path(part.path))) as journal, closing(DiskFile(part.path)) as file:
            commit = latest_commit(journal, file)
            return any(
                file.read(offset, len(new)) != new for offset, _, new in (commit.patches if commit else ())
            )
    except OSError:
        return False
