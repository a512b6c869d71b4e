"""Writes one file of a recording."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import BiosocError
from biosoc_host.files import Replacement, journal_path, remove
from biosoc_host.model import BadSpan, Block, RegisterWrite, ScaleChange, Setup
from biosoc_host.storage import claims, layout
from biosoc_host.storage.chunks import Appender
from biosoc_host.storage.disk import sync_folder
from biosoc_host.storage.editing import Editor
from biosoc_host.storage.gaps import continues
from biosoc_host.storage.overview import OverviewWriter
from biosoc_host.storage.recovery import repair
from biosoc_host.storage.rescue import Remains
from biosoc_host.storage.steps import StepLog
from firmware_protocol.blocks import Gap

log = logging.getLogger(__name__)

_HEALTH_COMMITS = 10
"""Only every so many commits store /health, since replacing a chunk that grows leaves unused space."""


class Batch(NamedTuple):
    """A block, and what was derived from it."""

    block: Block
    clipped: Sequence[BadSpan]
    entries: Mapping[str, NDArray[np.void]]
    """For each `GrowingTable`, by its name."""

    @property
    def size(self) -> int:
        """Bytes of memory, roughly."""
        return self.block.samples.nbytes + self.block.dac.nbytes


class PartWriter:
    """Takes blocks in stream rows, and stores them in rows of the file. Disk trouble is raised as OSError."""

    def __init__(
        self,
        path: Path,
        setup: Setup,
        placement: layout.Placement,
        chunk_rows: int,
        logs: Mapping[str, np.dtype[Any]],
        replacement: Replacement,
    ) -> None:
        self.path = path
        self.first_row = placement.first_row
        image, self._file_id = layout.empty_file(setup, placement, chunk_rows, logs)
        self._journal = claims.claim(path)
        self._empty_size, self._inherited_journal = len(image), bool(self._journal.size)
        try:
            claims.place(path.resolve(), image, replacement)
            self._editor = Editor(path, self._journal, self._file_id)
        except BaseException:
            claims.release(self._journal, needed=self._inherited_journal)
            raise
        self.storage = self._editor.storage
        file = self._editor.file
        tags = itertools.count()
        self._samples, self._dac = Appender(file["samples"], tags), Appender(file["dac"], tags)
        self._logs = {name: Appender(file[name], tags) for name in logs}
        self._overview = OverviewWriter(file, self.first_row, tags)
        self._quality = file["quality"]
        self.rows_committed = 0
        self._commits = itertools.count()
        self._last_gaps: dict[int, tuple[int, Gap]] = {}
        self._last_clipped: dict[int, tuple[int, int]] = {}
        self._grown: dict[tuple[str, int], Sequence[Any]] = {}
        self._steps = StepLog(setup.steps)
        self._setup = setup
        self._log("scale", self._within_file(setup.rescales))
        self._log("offset_steps", setup.steps)

    @property
    def rows(self) -> int:
        """So far, holes included."""
        return self._samples.rows

    @property
    def room(self) -> int:
        """Rows until the next chunk begins."""
        return self._samples.room

    @property
    def is_closed(self) -> bool:
        """True after `close`, `salvage`, `remove` or `give_up`."""
        return not self._editor.close.alive

    @property
    def is_locked(self) -> bool:
        """False on a drive without locks."""
        return self._journal.lockable

    def find(self) -> Path | None:
        """Where the file is now. None if it has no name any more."""
        return self.path if self._editor.disk.is_at(self.path) else self._editor.disk.find()

    def renew_claim(self) -> None:
        """Keeps a locked journal beside the file, though either may have been moved or the journal deleted."""
        if self._journal.is_at(place := journal_path(self.path)):
            self._journal.path = place
            claims.show_life(self._journal)
        else:
            stray, self._journal = self._journal, claims.claim(self.path)
            self.storage.use_journal(self._journal)
            sync_folder(place.parent)
            claims.release(stray, needed=False)

    def append(self, batch: Batch) -> None:
        """The block begins at or after the end of the last one, and its gaps account for the rows between."""
        block = batch.block
        if hole := block.row - self.first_row - self.rows:
            self._samples.skip(hole)
            self._dac.skip(hole)
        if block.setup is not self._setup:
            self._change_setup(block.setup, block.row)
        self._samples.append(block.samples)
        self._dac.append(block.dac)
        self._log_gaps(block.gaps)
        self._log("events", block.events)
        self._log("clock", block.clock)
        self._log_clipped(batch.clipped)
        self._overview.append(block)
        for name, entries in batch.entries.items():
            self._log_entries(name, entries)
        self.storage.check()

    def commit(self, quality: NDArray[Any]) -> None:
        """Makes all rows durable, with this table of `layout.QUALITY`."""
        self._flush(quality, final=False)
        self._editor.commit()
        self.rows_committed = self.rows

    def close(self, quality: NDArray[Any], reason: str, *, continued: bool) -> None:
        """Commits the file as complete. It is `continued` if another part follows."""
        self._overview.finish(self.first_row + self.rows)
        self._flush(quality, final=True)
        self._editor.file.attrs.modify("continued", continued)
        self._editor.finish("complete", reason)
        claims.release(self._journal, needed=False)

    def salvage(self, reason: str) -> int | None:
        """After a failure: ends the file at its last commit, and returns the stream row that follows.

        None if the disk refuses even that. The file then awaits `recover`.
        """
        end, self.storage.size = None, self.storage.committed_size
        try:
            self._editor.close()
            end = self.first_row + repair(self.path, self._journal, reason)
            self.storage.size = self.path.stat().st_size
        except (OSError, BiosocError) as error:
            log.debug("cannot close %s: %s", self.path, error)  # The caller reports the first failure.
        claims.release(self._journal, needed=end is None)
        return end

    def give_up(self) -> Remains | None:
        """Lets go of a file that was deleted or damaged, and returns what it has of its committed rows."""
        storage, remains = self.storage, None
        storage.was_changed()
        if self.rows_committed and storage.intact_size > self._empty_size:
            size, whole = storage.committed_size, storage.intact_size == storage.committed_size
            remains = Remains(self._editor.disk.duplicate(), self._file_id, size, self.rows_committed, whole)
        self._editor.close()
        claims.release(self._journal, needed=False)
        return remains

    def remove(self, *, keep_journal: bool) -> None:
        """Closes and removes the file. With `keep_journal`, one that a replaced file had left stays."""
        if not self.is_closed:
            ours = self._editor.disk.is_at(self.path) and not self.storage.was_changed()
            self._editor.close()
            if ours:
                remove(self.path.resolve())
            claims.release(self._journal, needed=keep_journal and self._inherited_journal)

    def _log_entries(self, name: str, entries: NDArray[np.void]) -> None:
        """Adds to the table of a `GrowingTable`."""
        if len(entries):
            moved = entries.copy()
            moved["row"] -= self.first_row
            self._logs[name].append(moved)

    def _log_clipped(self, spans: Iterable[BadSpan]) -> None:
        """Logs spans from a `ClipFinder`. One with the row of its column's last span replaces that."""
        new: list[tuple[int, int, int]] = []
        for row, length, column, _ in spans:
            start = max(row, self.first_row)
            if row + length <= start:
                continue
            entry = start, row + length - start, column
            index, last_row = self._last_clipped.get(column, (0, None))
            if row == last_row:
                self._grown["clipped", index] = entry
            else:
                self._last_clipped[column] = self._logs["clipped"].rows + len(new), row
                new.append(entry)
        self._log("clipped", new)

    def _flush(self, quality: NDArray[Any], *, final: bool) -> None:
        for (name, index), (row, *rest) in self._grown.items():
            self._logs[name].amend(index, layout.to_entry((row - self.first_row, *rest), layout.LOGS[name]))
        self._grown.clear()
        skipped = {"health"} if not final and next(self._commits) % _HEALTH_COMMITS else set()
        logs = (appender for name, appender in self._logs.items() if name not in skipped)
        for appender in (self._samples, self._dac, *logs):
            appender.flush(final=final)
        self._quality[...] = quality

    def _log(self, name: str, entries: Sequence[Sequence[Any]]) -> None:
        """Adds to a table. Each entry begins with its row in the stream."""
        if entries:
            moved = ((row - self.first_row, *rest) for row, *rest in entries)
            self._logs[name].append(layout.to_table(moved, layout.LOGS[name]))

    def _log_gaps(self, gaps: Iterable[Gap]) -> None:
        new: list[Gap] = []
        for gap in gaps:
            index, last = self._last_gaps.get(gap.chip, (0, None))
            if last and continues(gap, last):
                gap = self._grown["gaps", index] = last._replace(length=last.length + gap.length)
            else:
                index = self._logs["gaps"].rows + len(new)
                new.append(gap)
            self._last_gaps[gap.chip] = index, gap
        self._log("gaps", new)

    def _change_setup(self, setup: Setup, row: int) -> None:
        """Logs what the new setup tells of its origin, and any difference that this leaves unexplained."""
        before, self._setup = self._setup, setup
        rescales = self._within_file(change for change in setup.rescales if change not in before.rescales)
        scales = dict(enumerate(before.volts_per_count.tolist()))
        scales |= {change.column: change.volts_per_count for change in rescales}
        rescales += [
            ScaleChange(row, column, channel.volts_per_count, 0)
            for column, channel in enumerate(setup.channels)
            if channel.volts_per_count != scales[column]
        ]
        self._log("scale", rescales)
        self._log("offset_steps", self._steps.update(setup.steps, row))
        writes = () if setup.writes == before.writes else setup.writes
        self._log("settings/writes", [*writes, *_unexplained_writes(before, setup, writes, row)])

    def _within_file(self, changes: Iterable[ScaleChange]) -> list[ScaleChange]:
        """Of a change from before this file, the uncertain rows that reach into it are kept."""
        kept = []
        for change in changes:
            early = max(self.first_row - change.row, 0)
            if not early or change.uncertain_rows > early:
                kept.append(
                    change._replace(row=change.row + early, uncertain_rows=change.uncertain_rows - early)
                )
        return kept


def _unexplained_writes(
    before: Setup, after: Setup, writes: Iterable[RegisterWrite], row: int
) -> Iterable[RegisterWrite]:
    written = {(write.chip, write.address): write.value for write in writes}
    for chip in sorted(before.registers.keys() & after.registers.keys()):
        old, new = (np.frombuffer(setup.registers[chip], np.uint8) for setup in (before, after))
        for address in np.flatnonzero(old != new).tolist():
            if written.get((chip, address)) != new[address]:
                yield RegisterWrite(row, chip, address, int(new[address]))
