"""Reads all of a recording, and tells what is damaged or does not add up."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import RecordingError
from biosoc_host.files import expanded, is_being_written
from biosoc_host.storage import gaps
from biosoc_host.storage.part import Part, all_parts, ends_early, rows_between
from biosoc_host.storage.view import FileSnapshot
from firmware_protocol.blocks import MISSING, MISSING_DAC, Gap

_FILL = {"samples": MISSING, "dac": MISSING_DAC}
_UNCHUNKED_ROWS = 4096


class Problem(NamedTuple):
    path: Path
    text: str
    rows: range | None = None
    """Counted from the start of the file that was given, through all its parts."""


def verify(path: Path, progress: Callable[[float], None] = lambda _: None) -> list[Problem]:
    """Everything that is wrong with a recording. `progress` gets the share that is done."""
    try:
        parts = all_parts(expanded(path))
    except RecordingError:
        return [Problem(path, "the header is damaged or the file was cut short, so no row can be read")]
    problems = [Problem(path, "a part is missing or unreadable", rows) for rows in rows_between(parts)]
    if ends_early(parts):
        problems.append(Problem(parts[-1].path, "the part after this one is missing or unreadable"))
    done, total = 0, len(_FILL) * sum(part.rows for part in parts)

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        progress(done / total)

    for part in parts:
        offset = part.first_row - parts[0].first_row
        with closing(part):
            for text, rows in _check_part(part, advance):
                moved = rows and range(offset + rows.start, offset + rows.stop)
                problems.append(Problem(part.path, text, moved))
    return problems


def _check_part(part: Part, progress: Callable[[int], None]) -> Iterator[tuple[str, range | None]]:
    if not part.header_is_intact:
        yield "the start time, device or another root attribute was changed", None
    damaged_tables = [name for name in part.tables if not _is_readable(part, name)]
    yield from ((f"/{name} is damaged", None) for name in damaged_tables)
    cells = _Cells(part)
    for name in _FILL:
        cells.scan(name, progress)
        yield from ((f"/{name} is damaged", rows) for rows in gaps.union(cells.damaged[name]))
    if not {"gaps", "channels"} & set(damaged_tables):
        yield from _check_gaps(part, cells)


def _is_readable(part: Part, name: str) -> bool:
    try:
        for _ in part.pieces(name):
            pass
    except RecordingError:
        return False
    return True


class _Cells:
    """Where /samples and /dac are unreadable, and where each chip's columns hold the fill value."""

    def __init__(self, part: Part) -> None:
        self._part = part
        chips = [channel.chip for channel in part.channels] if _is_readable(part, "channels") else []
        self.columns = {chip: np.equal(chips, chip) for chip in sorted(set(chips))}
        self.damaged: dict[str, list[range]] = {name: [] for name in _FILL}
        self.some_missing = {(name, chip): list[range]() for name in _FILL for chip in self.columns}
        self.all_missing = {(name, chip): list[range]() for name in _FILL for chip in self.columns}

    def scan(self, name: str, progress: Callable[[int], None]) -> None:
        everything = range(self._part.rows)
        try:
            chunks = self._stored_chunks(name)
        except RecordingError:
            self.damaged[name].append(everything)
            return
        holes = gaps.difference([everything], chunks)
        for chip in self.columns:
            self.some_missing[name, chip] += holes
            self.all_missing[name, chip] += holes
        for rows in chunks:
            self._scan_chunk(name, rows)
            progress(len(rows))

    def _scan_chunk(self, name: str, rows: range) -> None:
        try:
            missing = self._part.rows_of(name, rows) == _FILL[name]
        except RecordingError:
            missing = None
        if missing is None or missing.shape != (len(rows), self._part.columns):
            self.damaged[name].append(rows)
        elif missing.any():
            for chip, columns in self.columns.items():
                self.some_missing[name, chip] += _runs(missing[:, columns].any(axis=1), rows.start)
                self.all_missing[name, chip] += _runs(missing[:, columns].all(axis=1), rows.start)

    def _stored_chunks(self, name: str) -> list[range]:
        """Asking the index spares us the holes, which can be days long."""
        rows, growing = self._part.rows, is_being_written(self._part.path)

        def read(view: FileSnapshot) -> list[range]:
            dataset = view[name]
            step = dataset.chunks[0] if dataset.chunks else _UNCHUNKED_ROWS
            starts: Iterable[int] = range(0, rows, step)
            # A long index takes more time to walk than there is between two commits.
            if dataset.chunks and not growing:
                found: set[int] = set()
                dataset.id.chunk_iter(lambda chunk: found.add(chunk.chunk_offset[0]))
                starts = sorted(found)
            return [range(start, min(start + step, rows)) for start in starts if start < rows]

        return self._part.attempt(read, f"/{name}")


def _runs(flags: NDArray[np.bool_] | np.bool_, first_row: int) -> list[range]:
    edges = (np.flatnonzero(np.diff(flags, prepend=False, append=False)) + first_row).tolist()
    return list(map(range, edges[::2], edges[1::2]))


def _check_gaps(part: Part, cells: _Cells) -> Iterator[tuple[str, range | None]]:
    entries = list(map(Gap._make, part.table("gaps", Gap._fields)))
    for chip in sorted(cells.columns.keys() | {gap.chip for gap in entries}):
        listed = gaps.spans(gap for gap in entries if gap.chip == chip)
        if part.unfinished:  # its gaps may have grown since it was opened
            listed = [range(span.start, min(span.stop, part.rows)) for span in listed]
        unlisted, filled = [], []
        for name, damaged in cells.damaged.items():
            unlisted += gaps.difference(cells.some_missing.get((name, chip), ()), listed)
            filled += gaps.difference(listed, [*cells.all_missing.get((name, chip), ()), *damaged])
        yield from (
            (f"chip {chip} lacks cells that /gaps does not list", rows) for rows in gaps.union(unlisted)
        )
        yield from (
            (f"/gaps lists cells of chip {chip} that are not missing", rows) for rows in gaps.union(filled)
        )
