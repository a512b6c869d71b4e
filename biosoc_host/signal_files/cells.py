"""Splits text into a table, whatever its separators, and reads the numbers in a column."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.signal_files.traces import MAX_CHANNELS
from firmware_protocol.text import shown

MAX_PREAMBLE = 500
"""Lines above the first numbers."""
MAX_LINE = 100_000
"""Characters."""
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
MISSING = frozenset(("", "nan", "na", "n/a", "null", "none", "-", "inf", "-inf", *_SPREADSHEET_ERRORS))

_NUMBER = re.compile(r"[+\-−]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]{1,40}(e[+\-−]?\d{1,3})?", re.IGNORECASE)
_GROUPS = r"[+-]?[1-9]\d{0,2}(?:[%s]\d{3})+(?:[%s]\d*)?"
_SPACERS = "'’ \xa0\u202f"


class Table(NamedTuple):
    preamble: list[str]
    """The lines above the header, and those of it that may be no header after all."""
    headings: list[list[str]]
    """No row, a row of names, or that and a row of units."""
    columns: list[Sequence[str]]
    lines: list[int]
    """The line number of each row."""
    decimal: str


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_table(text: str) -> Table:
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"it has a line that is too long: the limit is {MAX_LINE} characters")
    separator = _separator(lines)
    rows = _rows(lines, separator)
    first = _first_of_data(rows)
    body = {at + 1: row for at, row in enumerate(rows) if at >= first and any(row) and not _is_comment(row)}
    width = max(map(len, body.values()))
    if width > MAX_CHANNELS:
        raise InputError(f"it has {width} columns: the limit is {MAX_CHANNELS}, with one channel in each")
    above = [at for at in range(first) if any(rows[at])]
    headings = _headings([rows[at] for at in above[-2:]], rows[first])
    # Above a single column, any line has as many cells as a header.
    untitled = above[:-1] if headings and any(headings[-1][1:]) else above
    preamble = [lines[at] if separator == "," else " ".join(rows[at]) for at in untitled]
    columns: list[Sequence[str]] = list(zip_longest(*body.values(), fillvalue=""))
    # A line that looks like a header but is too short for one may be cut up by decimal commas.
    narrow = separator == "," and not headings and above and 2 * len(rows[above[-1]]) >= len(rows[first]) > 2
    _check_widths(body, len(rows[above[-1]] if headings or narrow else rows[first]))
    return Table(preamble, headings, columns, list(body), _decimal_mark(columns))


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
    sample = list(islice((line for line in reversed(lines) if re.search(r"\d", line)), 30))
    for separator in ";\t|, ":
        if 2 * sum(len(row) > 1 and any(map(is_number, row)) for row in _rows(sample, separator)) > len(
            sample
        ):
            spaced = separator == "," and all(
                re.fullmatch(r"\s*(\S+,\d+\s+)+\S+,\d+\s*", line) for line in sample
            )
            return " " if spaced else separator
    return ";"


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "%")) and row[0].lower() not in MISSING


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


def _check_widths(body: dict[int, list[str]], width: int) -> None:
    for line, row in body.items():
        if any(map(is_number, row[width:])):
            raise InputError(
                f"line {line} has {len(row)} cells for {width} columns: "
                "with decimal commas, separate the columns by semicolons or tabs"
            )


def _decimal_mark(columns: list[Sequence[str]]) -> str:
    """A comma if more numbers have it as their last mark than have a point."""
    sample = (cell for column in columns for cell in column[:: len(column) // 200 + 1] if is_number(cell))
    marks = Counter(match[1] for cell in sample if (match := re.search(r"([.,])[^.,]*$", cell)))
    return "," if marks[","] > marks["."] else "."


def numbers(table: Table, column: int) -> NDArray[np.float64] | None:
    """A column's values, NaN where missing. None for a column of words, or an empty one."""
    cells = table.columns[column]
    sample = list(islice((cell for cell in cells if cell.lower() not in MISSING), 50))
    if 2 * sum(map(is_number, sample)) <= len(sample):
        return None
    if table.decimal == ".":
        try:
            return np.array(cells, np.float64)
        except ValueError:
            pass
    return np.array(
        [_number(cell, table.decimal, line) for cell, line in zip(cells, table.lines, strict=True)]
    )


def _number(cell: str, decimal: str, line: int) -> float:
    if cell.lower() in MISSING:
        return np.nan
    text, other = cell.replace("−", "-"), "," if decimal == "." else "."
    if len(text) > 4 and re.fullmatch(_GROUPS % (other + _SPACERS, decimal), text):
        text = re.sub(f"[{other}{_SPACERS}]", "", text)
    try:
        if other not in text:
            return float(text.replace(",", "."))
    except ValueError:
        pass
    raise InputError(
        f"line {line} has {shown(cell)} in a column of numbers like 1{decimal}5: correct or remove it"
    )
