"""Dumps with an offset before each line, and perhaps characters after it: of hex editors, xxd, od and debuggers.

The characters can look like numbers. So the offsets say how much a line has, and the first line where it ends.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from biosoc_host.captures.interface import Format, bad_line, one_stream
from biosoc_host.captures.source import CaptureFile

MAX_TITLE_LINES = 20
MAX_REPEAT_BYTES = 4096
"""Of the equal lines that `*` stands for, more than these are left out. They hold no packets."""
_LINE = re.compile(
    r"[ \t|\u2502]*(?:0x)?([0-9a-f]{1,16})h?(?: <[^>]{0,200}>)?(?:[ \t]*[:=|\u2502][ \t]*|[ \t]+|$)(.*)",
    re.IGNORECASE,
)
_CHECKED_LINES = 3


class _Notation(NamedTuple):
    """How the numbers after the offset are written."""

    group: re.Pattern[str]
    radix: int = 16
    size: int = 0
    """Bytes in a group, unless its digits say that."""


_HEX = _Notation(re.compile(r"[ \t\u250a-]*(?:0x)?((?:[0-9a-f]{2})+)(?![0-9a-z])", re.IGNORECASE))
_NOTATIONS = (
    _Notation(re.compile(r" *([01]{8})\b"), 2, 1),  # xxd -b
    _Notation(re.compile(r" *([0-3][0-7]{2})\b"), 8, 1),  # od -b
    _Notation(re.compile(r" *([01][0-7]{5})\b"), 8, 2),  # od
    _Notation(re.compile(r" *([0-6][0-9]{4})\b"), 10, 2),  # hexdump -d
    _HEX,
)
_UNITS = 8, 4, 2, 1
"""The bytes that one step of the offset can stand for. Simulators count words."""


class _DumpLayout(NamedTuple):
    first_line: int
    radix: int
    """Of the offsets."""
    unit: int
    notation: _Notation
    size: int
    """Bytes in a full line."""
    width: int
    """Characters that they take."""


def _data(text: str, size: int, notation: _Notation) -> tuple[bytes, int]:
    """The bytes at the start of `text`, until there are `size` of them, and where they end."""
    digits, end = "", 0
    while len(digits) < 2 * size and (group := notation.group.match(text, end)):
        more = group[1] if notation is _HEX else f"{int(group[1], notation.radix):0{2 * notation.size}x}"
        if len(more) % 2:  # A decimal number above 65,535.
            break
        digits, end = digits + more, group.end()
    return bytes.fromhex(digits), end


def _layout(file: CaptureFile) -> _DumpLayout | None:
    lines = [
        (number, _LINE.match(line))
        for number, line in enumerate(file.opening.split("\n", 200)[:-1], 1)
        if line.strip()
    ]
    for index, radix in itertools.product(range(MAX_TITLE_LINES + 1), (16, 8, 10)):
        run = list(itertools.takewhile(bool, (line for _, line in lines[index : index + _CHECKED_LINES])))
        if run and (layout := _layout_of([line for line in run if line], lines[index][0], radix)):
            return layout
    return None


def _layout_of(lines: list[re.Match[str]], number: int, radix: int) -> _DumpLayout | None:
    if not all(int(digit, 16) < radix for line in lines for digit in line[1]):
        return None
    steps = {int(later[1], radix) - int(line[1], radix) for line, later in itertools.pairwise(lines)}
    step = steps.pop() if len(steps) == 1 else 0
    for notation, unit in itertools.product(_NOTATIONS, _UNITS):
        size = step * unit
        # All lines but the last must be full.
        (_, width), *_ = found = [_data(line[2], size, notation) for line in lines[:-1] or lines]
        if size >= 4 and all(len(data) == size for data, _ in found):
            # Where numbers go on and on, the first of them was no offset.
            ends = len(lines[0][2][width:].strip()) <= 2 * size + 4
            return _DumpLayout(number, radix, unit, notation, size, width) if ends else None
    return None


def _read(file: CaptureFile) -> Iterator[bytes]:
    if not (layout := _layout(file)):
        return
    data, end, repeats = b"", 0, False
    for first, lines in file.lines():
        piece = bytearray()
        for number, text in enumerate(lines, first):
            if (
                number < layout.first_line
                or not text.strip(" \t\u2500\u2514\u2518\u2534")
                or text.lstrip().startswith(("#", "//"))
            ):
                continue
            if text.strip() == "*":
                repeats = True
                continue
            if not (line := _LINE.match(text)) or not all(int(digit, 16) < layout.radix for digit in line[1]):
                raise bad_line(file, number, text, "is no line of the dump: remove it, or put # before it")
            offset = int(line[1], layout.radix) * layout.unit
            if repeats:
                piece += data * (min(offset - end, MAX_REPEAT_BYTES) // layout.size)
            data = _data(line[2][: layout.width + 1], layout.size, layout.notation)[0]
            piece += data
            end, repeats = offset + len(data), False
        yield bytes(piece)


FORMAT = Format("a hex dump", _layout, one_stream(_read))
