"""Turns a stream into a recording: when to commit, when to begin a new part, and what a failure leaves."""

import errno
import logging
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import Contact
from biosoc_host.errors import InputError, RecordingError
from biosoc_host.files import PathLike, absolute, is_too_long, reason
from biosoc_host.interrupts import uninterrupted
from biosoc_host.model import Block, Setup
from biosoc_host.storage import layout
from biosoc_host.storage.batching import Batcher, continuation, empty_block
from biosoc_host.storage.clipping import ClipFinder
from biosoc_host.storage.health import HealthLog
from biosoc_host.storage.part_writer import Batch
from biosoc_host.storage.resuming import Resumption
from biosoc_host.storage.series import PartSeries
from biosoc_host.storage.split import Split
from biosoc_host.storage.zones import ZoneLog, is_local
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)

COMMIT_SECONDS = 0.5
"""The longest that a row waits for its commit to begin, which leaves half a second for the disk."""
COMMIT_BYTES = 2**17
"""A source faster than real time also commits whenever the file has grown by this much and by half."""
CHUNK_SAMPLES = 2**17
BAND_SAMPLES = 2**20
BAND_SECONDS = 2
"""A chunk fits the CPU's cache. A band of them, side by side, is written at each commit as it fills."""
_RAW_BYTES = 6
_TYPICAL_BYTES = 2
"""Per sample with its DAC value, before and after compression."""
_TABLE_BYTES = 2**14
"""Kept free in a part of limited size, for what the tables and the index may add."""


class RecordingWriter:
    """Stores a stream from row `first_row` on, which was taken at `start_time`. For one thread at a time.

    With `overwrite`, it replaces a recording at `path`, which comes back if no row is ever committed. With
    `resume`, an interrupted recording there is recovered and goes on in its next part, after a gap. `split`
    limits each file.

    If the file is deleted or damaged, the rows go to a rescue file, with a warning. If the disk fails, the file
    ends at its last commit and `RecordingError` is raised.
    """

    def __init__(
        self,
        path: PathLike,
        setup: Setup,
        start_time: datetime,
        first_row: int = 0,
        overwrite: bool = False,
        split: Split | None = None,
        *,
        resume: bool = False,
    ) -> None:
        if not setup.channels:
            raise InputError("there is nothing to record, as every channel is powered down: power one up")
        path = self._path = absolute(path)
        resumed = self._resumed = (
            Resumption(path, setup, start_time, first_row) if resume and os.path.lexists(path) else None
        )
        recording_id = uuid.uuid4().hex
        if resumed:
            first = resumed.parts[0]
            setup, first_row, recording_id = resumed.setup, first.first_row, first.attributes["recording_id"]
            start_time = resumed.start_time.astimezone(None if is_local(start_time) else start_time.tzinfo)
        self._setup, self._first_row = setup, first_row
        self._end = self._stored_end = resumed.end if resumed else first_row
        self._split = split or Split()
        self._chunk_rows = _chunk_rows(setup, self._split)
        self._batcher = Batcher(setup)
        self._clipping = ClipFinder(float(setup.rate), len(setup.channels))
        self._health, zone = HealthLog(setup), ZoneLog(start_time, first_row, setup.rate, self._end)
        self._tables: list[layout.GrowingTable] = [zone, self._health]
        logs = layout.LOGS | {table.name: table.dtype for table in self._tables}
        identity = layout.Identity(recording_id, zone.zone_name)
        self._files = PartSeries(setup, identity, zone.time_of, self._chunk_rows, logs)
        self._due: float | None = None
        self._next_look = 0.0
        self._has_samples = False
        self._create_file(overwrite=overwrite, split=split is not None)
        self._open = True
        if resumed:
            self._take(resumed.outage())
        self._empty_size, self._empty_rows = self.bytes_written, self.rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def paths(self) -> list[Path]:
        """The recording's files, under their present names. Empty if none is left."""
        return list(self._files.paths)

    @property
    def rows(self) -> int:
        """In all parts, holes included."""
        return self._end - self._first_row

    @property
    def committed_rows(self) -> int:
        """Those of `rows` that a crash would leave."""
        return self._files.committed_end - self._first_row

    @property
    def destroyed_rows(self) -> int:
        """Those of `rows` that were in files which another program deleted or damaged, and not rescued."""
        return self._files.destroyed_rows

    @property
    def bytes_written(self) -> int:
        """The size of all parts."""
        return self._files.earlier_bytes + self._files.part.storage.size

    @property
    def seconds_left(self) -> float | None:
        """How much more signal the disk has room for. None if it does not tell."""
        try:
            free = shutil.disk_usage(self._files.part.path.parent).free
        except OSError:
            return None
        per_row: float = _TYPICAL_BYTES * len(self._setup.channels)
        if self.committed_rows - self._empty_rows >= 2 * self._chunk_rows and not self.destroyed_rows:
            per_row = max(self.bytes_written - self._empty_size, 1) / (self.rows - self._empty_rows)
        return free / per_row / float(self._setup.rate)

    @property
    def contacts(self) -> dict[str, Contact]:
        """Each channel's contact figures in the latest second, by label."""
        labels = (channel.label for channel in self._setup.channels)
        return dict(zip(labels, self._health.monitor.contacts, strict=True))

    @property
    def flags(self) -> dict[str, tuple[str, ...]]:
        """The quality flags of the latest second, by label. Channels that had none are left out."""
        return {label: contact.flags for label, contact in self.contacts.items() if contact.flags}

    @property
    def clipped_seconds(self) -> dict[str, float]:
        """The length of the clipped spans so far, by label. Channels that never clipped are left out."""
        clipped = zip(self._setup.channels, self._clipping.rows.tolist(), strict=True)
        return {channel.label: float(rows / self._setup.rate) for channel, rows in clipped if rows}

    def write(self, block: Block) -> None:
        """Takes the stream's next block, whose arrays must not change afterwards. Blocks during a commit."""
        if not self._open:
            raise RecordingError(f"{self._path} is closed, and takes no more rows")
        self._take(self._resumed.moved(block) if self._resumed else block)

    def tick(self) -> None:
        """Commits rows that are due, and looks after the file. Call it several times a second between blocks."""
        if self._open and time.monotonic() >= (self._due or self._next_look):
            with self._guarded():
                if self._due:
                    self._commit()
                else:
                    self._files.watch()
            self._next_look = time.monotonic() + COMMIT_SECONDS

    def close(self, reason: str = layout.STOPPED, remove_if_empty: bool = False) -> None:
        """Commits the last rows and closes the file. Does nothing the second time, or after a failure.

        `reason` says why the recording ended, and is stored as its `end_reason`. With `remove_if_empty`, a
        recording that has no rows is removed.
        """
        if self._open and remove_if_empty and not self.rows:
            self._open = False
            with uninterrupted():
                self._files.remove()
        elif self._open:
            with self._guarded():
                self._store(self._batcher.take())
                entries = {table.name: table.finish() for table in self._tables}
                self._files.append(Batch(empty_block(self._end, self._setup), (), entries))
                self._files.close(self._quality(), reason)
                self._open = False

    def _create_file(self, *, overwrite: bool, split: bool) -> None:
        try:
            with uninterrupted():
                if self._resumed:
                    self._files.resume(self._resumed.parts)
                else:
                    self._files.begin(self._path, self._first_row, overwrite=overwrite, split=split)
        except OSError as error:
            failure = InputError if is_too_long(error) or error.errno == errno.EACCES else RecordingError
            raise failure(f"cannot create {self._path}: {reason(error)}; choose another place") from error
        if not self._files.part.is_locked:
            log.warning("the drive of %s has no file locks: let no other program write that file", self._path)

    def _take(self, block: Block) -> None:
        if block.setup is not self._setup and not _same_shape(block.setup, self._setup):
            raise InputError("the rate and the set of channels cannot change within a recording")
        if block.row < self._end and len(block.samples) and self._has_samples:
            raise RecordingError(f"row {block.row} came again after row {self._end - 1} of {self._path}")
        block = continuation(block, self._end)
        self._has_samples |= bool(len(block.samples))
        self._setup, self._end = block.setup, block.end
        now = time.monotonic()
        self._due = self._due or now + COMMIT_SECONDS
        if (ready := self._batcher.add(block)) or now >= self._due:
            with self._guarded():
                self._store(ready)
                storage = self._files.part.storage
                grown = storage.size - storage.committed_size > max(COMMIT_BYTES, storage.committed_size // 2)
                if grown or time.monotonic() >= self._due:
                    self._commit()

    def _store(self, blocks: list[Block]) -> None:
        for block in blocks:
            rest = block
            while (cut := self._next_cut(rest)) < rest.end:
                full = cut == self._stored_end
                head, rest = rest.split(cut)
                self._append(head)  # even with no rows, it can carry events and settings from before the cut
                if full:
                    self._files.begin_next_part(self._quality())
            self._append(rest)

    def _next_cut(self, block: Block) -> int:
        """Up to which row the present part can take the block. The row that is next means that it is full."""
        cut, part = block.end, self._files.part
        if self._split.seconds:
            cut = min(cut, part.first_row + max(round(self._split.seconds * self._setup.rate), 1))
        if self._split.size and len(block.samples):
            # The unfinished band can take up its room twice, while it is being replaced.
            reserve = 2 * self._chunk_rows * len(self._setup.channels) * _RAW_BYTES + _TABLE_BYTES
            full = part.rows and part.storage.size + reserve > self._split.size
            cut = min(cut, self._stored_end if full else max(block.row, self._stored_end + part.room))
        return cut

    def _append(self, block: Block) -> None:
        clipped = self._clipping.feed(block.row, block.samples)
        self._files.append(Batch(block, clipped, {table.name: table.feed(block) for table in self._tables}))
        self._stored_end = block.end

    def _commit(self) -> None:
        self._store(self._batcher.take())
        self._files.commit(self._quality())
        self._due = None

    def _quality(self) -> NDArray[np.float64]:
        return np.column_stack(list(self._health.monitor.seconds.values()))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with uninterrupted():
            try:
                yield
            except BaseException as error:
                self._open = False
                cause = f": {reason(error)}" if isinstance(error, OSError) else ""
                closed = self._files.salvage(layout.INTERRUPTED + cause)
                self._end = self._files.committed_end
                if not isinstance(error, OSError):
                    raise
                length = format_duration(float(self.rows / self._setup.rate))
                safe = f"of which {self.destroyed_rows} are lost" if self.destroyed_rows else "which are safe"
                kept = f"the recording ends after {self.rows} rows ({length}), {safe}"
                then = "" if closed else ", then close the file with biosoc recover"
                raise RecordingError(
                    f"cannot write {self._files.part.path}{cause}; {kept if self.rows else 'nothing was recorded'}; "
                    f"make room or use another disk{then}"
                ) from error


def _chunk_rows(setup: Setup, split: Split) -> int:
    columns = len(setup.channels)
    band = min(BAND_SAMPLES, split.size // (16 * _RAW_BYTES)) if split.size else BAND_SAMPLES
    most = min(band // columns, CHUNK_SAMPLES // min(columns, layout.CHUNK_COLUMNS))
    return min(max(round(BAND_SECONDS * setup.rate), 1024), most)


def _same_shape(one: Setup, other: Setup) -> bool:
    columns, other_columns = ([(c.chip, c.channel) for c in setup.channels] for setup in (one, other))
    return one.rate == other.rate and columns == other_columns
