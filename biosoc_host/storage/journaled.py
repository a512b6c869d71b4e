"""The file objects that h5py works on, which make a recording crash safe.

HDF5 updates its structures in place, so a crash in the middle can ruin a file. Here, writes past the
committed end go straight to the disk, where nothing refers to them yet, and all others wait in memory until
`commit` has put them in the journal. HDF5 never sees a write fail, because it does not survive that.
"""

import errno
import os
from collections.abc import Iterable
from contextlib import closing

from biosoc_host.files import journal_path
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.journal import HEADER_SIZE, Commit, Patch, body_size

SUPERBLOCK = range(48)
"""The first bytes of an HDF5 file. They hold its length."""


class _PatchedFile:
    """A file seen through patches that are held in memory."""

    def __init__(self, file: DiskFile) -> None:
        self._file = file
        self._patches: list[tuple[int, bytes]] = []
        self._position = 0
        self.size = file.size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        )
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        data = self._patched(self._position, self._file.read(self._position, size).ljust(size, b"\0"))
        self._position += size
        return data

    def _patched(self, start: int, stored: bytes) -> bytes:
        if not self._patches:
            return stored
        data = bytearray(stored)
        for offset, patch in self._patches:
            first, end = max(offset, start), min(offset + len(patch), start + len(data))
            if first < end:
                data[first - start : end - start] = patch[first - offset : end - offset]
        return bytes(data)


class Snapshot(_PatchedFile):
    """A recording as of its latest commit, even one that is under way or that a crash cut short."""

    def __init__(self, file: DiskFile) -> None:
        self._journal_path = journal_path(file.path)
        self._file = file
        self._version = self._current_version()
        commit = None
        try:
            with closing(DiskFile(self._journal_path)) as journal:
                commit = latest_commit(journal, file)
        except OSError:
            pass
        super().__init__(file)
        if commit:
            self._patches = [(patch.offset, patch.new) for patch in commit.patches]

    def outdated(self) -> bool:
        """Whether a later commit has begun, which voids whatever was read since the last check."""
        return self._current_version() != self._version

    def _current_version(self) -> bytes:
        try:
            with closing(DiskFile(self._journal_path)) as journal:
                header = journal.read(0, HEADER_SIZE)
        except OSError:
            header = b""
        # The superblock stands in where the journal is out of sight, as after a rename.
        return header + self._file.read(0, len(SUPERBLOCK))


class JournaledFile(_PatchedFile):
    """A recording that changes on the disk only from one commit to the next."""

    def __init__(self, file: DiskFile, journal: DiskFile, identity: bytes) -> None:
        """`identity` is near the start of this file and in no other, and ties the journal to it."""
        super().__init__(file)
        self._journal = journal
        self._failure: OSError | None = None
        self._discarding = False
        self._serial = int.from_bytes(os.urandom(7))  # so that no header ever repeats an earlier one
        self.committed_size = self._stored_size = self.size
        found = file.read(0, 2**20).find(identity)
        self._always_journaled = [SUPERBLOCK] + ([range(found, found + len(identity))] if found > 0 else [])
        self._header: list[bytes] | None = self._read_header()
        """The superblock and the identity as committed. None while a commit is applied."""
        self.intact_size = self.size
        """Less than `committed_size` once another program has cut the file short."""
        self._changed = False

    def write(self, data: memoryview) -> int:
        offset, data = self._position, memoryview(data).cast("B")
        held = len(data) if self._discarding else min(max(self.committed_size - offset, 0), len(data))
        if held < len(data):
            try:
                self._refuse_if_changed()
                self._file.write(offset + held, data[held:])
                self._stored_size = max(self._stored_size, offset + len(data))
            except OSError as error:
                self._failure, self._discarding, held = error, True, len(data)
        if held:
            self._patches.append((offset, bytes(data[:held])))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def truncate(self, size: int) -> int:
        self.size = size
        return size

    def flush(self) -> None:
        """HDF5 calls this whenever it likes; only `commit` counts."""

    def check(self) -> None:
        """Raises the error that was kept from HDF5."""
        if self._failure:
            raise self._failure

    def was_changed(self) -> bool:
        """Whether another program has cut the file short or written over its start. It then gets no more writes."""
        if not (self._changed or self._header is None):
            size, ours = self._file.size, self._read_header() == self._header
            if size < self._stored_size or not ours:
                self._changed, self.intact_size = True, min(size, self.committed_size) if ours else 0
        return self._changed

    def use_journal(self, journal: DiskFile) -> None:
        """Between two commits, changes to another journal."""
        self._journal = journal

    def discard(self) -> None:
        """Keeps the disk at the last commit, whatever HDF5 still writes."""
        self._discarding = True

    def commit(self) -> None:
        """Makes everything written so far durable, in one step. HDF5 must have been flushed."""
        self.check()
        self._refuse_if_changed()
        if self._file.size < self.size:
            self._file.resize(self.size)
            self._stored_size = self.size
        self._serial += 1
        commit = Commit(self._serial, self.size, tuple(self._merged_patches()))
        header, body = commit.encode()
        self._file.sync()
        self._journal.write(HEADER_SIZE, body)
        self._journal.write(0, header)
        self._journal.sync()
        self._refuse_if_changed()  # The syncs took time.
        header_after = [
            self._patched(span.start, self._file.read(span.start, len(span)))
            for span in self._always_journaled
        ]
        self._header = None
        apply(commit, self._file)
        self._header = header_after
        self._patches.clear()
        self.committed_size = self.intact_size = self.size

    def trim(self) -> None:
        """Gives back the space past the committed end."""
        if self._file.size > self.committed_size:
            self._file.resize(self.committed_size)

    def _read_header(self) -> list[bytes]:
        return [self._file.read(span.start, len(span)) for span in self._always_journaled]

    def _refuse_if_changed(self) -> None:
        if self.was_changed():
            raise OSError(errno.EIO, "another program has changed it")

    def _merged_patches(self) -> Iterable[Patch]:
        written = [range(offset, min(offset + len(data), self.size)) for offset, data in self._patches]
        spans: list[range] = []
        for span in sorted(filter(None, written + self._always_journaled), key=lambda span: span.start):
            if spans and span.start < spans[-1].stop:
                spans[-1] = range(spans[-1].start, max(spans[-1].stop, span.stop))
            else:
                spans.append(span)
        # For plain readers in mid-commit: first the new length of the file, and last the headers near its
        # start, which announce the new rows.
        for span in spans[:1] + spans[:0:-1]:
            old = self._file.read(span.start, len(span))
            yield Patch(span.start, old, self._patched(span.start, old))


def latest_commit(journal: DiskFile, file: DiskFile) -> Commit | None:
    """What the journal holds, if it is whole and was written for this very file in its present state."""
    header = journal.read(0, HEADER_SIZE)
    commit = Commit.decode(header, journal.read(HEADER_SIZE, body_size(header)))
    if commit is None or file.size < commit.size:
        return None
    fits = all(patch.explains(file.read(patch.offset, len(patch.new))) for patch in commit.patches)
    return commit if fits else None


def apply(commit: Commit, file: DiskFile) -> None:
    for patch in commit.patches:
        if patch.new != patch.old:
            file.write(patch.offset, patch.new)
    file.sync()
