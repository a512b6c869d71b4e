"""Splits text into a header and columns of cells, whatever its separators."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

from biosoc_host.errors import InputError
from biosoc_host.signal_files.numbers import MISSING, decimal_mark, is_number
from biosoc_host.signal_files.traces import MAX_CHANNELS

MAX_PREAMBLE = 500
"""Lines above the first numbers."""
MAX_LINE = 100_000
"""Characters."""
_PIECE = 1 << 17
"""Characters that are split at a time, so that memory holds numbers and not cells."""
_SAMPLED_LINES = 200


class Piece(NamedTuple):
    """Some consecutive rows of a table."""

    columns: list[Sequence[str]]
    lines: Sequence[int]
    """The line number of each row."""


class Table:
    """The layout of `text`, as its first lines and a sample of the others show it."""

    def __init__(self, text: str) -> None:
        _check_line_lengths(text)
        lines = _first_lines(text, MAX_PREAMBLE + _SAMPLED_LINES)
        self._text = text
        self._separator = _separator([*lines, *_spread_lines(text, sum(map(len, lines)) + len(lines))])
        rows = _rows(lines, self._separator)
        self._first = first = _first_of_data(rows)
        self._start = sum(map(len, lines[:first])) + first
        above = [at for at in range(first) if any(cell.lower() not in MISSING for cell in rows[at])]
        self.headings = _headings([rows[at] for at in above[-2:]], rows[first])
        """No row, a row of names, or that and a row of units."""
        # Above a single column, any line has as many cells as a header.
        untitled = above[:-1] if self.headings and any(self.headings[-1][1:]) else above
        self.preamble = [lines[at] if self._separator == "," else " ".join(rows[at]) for at in untitled]
        """The lines above the header, and those of it that may be no header after all."""
        # A line that looks like a header but is too short for one may be cut up by decimal commas.
        narrow = self._separator == "," and above and 2 * len(rows[above[-1]]) >= len(rows[first]) > 2
        self.width = len(rows[above[-1]] if self.headings or narrow else rows[first])
        if self.width > MAX_CHANNELS:
            raise InputError(
                f"it has {self.width} columns: the limit is {MAX_CHANNELS}, one for each channel"
            )
        sampled = rows[first : first + _SAMPLED_LINES] + _rows(
            _spread_lines(text, self._start), self._separator
        )
        self.sample = self._columns([row for row in sampled if _has_data(row)])
        """Cells of each column, from all over the table."""
        self.decimal = decimal_mark(cell for column in self.sample for cell in column)

    def pieces(self) -> Iterator[Piece]:
        """All rows below the header, but for empty ones and comments."""
        start, line = self._start, self._first + 1
        unusual = re.compile(f"^(?!{_plain_row(self._separator, self.width)}$)", re.MULTILINE)
        while start < len(self._text):
            # A short row is filled up to the full width, so a wide table needs smaller pieces.
            end = _line_end(self._text, start + min(_PIECE, 16 * _PIECE // self.width))
            text = _without_needless_quotes(self._text[start:end], self._separator)
            count = text.count("\n") + 1
            if unusual.search(text):
                yield self._line_by_line(text, line)
            else:
                separator = self._separator.strip(" ") or None
                cells = text.replace("\n", self._separator).split(separator)
                yield Piece([cells[at :: self.width] for at in range(self.width)], range(line, line + count))
            start, line = end + 1, line + count

    def _line_by_line(self, text: str, first_line: int) -> Piece:
        texts = text.split("\n")
        distinct = list(dict.fromkeys(texts))
        rows = {}
        for line, row in zip(distinct, _rows(distinct, self._separator), strict=True):
            if _has_data(row):
                rows[line] = row
                if len(row) > self.width and any(map(is_number, row[self.width :])):
                    raise InputError(
                        f"line {first_line + texts.index(line)} has {len(row)} cells for {self.width} columns: "
                        "with decimal commas, separate the columns by semicolons or tabs"
                    )
        lines = [number for number, line in enumerate(texts, first_line) if line in rows]
        return Piece(self._columns([rows[line] for line in texts if line in rows]), lines)

    def _columns(self, rows: list[list[str]]) -> list[Sequence[str]]:
        columns: list[Sequence[str]] = list(islice(zip_longest(*rows, fillvalue=""), self.width))
        return columns + [[""] * len(rows)] * (self.width - len(columns))


def _plain_row(separator: str, width: int) -> str:
    """A pattern for a line of `width` cells that is neither empty nor a comment, and has no quotes."""
    if separator == " ":
        return rf" *[^\s#%]\S*(?: +\S+){{{width - 1}}} *"
    mark = re.escape(separator)
    return rf' *[^\s#%"{mark}][^\n"{mark}]*(?:{mark}[^\n"{mark}]*){{{width - 1}}}'


def _without_needless_quotes(text: str, separator: str) -> str:
    needed = '"' in text and '"' in re.sub(f'"[^"\n{re.escape(separator)}]*"', "", text)
    return text if needed else text.replace('"', "")


def _line_end(text: str, position: int) -> int:
    end = text.find("\n", position)
    return len(text) if end < 0 else end


def _check_line_lengths(text: str) -> None:
    for position in range(0, len(text), MAX_LINE):
        if _line_end(text, position) - text.rfind("\n", 0, position) - 1 > MAX_LINE:
            raise InputError(f"it has a line that is too long: the limit is {MAX_LINE} characters")


def _first_lines(text: str, count: int) -> list[str]:
    return text[: _line_end(text, 16 * _PIECE)].split("\n", count)[:count]


def _spread_lines(text: str, start: int) -> list[str]:
    """Lines from all over `text`, from the character `start` on."""
    positions = range(start, len(text), max((len(text) - start) // _SAMPLED_LINES, 1))
    starts = dict.fromkeys(text.rfind("\n", 0, position) + 1 for position in positions)
    return [text[at : _line_end(text, at)] for at in starts]


def _rows(lines: Iterable[str], separator: str) -> list[list[str]]:
    """One row for each line. A quoted cell cannot span lines, so that a stray quote spoils only its own."""
    if separator == " ":
        return [line.split() for line in lines]
    return [
        [cell.strip() for cell in cells]
        for line in lines
        for cells in (
            csv.reader([line], delimiter=separator, skipinitialspace=True)
            if '"' in line
            else [line.split(separator)]
        )
    ]


def _separator(lines: list[str]) -> str:
    """The first that splits most of the last lines into numbers. A comma may also be a decimal mark."""
    sample = [line for line in lines if re.search(r"\d", line)][-30:]
    for separator in ";\t|, ":
        split = sum(len(row) > 1 and any(map(is_number, row)) for row in _rows(sample, separator))
        if 2 * split > len(sample):
            spaced = separator == "," and all(
                re.fullmatch(r"\s*(\S+,\d+\s+)+\S+,\d+\s*", line) for line in sample
            )
            return " " if spaced else separator
    return ";"


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "%")) and row[0].lower() not in MISSING


def _has_data(row: list[str]) -> bool:
    return any(row) and not _is_comment(row)


def _first_of_data(rows: list[list[str]]) -> int:
    starts = (at for at, row in enumerate(rows[:MAX_PREAMBLE]) if _starts_data(row, rows[at + 1 : at + 6]))
    if (first := next(starts, None)) is None:
        raise InputError(
            f"it is not EDF, BDF or WFDB, and has no columns of numbers within {MAX_PREAMBLE} lines"
        )
    if first >= 2:
        # A first row with a bad cell must be found at fault, and not be taken for the header.
        header, row = rows[first - 2 : first]
        named = len(header) == len(row) > 1 and all(cell and not is_number(cell) for cell in header)
        if named and any(map(is_number, row)) and not _is_comment(row):
            return first - 1
    return first


def _starts_data(row: list[str], later: list[list[str]]) -> bool:
    """Whether a row has numbers, and no words where the next rows have numbers, and is as wide as they."""
    if not any(map(is_number, row)) or _is_comment(row):
        return False
    return any(0 < sum(map(is_number, other)) <= len(row) and all(map(_alike, row, other)) for other in later)


def _alike(cell: str, below: str) -> bool:
    return is_number(cell) == is_number(below) or cell.lower() in MISSING or below.lower() in MISSING


def _headings(above: list[list[str]], first: list[str]) -> list[list[str]]:
    """Those of the last two rows above the numbers that have a cell for each of them."""
    needed = max(at for at, cell in enumerate(first) if is_number(cell)) + 1
    headings: list[list[str]] = []
    for row in reversed(above):
        if len(row) < needed or (not any(row[1:]) and (needed > 1 or "=" in row[0])):
            break
        headings.insert(0, [row[0].lstrip("#% "), *row[1:]])
    return headings
