"""HDF5's picture of a recording as of one commit."""

import struct
import weakref
from contextlib import ExitStack, closing
from pathlib import Path

import h5py

from biosoc_host.errors import InputError
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.journaled import Snapshot

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CACHE_BYTES = 2**23
_HEAP = b"GCOL\x01\0\0\0"
_HEAP_ENTRY = struct.Struct("<H6xQ")
"""An index, which is 0 for free space, and a length. The heap's own header is as long."""


class _GuardedSnapshot(Snapshot):
    """The heap that holds the text attributes has no checksum, and HDF5 can loop for ever in a damaged one."""

    def read(self, size: int) -> bytes:
        data = super().read(size)
        position = _HEAP_ENTRY.size
        while data.startswith(_HEAP) and position + _HEAP_ENTRY.size <= len(data):
            index, length = _HEAP_ENTRY.unpack_from(data, position)
            if not (index or length):
                raise OSError("the heap of the text attributes is damaged")
            position += _HEAP_ENTRY.size + length + -length % 8 if index else length
        return data


class FileSnapshot:
    """Holds the file open until it is closed, or dropped. It takes no lock, so it hinders no writer."""

    def __init__(self, path: Path) -> None:
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path} is not a regular file: name a recording")
            self._disk = DiskFile(path)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        self._hdf5 = ExitStack()
        self._file: h5py.File | None = None
        self._datasets: dict[str, h5py.Dataset] = {}
        resources = ExitStack()
        resources.enter_context(closing(self._disk))
        resources.enter_context(self._hdf5)
        # At exit at the latest: HDF5 would crash if it had to close a Python file after Python has gone.
        self.close = weakref.finalize(self, resources.close)
        self._snapshot = _GuardedSnapshot(self._disk)

    @property
    def file(self) -> h5py.File:
        if self._file is None:
            self._file = self._hdf5.enter_context(h5py.File(self._snapshot, "r", rdcc_nbytes=_CACHE_BYTES))
        return self._file

    def __getitem__(self, name: str) -> h5py.Dataset:
        """The dataset stays open, since its cache of chunks would go with it."""
        if name not in self._datasets:
            self._datasets[name] = self.file[name]
        return self._datasets[name]

    def table_lengths(self) -> dict[str, int]:
        """Of every dataset but /samples and /dac, and those that other programs may have put in groups."""
        names = [name for name in self.file if name not in ("samples", "dac")]
        names += [
            f"{group}/{name}" for group in ("settings", "overview") for name in self.file.get(group, ())
        ]
        found = {name: self.file[name] for name in names}
        return {name: len(item) for name, item in found.items() if getattr(item, "shape", None)}

    def is_hdf5(self) -> bool:
        return self._disk.read(0, len(_SIGNATURE)) == _SIGNATURE

    def renew(self) -> bool:
        """Moves on to the latest commit. True if it is a new one, which voids reads since the last call."""
        if not self._snapshot.outdated():
            return False
        self._datasets.clear()
        self._hdf5.close()
        self._file = None
        self._snapshot = _GuardedSnapshot(self._disk)
        return True
