"""CSV and its relatives: a column for each channel, and a column of times or a line that gives the rate."""

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.files import read_text
from biosoc_host.signal_files.cells import Table, is_number, numbers, split_table
from biosoc_host.signal_files.traces import Trace, checked_rate, frames_to_play, listed, volts_per
from firmware_protocol.quantities import parse_duration
from firmware_protocol.text import shown

MAX_BYTES = 32_000_000
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
}
_TIME = re.compile(r"(elapsed )?(t|time|times|time ?stamps?|date ?time|zeit|temps|tiempo)|sec(ond)?s?", re.I)
_RATE = re.compile(
    r"(?:sampl\w*[ _-]?(?:rate|freq\w*)|\bs?rate|\bfs|\bsfreq)(?: ?[(\[](k?)hz[)\]])?[\s:=,\"]*"
    r"(\d{1,9})(?:([.,])(\d{1,12}))?[\s,\"]*(k(?=hz|\b))?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\bunits?\b[\s:=,\"]*(\w+)", re.IGNORECASE)
_HOW_TO_GIVE_RATE = "add a column 'time (s)', or a line 'Sample rate = 250 Hz' above the header"


def read(path: Path, notes: list[str]) -> list[Trace]:
    table = split_table(read_text(path, "the file", MAX_BYTES))
    names = _names(table)
    clock = next((at for at, (label, unit) in enumerate(names) if _is_time(label, unit)), None)
    chosen = [at for at in range(len(names)) if at != clock]
    if any("OpenBCI" in line for line in table.preamble) and table.headings:
        chosen = [at for at in chosen if names[at][0].upper().startswith("EXG")]
        names = [(label, unit or "uV") for label, unit in names]
    columns = {at: values for at in chosen if (values := numbers(table, at)) is not None}
    rate = _stated_rate(table.preamble)
    if rate is None:
        if clock is None:
            raise InputError(f"it does not give its rate: {_HOW_TO_GIVE_RATE}")
        rate, columns = _on_even_times(_seconds(table, clock, names[clock][1]), columns, table.lines, notes)
    elif passed := table.lines[-1] - table.lines[0] + 1 - len(table.lines):
        notes.append(
            f"lines that are empty or comments count as no time: there are {passed} among the samples"
        )
    others = (label for at, (label, _) in enumerate(names) if at not in columns and at != clock)
    if skipped := listed(label for label in others if not label.startswith("column ")):
        notes.append(f"skipped what is not a signal: {skipped}")
    common = next((m[1] for line in table.preamble if (m := _UNIT.search(line)) and volts_per(m[1])), "")
    return [Trace(names[at][0], names[at][1] or common, checked_rate(rate), columns[at]) for at in columns]


def _names(table: Table) -> list[tuple[str, str]]:
    """Each column's label and unit."""
    width = len(table.columns)
    rows = [[cell.strip("'") for cell in row[:width]] + [""] * (width - len(row)) for row in table.headings]
    labels = rows[-1] if rows else [""] * width
    units = [cell.strip("()[]- ") for cell in labels]
    if len(rows) == 2 and any(volts_per(unit) or unit.lower() in _SECONDS for unit in units):
        above = (_split_name(label, at) for at, label in enumerate(rows[0]))
        return [(label, below or unit) for (label, unit), below in zip(above, units, strict=True)]
    return [_split_name(label, at) for at, label in enumerate(labels)]


def _split_name(heading: str, column: int) -> tuple[str, str]:
    heading = " ".join(heading[:200].split())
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


def _seconds(table: Table, column: int, unit: str) -> NDArray[np.float64]:
    times = numbers(table, column)
    if times is None:
        return _clock_times(table.columns[column], table.lines)
    if unit.lower() in _SECONDS:
        return times * _SECONDS[unit.lower()]
    if unit or not np.median(np.diff(times)) < 1:
        raise InputError(f"its times are not clearly in s, ms or us: {_HOW_TO_GIVE_RATE}")
    return times


def _clock_times(cells: Sequence[str], lines: list[int]) -> NDArray[np.float64]:
    times = np.empty(len(cells))
    for at, cell in enumerate(cells):
        text = cell.strip("'[]").replace(",", ".")
        try:
            dated = "-" in text and not is_number(text)
            times[at] = datetime.fromisoformat(text).timestamp() if dated else parse_duration(text)
        except (ValueError, OverflowError):
            raise InputError(f"line {lines[at]} has {shown(cell)} for a time: {_HOW_TO_GIVE_RATE}") from None
    return times


def _on_even_times(
    times: NDArray[np.float64], columns: dict[int, NDArray[np.float64]], lines: list[int], notes: list[str]
) -> tuple[float, dict[int, NDArray[np.float64]]]:
    """The rate that a column of times shows, and the columns with NaN for any rows that it skips."""
    if len(lacking := np.flatnonzero(np.isnan(times))):
        raise InputError(f"line {lines[lacking[0]]} has no time: complete or remove it")
    with np.errstate(all="ignore"):
        steps = np.diff(times)
    if len(wrong := np.flatnonzero(~((steps > 0) & (steps < 1e12)))):
        raise InputError(f"the time does not increase in line {lines[wrong[0] + 1]}: {_HOW_TO_GIVE_RATE}")
    # Times are often rounded, so a step can be half a period off without a row missing.
    usual = steps[steps < 1.6 * np.median(steps)]
    period = float(checked_rate(1 / usual.mean())) ** -1
    rows = np.concatenate([[0], np.cumsum(np.maximum(np.rint(steps / period), 1))])
    exact = rows[-1] / (times[-1] - times[0])
    slack = exact * (np.ptp(usual) / (times[-1] - times[0]) + 1e-9)
    rate = next(
        (round(exact, places) for places in range(7) if abs(round(exact, places) - exact) <= slack), exact
    )
    count = frames_to_play(int(rows[-1]) + 1, max(len(columns), 1), exact, notes)
    spread = {at: np.full(count, np.nan) for at in columns}
    for at, values in columns.items():
        spread[at][rows[rows < count].astype(int)] = values[rows < count]
    return float(rate), spread
