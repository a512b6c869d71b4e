"""A recording as one file to download: itself, a ZIP of its parts, or its BDF."""

import asyncio
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

from biosoc_host.client.errors import ConflictError
from biosoc_host.errors import InputError, RecordingError
from biosoc_host.files import is_being_written, journal_path
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.quantities import format_size
from firmware_protocol.text import shown

_PIECE_BYTES = 2**20
_BDF_BYTES = 3
"""For each sample."""
_NICENESS = 19


class Download:
    """The files to send, once `prepare` has filled it in. `close` removes what was made for it."""

    def __init__(self) -> None:
        self.paths: Sequence[Path] = ()
        self.begun = False
        self.resources = ExitStack()

    @property
    def name(self) -> str:
        """What the client should call it."""
        return self.paths[0].name if len(self.paths) == 1 else f"{self.paths[0].stem}.zip"

    @property
    def size(self) -> int | None:
        """In bytes. None for a ZIP, which is made as it is sent."""
        return self.paths[0].stat().st_size if len(self.paths) == 1 else None

    def pieces(self) -> Generator[bytes, None, None]:
        """Its bytes, read from the disk as they are asked for."""
        if len(self.paths) == 1:
            yield from _read(self.paths[0])
            return
        sink = _Sink()
        with zipfile.ZipFile(cast(IO[bytes], sink), "w") as archive:
            for path in self.paths:
                entry = zipfile.ZipInfo.from_file(path, path.name, strict_timestamps=False)
                with archive.open(entry, "w", force_zip64=True) as member:
                    for piece in _read(path):
                        member.write(piece)
                        yield sink.take()
        yield sink.take()

    def close(self) -> None:
        self.resources.close()


async def prepare(download: Download, paths: Sequence[Path], form: str) -> None:
    """Fill in `download` with the recording whose parts are `paths`, in the format "h5" or "bdf"."""
    if form == "bdf":
        folder = download.resources.enter_context(
            tempfile.TemporaryDirectory(prefix="biosoc-", ignore_cleanup_errors=True)
        )
        download.paths = [Path(folder) / f"{paths[0].stem}.bdf"]
        await asyncio.to_thread(_check_room, paths[0], Path(folder))
        await _export(paths[0], download.paths[0])
    elif form != "h5":
        raise InputError(f"there is no format {shown(form)}: choose h5 or bdf")
    elif any(map(is_being_written, paths)):
        raise ConflictError(
            f"{paths[0].name} is still being written, so a copy would be damaged: "
            "stop it first, or download its BDF, which has the rows so far"
        )
    else:
        journals = (journal_path(path) for path in paths)
        download.paths = [*paths, *(path for path in journals if path.is_file() and not path.is_symlink())]


def _check_room(path: Path, folder: Path) -> None:
    """The temporary folder may be on the disk that a recording needs."""
    with StoredRecording.open(path) as recording:
        needed = recording.rows * len(recording.channels) * _BDF_BYTES
    if needed > (free := shutil.disk_usage(folder).free) / 2:
        raise RecordingError(
            f"the BDF of {path.name} takes {format_size(needed)}, over half of the {format_size(free)} that "
            "are free for temporary files: download the recording, and use biosoc export"
        )


async def _export(path: Path, out: Path) -> None:
    """In a process of its own and of the lowest priority, so that the daemon stays responsive."""
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.IDLE_PRIORITY_CLASS
    command = [sys.executable, "-P", "-m", "biosoc_host", "export", str(path), str(out)]
    root = str(Path(__file__).parents[3])  # the same package, even if it is not installed
    search_path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), root]))
    process = await asyncio.create_subprocess_exec(
        *command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": search_path, "PYTHONUTF8": "1"},
        creationflags=flags,
    )
    try:
        if sys.platform != "win32":
            os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        _, said = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        last_line = said.decode(errors="replace").strip().rpartition("\n")[2].removeprefix("error: ")
        raise RecordingError(f"cannot make the BDF of {path.name}: {last_line or 'the export was ended'}")


def _read(path: Path) -> Generator[bytes, None, None]:
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            yield piece


class _Sink(io.RawIOBase):
    """Collects what `zipfile` writes. It cannot seek, so `zipfile` never goes back."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)
