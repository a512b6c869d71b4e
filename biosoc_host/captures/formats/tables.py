"""Tables in text, as analysers export them and spreadsheets save them again."""

import csv
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.interface import bad_line
from biosoc_host.captures.pins.traces import UNDEFINED
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError

T = TypeVar("T")

MAX_TITLE_LINES = 20
MAX_COLUMNS = 1100
LEVELS = {"0": 0, "1": 1, "x": UNDEFINED, "z": UNDEFINED, "0.0": 0, "1.0": 1, "false": 0, "true": 1}
_FIRST_ROWS = 16


class Rows(NamedTuple):
    """Consecutive rows of a table."""

    file: CaptureFile
    lines: Sequence[int]
    cells: Sequence[Sequence[str]]

    def column(self, index: int) -> list[str]:
        """The cells of a column as they stand."""
        return [row[index] for row in self.cells]

    def parsed(self, index: int, parse: Callable[[str], T], problem: str) -> list[T]:
        """The values of a column. Where `parse` raises `ValueError` or `KeyError`, the cell has this `problem`."""
        cells, values = self.column(index), {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = parse(cell.strip())
            except (KeyError, ValueError):
                raise bad_line(self.file, self.lines[cells.index(cell)], cell, problem) from None
        return [values[cell] for cell in cells]

    def levels(self, index: int) -> NDArray[np.uint8]:
        """A column of pin levels."""
        return np.array(
            self.parsed(index, lambda cell: LEVELS[cell.lower()], "is no level: write 0 or 1"), np.uint8
        )

    def where(self, keep: Sequence[object]) -> "Rows":
        """The rows for which `keep` is true."""
        return Rows(
            self.file, list(itertools.compress(self.lines, keep)), list(itertools.compress(self.cells, keep))
        )


class AnalyserTable(NamedTuple):
    """A table whose `header` is in line `line`. `first_rows` are the first few below it, stripped."""

    file: CaptureFile
    delimiter: str
    line: int
    header: list[str]
    first_rows: list[list[str]]

    @property
    def keys(self) -> list[str]:
        """The header in lower case, with single spaces for underscores and white space."""
        return [" ".join(name.lower().replace("_", " ").split()) for name in self.header]

    def batches(self) -> Iterator[Rows]:
        """All rows below the header, but for empty ones, comments, and a last one that was cut off."""
        width, cut_off = len(self.header), None
        for first, lines in self.file.lines():
            if not (
                numbers := [
                    number
                    for number, line in enumerate(lines, first)
                    if number > self.line and _has_cells(line)
                ]
            ):
                continue
            if cut_off:
                raise cut_off
            cells = _split([lines[number - first] for number in numbers], self.delimiter)
            if len(cells) != len(numbers):
                raise InputError(
                    f"{self.file.name} has an unclosed quote or an endless cell after line {first - 1}: export it again"
                )
            if short := [index for index, row in enumerate(cells) if len(row) < width]:
                line = numbers[short[0]]
                cut_off = bad_line(
                    self.file,
                    line,
                    lines[line - first],
                    f"has fewer than {width} cells: export the table again",
                )
                if short != [len(cells) - 1]:
                    raise cut_off
                del numbers[-1], cells[-1]
            rows = Rows(self.file, numbers, cells)
            yield rows.where(
                [
                    row[0].strip() != self.header[0] or [cell.strip() for cell in row[:width]] != self.header
                    for row in cells
                ]
            )


def find_table(file: CaptureFile, is_wanted: Callable[[AnalyserTable], object]) -> AnalyserTable | None:
    """The first table at the beginning of the file that `is_wanted`, whatever its delimiter."""
    lines = file.opening.split("\n", 8 * (MAX_TITLE_LINES + _FIRST_ROWS))[:-1]
    filled = [(number, line) for number, line in enumerate(lines, 1) if _has_cells(line)]
    for index, (number, line) in enumerate(filled[: MAX_TITLE_LINES + 1]):
        for delimiter in filter(line.__contains__, ",;\t|"):
            rows = _split([line for _, line in filled[index : index + 1 + _FIRST_ROWS]], delimiter)
            header, *first_rows = [[cell.strip() for cell in row] for row in rows] or [[]]
            while header and not header[-1]:
                header.pop()
            table = AnalyserTable(
                file, delimiter, number, header, [row for row in first_rows if len(row) >= len(header)]
            )
            if 2 <= len(header) <= MAX_COLUMNS and is_wanted(table):
                return table
    return None


def _has_cells(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not line.startswith(("; ", "#"))


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    """The cells of each line. None at all if one is over the csv module's limit."""
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
