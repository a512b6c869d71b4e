"""Writes one file of a recording."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import BiosocError
from biosoc_host.model import Block, RegisterWrite, ScaleChange, Setup
from biosoc_host.storage import claims, layout
from biosoc_host.storage.chunks import Appender
from biosoc_host.storage.editing import Editor
from biosoc_host.storage.gaps import continues
from biosoc_host.storage.recovery import mend
from firmware_protocol.blocks import Gap


class PartWriter:
    """Takes blocks in stream rows, and stores them in rows of the file. Disk trouble is raised as OSError."""

    def __init__(
        self, path: Path, setup: Setup, placement: layout.Placement, chunk_rows: int, *, overwrite: bool
    ) -> None:
        self.path = path
        self.first_row = placement.first_row
        image, file_id = layout.empty_file(setup, placement, chunk_rows)
        self._journal = claims.claim(path)
        try:
            claims.place(path, image, overwrite=overwrite)
            self._editor = Editor(path, self._journal, file_id)
        except BaseException:
            claims.release(self._journal, remove=not self._journal.size)
            raise
        self.storage = self._editor.storage
        file = self._editor.file
        tags = itertools.count()
        self._samples, self._dac = Appender(file["samples"], tags), Appender(file["dac"], tags)
        self._logs = {name: Appender(file[name], tags) for name in layout.LOGS}
        self._quality = file["quality"]
        self._last_gaps: dict[int, tuple[int, Gap]] = {}
        self._grown_gaps: dict[int, Gap] = {}
        self._setup = setup
        self._log("scale", self._within_file(setup.rescales))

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

    def commit(self, quality: NDArray[Any]) -> None:
        self._flush(quality, final=False)
        self._editor.commit()

    def close(self, quality: NDArray[Any], *, continued: bool) -> None:
        self._flush(quality, final=True)
        self._editor.file.attrs.modify("continued", continued)
        self._editor.finish("complete")
        claims.release(self._journal, remove=True)

    def salvage(self) -> int | None:
        """After a failure: ends the file at its last commit, and returns the stream row that follows.

        None if the disk refuses even that. The file then awaits `recover`.
        """
        end = None
        with suppress(OSError, BiosocError):
            self._editor.close()
            end = self.first_row + mend(self.path, self._journal)
        with suppress(OSError):
            self.storage.size = self.path.stat().st_size
        claims.release(self._journal, remove=end is not None)
        return end

    def remove(self) -> None:
        self._editor.close()
        self.path.unlink(missing_ok=True)
        claims.release(self._journal, remove=True)

    def _flush(self, quality: NDArray[Any], *, final: bool) -> None:
        for index, gap in self._grown_gaps.items():
            entry = gap._replace(row=gap.row - self.first_row)
            self._logs["gaps"].amend(index, layout.to_entry(entry, layout.LOGS["gaps"]))
        self._grown_gaps.clear()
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
                gap = self._grown_gaps[index] = last._replace(length=last.length + gap.length)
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
