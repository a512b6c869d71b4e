"""`--raw`: the dataport bytes as they came, and beside them the notes that `decode` needs."""

import os
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path

from biosoc_host.captures.index import PacketLayout, PacketRun
from biosoc_host.captures.notes import Note, first_line, notes_path
from biosoc_host.captures.raw_rescue import CaptureWatch
from biosoc_host.errors import RecordingError
from biosoc_host.files import Replacement, mark_live
from biosoc_host.files import reason as system_reason
from biosoc_host.model import Block, Setup
from biosoc_host.storage.gaps import joined
from firmware_protocol.blocks import Gap
from firmware_protocol.rows import CAUSE_NAMES, Cause

NOTE_SECONDS = 0.5
"""A killed run loses about this much."""
_NOTE_SAMPLES = 1 << 20
_NOTE_RUNS = 1 << 14
_WAITING_BYTES = 32 << 20
"""Bytes that belong to no row when this many have come after them are no longer searched."""


class RawWriter:
    """Writes a raw capture to `path`, and its notes beside it. For one thread at a time.

    With `overwrite`, old files of these names come back if this capture is removed before it has a row.
    A failure of the disk raises `RecordingError`.
    """

    def __init__(self, path: Path, setup: Setup, start_time: datetime, overwrite: bool) -> None:
        self._path, self._replacement = path, Replacement(overwrite)
        self._layout, self._noted_setup = PacketLayout(setup), setup
        self._waiting = b""
        self._claimed = 0
        """How many bytes came before `_waiting`."""
        self._ends_with_packets = False
        self._note: Note | None = None
        self._latest_runs: dict[int, int] = {}
        self._due = 0.0
        self._end: int | None = None
        """The row after the latest block."""
        self._has_rows = False
        with self._failures(), ExitStack() as undo:
            undo.callback(self._replacement.undo)
            names = [self._replacement.create(name) for name in (path, notes_path(path))]
            self._capture, self._notes = (undo.enter_context(name.open("r+b")) for name in names)
            mark_live(self._capture)
            mark_live(self._notes)
            self._notes.write(first_line(setup, start_time))
            self._notes.flush()
            self._watch = CaptureWatch(path, self._capture, self._notes)
            self._watch.check()
            undo.pop_all()

    def packets(self, data: bytes) -> None:
        """Appends dataport bytes. They must come no later than the block that was decoded from them."""
        with self._failures():
            self._capture.write(data)
        self._waiting += data

    def write(self, block: Block) -> None:
        """Notes where the block's packets are, and its gaps, events and settings."""
        note = self._note
        if note and (note.setup is not block.setup or note.row + note.rows != block.row):
            self._finish_note()
        if not (note := self._note):
            note = self._note = Note(block.setup, block.row)
            self._due = time.monotonic() + NOTE_SECONDS
        claimed = 0
        for run in self._layout.locate(self._waiting, block):
            if run.offset < 0:  # It came before the capture began.
                note.gaps.append(Gap(run.row, run.rows, run.chip, CAUSE_NAMES[Cause.CUT]))
            else:
                claimed = max(claimed, run.end)
                self._add_run(note, run._replace(row=run.row - note.row, offset=note.size + run.offset))
        if block.gaps or claimed:
            self._ends_with_packets = all(gap.row + gap.length < block.end for gap in block.gaps)
        self._claim(note, max(claimed, len(self._waiting) - _WAITING_BYTES))
        note.rows += len(block.samples)
        note.gaps += (gap for gap in block.gaps if gap.chip in block.setup.chips)
        note.events += block.events
        note.clock += block.clock
        self._end = block.end
        self._has_rows |= bool(note.rows or note.gaps)
        full = note.rows * len(block.channels) >= _NOTE_SAMPLES or note.size >= _WAITING_BYTES
        if full or len(note.runs) >= _NOTE_RUNS or time.monotonic() >= self._due:
            self._finish_note()

    def close(self, reason: str = "stopped", remove_if_empty: bool = False) -> None:
        """Closes both files. Does nothing the second time.

        `reason` says why the recording ended. With `remove_if_empty`, a capture that has no rows is removed.
        """
        if remove_if_empty and not self._has_rows:
            self.abandon()
        if self._notes.closed:
            return
        with self._failures(), self._capture, self._notes:
            self._replacement.keep()
            self._note = self._note or Note(self._noted_setup, self._end or 0)
            self._note.end_reason = reason
            self._finish_note()
            if self._ends_with_packets:  # What is left over lies beyond the end of the recording.
                self._capture.truncate(self._claimed)
            for file in (self._capture, self._notes):
                file.flush()
                os.fsync(file.fileno())
            self._watch.finish()

    def abandon(self) -> None:
        """Closes both files. Unless rows were noted, removes them and brings back the ones that they replaced."""
        for file in self._capture, self._notes:
            with suppress(OSError):  # The file is closed even if its last bytes, now unwanted, find no room.
                file.close()
        self._replacement.undo()

    def _add_run(self, note: Note, run: PacketRun) -> None:
        latest = self._latest_runs.get(run.chip)
        if latest is not None and note.runs[latest].goes_on_with(run):
            note.runs[latest] = note.runs[latest]._replace(rows=note.runs[latest].rows + run.rows)
        else:
            self._latest_runs[run.chip] = len(note.runs)
            note.runs.append(run)

    def _claim(self, note: Note, count: int) -> None:
        note.crc32 = zlib.crc32(memoryview(self._waiting)[:count], note.crc32)
        note.size += count
        self._claimed += count
        self._waiting = self._waiting[count:]

    def _finish_note(self) -> None:
        note, self._note, self._latest_runs = self._note, None, {}
        if note:
            note.gaps = joined(note.gaps)
            with self._failures():
                self._capture.flush()  # first, so that no note tells of bytes that are not there
                self._notes.write(note.line(self._noted_setup))
                self._notes.flush()
                self._watch.check()
            self._noted_setup = note.setup
            if self._has_rows:
                self._replacement.keep()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RecordingError(
                f"cannot write {self._path}: {system_reason(error)}; make room or use another disk"
            ) from error
