"""Who may write a recording.

HDF5 takes a shared lock on each file that it reads, so the writer's exclusive lock is on the journal. On the
recording the writer holds a shared one, which still gives it away after the file was renamed.
"""

import os
import time
from contextlib import closing, suppress
from pathlib import Path

from biosoc_host.errors import InputError
from biosoc_host.files import (
    LIVE_SECONDS,
    WINDOWS,
    Replacement,
    draft_of,
    is_being_written,
    journal_path,
    remove,
)
from biosoc_host.storage.disk import DiskFile, sync_folder


def is_open_elsewhere(path: Path) -> bool:
    """Whether a writer, under any name, or an HDF5 program has this file open."""
    if WINDOWS:
        return False
    with closing(DiskFile(path)) as file:
        return not file.lock()


def claim(path: Path) -> DiskFile:
    """The recording's journal, untouched, and locked against any other writer."""
    for _ in range(10):
        if not is_being_written(path):
            journal = DiskFile(journal_path(path), create=True)
            # Its last holder may have removed the journal between our opening and locking it.
            if journal.lock() and journal.is_at(journal.path):
                show_life(journal)
                return journal
            journal.close()
        time.sleep(0.01)  # `is_being_written` holds the lock for an instant
    raise still_written(path)


def show_life(journal: DiskFile) -> None:
    """Renews a claim on a drive without locks. Call it every second or so."""
    if not journal.lockable:
        with suppress(OSError):  # Some drives refuse this too. Commits then date the journal.
            journal.touch()


def still_written(path: Path) -> InputError:
    """The refusal to touch a recording in progress."""
    return InputError(f"{path} is still being written: stop that recording first")


def release(journal: DiskFile, *, needed: bool) -> None:
    """Ends a claim. The journal is removed unless it is `needed` for recovery."""
    if not journal.lockable:
        with suppress(OSError):  # The claim then lapses by itself.
            journal.touch(age=2 * LIVE_SECONDS)
    unwanted = not needed and journal.is_at(journal.path)
    if WINDOWS:  # which removes no open file
        journal.close()
    if unwanted:
        remove(journal.path)
    journal.close()


def place(path: Path, content: bytes, replacement: Replacement) -> None:
    """Makes `path` hold all of `content`, or leaves it as it was. The caller has claimed it."""
    with draft_of(path) as draft:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replacement.put(draft, path)
    sync_folder(path.parent)
