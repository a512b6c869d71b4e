"""Files as the operating system offers them: positioned I/O, durability and locks."""

import errno
import os
import sys
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_LOCKED_BYTE = 2**31 - 2
"""Windows locks keep readers out as well, so ours covers a byte far past the end of a journal."""
_BUSY = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


class DiskFile:
    """An unbuffered file. Every byte of a recording and of its journal goes through here."""

    def __init__(self, path: Path, *, writable: bool = False, create: bool = False) -> None:
        self.path = path
        flags = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) if create else 0
        self._file = open(  # noqa: SIM115
            path,
            "r+b" if writable or create else "rb",
            buffering=0,
            opener=lambda name, mode: os.open(name, mode | flags, 0o666),
        )

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def read(self, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes only at the end of the file."""
        self._file.seek(offset)
        data = self._file.read(size)
        while len(data) < size and (more := self._file.read(size - len(data))):
            data += more
        return data

    def write(self, offset: int, data: bytes | memoryview) -> None:
        self._file.seek(offset)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def resize(self, size: int) -> None:
        self._file.truncate(size)

    def sync(self) -> None:
        """Returns once everything written would survive a power cut."""
        if sys.platform == "darwin":
            try:
                fcntl.fcntl(self._file, fcntl.F_FULLFSYNC)  # fsync there stops at the drive's cache
            except OSError as error:
                if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):
                    raise
            else:
                return
        os.fsync(self._file.fileno())

    def lock(self, *, shared: bool = False) -> bool:
        """Takes a lock that ends with `close` or with the process. False if someone else is in the way.

        Windows has only exclusive locks. A file system with none at all must not prevent a recording.
        """
        try:
            if sys.platform == "win32":
                self._file.seek(_LOCKED_BYTE)
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(self._file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _BUSY
        return True

    def still_at_path(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), self.path.stat())
        except FileNotFoundError:
            return False

    def close(self) -> None:
        self._file.close()


def sync_folder(folder: Path) -> None:
    """Makes new names durable, where the system has a way to."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
