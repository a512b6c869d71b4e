"""Pin levels as a table: Saleae Logic's CSV of either generation, and sigrok's."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.formats.tables import LEVELS, AnalyserTable, Rows, find_table
from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints, bad_line
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import Pins, PinTrace, Times, TraceBuilder, numbered
from biosoc_host.captures.source import CaptureFile

_TIME = re.compile(r"time|samples?\b|(nano|micro|milli)?seconds")
_PACKED = {"data[hex]": 16, "data[dec]": 10, "data[bin]": 2}
"""Logic 1 can write all pins as one number, with the first pin lowest."""
_PACKED_PINS = 16
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)([.,]\d+)?(.*)")


def _time_column(table: AnalyserTable) -> int | None:
    return next((index for index, key in enumerate(table.keys) if _TIME.match(key)), None)


def _pin_columns(table: AnalyserTable) -> list[int]:
    """The columns that hold levels. None if too few do."""
    time, columns = _time_column(table), range(len(table.header))
    if time == 0 and len(columns) == 2 and table.keys[1] in _PACKED:
        return [1] * _PACKED_PINS
    pins = [
        index
        for index in columns
        if index != time and all(row[index].lower() in LEVELS for row in table.first_rows)
    ]
    enough = len(pins) >= (len(columns) if time is None else 2) and len(table.first_rows) >= 8
    return pins if enough else []


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    if table := find_table(file, _pin_columns):
        columns = _pin_columns(table)
        names = [table.header[index] for index in columns]
        if table.keys[columns[0]] in _PACKED:
            names = [f"Channel {pin}" for pin in range(_PACKED_PINS)]
        elif listed := re.search(r"^; Channels \(\d+/\d+\): (.*)", file.opening, re.MULTILINE):
            # sigrok's header only says "logic".
            names = labels if len(labels := listed[1].split(", ")) == len(names) else names
        yield from pin_streams(Pins(numbered(names), partial(_traces, table, columns)), hints, file.name)


def _traces(table: AnalyserTable, columns: list[int], wanted: Sequence[int]) -> Iterator[list[PinTrace]]:
    builders, time, clock = [TraceBuilder() for _ in wanted], _time_column(table), _Clock()
    for rows in table.batches():
        times = clock.times(rows, time)
        if radix := _PACKED.get(table.keys[columns[0]]):
            numbers = _packed(rows, columns[0], radix)
            levels = [(numbers >> pin & 1).astype(np.uint8) for pin in wanted]
        else:
            levels = [rows.levels(columns[pin]) for pin in wanted]
        yield [builder.add(times, each) for builder, each in zip(builders, levels, strict=True)]


def _packed(rows: Rows, column: int, radix: int) -> NDArray[np.int64]:
    def parse(cell: str) -> int:
        return int(cell.replace(" ", ""), radix) % (1 << _PACKED_PINS)

    return np.array(rows.parsed(column, parse, f"is no number of radix {radix}: export again"), np.int64)


class _Clock:
    """Gives each row a later time than the one before, even where rounding has made their times equal."""

    def __init__(self) -> None:
        self._origin: float | None = None
        self._stated = self._latest = -np.inf
        self._rows = 0
        self._is_coarse = False
        """The times were rounded from the start, and say nothing about the clock's regularity."""

    def times(self, rows: Rows, column: int | None) -> Times:
        first, self._rows = self._rows, self._rows + len(rows.cells)
        numbers = np.arange(first, self._rows, dtype=float)
        if column is None or not rows.cells:
            return numbers
        try:
            times = np.array(rows.column(column), float)
        except ValueError:
            times = np.array(rows.parsed(column, self._seconds, "is no time: write it in seconds"))
        wrong = ~(abs(times) < 1e20)
        if wrong.any() or (wrong := np.diff(times, prepend=self._stated) < 0).any():
            index = int(wrong.argmax())
            raise bad_line(
                rows.file,
                rows.lines[index],
                rows.cells[index][column],
                "is no time later than the one before it: sort the rows",
            )
        self._stated = times[-1]
        if (np.diff(times, prepend=self._latest) <= 0).any():
            self._is_coarse |= first == 0
            tiny = 4 * np.spacing(max(abs(times).max(), 1e-9))
            times = np.maximum(times, self._latest) + tiny * np.arange(1, len(times) + 1)
        self._latest = times[-1]
        return numbers if self._is_coarse else times

    def _seconds(self, cell: str) -> float:
        if not (date := _DATE.fullmatch(cell)):
            return float(cell.replace(",", ".").replace("\u2212", "-"))
        whole = datetime.fromisoformat(date[1] + (date[3] or "Z")).timestamp()
        self._origin = whole if self._origin is None else self._origin
        return whole - self._origin + float("0." + (date[2] or ".")[1:])


FORMAT = Format("a table of pin levels", lambda file: find_table(file, _pin_columns), _streams, PIN_FLAGS)
