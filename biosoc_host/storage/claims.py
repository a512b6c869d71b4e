"""Who may write a recording, and how a new one comes into being.

HDF5 takes a shared lock on each file that it reads, so the writer's exclusive lock is on the journal. On the
recording the writer holds a shared one, which still gives it away after the file was renamed.
"""

import sys
import time
from contextlib import closing, suppress
from pathlib import Path

from biosoc_host.errors import InputError
from biosoc_host.files import new_file
from biosoc_host.storage.disk import DiskFile, sync_folder
from biosoc_host.storage.journal import journal_path

CAN_RENAME_OPEN_FILES = sys.platform != "win32"


def is_being_written(path: Path) -> bool:
    """Whether a living process, this one included, is recording to `path`."""
    try:
        with closing(DiskFile(journal_path(path))) as journal:
            return not journal.lock(shared=True)
    except OSError:
        return False


def is_open_elsewhere(path: Path) -> bool:
    """Whether a writer, under any name, or an HDF5 program has this file open."""
    if not CAN_RENAME_OPEN_FILES:
        return False
    with closing(DiskFile(path)) as file:
        return not file.lock()


def claim(path: Path) -> DiskFile:
    """The recording's journal, untouched, and locked against any other writer."""
    for _ in range(10):
        journal = DiskFile(journal_path(path), create=True)
        # Its last holder may have removed the journal between our opening and locking it.
        if journal.lock() and journal.still_at_path():
            return journal
        journal.close()
        time.sleep(0.01)  # `is_being_written` holds the lock for an instant
    raise still_written(path)


def still_written(path: Path) -> InputError:
    return InputError(f"{path} is still being written: stop that recording first")


def release(journal: DiskFile, *, remove: bool) -> None:
    if remove and CAN_RENAME_OPEN_FILES:
        with suppress(OSError):
            journal.path.unlink()
    journal.close()
    if remove and not CAN_RENAME_OPEN_FILES:
        with suppress(OSError):
            journal.path.unlink()


def place(path: Path, content: bytes, *, overwrite: bool) -> None:
    """Makes `path` hold all of `content`, or leaves it as it was. The caller has claimed it."""
    real = path.resolve()
    with new_file(real, overwrite) as draft:
        draft.write_bytes(content)
    sync_folder(real.parent)
