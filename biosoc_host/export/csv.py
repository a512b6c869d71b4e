"""CSV: one header line, and then a row's time, microvolts and annotations on each line."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from biosoc_host.dsp.average import Average
from biosoc_host.export.selection import DISTORTED, ExportSelection, ReportProgress
from firmware_protocol.text import printable

# Where the list separator is a semicolon, a spreadsheet begins a new cell there, whatever our quotes say.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@])')


def write(
    selection: ExportSelection, path: Path, metadata: Mapping[str, Any], progress: ReportProgress
) -> None:
    """Write `selection` to `path`. CSV has no place for `metadata`."""
    names = ["time (s)", *(f"{label} (uV)" for label in selection.labels), "annotations"]
    header = ",".join(map(_cell, names))
    notes = {row: _cell(" | ".join(texts)) for row, texts in _annotations(selection).items()}
    # One decimal more than a count needs, so that the count can be had back.
    decimals = [max(math.ceil(-math.log10(volts * 1e6)) + 1, 0) for volts in selection.volts_per_count]
    numbers = ",".join(f"%.{places}f" for places in [6, *decimals]) + ",\n"
    with _open(path, [header, *notes.values()]) as file:
        file.write(header + "\n")
        for first, volts in selection.blocks(progress):
            times = np.arange(first, first + len(volts)) / float(selection.rate)
            values = np.column_stack([times, volts * 1e6]).ravel().tolist()
            lines = (numbers * len(volts) % tuple(values)).replace("nan", "").splitlines()
            file.writelines(f"{line}{notes.get(row, '')}\n" for row, line in enumerate(lines, first))


def write_average(average: Average, path: Path) -> None:
    """Write `average` to `path`: the seconds from the event, and then each channel's microvolts."""
    header = ",".join(map(_cell, ["time (s)", *(f"{label} (uV)" for label in average.labels)]))
    numbers = "%.7f" + ",%.4f" * len(average.labels) + "\n"
    with _open(path, [header]) as file:
        file.write(header + "\n")
        for time, volts in zip(average.times, average.volts, strict=True):
            file.write((numbers % (time, *volts * 1e6)).replace("nan", ""))


def _open(path: Path, texts: list[str]) -> TextIO:
    # Excel takes UTF-8 for a legacy code page unless it is marked, and other readers stumble over the mark.
    return path.open("w", encoding="utf-8" if all(map(str.isascii, texts)) else "utf-8-sig", newline="\r\n")


def _annotations(selection: ExportSelection) -> dict[int, list[str]]:
    texts = defaultdict(list, {0: [f"start {selection.start_time.isoformat()}", *selection.remarks]})
    for marker in selection.events:
        texts[selection.row_of(marker)].append(marker.label)
    for bad in selection.bad_intervals:
        seconds, labels = float((bad.end - bad.first) / selection.rate), selection.labels_of(bad)
        # A gap shows which channels it concerns by their empty cells.
        where = f" in {' '.join(labels)}" if labels and bad.label in DISTORTED else ""
        texts[bad.first].append(f"{bad.label} ({seconds:.9g} s){where}")
    return texts


def _cell(text: str) -> str:
    """Text that a spreadsheet shows and does not evaluate."""
    text = _FORMULA.sub(r"\1'", printable(text))
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text
