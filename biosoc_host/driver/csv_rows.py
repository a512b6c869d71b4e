"""The cells of a CSV file, as spreadsheets in any country save it."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from biosoc_host.errors import InputError
from firmware_protocol.text import shown

MAX_ROWS = 10_000
_DELIMITERS = ",;\t|"


class Row(NamedTuple):
    """A row that is neither empty nor a comment."""

    line: int
    """Where it begins in the file, counted from 1."""
    cells: list[str]
    """Without spaces around them."""

    def cell(self, column: int | None) -> str:
        """The text in `column`, which is empty if there is no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_rows(text: str) -> list[Row]:
    """The rows of `text`, split at commas, semicolons, tabs or bars. Comment lines begin with # or //."""
    # Such a line is emptied, and not removed, so that the others keep their numbers.
    # A spreadsheet's error, like #REF!, is no comment.
    text = re.sub(r'(?im)^[ \t]*"?(?:(?:#(?![,;\t]|N/A|[A-Z/0]+[!?])|//).*|sep=.\W*?)$', "", text)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"it has too many lines: the limit is {MAX_ROWS}")
    lines = re.sub(r'"[^"]*"', "", text).split("\n")
    delimiter = max(_DELIMITERS, key=lambda mark: (sum(mark in line for line in lines), mark != ","))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                rows.append(Row(line, stripped))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} is not valid CSV: {error}") from None
    return rows


def heading(cell: str) -> str:
    """A column's title in lower case, without punctuation or a remark in brackets: "Reset (hex)" is "reset"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[][^()\[\]]*[)\]]|\bhex\b", "", cell.lower())))


def marked(number: str, title: str) -> str:
    """`number` with 0x before it, if it has no such mark and its column's `title` says that it is hex."""
    return f"0x{number}" if "hex" in title.lower() and re.fullmatch(r"[0-9a-fA-F]+", number) else number


def find_columns(row: Row, titles: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """For each key of `titles`, the column of `row` with the first of its titles that is there."""
    found = list(map(heading, row.cells))
    return {key: found.index(title) for key, some in titles.items() for title in some[::-1] if title in found}


def check_radix(numbers: Sequence[str], column: str) -> None:
    """Refuse a `column` whose leading zeros suggest hex or binary, under which 10 would not be ten."""
    plain = [number for number in numbers if number.isascii() and number.isdigit()]
    padded = next((number for number in plain if len(number) > 1 and number[0] == "0"), None)
    if padded and any(len(number.lstrip("0")) > 1 for number in plain):
        raise InputError(
            f"the {column} {shown(padded)} may not be decimal: write it like 0x1F or 0b101, leave out leading "
            f'zeros, or title the column "{column} (hex)"'
        )
