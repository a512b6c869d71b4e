"""Turns a stream into a recording: when to commit, when to begin a new part, and what a failure leaves."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import QualityMonitor
from biosoc_host.errors import BiosocError, InputError, RecordingError
from biosoc_host.files import PathLike, absolute, check_new
from biosoc_host.model import Block, Setup
from biosoc_host.storage import gaps, layout
from biosoc_host.storage.clipping import ClipFinder
from biosoc_host.storage.editing import uninterrupted
from biosoc_host.storage.part import all_parts
from biosoc_host.storage.part_writer import PartWriter
from biosoc_host.storage.recovery import refuse_if_live
from biosoc_host.storage.split import Split, later_parts, part_path
from biosoc_host.storage.zones import ZoneLog
from firmware_protocol.blocks import Gap
from firmware_protocol.quantities import format_duration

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

    If the disk fails, the file ends at its last commit and `RecordingError` is raised.
    """

    def __init__(
        self,
        path: PathLike,
        setup: Setup,
        start_time: datetime,
        first_row: int = 0,
        overwrite: bool = False,
        split: Split | None = None,
    ) -> None:
        if not setup.channels:
            raise InputError("there is nothing to record, as every channel is powered down: power one up")
        self.paths = [absolute(path)]
        self._setup = setup
        self._zone = ZoneLog(start_time, first_row, setup.rate)
        self._tables: list[layout.GrowingTable] = [self._zone]
        self._logs = layout.LOGS | {table.name: table.dtype for table in self._tables}
        self._clipping = ClipFinder(float(setup.rate), len(setup.channels))
        self._first = layout.Placement(
            uuid.uuid4().hex, 1, first_row, self._zone.time_of(first_row), self._zone.zone_name
        )
        self._split = split or Split()
        self._chunk_rows = _chunk_rows(setup, self._split)
        self._monitor = QualityMonitor(float(setup.rate), len(setup.channels))
        self._earlier_quality = self._quality()
        self._earlier_bytes = 0
        self._end = self._committed_end = first_row
        self._due: float | None = None
        self._open = False
        self._part = self._create_first_part(overwrite=overwrite, split=split is not None)
        self._empty_size = self._part.storage.size
        self._open = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def rows(self) -> int:
        """In all parts, holes included."""
        return self._end - self._first.first_row

    @property
    def bytes_written(self) -> int:
        return self._earlier_bytes + self._part.storage.size

    @property
    def seconds_left(self) -> float | None:
        """How much more signal the disk has room for."""
        try:
            free = shutil.disk_usage(self._part.path.parent).free
        except OSError:
            return None
        rows = self._committed_end - self._first.first_row
        per_row: float = _TYPICAL_BYTES * len(self._setup.channels)
        if rows >= 2 * self._chunk_rows:
            per_row = max(self.bytes_written - self._empty_size, 1) / self.rows
        return free / per_row / float(self._setup.rate)

    @property
    def flags(self) -> dict[str, tuple[str, ...]]:
        """The channels that were clipped, flat or hum-ridden in the latest second, by label."""
        flagged = zip(self._setup.channels, self._monitor.flags, strict=True)
        return {channel.label: flags for channel, flags in flagged if flags}

    @property
    def clipped_seconds(self) -> dict[str, float]:
        """The length of the clipped spans so far, by label. Channels that never clipped are left out."""
        clipped = zip(self._setup.channels, self._clipping.rows.tolist(), strict=True)
        return {channel.label: float(rows / self._setup.rate) for channel, rows in clipped if rows}

    def write(self, block: Block) -> None:
        if not self._open:
            raise RecordingError(f"{self.paths[0]} is closed, and takes no more rows")
        block = self._continuation(block)
        with self._guarded():
            while (cut := self._next_cut(block)) < block.end:
                full = cut == self._end
                head, block = block.split(cut)
                self._append(head)  # even with no rows, it can carry events and settings from before the cut
                if full:
                    self._begin_next_part()
            self._append(block)
            self._due = self._due or time.monotonic() + COMMIT_SECONDS
            self._commit_if_due()

    def tick(self) -> None:
        """Commits if rows have waited long enough. Call it several times a second while no blocks come."""
        if self._open and self._due:
            with self._guarded():
                self._commit_if_due()

    def close(self, reason: str = "stopped", remove_if_empty: bool = False) -> None:
        """Commits the last rows and closes the file. Does nothing the second time, or after a failure.

        `reason` says why the recording ended, and is stored as its `end_reason`. With `remove_if_empty`, a
        recording that has no rows is removed.
        """
        if self._open and remove_if_empty and not self.rows:
            self._open = False
            with uninterrupted():
                self._part.remove()
        elif self._open:
            with self._guarded():
                for table in self._tables:
                    self._part.add_entries(table.name, table.finish())
                self._monitor.finish()
                self._part.close(self._part_quality(), reason, continued=False)
                self._open = False

    def abandon(self) -> None:
        """Closes the recording, and removes it if it has no rows."""
        self.close(remove_if_empty=True)

    def _create_first_part(self, *, overwrite: bool, split: bool) -> PartWriter:
        path = self.paths[0]
        try:
            superseded = _check_names(path, overwrite=overwrite, split=split)
            with uninterrupted():
                part = PartWriter(
                    path, self._setup, self._first, self._chunk_rows, self._logs, overwrite=overwrite
                )
        except OSError as error:
            failure = InputError if error.errno in (errno.ENAMETOOLONG, errno.EACCES) else RecordingError
            raise failure(f"cannot create {path}: {_reason(error)}; choose another place") from error
        for other in superseded:
            other.unlink()
        return part

    def _continuation(self, block: Block) -> Block:
        """The block without rows from before the recording, and with a gap for every row that it skips."""
        if block.setup is not self._setup and not _same_shape(block.setup, self._setup):
            raise InputError("the rate and the set of channels cannot change within a recording")
        if block.row < self._end and len(block.samples) and self.rows:
            raise RecordingError(f"row {block.row} came again after row {self._end - 1} of {self.paths[0]}")
        if block.row == self._end and not block.gaps:
            return block
        whole = block
        if block.end < self._end:
            block = replace(block, row=self._end, samples=block.samples[:0], dac=block.dac[:0], gaps=())
        elif block.row < self._end or any(gap.row < self._end for gap in block.gaps):
            _, block = block.split(self._end)
        told = [gap for gap in block.gaps if gap.chip in self._setup.chips and gap.length > 0]
        for chip in self._setup.chips if block.row > self._end else ():
            untold = gaps.difference(
                [range(self._end, block.row)], gaps.spans(g for g in told if g.chip == chip)
            )
            told += [Gap(span.start, len(span), chip, "unknown") for span in untold]
        return replace(block, gaps=tuple(sorted(told)), events=whole.events)

    def _next_cut(self, block: Block) -> int:
        """Up to which row the present part can take the block. The row that is next means that it is full."""
        cut = block.end
        if self._split.seconds:
            cut = min(cut, self._part.first_row + max(round(self._split.seconds * self._setup.rate), 1))
        if self._split.size and len(block.samples):
            # The unfinished band can take up its room twice, while it is being replaced.
            reserve = 2 * self._chunk_rows * len(self._setup.channels) * _RAW_BYTES + _TABLE_BYTES
            full = self._part.rows and self._part.storage.size + reserve > self._split.size
            cut = min(cut, self._end if full else max(block.row, self._end + self._part.room))
        return cut

    def _append(self, block: Block) -> None:
        self._part.append(block)
        self._setup = block.setup
        self._end = block.end
        self._monitor.feed(block.samples, block.setup.volts_per_count)
        self._part.add_clipped(self._clipping.feed(block.row, block.samples))
        for table in self._tables:
            self._part.add_entries(table.name, table.feed(block))

    def _begin_next_part(self) -> None:
        # In this order, a crash at any point leaves parts that follow each other without a seam.
        self._commit()
        finished, quality = self._part, self._part_quality()
        start_time = self._zone.time_of(self._end)
        placement = self._first._replace(part=len(self.paths) + 1, first_row=self._end, start_time=start_time)
        number = placement.part
        while os.path.lexists(path := part_path(self.paths[0], number)):
            number += 1
        following = PartWriter(path, self._setup, placement, self._chunk_rows, self._logs, overwrite=False)
        try:
            finished.close(quality, "continued in the next part", continued=True)
        except BaseException:
            following.salvage(layout.INTERRUPTED)
            raise
        self._part = following
        self.paths.append(path)
        self._earlier_bytes += finished.storage.size
        self._earlier_quality = self._quality()

    def _commit_if_due(self) -> None:
        storage = self._part.storage
        grown = storage.size - storage.committed_size > max(COMMIT_BYTES, storage.committed_size // 2)
        if grown or (self._due and time.monotonic() >= self._due):
            self._commit()

    def _commit(self) -> None:
        self._part.commit(self._part_quality())
        self._committed_end = self._end
        self._due = None

    def _quality(self) -> NDArray[np.float64]:
        return np.column_stack(list(self._monitor.seconds.values()))

    def _part_quality(self) -> NDArray[Any]:
        return (self._quality() - self._earlier_quality).view(layout.QUALITY)[:, 0]

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with uninterrupted():
            try:
                yield
            except BaseException as error:
                self._open = False
                cause = f": {_reason(error)}" if isinstance(error, OSError) else ""
                salvaged = self._part.salvage(layout.INTERRUPTED + cause)
                self._end = salvaged or self._committed_end
                if not isinstance(error, OSError):
                    raise
                kept = format_duration(float(self.rows / self._setup.rate))
                then = ", then close the file with biosoc recover" if salvaged is None else ""
                raise RecordingError(
                    f"cannot write {self._part.path}: {_reason(error)}; the recording ends after "
                    f"{self.rows} rows ({kept}), which are safe; make room or use another disk{then}"
                ) from error


def _check_names(path: Path, *, overwrite: bool, split: bool) -> list[Path]:
    """Refuses names that are taken. Returns the later parts that must go with a replaced recording."""
    check_new(path, overwrite)
    try:
        replaced = all_parts(path)
    except BiosocError:
        replaced = []
    refuse_if_live(replaced)
    in_the_way = later_parts(path) if split else []
    if foreign := set(in_the_way) - {part.path for part in replaced}:
        raise InputError(f"{min(foreign)} has a name that the parts need: move it, or choose another name")
    return in_the_way


def _chunk_rows(setup: Setup, split: Split) -> int:
    columns = len(setup.channels)
    band = min(BAND_SAMPLES, split.size // (16 * _RAW_BYTES)) if split.size else BAND_SAMPLES
    most = min(band // columns, CHUNK_SAMPLES // min(columns, layout.CHUNK_COLUMNS))
    return min(max(round(BAND_SECONDS * setup.rate), 1024), most)


def _same_shape(one: Setup, other: Setup) -> bool:
    columns, other_columns = ([(c.chip, c.channel) for c in setup.channels] for setup in (one, other))
    return one.rate == other.rate and columns == other_columns


def _reason(error: OSError) -> str:
    if error.errno == errno.ENOSPC:
        return "no space left, the disk is full"
    return (error.strerror or str(error)).lower()
