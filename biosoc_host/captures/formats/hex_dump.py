"""Dumps with an offset before each line, and perhaps characters after it: of hex editors, xxd, od and debuggers.

The characters can look like numbers. So the offsets say how many bytes a line has, and the first line where they end.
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
    r"[ \t|\u2502]*(?:0x)?([0-9a-f]{1,16})h?(?: <[^>]{0,200}>)?(?:[ \t]*[:|\u2502][ \t]*|[ \t]+|$)(.*)",
    re.IGNORECASE,
)
_GROUP = re.compile(r"[ \t\u250a-]*(?:0x)?((?:[0-9a-f]{2})+)(?![0-9a-z])", re.IGNORECASE)
_CHECKED_LINES = 3


class _DumpLayout(NamedTuple):
    first_line: int
    radix: int
    """Of the offsets."""
    size: int
    """Bytes in a full line."""
    width: int
    """Characters that they take."""


def _data(text: str, size: int) -> tuple[bytes, int]:
    """The bytes at the start of `text`, until there are `size` of them, and where they end."""
    digits, end = "", 0
    while len(digits) < 2 * size and (group := _GROUP.match(text, end)):
        digits, end = digits + group[1], group.end()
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
    size = steps.pop() if len(steps) == 1 else 0
    data, width = _data(lines[0][2], size)
    if not 4 <= size == len(data):
        return None
    # Where numbers go on and on, the first of them was no offset.
    return (
        _DumpLayout(number, radix, size, width) if len(lines[0][2][width:].strip()) <= 2 * size + 4 else None
    )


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
            offset = int(line[1], layout.radix)
            if repeats:
                piece += data * (min(offset - end, MAX_REPEAT_BYTES) // layout.size)
            data = _data(line[2][: layout.width + 1], layout.size)[0]
            piece += data
            end, repeats = offset + len(data), False
        yield bytes(piece)


FORMAT = Format("a hex dump", _layout, one_stream(_read))
