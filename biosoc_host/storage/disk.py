"""Files as the operating system offers them: positioned I/O, durability and locks."""

import copy
import errno
import os
import sys
import time
from pathlib import Path
from typing import Self

from biosoc_host.files import lock

if sys.platform != "win32":
    import fcntl


class DiskFile:
    """An unbuffered file. Every byte of a recording and of its journal goes through here."""

    def __init__(self, path: Path, *, writable: bool = False, create: bool = False) -> None:
        self.path = path
        self.lockable = True
        """False once `lock` has found that the drive has no locks."""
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

        A drive that has no locks must not prevent a recording.
        """
        outcome = lock(self._file, shared=shared)
        self.lockable = outcome != "unsupported"
        return outcome != "busy"

    def touch(self, age: float = 0.0) -> None:
        """Dates the file `age` seconds back. That stands in for a lock where there are none."""
        moment = time.time() - age
        os.utime(self._file.fileno() if os.utime in os.supports_fd else self.path, (moment, moment))

    def is_at(self, path: Path) -> bool:
        """Whether `path` leads to this very file. True if a change of permissions hides the answer."""
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), path.stat())
        except OSError as error:
            return isinstance(error, PermissionError)

    def find(self) -> Path | None:
        """The name that the file has now. None if it has none, or the system does not tell."""
        if self.is_at(self.path):
            return self.path
        try:
            if sys.platform == "darwin":
                name = fcntl.fcntl(self._file, fcntl.F_GETPATH, bytes(1024))
                found = Path(os.fsdecode(name.partition(b"\0")[0]))
            else:
                found = Path(f"/proc/self/fd/{self._file.fileno()}").readlink()
        except OSError:
            return None
        return found if self.is_at(found) else None

    def duplicate(self) -> Self:
        """A second handle, which outlasts this one. Only one of them may be in use at a time."""
        twin = copy.copy(self)
        twin._file = os.fdopen(os.dup(self._file.fileno()), "rb", buffering=0)
        return twin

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
