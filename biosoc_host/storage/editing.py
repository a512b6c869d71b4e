"""An HDF5 file that is open for changes, which reach the disk one commit at a time."""

import weakref
from pathlib import Path

import h5py

from biosoc_host.files import WINDOWS
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.journaled import JournaledFile
from biosoc_host.storage.layout import HDF5_VERSIONS, attribute_text


class Editor:
    """The HDF5 `file` at `path`, over the journaled `storage` on its `disk` file."""

    def __init__(self, path: Path, journal: DiskFile, file_id: str) -> None:
        """`journal` is the caller's claim on `path`, and stays the caller's to release."""
        disk = self.disk = DiskFile(path, writable=True)
        try:
            if not WINDOWS:
                disk.lock(shared=True)
            self.storage = JournaledFile(disk, journal, file_id.encode())
            self.file = h5py.File(self.storage, "r+", libver=HDF5_VERSIONS, rdcc_nbytes=0)
        except BaseException:
            disk.close()
            raise
        self.close = weakref.finalize(self, _close, self.file, self.storage, disk)
        """Drops what was not committed. Runs at exit at the latest, while HDF5 can still call into Python."""

    def commit(self) -> None:
        """Makes all changes so far durable."""
        self.file.flush()
        self.storage.commit()

    def finish(self, state: str, reason: str) -> None:
        """Commits the file's last `state` and the `reason` for its end, and closes it."""
        if "end_reason" in self.file.attrs:
            self.file.attrs.modify("end_reason", attribute_text(reason))
        self.file.attrs.modify("state", state)
        self.file.close()
        self.storage.commit()
        self.storage.trim()
        self.close()


def _close(file: h5py.File, storage: JournaledFile, disk: DiskFile) -> None:
    storage.discard()
    try:
        file.close()
    finally:
        disk.close()
