"""Watches every write, and works out what a crash at that instant could leave on the disk."""

import random
from typing import NamedTuple

from biosoc_host.storage.disk import DiskFile

SECTOR = 512


class Crash(NamedTuple):
    files: dict[str, bytes]
    durable_rows: int
    inside_commit: bool


class CrashingDisk:
    def __init__(self, folder, monkeypatch):
        self.folder = folder
        self.durable_rows = 0
        self.operations = 0
        self._crashes = {}
        self._inside_commit = False
        self._synced = {}
        self._unsynced = {}
        self._random = random.Random(0)
        for name in ("write", "resize", "sync"):
            monkeypatch.setattr(DiskFile, name, self._watched(name, getattr(DiskFile, name)))

    @property
    def crashes(self):
        return list(self._crashes.values())

    def _watched(self, operation, original):
        def watched(file, *arguments):
            name = file.path.name
            self._synced.setdefault(name, file.path.read_bytes())
            pending = self._unsynced.setdefault(name, [])
            self.operations += 1
            if operation == "sync":
                self._inside_commit = name.endswith("-journal")
                self._synced[name] = file.path.read_bytes()
                pending.clear()
            elif operation == "resize":
                original(file, *arguments)
                pending.append((arguments[0], None))
            else:
                offset, data = arguments[0], bytes(arguments[1])
                self._keep(
                    lambda writes: (
                        [*writes, (offset, data[: len(data) // 2])] if writes is pending else writes
                    )
                )
                original(file, *arguments)
                pending.append((offset, data))
            self._keep(lambda writes: writes)
            self._keep(self._some_sectors)

        return watched

    def _some_sectors(self, writes):
        """What a power cut lets through."""
        for offset, data in writes:
            if self._random.random() < 0.3:
                continue
            if data is None:
                yield offset, data
                continue
            for start in range(-(offset % SECTOR), len(data), SECTOR):
                if self._random.random() < 0.8:
                    yield offset + max(start, 0), data[max(start, 0) : start + SECTOR]

    def _keep(self, surviving):
        files = {}
        for path in sorted(self.folder.iterdir()):
            content = bytearray(self._synced.get(path.name, path.read_bytes()))
            for offset, data in surviving(self._unsynced.get(path.name, [])):
                content.extend(bytes(max(offset - len(content), 0)))
                if data is None:
                    del content[offset:]
                else:
                    content[offset : offset + len(data)] = data
            files[path.name] = bytes(content)
        self._crashes[tuple(files.items())] = Crash(files, self.durable_rows, self._inside_commit)


def lay_out(crash, folder):
    folder.mkdir(exist_ok=True)
    for path in folder.iterdir():
        path.unlink()
    for name, content in crash.files.items():
        (folder / name).write_bytes(content)
    return folder
