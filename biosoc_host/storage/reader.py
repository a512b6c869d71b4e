"""The rows and tables of a recording, as they are stored."""

import json
import logging
import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.files import PathLike
from biosoc_host.model import Channel, ClockPoint, Event, RegisterWrite, ScaleChange
from biosoc_host.storage.gaps import joined
from biosoc_host.storage.layout import QUALITY, STATES
from biosoc_host.storage.part import Part, ends_early, open_parts, rows_between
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
        self.path: Path = first.path
        self.paths: tuple[Path, ...] = tuple(part.path for part in parts)
        self.attributes: Mapping[str, Any] = attributes
        """The root attributes of the first file."""
        self.sample_rate: float = float(attributes["sample_rate"])
        self.rate: Fraction = _exact_rate(attributes)
        self.start_time: datetime = datetime.fromisoformat(attributes["start_time"])
        self.first_row: int = first.first_row
        self.filter_delay: float = attributes["filter_delay"]
        self.device: str = attributes["device"]
        self.emulated: bool = bool(attributes["emulated"])
        self.scale_assumed: bool = bool(attributes["scale_assumed"])
        self.state: str = min((part.attributes["state"] for part in parts), key=STATES.index)
        self.channels: tuple[Channel, ...] = first.channels
        self._parts = [(part.first_row - self.first_row, part) for part in parts]
        self.rows: int = self._parts[-1][0] + parts[-1].rows
        self._absent = rows_between(parts)

    @classmethod
    def open(cls, path: PathLike, *, parts: bool = True) -> Self:
        """Opens the file at `path`, and with `parts` the later files of a split recording."""
        files = open_parts(Path(path)) if parts else [Part(Path(path))]
        try:
            recording = cls(files)
        except BaseException:
            files[0].close()
            raise
        if rows_between(files) or (parts and ends_early(files)):
            logger.warning("a part of %s is missing or unreadable, and so are its rows", path)
        return recording

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        shape = f"{self.rows} rows of {len(self.channels)} channels"
        return f"<Recording {self.path}: {shape} at {self.sample_rate:g} Hz>"

    def close(self) -> None:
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
        """In order of row. One that was made just before or after the recording lies outside its rows."""
        return tuple(map(Event._make, self._log("events", Event._fields)))

    @cached_property
    def scale_changes(self) -> tuple[ScaleChange, ...]:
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
    def clock(self) -> tuple[ClockPoint, ...]:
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
        return Profile.parse(texts[0], f"the profile in {self.path}") if texts else default_profile()

    @cached_property
    def calibrations(self) -> tuple[str, ...]:
        """The text of each calibration file that was applied."""
        return tuple(self._texts("settings/calibrations"))

    @cached_property
    def metadata(self) -> Mapping[str, Any]:
        texts = self._texts("metadata")
        return dict(json.loads(texts[0])) if texts else {}

    @cached_property
    def quality(self) -> tuple[Mapping[str, float], ...]:
        """Per channel, the seconds that were `judged`, and found `clipped`, `flat` and with `hum`."""
        names = QUALITY.names or ()
        seconds = np.zeros((len(self.channels), len(names)))
        for _, part in self._parts:
            seconds += self._table(part, "quality", names) or 0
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
        if not 0 <= start <= stop or start * self.sample_rate > self.rows + 0.5:
            until = "" if stop == math.inf else f" to {stop:g} s"
            raise InputError(
                f"cannot read from {start:g} s{until}: {self.path} runs from 0 to {self.duration:g} s"
            )
        return range(*(round(min(seconds * self.sample_rate, self.rows)) for seconds in (start, stop)))

    def counts(
        self, start: float | None = None, stop: float | None = None, channels: Channels = None
    ) -> NDArray[np.int32]:
        """Signed counts from `start` up to `stop` seconds, (rows, channels). -2**31 where missing."""
        rows = self.row_range(start, stop)
        return self.read_counts(rows.start, rows.stop, self.columns(channels))

    def dac(
        self, start: float | None = None, stop: float | None = None, channels: Channels = None
    ) -> NDArray[np.uint16]:
        """The codes of the DC-suppression DAC, in the shape of `counts`. 65535 where missing."""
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


def _exact_rate(attributes: Mapping[str, Any]) -> Fraction:
    stored = Fraction(attributes.get("rate_numerator", 0), attributes.get("rate_denominator") or 1)
    if math.isclose(stored, attributes["sample_rate"], rel_tol=1e-14):
        return stored
    return Fraction(attributes["sample_rate"]).limit_denominator(10**6)
