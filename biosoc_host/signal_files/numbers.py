"""Numbers as tables spell them: with either decimal mark, grouped digits, or a word for a missing one."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from firmware_protocol.text import shown

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
MISSING = frozenset(("", "nan", "na", "n/a", "null", "none", "-", "inf", "-inf", *_SPREADSHEET_ERRORS))

_NUMBER = re.compile(r"[+\-−]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]{1,40}(e[+\-−]?\d{1,3})?", re.IGNORECASE)
_GROUPS = r"[+-]?[1-9]\d{0,2}(?:[%s]\d{3})+(?:[%s]\d*)?"
_SPACERS = "'’ \xa0\u202f"
_WITHOUT_SPACERS = str.maketrans("", "", _SPACERS)
_GROUPED = {mark: re.compile(_GROUPS % (other + _SPACERS, mark)) for mark, other in (".,", ",.")}


def is_number(cell: str) -> bool:
    """Whether a cell, without spaces around it, looks like a number in any spelling."""
    return _NUMBER.fullmatch(cell) is not None


def mostly_numbers(cells: Iterable[str]) -> bool:
    """False for a column of words, or an empty one."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * sum(map(is_number, filled)) > len(filled)


def decimal_mark(cells: Iterable[str]) -> str:
    """A comma if more numbers have it as their last mark than have a point."""
    marks = Counter(mark for cell in filter(is_number, cells) for mark in re.findall(r"([.,])[^.,]*$", cell))
    return "," if marks[","] > marks["."] else "."


def check_grouping(cells: Iterable[str], decimal: str) -> None:
    """Refuse a column like 987 and 1,234, in which what we take for the `decimal` mark may group thousands."""
    numbers = [cell.lstrip("+-−") for cell in cells if is_number(cell)]
    marked = [cell for cell in numbers if decimal in cell]
    grouped = marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
    if grouped and any(re.fullmatch(r"\d{3}", cell) for cell in numbers):
        raise InputError(
            f"{shown(marked[0])} among whole numbers is ambiguous: save the file without thousands separators, "
            "or with the same decimals in every row"
        )


def parse_numbers(cells: Sequence[str], decimal: str, lines: Sequence[int]) -> NDArray[np.float64]:
    """The values of `cells`, NaN where missing. `lines` has each cell's line number, for messages."""
    text, other = "\n".join(cells), "," if decimal == "." else "."
    if other not in text and "_" not in text:
        with suppress(ValueError):  # The slower way below knows more spellings, and names the line.
            return np.array(cells if decimal == "." else text.replace(",", ".").split("\n"), np.float64)
    values = {}
    for cell in dict.fromkeys(cells):
        try:
            values[cell] = _parse(cell.strip(), decimal, other)
        except ValueError:
            raise InputError(
                f"line {lines[cells.index(cell)]} has {shown(cell.strip())} in a column of numbers like "
                f"1{decimal}5: correct or remove it"
            ) from None
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def _parse(cell: str, decimal: str, other: str) -> float:
    if cell.lower() in MISSING:
        return np.nan
    text = cell.replace("−", "-")
    if len(text) > 4 and _GROUPED[decimal].fullmatch(text):
        text = text.replace(other, "").translate(_WITHOUT_SPACERS)
    if other in text or "_" in text:
        raise ValueError(cell)
    return float(text.replace(",", "."))
