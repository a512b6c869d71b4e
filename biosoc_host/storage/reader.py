"""The rows and tables of a recording, as they are stored."""

import json
import logging
import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta, timezone
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, expanded, is_being_written
from biosoc_host.model import BadSpan, Channel, ClockPoint, Event, OffsetStep, RegisterWrite, ScaleChange
from biosoc_host.storage.clipping import find_clipping
from biosoc_host.storage.envelope import MAX_WIDTH, Envelope, EnvelopeReader
from biosoc_host.storage.gaps import difference, joined, spans, union
from biosoc_host.storage.layout import INTERRUPTED, QUALITY, STATES
from biosoc_host.storage.part import Part, ends_early, open_parts, rows_between
from biosoc_host.storage.steps import joined_steps
from firmware_protocol.blocks import MISSING, MISSING_DAC, Gap
from firmware_protocol.profile import Profile, default_profile
from firmware_protocol.text import shown, suggest

logger = logging.getLogger(__name__)

Channels = int | str | Iterable[int | str] | None


class StoredRecording:
    """Rows and channels of one recording, read from the disk as they are asked for.

    Row `r` is time `r / sample_rate`, and shows the input at `start_time + r / sample_rate - filter_delay`.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        first = self._open_part = parts[0]
        attributes = first.attributes
        self._lock = threading.RLock()
        self._closed = False
        self.path: Path = first.path.absolute()
        """The file that was opened."""
        self.paths: tuple[Path, ...] = tuple(part.path.absolute() for part in parts)
        """All its parts, in order."""
        self.attributes: Mapping[str, Any] = attributes
        """The root attributes of the first file."""
        self.sample_rate: float = float(attributes["sample_rate"])
        """In Hz, as the registers give it."""
        self.rate: Fraction = _exact_rate(attributes)
        self.start_time: datetime = datetime.fromisoformat(attributes["start_time"])
        """When row 0 was delivered, as a `datetime` with its offset from UTC."""
        self.first_row: int = first.first_row
        """The row of the stream that is row 0 here."""
        self.filter_delay: float = attributes["filter_delay"]
        """Seconds by which the samples lag the input."""
        self.device: str = attributes["device"]
        """The address of the device, or the name of the capture."""
        self.emulated: bool = bool(attributes["emulated"])
        """Whether the emulator made the samples."""
        self.scale_assumed: bool = bool(attributes["scale_assumed"])
        """Whether the gain was unknown, as in a bare capture, so that the volts may be off by a factor."""
        self.state: str = min((part.attributes["state"] for part in parts), key=STATES.index)
        """One of "recording", "recovered" and "complete"."""
        self.channels: tuple[Channel, ...] = first.channels
        """What each column is."""
        self._parts = [(part.first_row - self.first_row, part) for part in parts]
        self.rows: int = self._parts[-1][0] + parts[-1].rows
        """The length in rows, gaps included."""
        self._absent = rows_between(parts)
        self.time_zone: str | None = attributes.get("time_zone")
        """What the recording computer called its zone. None in older files."""
        self.end_reason: str | None = _end_reason(parts[-1])
        """Why the recording ended. None while it is being written, and in older files that were closed."""

    @classmethod
    def open(cls, path: PathLike, *, parts: bool = True) -> Self:
        """Opens the file at `path`, and with `parts` the later files of a split recording."""
        files = open_parts(expanded(path)) if parts else [Part(expanded(path))]
        try:
            recording = cls(files)
        except BaseException:
            files[0].close()
            raise
        if rows_between(files) or (parts and ends_early(files)):
            logger.warning("a part of %s is missing or unreadable, and so are its rows", path)
        for part in files:
            if not part.header_is_intact:
                logger.warning(
                    "the header of %s is damaged: its start time or device may be wrong", part.path
                )
        return recording

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        shape = f"{self.rows} rows of {len(self.channels)} channels"
        return f"<Recording {self.path}: {shape} at {self.sample_rate:g} Hz>"

    def close(self) -> None:
        """Close the files. Samples cannot be read afterwards."""
        with self._lock:
            self._closed = True
            self._open_part.close()

    @property
    def duration(self) -> float:
        """Seconds, gaps included."""
        return float(self.rows / self.rate)

    @cached_property
    def gaps(self) -> tuple[Gap, ...]:
        """Exactly the missing cells: one entry per chip, in order of row."""
        chips = {channel.chip for channel in self.channels}
        found = [Gap(span.start, len(span), chip, "missing part") for span in self._absent for chip in chips]
        for offset, part in self._parts:
            # A gap can have grown since a file in progress was opened.
            for row, length, chip, cause in self._table(part, "gaps", Gap._fields):
                found.append(Gap(offset + row, min(length, part.rows - row), chip, cause))
        return tuple(joined(found))

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """Markers and triggers in order of row. One made just before or after the recording lies outside its rows."""
        return tuple(map(Event._make, self._log("events", Event._fields)))

    @cached_property
    def scale_changes(self) -> tuple[ScaleChange, ...]:
        """The changes of gain, in order of row."""
        changes: list[ScaleChange] = []
        latest: dict[int, tuple[float, int]] = {}
        for change in map(ScaleChange._make, self._log("scale", ScaleChange._fields)):
            # A part repeats the end of a change whose uncertain rows reach into it.
            effect = change.volts_per_count, change.row + change.uncertain_rows
            if latest.get(change.column) != effect:
                changes.append(change)
            latest[change.column] = effect
        return tuple(changes)

    @cached_property
    def offset_steps(self) -> tuple[OffsetStep, ...]:
        """The steps of the DACs that `volts` adds back, in order. Those before the recording have rows below 0."""
        with self._lock:
            tables = [(offset, self._turn_to(part).offset_steps.tolist()) for offset, part in self._parts]
        return tuple(joined_steps([(row, list(map(OffsetStep._make, table))) for row, table in tables]))

    @property
    def clipping_is_stored(self) -> bool:
        """False if `clipped` has to read the samples, as it does for an older recording."""
        return all("clipped" in part.tables for _, part in self._parts)

    @cached_property
    def clipped(self) -> tuple[BadSpan, ...]:
        """The spans in which a channel was at the rail, in order of row. Close ones are joined."""
        by_column: dict[int, list[range]] = {}
        for offset, part in self._parts:
            for row, length, column in self._table(part, "clipped", BadSpan._fields[:3]):
                # A span can have grown since a file in progress was opened.
                by_column.setdefault(column, []).append(
                    range(offset + row, offset + min(row + length, part.rows))
                )
        for row, length, column, _ in self._find_clipping():
            by_column.setdefault(column, []).append(range(row, row + length))
        found = ((column, rows) for column, ranges in by_column.items() for rows in union(ranges))
        return tuple(sorted(BadSpan(rows.start, len(rows), column, "clipped") for column, rows in found))

    @cached_property
    def bad_spans(self) -> tuple[BadSpan, ...]:
        """Every span in which a column cannot be trusted, in order of row. They lie within the recording."""
        found = [
            (gap.row, gap.length, column, "gap")
            for gap in self.gaps
            for column, channel in enumerate(self.channels)
            if channel.chip == gap.chip
        ]
        found += [(each.row, each.uncertain_rows, each.column, "gain_change") for each in self.scale_changes]
        found += [(each.row, each.uncertain_rows, each.column, "offset_step") for each in self.offset_steps]
        within = (
            BadSpan(max(row, 0), min(row + length, self.rows) - max(row, 0), column, cause)
            for row, length, column, cause in found
        )
        return tuple(sorted([*self.clipped, *(span for span in within if span.length > 0)]))

    def local_time(self, row: float) -> datetime:
        """When `row` was delivered, as the clocks showed it where it was recorded, with their offset from UTC.

        `filter_delay` is not taken off. An older file keeps the offset of its start throughout.
        """
        moment = self.start_time + timedelta(seconds=float(row / self.rate))
        offsets = [offset for first, offset in self._utc_offsets if first <= row]
        return moment.astimezone(timezone(offsets[-1])) if offsets else moment

    @cached_property
    def _utc_offsets(self) -> list[tuple[int, timedelta]]:
        changes = [
            (row, timedelta(seconds=seconds)) for row, seconds in self._log("utc_offsets", ("row", "seconds"))
        ]
        for row, part in self._parts[1:]:
            changes.append(
                (row, datetime.fromisoformat(part.attributes["start_time"]).utcoffset() or timedelta())
            )
        return sorted(changes)

    def table(self, name: str) -> NDArray[np.void] | None:
        """A growing table of all parts, with `row` counted from the start. None if the files lack it."""
        pieces = []
        with self._lock:
            for offset, part in self._parts:
                for piece in self._turn_to(part).pieces(name):
                    piece["row"] += offset
                    pieces.append(piece)
        return np.concatenate(pieces) if pieces else None

    @cached_property
    def clock(self) -> tuple[ClockPoint, ...]:
        """When rows reached the host, about one a second."""
        return tuple(map(ClockPoint._make, self._log("clock", ClockPoint._fields)))

    @cached_property
    def registers(self) -> Mapping[int, bytes]:
        """Each chip's registers at row 0, by its address. Empty for a bare capture."""
        values: dict[int, bytearray] = {}
        for chip, _, value in sorted(
            self._table(self._parts[0][1], "settings/registers", RegisterWrite._fields[1:])
        ):
            values.setdefault(chip, bytearray()).append(value)
        return {chip: bytes(registers) for chip, registers in values.items()}

    @cached_property
    def writes(self) -> tuple[RegisterWrite, ...]:
        """Each later change of a register, in order."""
        return tuple(map(RegisterWrite._make, self._log("settings/writes", RegisterWrite._fields)))

    @cached_property
    def profile(self) -> Profile:
        """The chip profile that the recording was made with."""
        texts = self._texts("settings/profile")
        return (
            Profile.parse(texts[0], f"the profile in {self.path}", stored=True)
            if texts
            else default_profile()
        )

    @cached_property
    def calibrations(self) -> tuple[str, ...]:
        """The text of each calibration file that was applied."""
        return tuple(self._texts("settings/calibrations"))

    @cached_property
    def metadata(self) -> Mapping[str, Any]:
        """The user's own, as JSON values."""
        texts = self._texts("metadata")
        return dict(json.loads(texts[0])) if texts else {}

    @cached_property
    def quality(self) -> tuple[Mapping[str, float], ...]:
        """Per channel, the seconds that were `judged`, and that had each flag, such as `clipped`."""
        names = QUALITY.names or ()
        seconds = np.zeros((len(self.channels), len(names)))
        for _, part in self._parts:
            with self._lock:
                for stored in self._turn_to(part).pieces("quality"):
                    for name in set(names) & set(stored.dtype.names or ()):  # older files have fewer flags
                        seconds[:, names.index(name)] += stored[name]
        return tuple(dict(zip(names, entry, strict=True)) for entry in seconds.tolist())

    def columns(self, channels: Channels = None) -> list[int]:
        """The columns of channels that are given by label or by column; all of them for None."""
        if channels is None:
            return list(range(len(self.channels)))
        if isinstance(channels, str) or not isinstance(channels, Iterable):
            return [self._column(channels)]
        return [self._column(channel) for channel in channels]

    def row_range(self, start: float | None = None, stop: float | None = None) -> range:
        """The rows from `start` up to `stop`, in seconds. A `stop` past the end means the end."""
        start, stop = 0 if start is None else start, math.inf if stop is None else stop
        for name, seconds in ("start", start), ("stop", stop):
            if not hasattr(seconds, "__float__"):
                raise InputError(f"{name} cannot be {shown(seconds)}: give a number of seconds, like 2.5")
        if not 0 <= start <= stop or start * self.sample_rate > self.rows + 0.5:
            until = "" if stop == math.inf else f" to {stop:g} s"
            raise InputError(
                f"cannot read from {start:g} s{until}: {self.path} runs from 0 to {self.duration:g} s"
            )
        return range(*(round(min(seconds * self.sample_rate, self.rows)) for seconds in (start, stop)))

    def counts(
        self, start: float | None = None, stop: float | None = None, channels: Channels = None
    ) -> NDArray[np.int32]:
        """Signed counts as stored, int32, (rows, channels). −2³¹ where missing.

        `start`, `stop` and `channels` are as in `volts`.
        """
        rows = self.row_range(start, stop)
        return self.read_counts(rows.start, rows.stop, self.columns(channels))

    def dac(
        self, start: float | None = None, stop: float | None = None, channels: Channels = None
    ) -> NDArray[np.uint16]:
        """The codes of the DC-suppression DAC, uint16, (rows, channels). 65535 where missing.

        `start`, `stop` and `channels` are as in `volts`.
        """
        rows = self.row_range(start, stop)
        return self.read_dac(rows.start, rows.stop, self.columns(channels))

    def read_volts(self, first_row: int, end_row: int, columns: Channels = None) -> NDArray[np.float64]:
        """As `volts`, by rows."""
        return self._read("volts", first_row, end_row, columns, np.float64(np.nan))

    def read_counts(self, first_row: int, end_row: int, columns: Channels = None) -> NDArray[np.int32]:
        """As `counts`, by rows."""
        return self._read("samples", first_row, end_row, columns, np.int32(MISSING))

    def read_dac(self, first_row: int, end_row: int, columns: Channels = None) -> NDArray[np.uint16]:
        """As `dac`, by rows."""
        return self._read("dac", first_row, end_row, columns, np.uint16(MISSING_DAC))

    def envelope(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: Channels = None,
        *,
        width: int = 1000,
    ) -> Envelope:
        """The lowest and highest volts of a long span, for drawing it. No sample is skipped.

        Long spans come from the stored overview, and may reach up to one entry beyond what was asked. A file of
        release 1.0 has no overview: its samples are read on the first call, so keep it open between views.

        Args:
            start: Seconds into the recording. None is its beginning.
            stop: Seconds into the recording. None is its end.
            channels: Labels or column numbers. None is all.
            width: The most entries to return, such as the width of the picture in pixels.
        """
        if not 1 <= width <= MAX_WIDTH:
            raise InputError(f"an envelope cannot be {width} wide: choose from 1 to {MAX_WIDTH}")
        return self._envelopes.read(self.row_range(start, stop), width, self.columns(channels))

    @cached_property
    def _envelopes(self) -> EnvelopeReader:
        def read_stored(part: Part, name: str, entries: range) -> NDArray[np.float32]:
            with self._lock:
                return self._turn_to(part).rows_of(name, entries)

        present = self._without_outages([range(self.rows)])
        return EnvelopeReader([part for _, part in self._parts], present, self.read_volts, read_stored)

    def _read(self, what: str, first: int, end: int, channels: Channels, missing: np.generic) -> NDArray[Any]:
        if not 0 <= first <= end:
            raise InputError(f"cannot read rows {first} to {end}: {self.path} has rows 0 to {self.rows}")
        end, columns = min(end, self.rows), self.columns(channels)
        out = np.full((max(end - first, 0), len(columns)), missing)
        with self._lock:
            for offset, part in self._parts:
                start, stop = max(first, offset), min(end, offset + part.rows)
                if start < stop and what == "volts":
                    self._turn_to(part).read_volts(start - offset, out[start - first : stop - first], columns)
                elif start < stop:
                    self._turn_to(part).read(what, start - offset, out[start - first : stop - first], columns)
        return out

    def _find_clipping(self) -> Iterable[BadSpan]:
        """From the samples of the parts that have no table of it."""
        older = [range(row, row + part.rows) for row, part in self._parts if "clipped" not in part.tables]
        if not older or self._never_clipped():
            return ()
        return find_clipping(
            self.read_counts, self._without_outages(older), self.sample_rate, len(self.channels)
        )

    def _never_clipped(self) -> bool:
        """Whether the writer judged every row, and saw no clipping."""
        judged = (
            self.state == "complete" and not self._parts[-1][1].attributes["continued"] and not self._absent
        )
        return judged and all(seconds["judged"] and not seconds["clipped"] for seconds in self.quality)

    def _without_outages(self, rows: Sequence[range]) -> list[range]:
        """Leaves out the rows that every chip lost, which can be days."""
        chips = {channel.chip for channel in self.channels}
        return union(
            span for chip in chips for span in difference(rows, spans(g for g in self.gaps if g.chip == chip))
        )

    def _turn_to(self, part: Part) -> Part:
        """Keeps one file open, however many there are."""
        if self._closed:
            raise InputError(f"{self.path} is closed: read it inside the `with` block")
        if part is not self._open_part:
            self._open_part.close()
            self._open_part = part
        return part

    def _table(self, part: Part, name: str, fields: Sequence[str]) -> list[tuple[Any, ...]]:
        with self._lock:
            return list(self._turn_to(part).table(name, fields))

    def _texts(self, name: str) -> list[str]:
        with self._lock:
            return self._turn_to(self._parts[0][1]).texts(name)

    def _log(self, name: str, fields: Sequence[str]) -> list[tuple[Any, ...]]:
        """A table of all parts, in order of the recording's rows."""
        entries = (
            (offset + row, *rest)
            for offset, part in self._parts
            for row, *rest in self._table(part, name, fields)
        )
        return sorted(entries, key=lambda entry: entry[0])

    def _column(self, channel: int | str) -> int:
        labels = [channel.label for channel in self.channels]
        if isinstance(channel, int | np.integer):
            if not 0 <= channel < len(labels):
                raise InputError(f"{self.path} has no column {channel}: choose from 0 to {len(labels) - 1}")
            return int(channel)
        matches = [index for index, label in enumerate(labels) if label == channel] or [
            index for index, label in enumerate(labels) if label.casefold() == str(channel).casefold()
        ]
        if not matches:
            raise InputError(f"{self.path} has no channel {shown(channel)}: {suggest(str(channel), labels)}")
        if len(matches) > 1:
            raise InputError(
                f"{shown(channel)} names columns {matches} of {self.path}: choose one by its number"
            )
        return matches[0]


def _end_reason(last: Part) -> str | None:
    if last.attributes["state"] == "complete":
        return last.attributes.get("end_reason") or None
    if last.unfinished and is_being_written(last.path):
        return None
    return last.attributes.get("end_reason") or INTERRUPTED


def _exact_rate(attributes: Mapping[str, Any]) -> Fraction:
    stored = Fraction(attributes.get("rate_numerator", 0), attributes.get("rate_denominator") or 1)
    if math.isclose(stored, attributes["sample_rate"], rel_tol=1e-14):
        return stored
    return Fraction(attributes["sample_rate"]).limit_denominator(10**6)
