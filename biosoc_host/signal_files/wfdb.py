"""WFDB records of one segment: a text header, and signal files beside it.

The wfdb package would bring pandas, Matplotlib and an HTTP client into the core install.
"""

import re
from fractions import Fraction
from itertools import groupby
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.files import read_text
from biosoc_host.signal_files.annotations import parse_wfdb
from biosoc_host.signal_files.traces import MAX_CHANNELS, Contents, Trace, checked_rate, frames_to_play
from firmware_protocol.quantities import format_size
from firmware_protocol.text import either, shown

DEFAULT_RATE = 250
DEFAULT_GAIN = 200
MAX_ANNOTATION_BYTES = 4_000_000
BITS = {16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12}
"""Bits in a sample, by format. In each, the lowest value stands for a missing sample."""

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?"
_WHOLE = r"-?\d{1,12}"
_RECORD = re.compile(
    rf"[^\s/]+(?P<segments>/\d+)? (?P<signals>\d{{1,9}})"
    rf"(?: (?P<rate>{_NUMBER})(?:/\S+)?(?: (?P<frames>\d{{1,18}})( .*)?)?)?"
)
_SIGNAL = re.compile(
    r"(?P<file>\S+) (?P<format>\d{1,3})(?:x(?P<count>\d{1,6}))?"
    r"(?::(?P<skew>\d{1,9}))?(?:\+(?P<offset>\d{1,12}))?"
    rf"(?: (?P<gain>{_NUMBER})(?:\((?P<baseline>{_WHOLE})\))?(?:/(?P<unit>\S*))?"
    rf"(?: \d+(?: (?P<zero>{_WHOLE})(?: {_WHOLE}(?: {_WHOLE}(?: \d+(?: (?P<label>.*))?)?)?)?)?)?)?"
)


class _Signal(NamedTuple):
    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    label: str


def find_header(path: Path) -> Path | None:
    """The header of the record that a path names, or is a file of."""
    if path.suffix.lower() == ".hea" and path.is_file():
        return path
    return _beside(path, f"{path.name}.hea") or _beside(path, f"{path.stem}.hea")


def _beside(path: Path, name: str) -> Path | None:
    """A file in the same folder, in any letter case."""
    if (path.parent / name).is_file():
        return path.parent / name
    others = path.parent.iterdir() if path.parent.is_dir() else ()
    return next((other for other in others if other.name.lower() == name.lower() and other.is_file()), None)


def read(header: Path, notes: list[str]) -> Contents:
    """A record's signals, and the annotations in its `.atr` file. What the user should know is added to `notes`."""
    rate, stated, signals = _parse(read_text(header, "the header"))
    groups = [list(group) for _, group in groupby(signals, lambda signal: signal.file)]
    paths = [_signal_file(header, group[0]) for group in groups]
    frames = min(
        max(path.stat().st_size - group[0].offset, 0) * 8 // BITS[group[0].format] // _width(group)
        for path, group in zip(paths, groups, strict=True)
    )
    if stated > frames:
        notes.append(f"the record is cut short: it has {frames} of {stated} samples a signal")
    frames = frames_to_play(min(frames, stated or frames), _width(signals), float(rate), notes)
    traces = [
        trace
        for path, group in zip(paths, groups, strict=True)
        for trace in _traces(path, group, frames, rate)
    ]
    annotations = _beside(header, f"{header.stem}.atr")
    if annotations and annotations.stat().st_size > MAX_ANNOTATION_BYTES:
        notes.append(f"skipped its annotations: the limit is {format_size(MAX_ANNOTATION_BYTES)}")
        annotations = None
    return Contents(traces, parse_wfdb(annotations.read_bytes(), rate) if annotations else ())


def _width(signals: list[_Signal]) -> int:
    return sum(signal.per_frame for signal in signals)


def _parse(text: str) -> tuple[Fraction, int, list[_Signal]]:
    """Frames a second, the number of frames or 0, and the signals."""
    lines = [" ".join(line.split()) for line in text.splitlines()]
    first, *lines = [line for line in lines if line and not line.startswith("#")] or [""]
    if not (record := _RECORD.fullmatch(first[:256])):
        raise InputError(f"{shown(first)} is not the first line of a WFDB header")
    if record["segments"]:
        raise InputError("it is a WFDB record of several segments: name the header of one of them")
    count = int(record["signals"])
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(f"it has {count} signals: the limit is {MAX_CHANNELS}")
    if len(lines) < count:
        raise InputError(f"its header describes {len(lines)} of {count} signals")
    signals = [_parse_signal(line, index) for index, line in enumerate(lines[:count])]
    return checked_rate(float(record["rate"] or DEFAULT_RATE)), int(record["frames"] or 0), signals


def _parse_signal(line: str, index: int) -> _Signal:
    if not (match := _SIGNAL.fullmatch(line[:512])):
        raise InputError(f"{shown(line)} does not describe a WFDB signal")
    if int(match["format"]) not in BITS:
        raise InputError(f"it is in WFDB format {match['format']}: convert it to format {either(BITS)}")
    return _Signal(
        file=match["file"],
        format=int(match["format"]),
        per_frame=int(match["count"] or 1) or 1,
        skew=int(match["skew"] or 0),
        offset=int(match["offset"] or 0),
        gain=float(match["gain"] or 0) or DEFAULT_GAIN,
        baseline=int(match["baseline"] or match["zero"] or 0),
        unit=match["unit"] or "mV",
        label=match["label"] or f"signal {index}",
    )


def _signal_file(header: Path, signal: _Signal) -> Path:
    # Only the name counts, so that a header cannot lead out of its folder.
    path = _beside(header, PureWindowsPath(signal.file).name)
    if path is None:
        raise InputError(f"its signal file {shown(signal.file)} is missing: put it beside the header")
    return path


def _traces(path: Path, signals: list[_Signal], frames: int, rate: Fraction) -> list[Trace]:
    count, bits = frames * _width(signals), BITS[signals[0].format]
    with path.open("rb") as file:
        file.seek(signals[0].offset)
        codes = _codes(file.read(-(-count * bits // 8)), signals[0].format)[:count]
    codes = codes.reshape(frames, _width(signals))
    traces, column = [], 0
    for signal in signals:
        own = codes[signal.skew :, column : column + signal.per_frame].ravel()
        values = np.full(frames * signal.per_frame, np.nan)
        values[: len(own)] = np.where(
            own == -(1 << bits - 1), np.nan, (own - float(signal.baseline)) / signal.gain
        )
        traces.append(Trace(signal.label, signal.unit, checked_rate(float(rate * signal.per_frame)), values))
        column += signal.per_frame
    return traces


def _codes(data: bytes, format_: int) -> NDArray[np.int32]:
    """Signed samples, in the order in which they are stored."""
    if format_ in (80, 160):
        return np.frombuffer(data, "u1" if format_ == 80 else "<u2").astype(np.int32) - (
            1 << BITS[format_] - 1
        )
    if format_ not in (24, 212):
        return np.frombuffer(data, {16: "<i2", 61: ">i2", 32: "<i4"}[format_]).astype(np.int32)
    low, middle, high = (
        np.frombuffer(data + bytes(-len(data) % 3), np.uint8).reshape(-1, 3).astype(np.int32).T
    )
    if format_ == 24:
        codes = low | middle << 8 | high << 16
    else:
        codes = np.column_stack([low | (middle & 0x0F) << 8, high | (middle & 0xF0) << 4]).ravel()
    spare = 32 - BITS[format_]
    return np.asarray(codes << spare >> spare, np.int32)
