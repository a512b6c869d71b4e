"""The recordings that a server may show. A request names one, and can reach no other file."""

import re
from pathlib import Path
from typing import Any

from biosoc_host.client import limits
from biosoc_host.daemon.review.stored import OpenRecording, overview
from biosoc_host.errors import BiosocError, InputError
from biosoc_host.storage.part import all_parts
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.text import shown

_LATER_PART = re.compile(r"(.+)\.part\d{3,9}(\.[^.]+)")


class Library:
    """The `.h5` files in `folder`, or `only` the file of that name. One thread uses it."""

    def __init__(self, folder: Path, only: str | None = None) -> None:
        self._folder, self._only = folder, only
        self._entries: dict[str, tuple[object, dict[str, Any]]] = {}
        self._open: dict[str, OpenRecording] = {}

    def listing(self) -> dict[str, Any]:
        """The newest `limits.LISTED` recordings, each with its subject, length and health."""
        recordings = sorted(self._stamps().items(), key=lambda item: max(item[1]), reverse=True)
        earlier, self._entries = self._entries, {}
        for name, stamp in recordings[: limits.LISTED]:
            known, entry = earlier.get(name, (None, {}))
            if known != stamp or entry.get("state") == "recording":
                entry = self._entry(name)
            self._entries[name] = stamp, entry
        return {"files": [entry for _, entry in self._entries.values()], "total": len(recordings)}

    def paths(self, name: str) -> list[Path]:
        """The parts of the recording `name`."""
        path = self._folder / name
        plain = (
            name.isprintable() and Path(name).name == name and ":" not in name and len(name.encode()) < 256
        )
        listed = name == self._only if self._only else plain and name.endswith(".h5") and name[0] != "."
        if not listed or not self._is_inside(path):
            raise InputError(f"there is no recording {shown(name)} in the folder: choose one of its list")
        paths = [part.path for part in all_parts(path)]
        if not all(map(self._is_inside, paths)):
            raise InputError(f"a part of {name} is a link that leads out of the folder: copy it in")
        return paths

    def open(self, name: str) -> OpenRecording:
        """The recording `name` as it is now."""
        path = self.paths(name)[0]
        if earlier := self._open.pop(name, None):
            earlier.close()
        while len(self._open) >= limits.OPEN_RECORDINGS:
            self._open.pop(next(iter(self._open))).close()
        self._open[name] = OpenRecording(path)
        return self._open[name]

    def opened(self, name: str) -> OpenRecording:
        """The recording `name` as it was when it was last opened."""
        return self._open.get(name) or self.open(name)

    def close(self) -> None:
        """Close the recordings that are open."""
        while self._open:
            self._open.popitem()[1].close()

    def _is_inside(self, path: Path) -> bool:
        return path.is_file() and (bool(self._only) or path.resolve().parent == self._folder)

    def _stamps(self) -> dict[str, list[tuple[int, int]]]:
        """The time of change and the size of each recording's parts, by the name of its first."""
        files = {path.name: path for path in self._folder.iterdir() if not path.name.startswith(".")}
        stamps: dict[str, list[tuple[int, int]]] = {}
        for name, path in sorted(({self._only: self._folder / self._only} if self._only else files).items()):
            if (self._only or name.endswith(".h5")) and self._is_inside(path):
                part, facts = _LATER_PART.fullmatch(name), path.stat()
                first = part[1] + part[2] if part and part[1] + part[2] in stamps else name
                stamps.setdefault(first, []).append((facts.st_mtime_ns, facts.st_size))
        return stamps

    def _entry(self, name: str) -> dict[str, Any]:
        try:
            with StoredRecording.open(self.paths(name)[0]) as recording:
                return overview(recording)
        except (BiosocError, OSError) as error:
            return {"file": name, "state": "unreadable", "error": str(error)}
