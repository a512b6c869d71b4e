"""Notices when a raw capture or its notes are taken from their writer, and saves what is still open."""

import logging
import os
import shutil
from pathlib import Path
from typing import IO

from biosoc_host.captures.notes import notes_path
from biosoc_host.errors import BiosocError, RecordingError
from biosoc_host.files import Replacement, reason
from biosoc_host.storage.rescue import rescue_names

log = logging.getLogger(__name__)

_COMPARED_BYTES = 256


class CaptureWatch:
    """Watches the open `capture` at `path` and its `notes`. A file that is only moved goes on where it is."""

    def __init__(self, path: Path, capture: IO[bytes], notes: IO[bytes]) -> None:
        self._path, self._files = path, {path: capture, notes_path(path): notes}
        self._starts = dict.fromkeys(self._files, b"")
        self._deleted = self._damaged = False

    def check(self) -> None:
        """Warns once of each kind of loss. The files must have been flushed."""
        for path, file in self._files.items():
            start = _start_of(file)
            if not (self._damaged or start.startswith(self._starts[path])):
                self._damaged = True
                log.warning("another program has overwritten %s: the recording goes on", path)
            self._starts[path] = start
            if not self._deleted and _has_no_name(file, path):
                self._deleted = True
                log.warning("%s was deleted or replaced: the raw capture will be saved when it ends", path)

    def finish(self) -> None:
        """Copies both files to a new name if either was deleted. Raises `RecordingError` if bytes are lost."""
        if self._damaged:
            raise RecordingError(
                f"another program overwrote the raw capture {self._path}, or its notes: use the recording"
            )
        if self._deleted and not any(map(self._copy_to, rescue_names(self._path))):
            raise RecordingError(
                f"the raw capture {self._path} was deleted, and there is no place for a copy"
            )

    def _copy_to(self, path: Path) -> bool:
        try:
            with Replacement(overwrite=False) as replacement:
                for name, file in zip((path, notes_path(path)), self._files.values(), strict=True):
                    with replacement.create(name).open("wb") as copy:
                        file.seek(0)
                        shutil.copyfileobj(file, copy)
                        copy.flush()
                        os.fsync(copy.fileno())
        except (OSError, BiosocError) as error:
            log.warning("cannot save the raw capture in %s: %s", path, reason(error))
            return False
        log.warning("the whole raw capture is in %s", path)
        return True


def _start_of(file: IO[bytes]) -> bytes:
    """Read past the file's buffer, which may still hold what we wrote."""
    descriptor = file.fileno()
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, 0, os.SEEK_SET)
    try:
        return os.read(descriptor, _COMPARED_BYTES)
    finally:
        os.lseek(descriptor, position, os.SEEK_SET)


def _has_no_name(file: IO[bytes], path: Path) -> bool:
    # Some drives count no links at all.
    status = os.fstat(file.fileno())
    return not status.st_nlink and not (path.exists() and os.path.samestat(status, path.stat()))
