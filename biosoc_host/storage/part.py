"""Reads one file of a recording, which may be growing, or left as a crash found it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import BiosocError, InputError, RecordingError
from biosoc_host.interrupts import uninterrupted
from biosoc_host.model import Channel, OffsetStep, ScaleChange, to_volts
from biosoc_host.storage import layout
from biosoc_host.storage.split import later_parts
from biosoc_host.storage.steps import add_stored_steps
from biosoc_host.storage.view import FileSnapshot
from firmware_protocol.text import shown

T = TypeVar("T")

_HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)
"""All that h5py makes of a damaged file."""
_ATTEMPTS = 100
_PIECE_SAMPLES = 2**20
_PIECE_ENTRIES = 2**13
"""The most that is read in one go. It must fit between two commits, and it keeps other threads from h5py."""


class Part:
    """One file with the rows that it had when opened. Rows count from the start of this file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.attributes: dict[str, Any] = {}
        self._real_path = path.resolve()
        self._view: FileSnapshot | None = FileSnapshot(path)
        try:
            self.attributes, self.tables, (self.rows, self.columns) = self.attempt(self._survey, "its header")
        except BaseException:
            self.close()
            raise
        self.first_row: int = self.attributes["first_row"]

    @property
    def unfinished(self) -> bool:
        return bool(self.attributes.get("state", "recording") == "recording")

    @property
    def header_is_intact(self) -> bool:
        """Whether the text attributes match their checksum. True if the file has none."""
        checksum = layout.text_checksum(self.attributes)
        return bool(self.attributes.get("text_checksum", checksum) == checksum)

    def close(self) -> None:
        """Lets go of the file. Reading opens it again."""
        if self._view:
            self._view.close()
            self._view = None

    def attempt(self, read: Callable[[FileSnapshot], T], what: str) -> T:
        """The result of `read` on the file as of one commit. It is repeated if another gets in the way."""
        view = self._view or self._reopen()
        with uninterrupted():
            if self.unfinished:
                view.renew()
            for _ in range(_ATTEMPTS):
                try:
                    result = read(view)
                except (BiosocError, *_HDF5_ERRORS) as error:
                    if self.unfinished and view.renew():
                        continue
                    if isinstance(error, BiosocError):
                        raise
                    raise self._unreadable(what) from error
                if not (self.unfinished and view.renew()):
                    return result
        raise RecordingError(f"{self.path} changes faster than it can be read: try again when it is complete")

    def rows_of(self, name: str, rows: range, *columns: slice) -> NDArray[Any]:
        what = f"/{name} between rows {rows.start} and {rows.stop - 1}"
        return np.asarray(self.attempt(lambda view: view[name][rows.start : rows.stop, *columns], what))

    def read(self, name: str, first: int, out: NDArray[Any], columns: Sequence[int]) -> None:
        """Fills `out`, (rows, len(columns)), from /samples or /dac."""
        span = range(min(columns, default=0), max(columns, default=0) + 1)
        chosen = slice(None) if list(columns) == list(span) else [column - span.start for column in columns]
        step = max(_PIECE_SAMPLES // len(span), 1)
        for done in range(0, len(out), step):
            rows = range(first + done, first + min(done + step, len(out)))
            out[done : done + step] = self.rows_of(name, rows, slice(span.start, span.stop))[:, chosen]

    def read_volts(self, first: int, out: NDArray[np.float64], columns: Sequence[int]) -> None:
        """Fills `out`, (rows, len(columns)), each stretch by the scale then in force, and with the steps."""
        counts = np.empty(out.shape, np.int32)
        self.read("samples", first, counts, columns)
        scales = np.array([channel.volts_per_count for channel in self.channels])
        changes = [change for change in self.scale_changes if change.row < first + len(out)]
        start = 0
        for change in changes:
            if (stop := change.row - first) > start:
                out[start:stop] = to_volts(counts[start:stop], scales[list(columns)])
                start = stop
            scales[change.column] = change.volts_per_count
        out[start:] = to_volts(counts[start:], scales[list(columns)])
        for row, column, _, uncertain in changes:
            if row + uncertain > first:
                out[max(row - first, 0) : row + uncertain - first, np.equal(columns, column)] = np.nan
        step = max(_PIECE_SAMPLES // self.columns, 1)
        for done in range(0, len(out) if len(self.offset_steps) else 0, step):
            rate = self.attributes["sample_rate"]
            add_stored_steps(out[done : done + step], first + done, rate, columns, self.offset_steps)

    def table(self, name: str, fields: Sequence[str]) -> Iterator[tuple[Any, ...]]:
        """The named fields of each entry. A table that the file lacks is empty."""
        for piece in self.pieces(name):
            if not set(fields) <= set(piece.dtype.names or ()):
                raise self._unreadable(f"/{name}")
            yield from zip(*(map(layout.plain, piece[field].tolist()) for field in fields), strict=True)

    def texts(self, name: str) -> list[str]:
        return [layout.plain(text) for piece in self.pieces(name) for text in piece]

    def pieces(self, name: str) -> Iterator[NDArray[Any]]:
        entries = range(self.tables.get(name, 0))
        for start in entries[::_PIECE_ENTRIES]:
            yield self.rows_of(name, entries[start : start + _PIECE_ENTRIES])

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(map(Channel._make, self.table("channels", Channel._fields)))

    @cached_property
    def scale_changes(self) -> list[ScaleChange]:
        changes = list(map(ScaleChange._make, self.table("scale", ScaleChange._fields)))
        if not all(0 <= change.column < self.columns for change in changes):
            raise self._unreadable("/scale")
        return sorted(changes, key=lambda change: change.row)

    @cached_property
    def offset_steps(self) -> NDArray[np.void]:
        steps = np.array(list(self.table("offset_steps", OffsetStep._fields)), layout.LOGS["offset_steps"])
        if not ((steps["column"] >= 0) & (steps["column"] < self.columns)).all():
            raise self._unreadable("/offset_steps")
        return steps

    def _reopen(self) -> FileSnapshot:
        self._view = FileSnapshot(self._real_path)
        try:
            file_id = self.attempt(lambda view: view.file.attrs.get("file_id"), "its header")
            if layout.plain(file_id) != self.attributes.get("file_id"):
                raise RecordingError(f"{self.path} was replaced by another recording: open it again")
        except BaseException:
            self.close()
            raise
        return self._view

    def _survey(self, view: FileSnapshot) -> tuple[dict[str, Any], dict[str, int], tuple[int, int]]:
        if not view.is_hdf5():
            raise InputError(f"{self.path} is not a biosoc recording: it is no HDF5 file")
        attributes = {name: layout.plain(value) for name, value in view.file.attrs.items()}
        if attributes.get("format") != layout.FORMAT:
            raise InputError(f"{self.path} is an HDF5 file, but not a biosoc recording")
        if (version := attributes["format_version"]) != layout.FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {shown(version)}, and this biosoc reads only version "
                f"{layout.FORMAT_VERSION}: upgrade to a newer biosoc"
            )
        attributes = layout.DEFAULTS | attributes
        datetime.fromisoformat(attributes["start_time"])
        rows, columns = view["samples"].shape
        lengths = view.table_lengths()
        sound = 0 < attributes["sample_rate"] < math.inf and 0 < columns == lengths["channels"]
        if not sound or attributes["state"] not in layout.STATES:
            raise self._unreadable("its header")
        return attributes, lengths, (rows, columns)

    def _unreadable(self, what: str) -> RecordingError:
        remedy = (
            "biosoc verify tells what is affected" if self.attributes else "check that it was copied in full"
        )
        return RecordingError(f"{self.path} is damaged, and {what} cannot be read: {remedy}")


def open_parts(path: Path) -> list[Part]:
    """The file at `path`, left open, and the readable ones that continue it if it is the first of several."""
    parts = _find_parts(path)
    if rows_between(parts) or ends_early(parts):
        # A writer that begins a new part while we look makes it seem as if one were missing.
        parts[0].close()
        parts = _find_parts(path)
    return parts


def all_parts(path: Path) -> list[Part]:
    """As `open_parts`, all closed again."""
    parts = open_parts(path)
    parts[0].close()
    return parts


def rows_between(parts: Sequence[Part]) -> list[range]:
    """The rows, from the start of the first part, that belong to parts which are not there."""
    origin = parts[0].first_row
    seams = (range(a.first_row + a.rows - origin, b.first_row - origin) for a, b in pairwise(parts))
    return [rows for rows in seams if rows]


def ends_early(parts: Sequence[Part]) -> bool:
    """Whether these begin a split recording, and its last part is not among them."""
    return bool(parts[0].attributes["part"] == 1 and parts[-1].attributes["continued"])


def _find_parts(path: Path) -> list[Part]:
    first = Part(path)
    identity = first.attributes.get("recording_id")
    ends_here = first.attributes["state"] == "complete" and not first.attributes["continued"]
    parts = [first]
    for other in later_parts(path) if identity and first.attributes["part"] == 1 and not ends_here else ():
        with suppress(BiosocError), closing(Part(other)) as part:
            # A crash can leave a part without rows, and the next one then begins at the same row.
            follows = part.first_row >= parts[-1].first_row + bool(parts[-1].rows)
            if part.attributes.get("recording_id") == identity and follows:
                parts.append(part)
    return parts
