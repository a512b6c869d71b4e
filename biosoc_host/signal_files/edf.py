"""EDF, EDF+ and BDF, through edfio."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.signal_files.annotations import parse_edf
from biosoc_host.signal_files.traces import (
    MAX_CHANNELS,
    Contents,
    Trace,
    checked_rate,
    frames_to_play,
    listed,
)

if TYPE_CHECKING:
    from edfio import BdfSignal, EdfSignal

EDF_MAGIC = b"0       "
BDF_MAGIC = b"\xffBIOSEMI"
BLOCK = 256
"""The header has this many bytes for the file, and as many again for each signal."""
_KIND, _RECORDS, _DURATION, _SIGNALS = slice(192, 197), slice(236, 244), slice(244, 252), slice(252, 256)
_ANNOTATIONS = "EDF Annotations", "BDF Annotations"


def read(path: Path, notes: list[str]) -> Contents:
    """The signals and annotations of a file. What the user should know is added to `notes`."""
    import edfio

    try:
        with path.open("rb") as file:
            data = _whole_records(file, path.stat().st_size, notes)
        width = 3 if data.startswith(BDF_MAGIC) else 2
        edf = (edfio.read_bdf if width == 3 else edfio.read_edf)(data, header_encoding="latin-1")
        annotations = [signal for signal in edf.signals if signal.label.swapcase() in _ANNOTATIONS]
        signals = [signal for signal in edf.signals if signal.label.swapcase() not in _ANNOTATIONS]
        traces = _calibrated(signals, notes)
        texts = [_bytes_of(signal.digital, edf.num_data_records, width) for signal in annotations]
        if data[_KIND].endswith(b"+D") and texts:
            traces = _with_pauses(traces, _onsets(texts[0]), edf.data_record_duration, notes)
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        raise InputError("its header is damaged, or it is not EDF or BDF") from None
    return Contents(traces, parse_edf(b"".join(np.pad(text, ((0, 0), (0, 1))).tobytes() for text in texts)))


def _whole_records(file: BinaryIO, size: int, notes: list[str]) -> bytes:
    """The records that will be played, under a header that is mended where real files are often wrong."""
    header = bytearray(file.read(BLOCK).replace(b"\0", b" "))
    count = int(header[_SIGNALS])
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(f"it has {count} signals: the limit is {MAX_CHANNELS}")
    header += file.read(BLOCK * count).replace(b"\0", b" ")
    for numbers in _DURATION, slice(BLOCK + 104 * count, BLOCK + 120 * count):
        header[numbers] = header[numbers].replace(b",", b".")
    # edfio hides a signal with such a label, and with it the time of each record.
    for label in _ANNOTATIONS:
        header = header.replace(label.encode(), label.swapcase().encode())
    lengths = [int(header[BLOCK + 216 * count + 8 * index :][:8]) for index in range(count)]
    duration = float(header[_DURATION])
    if min(lengths) < 1 or not duration > 0:
        raise InputError("it has a signal without samples, or annotations alone")
    records = (size - len(header)) // (sum(lengths) * (3 if header.startswith(BDF_MAGIC) else 2))
    stated = int(header[_RECORDS])
    if records < 1:
        raise InputError("it holds no samples")
    if stated > records:
        notes.append(f"the file is cut short: it has {records} of {stated} records")
    records = frames_to_play(
        min(records, stated) if stated > 0 else records, sum(lengths), 1 / duration, notes
    )
    header[_RECORDS] = b"%-8d" % records
    return bytes(header) + file.read(records * sum(lengths) * (3 if header.startswith(BDF_MAGIC) else 2))


def _calibrated(signals: "list[EdfSignal | BdfSignal]", notes: list[str]) -> list[Trace]:
    traces, unscaled = [], []
    for signal in signals:
        if signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max:
            unscaled.append(signal.label)
        else:
            unit, rate = signal.physical_dimension.strip(), checked_rate(signal.sampling_frequency)
            traces.append(Trace(signal.label.strip(), unit, rate, signal.data.copy()))
    if unscaled:
        notes.append(f"skipped what has no scale: {listed(unscaled)}")
    return traces


def _bytes_of(digital: NDArray[np.int16 | np.int32], records: int, width: int) -> NDArray[np.uint8]:
    """An annotation signal as it is stored, (records, bytes), from samples of `width` bytes."""
    return digital.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :width].reshape(records, -1)


def _onsets(texts: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Each record's time in seconds after the first's. Its annotations begin with it."""
    matches = [re.match(rb"[+-]\d{1,12}(\.\d*)?", text.tobytes()) for text in texts]
    onsets = np.array([float(match[0]) if match else np.nan for match in matches])
    if not (np.diff(onsets, prepend=-np.inf) > 0).all():
        raise InputError("it is discontinuous, and the times of its records are missing or out of order")
    return np.asarray(onsets - onsets[0])


def _with_pauses(
    traces: list[Trace], onsets: NDArray[np.float64], duration: float, notes: list[str]
) -> list[Trace]:
    """Each record at its own time, with NaN between."""
    per_record = sum(len(trace.values) for trace in traces) // len(onsets)
    slots = frames_to_play(round(onsets[-1] / duration) + 1, max(per_record, 1), 1 / duration, notes)
    kept = np.flatnonzero(onsets < slots * duration)
    spread = []
    for trace in traces:
        records = trace.values.reshape(len(onsets), -1)[kept]
        places = np.rint(onsets[kept] * float(trace.rate)).astype(int)[:, None] + np.arange(records.shape[1])
        values = np.full(places.max() + 1, np.nan)
        values[places] = records
        spread.append(trace._replace(values=values))
    return spread
