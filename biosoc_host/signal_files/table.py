"""CSV and its relatives: a column for each channel, and a column of times or a line that gives the rate."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.files import read_text
from biosoc_host.signal_files import traces
from biosoc_host.signal_files.cells import Table
from biosoc_host.signal_files.numbers import check_grouping, mostly_numbers, parse_numbers
from biosoc_host.signal_files.times import (
    HOW_TO_GIVE_RATE,
    Floats,
    parse_clock_times,
    past_midnight,
    place_rows,
)
from biosoc_host.signal_files.traces import Trace, checked_rate, frames_to_play, listed, volts_per
from firmware_protocol.text import shown

MAX_BYTES = 32_000_000
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}
_TIME = re.compile(
    r"(elapsed |relative )?(t|time|times|time ?stamps?|date ?time|zeit|temps|tiempo)|sec(ond)?s?", re.I
)
_RATE = re.compile(
    r"(?:sampl\w*[ _-]?(?:rate|freq\w*)|\bs?rate|\bfs|\bsfreq)(?: ?[(\[](k?)hz[)\]])?[\s:=,\"]*"
    r"(\d{1,9})(?:([.,])(\d{1,12}))?[\s,\"]*(k(?=hz|\b))?",
    re.IGNORECASE,
)
_PLAIN_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_UNIT = re.compile(r"\bunits?\b[\s:=,\"]*(\w+)", re.IGNORECASE)


def read(path: Path, notes: list[str]) -> list[Trace]:
    """The columns of numbers in a text file. What the user should know is added to `notes`."""
    text = read_text(path, "the file", MAX_BYTES)
    table = Table(text)
    names = _names(table)
    clock = next((at for at, (label, unit) in enumerate(names) if _is_time(label, unit)), None)
    chosen = [at for at in range(len(names)) if at != clock]
    if any("OpenBCI" in line for line in table.preamble) and table.headings:
        chosen = [at for at in chosen if names[at][0].upper().startswith("EXG")]
        names = [(label, unit or "uV") for label, unit in names]
    chosen = [at for at in chosen if mostly_numbers(table.sample[at])]
    for at in chosen:
        check_grouping(table.sample[at], table.decimal)
    rate = _stated_rate(table.preamble)
    timed = clock if rate is None else None
    columns, lines = _read_columns(table, chosen, timed, text.count("\n") + 1, notes)
    if timed is not None:
        times = _seconds(columns.pop(timed), names[timed][1], mostly_numbers(table.sample[timed]))
        rate, rows = place_rows(times, lines, notes)
        columns = _with_missing_rows(columns, rows, rate, notes)
    elif rate is None:
        raise InputError(f"it does not give its rate: {HOW_TO_GIVE_RATE}")
    others = (label for at, (label, _) in enumerate(names) if at not in columns and at != clock)
    if skipped := listed(label for label in others if not label.startswith("column ")):
        notes.append(f"skipped what is not a signal: {skipped}")
    common = next((m[1] for line in table.preamble if (m := _UNIT.search(line)) and volts_per(m[1])), "")
    return [Trace(names[at][0], names[at][1] or common, checked_rate(rate), columns[at]) for at in columns]


def _read_columns(
    table: Table, chosen: list[int], timed: int | None, most_rows: int, notes: list[str]
) -> tuple[dict[int, Floats], NDArray[np.int32]]:
    """The values of the `chosen` columns and of the `timed` one. With the latter, each row's line number."""
    most_rows = min(most_rows, traces.MAX_SAMPLES // max(len(chosen), 1))
    columns = {at: np.empty(most_rows) for at in (chosen if timed is None else [*chosen, timed])}
    lines = np.empty(0 if timed is None else most_rows, np.int32)
    on_the_clock = timed is not None and not mostly_numbers(table.sample[timed])
    rows = first_line = last_line = 0
    for piece in table.pieces():
        count = min(len(piece.lines), most_rows - rows)
        for at, values in columns.items():
            if at == timed and on_the_clock:
                found = parse_clock_times(piece.columns[at], piece.lines)
            else:
                found = parse_numbers(piece.columns[at], table.decimal, piece.lines)
            values[rows : rows + count] = found[:count]
        if timed is not None:
            lines[rows : rows + count] = piece.lines[:count]
        if count:
            rows, first_line, last_line = rows + count, first_line or piece.lines[0], piece.lines[count - 1]
        if count < len(piece.lines):
            notes.append(f"it is played up to line {last_line}: the limit is {traces.MAX_SAMPLES:,} samples")
            break
    if timed is None and (passed := last_line - first_line + 1 - rows):
        notes.append(
            f"lines that are empty or comments count as no time: there are {passed} among the samples"
        )
    return {at: values[:rows] for at, values in columns.items()}, lines[:rows]


def _names(table: Table) -> list[tuple[str, str]]:
    """Each column's label and unit."""
    width = table.width
    rows = [[cell.strip("'") for cell in row[:width]] + [""] * (width - len(row)) for row in table.headings]
    labels = rows[-1] if rows else [""] * width
    units = [cell.strip("()[]- ") for cell in labels]
    if len(rows) == 2 and any(volts_per(unit) or unit.lower() in _SECONDS for unit in units):
        above = (_split_name(label, at) for at, label in enumerate(rows[0]))
        return [(label, below or unit) for (label, unit), below in zip(above, units, strict=True)]
    return [_split_name(label, at) for at, label in enumerate(labels)]


def _split_name(heading: str, column: int) -> tuple[str, str]:
    heading = " ".join(heading[:200].translate(_PLAIN_BRACKETS).split())
    if match := re.fullmatch(r"(.*?) ?[(\[]([^()\[\]]*)[)\]]", heading):
        return match[1] or f"column {column + 1}", match[2].strip()
    match = re.fullmatch(r"(.+?)(?: in | ?/ ?|, ?|[ _])(\w+)", heading)
    # "Lead V" is a name, and "ECG/V" a unit.
    if match and not heading.endswith(" V") and (volts_per(match[2]) or match[2].lower() in _SECONDS):
        return match[1], match[2]
    return heading or f"column {column + 1}", ""


def _is_time(label: str, unit: str) -> bool:
    return unit.lower() in _SECONDS or (not volts_per(unit) and _TIME.fullmatch(label) is not None)


def _stated_rate(preamble: list[str]) -> float | None:
    for line in preamble:
        if match := _RATE.search(line):
            kilo_before, whole, mark, fraction, kilo_after = match.groups("")
            if len(fraction) == 3 and not (kilo_before or kilo_after) and (mark == "," or len(whole) < 3):
                raise InputError(
                    f"its rate {shown(whole + mark + fraction)} is ambiguous: write it like 1000 or 2.5"
                )
            return float(f"{whole}.{fraction}") * (1000 if kilo_before or kilo_after else 1)
    return None


def _seconds(times: Floats, unit: str, plain_numbers: bool) -> Floats:
    if len(times) < 2:
        raise InputError("it has a single row, which gives no rate")
    if not plain_numbers:
        return past_midnight(times)
    if unit.lower() in _SECONDS:
        return times * _SECONDS[unit.lower()]
    if unit or np.median(np.diff(times[np.abs(times) < 1e300], append=np.inf)) >= 1:
        raise InputError(f"its times are not clearly in s, ms or us: {HOW_TO_GIVE_RATE}")
    return times


def _with_missing_rows(
    columns: dict[int, Floats], rows: Floats, rate: float, notes: list[str]
) -> dict[int, Floats]:
    """`columns` with their values at `rows`, and NaN between."""
    if rows[-1] + 1 == len(rows):
        return columns
    count = frames_to_play(int(rows[-1]) + 1, max(len(columns), 1), rate, notes)
    places = rows[rows < count].astype(int)
    for at, values in columns.items():
        columns[at] = np.full(count, np.nan)
        columns[at][places] = values[: len(places)]
    return columns
