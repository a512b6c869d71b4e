"""Writes one file of a recording."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import BiosocError
from biosoc_host.files import Replacement
from biosoc_host.model import BadSpan, Block, RegisterWrite, ScaleChange, Setup
from biosoc_host.storage import claims, layout
from biosoc_host.storage.chunks import Appender
from biosoc_host.storage.editing import Editor
from biosoc_host.storage.gaps import continues
from biosoc_host.storage.recovery import mend
from biosoc_host.storage.steps import StepLog
from firmware_protocol.blocks import Gap


class PartWriter:
    """Takes blocks in stream rows, and stores them in rows of the file. Disk trouble is raised as OSError."""

    def __init__(
        self,
        path: Path,
        setup: Setup,
        placement: layout.Placement,
        chunk_rows: int,
        logs: Mapping[str, np.dtype[Any]],
        *,
        overwrite: bool,
    ) -> None:
        self.path = path
        self.first_row = placement.first_row
        image, file_id = layout.empty_file(setup, placement, chunk_rows, logs)
        self._journal = claims.claim(path)
        try:
            with Replacement(overwrite) as replacement:
                claims.place(path.resolve(), image, replacement)
            self._editor = Editor(path, self._journal, file_id)
        except BaseException:
            claims.release(self._journal, needed=bool(self._journal.size))
            raise
        self.storage = self._editor.storage
        file = self._editor.file
        tags = itertools.count()
        self._samples, self._dac = Appender(file["samples"], tags), Appender(file["dac"], tags)
        self._logs = {name: Appender(file[name], tags) for name in logs}
        self._quality = file["quality"]
        self._last_gaps: dict[int, tuple[int, Gap]] = {}
        self._last_clipped: dict[int, tuple[int, int]] = {}
        self._grown: dict[tuple[str, int], Sequence[Any]] = {}
        self._steps = StepLog(setup.steps)
        self._setup = setup
        self._log("scale", self._within_file(setup.rescales))
        self._log("offset_steps", setup.steps)

    @property
    def rows(self) -> int:
        return self._samples.rows

    @property
    def room(self) -> int:
        """Rows until the next chunk begins."""
        return self._samples.room

    def append(self, block: Block) -> None:
        """The block begins at or after the end of the last one, and its gaps account for the rows between."""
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
        self.storage.check()

    def add_clipped(self, spans: Iterable[BadSpan]) -> None:
        """Logs spans from a `ClipFinder`. One with the row of its column's last span replaces that."""
        new: list[tuple[int, int, int]] = []
        for row, length, column, _ in spans:
            start = max(row, self.first_row)
            entry = start, row + length - start, column
            index, last_row = self._last_clipped.get(column, (0, None))
            if row == last_row:
                self._grown["clipped", index] = entry
            else:
                self._last_clipped[column] = self._logs["clipped"].rows + len(new), row
                new.append(entry)
        self._log("clipped", new)

    def add_entries(self, name: str, entries: NDArray[np.void]) -> None:
        """Adds to the table of a `GrowingTable`."""
        if len(entries):
            moved = entries.copy()
            moved["row"] -= self.first_row
            self._logs[name].append(moved)

    def commit(self, quality: NDArray[Any]) -> None:
        self._flush(quality, final=False)
        self._editor.commit()

    def close(self, quality: NDArray[Any], reason: str, *, continued: bool) -> None:
        self._flush(quality, final=True)
        self._editor.file.attrs.modify("continued", continued)
        self._editor.finish("complete", reason)
        claims.release(self._journal, needed=False)

    def salvage(self, reason: str) -> int | None:
        """After a failure: ends the file at its last commit, and returns the stream row that follows.

        None if the disk refuses even that. The file then awaits `recover`.
        """
        end = None
        with suppress(OSError, BiosocError):
            self._editor.close()
            end = self.first_row + mend(self.path, self._journal, reason)
        with suppress(OSError):
            self.storage.size = self.path.stat().st_size
        claims.release(self._journal, needed=end is None)
        return end

    def remove(self) -> None:
        self._editor.close()
        self.path.unlink(missing_ok=True)
        claims.release(self._journal, needed=False)

    def _flush(self, quality: NDArray[Any], *, final: bool) -> None:
        for (name, index), (row, *rest) in self._grown.items():
            self._logs[name].amend(index, layout.to_entry((row - self.first_row, *rest), layout.LOGS[name]))
        self._grown.clear()
        for appender in (self._samples, self._dac, *self._logs.values()):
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
