"""Words that a Saleae analyser decoded: the export of Logic 1, and the data table of Logic 2."""

import itertools
import re
from collections.abc import Iterable, Iterator
from functools import partial

from biosoc_host.captures.formats.tables import AnalyserTable, Rows, find_table
from biosoc_host.captures.formats.words import Words, likeliest_first, word_bytes
from biosoc_host.captures.interface import ByteStream, Format, Hints, find_signal
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError

MAX_ANALYSERS = 8
_LINES = "miso", "mosi", "data", "value"
_JOINED = "decoded protocol result"
"""Logic 1 can export all analysers together, with cells like `MOSI: 0x00;  MISO: 0xFF`."""
_NUMBER = re.compile(r"(?:.*\()?(0x[0-9a-f]{1,16}|0b[ 01]{1,96})\)?", re.IGNORECASE)
_CHARACTER = re.compile(r"'.*'|\\.+")


def _is_decoded(table: AnalyserTable) -> bool:
    keys = set(table.keys)
    if keys & {"packet id", "start time", _JOINED}:
        return bool(keys.intersection(_LINES)) or _JOINED in keys
    return table.keys[0].startswith("time") and table.keys[1] == "value"


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    if not (table := find_table(file, _is_decoded)):
        return
    first = list(itertools.islice(table.batches(), 1))
    column = next((table.keys.index(key) for key in ("name", "analyzer name") if key in table.keys), None)
    analysers = (
        list(dict.fromkeys(first[0].column(column)))[:MAX_ANALYSERS] if first and column is not None else []
    )
    lines = [line for line in _LINES if line in table.keys] or ["miso", "mosi"]
    signals = {
        f"{analyser} {line.upper()}".strip(): partial(
            _cells, table, line, (column or 0, analyser) if analyser else None
        )
        for analyser in (analysers if len(analysers) > 1 else [""])
        for line in lines
    }
    names = list(signals)
    if hints.data:
        names = [names[find_signal(hints.data, {name: index for index, name in enumerate(names)}, file.name)]]
    radix = _radix(
        [cell for name in signals for rows in first for cell in signals[name](rows).column(0)], file.name
    )

    def read(name: str, batches: Iterable[Rows]) -> Iterator[bytes]:
        return word_bytes((_words(signals[name](rows), radix) for rows in batches), file.name)

    yield from likeliest_first(
        [
            (b"".join(read(name, first)), ByteStream(read(name, table.batches()), name, signal=name))
            for name in names
        ]
    )


def _cells(table: AnalyserTable, line: str, analyser: tuple[int, str] | None, rows: Rows) -> Rows:
    """One line's words as a table of one column. Other rows, such as "enable", have no word."""
    if analyser:
        rows = rows.where([name == analyser[1] for name in rows.column(analyser[0])])
    if line in table.keys:
        cells = [cell.strip() for cell in rows.column(table.keys.index(line))]
    else:
        pattern, index = re.compile(line + r": *([^;]*)", re.IGNORECASE), table.keys.index(_JOINED)
        cells = [
            found[1].strip() if (found := pattern.search(";".join(row[index:]))) else "" for row in rows.cells
        ]
    return rows._replace(cells=[(cell,) for cell in cells]).where(cells)


def _radix(cells: list[str], source: str) -> int:
    """Of the numbers that do not name theirs."""
    bare = [cell for cell in set(cells) if not _NUMBER.fullmatch(cell)]
    if any(map(_CHARACTER.fullmatch, bare)):
        raise InputError(
            f"{source} shows its words as ASCII, which loses some: set the radix to hexadecimal, and export again"
        )
    return 10 if all(cell.removeprefix("-").isdigit() for cell in bare) else 16


def _words(rows: Rows, radix: int) -> Words:
    def parse(cell: str) -> int:
        number = _NUMBER.fullmatch(cell[:200])
        return int(number[1].replace(" ", ""), 0) if number else int(cell if len(cell) <= 20 else "", radix)

    return rows.parsed(0, parse, "is no number: set the radix to hexadecimal, and export again")


FORMAT = Format(
    "a table of words from Saleae Logic", lambda file: find_table(file, _is_decoded), _streams, ("data",)
)
