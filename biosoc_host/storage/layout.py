"""Recording format 1: its objects, and an empty file. docs/reference/format.md describes it."""

import io
import json
import math
import uuid
import zlib
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from biosoc_host.dsp.quality import FLAGS
from biosoc_host.model import MAX_EVENT_LABEL, Block, Setup
from biosoc_host.version import __version__
from firmware_protocol.blocks import MISSING, MISSING_DAC
from firmware_protocol.text import MAX_LABEL

FORMAT = "biosoc"
FORMAT_VERSION = 1
STATES = ("recording", "recovered", "complete")
"""A split recording has the earliest of its parts' states in this list."""
INTERRUPTED = "interrupted"
"""The `end_reason` of a file that its writer never closed."""
STOPPED, DURATION_REACHED = "stopped", "duration reached"
"""The `end_reason` of a recording that ended as planned."""
HDF5_VERSIONS = ("v110", "v110")
"""The first release whose chunk index has checksums, and the oldest that must read our files."""


def _text(size: int) -> Any:
    """For up to `size` bytes and a terminator. HDF5 would keep other strings in a heap with no checksum."""
    return h5py.string_dtype("utf-8", size + 1)


_ROW = ("row", "<i8")
_CHIP = ("chip", "<i4")
_COLUMN = ("column", "<i4")
_UNCERTAIN = ("uncertain_rows", "<i8")
_SCALE = ("volts_per_count", "<f8")
_REGISTER = [_CHIP, ("address", "<i4"), ("value", "<i4")]
CHANNELS = np.dtype([("label", _text(4 * MAX_LABEL)), _CHIP, ("channel", "<i4"), ("kind", _text(16)), _SCALE])
REGISTERS = np.dtype(_REGISTER)
QUALITY = np.dtype([(name, "<f8") for name in ("judged", *FLAGS)])
LOGS = {
    "scale": np.dtype([_ROW, _COLUMN, _SCALE, _UNCERTAIN]),
    "offset_steps": np.dtype([_ROW, _COLUMN, ("volts", "<f8"), ("time_constant", "<f8"), _UNCERTAIN]),
    "clipped": np.dtype([_ROW, ("length", "<i8"), _COLUMN]),
    "gaps": np.dtype([_ROW, ("length", "<i8"), _CHIP, ("cause", _text(128))]),
    "events": np.dtype([_ROW, ("label", _text(4 * MAX_EVENT_LABEL)), ("source", _text(64))]),
    "settings/writes": np.dtype([_ROW, *_REGISTER]),
    "clock": np.dtype([_ROW, ("time", "<f8")]),
}
"""The tables that grow during a recording. Their fields are those of the tuples in `model`."""
OVERVIEWS = {size: f"overview/{size}" for size in (2**7, 2**11, 2**15, 2**19)}
"""The datasets of lowest and highest volts, by the rows in a bin."""
DEFAULTS: dict[str, Any] = {
    "first_row": 0,
    "filter_delay": 0.0,
    "device": "",
    "emulated": False,
    "scale_assumed": False,
    "part": 1,
    "continued": False,
}
"""For root attributes that a file from another program lacks."""
CHUNK_COLUMNS = 10
_LOG_CHUNK = 256
_LOG_CHUNK_BYTES = 2**15
_ATTRIBUTE_TEXT = _text(255)
"""Of a fixed size, so that it has a checksum and can be changed on a full disk."""
_CHECKED_TEXTS = ("format", "start_time", "device", "software_version", "recording_id", "file_id")


class Identity(NamedTuple):
    """What the parts of a recording have in common."""

    recording_id: str
    time_zone: str


class Placement(NamedTuple):
    """Where one file stands in its recording and its stream."""

    identity: Identity
    part: int
    first_row: int
    start_time: datetime


class GrowingTable(Protocol):
    """The source of a table that is derived from the stream. Older files lack it, and then read as empty.

    Entries have a field `row`, which counts the rows of the blocks. The writer stores it from the first row
    of the part in which the entry became known, and `StoredRecording.table` joins the parts.
    """

    @property
    def name(self) -> str:
        """Of the dataset."""

    @property
    def dtype(self) -> np.dtype[np.void]:
        """Of an entry. A field may be an array, such as one with a value for each channel."""

    def feed(self, block: Block) -> NDArray[np.void]:
        """The entries that this block completes. Blocks come in order, and may have holes between them."""

    def finish(self) -> NDArray[np.void]:
        """The entries that are left at the end of the recording."""


def to_table(entries: Iterable[Sequence[Any]], dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array([to_entry(entry, dtype) for entry in entries], dtype)


def to_entry(values: Sequence[Any], dtype: np.dtype[Any]) -> tuple[Any, ...]:
    return tuple(
        _encode(value, dtype[index].itemsize - 1) if isinstance(value, str) else value
        for index, value in enumerate(values)
    )


def _encode(text: str, limit: int | None = None) -> bytes:
    """UTF-8, cut between two characters if it is too long."""
    return text.encode(errors="replace").replace(b"\0", b"?")[:limit].decode(errors="ignore").encode()


def attribute_text(text: str) -> NDArray[Any]:
    """The value of `end_reason` or `time_zone`."""
    return np.array(_encode(text, _ATTRIBUTE_TEXT.itemsize - 1), _ATTRIBUTE_TEXT)


def plain(value: Any) -> Any:
    """A value from h5py as Python's own."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def text_checksum(attributes: Mapping[str, Any]) -> int:
    """Covers the text attributes, which HDF5's own checksums do not."""
    return zlib.crc32(b"\0".join(_encode(str(attributes.get(name, ""))) for name in _CHECKED_TEXTS))


def empty_file(
    setup: Setup, placement: Placement, chunk_rows: int, logs: Mapping[str, np.dtype[Any]]
) -> tuple[bytes, str]:
    """A recording with no rows yet and these growing tables, and its `file_id`."""
    image = io.BytesIO()
    # The superblock of HDF5 1.10 has an "open for writing" flag that would lock readers out after a crash.
    # That of 1.8 has none, and stays when the file is opened again.
    h5py.File(image, "w", libver=("v108", "v108")).close()
    attributes = _attributes(setup, placement)
    with h5py.File(image, "r+", libver=HDF5_VERSIONS) as file:
        file.attrs.update(attributes)
        for name, text in {"end_reason": "", "time_zone": placement.identity.time_zone}.items():
            file.attrs.create(name, attribute_text(text), dtype=h5py.Datatype(_stored_type(_ATTRIBUTE_TEXT)))
        columns = len(setup.channels)
        # Neighbouring rows resemble each other, and deflate finds that only in narrow chunks.
        width = math.ceil(columns / math.ceil(columns / CHUNK_COLUMNS))
        cells = {"shape": (0, columns), "shuffle": True}
        _create(file, "samples", np.dtype("<i4"), chunks=(chunk_rows, width), fillvalue=MISSING, **cells)
        _create(file, "dac", np.dtype("<u2"), chunks=(chunk_rows, columns), fillvalue=MISSING_DAC, **cells)
        for name, log in logs.items():
            entries = min(max(_LOG_CHUNK_BYTES // log.itemsize, 1), _LOG_CHUNK)
            _create(file, name, log, (0,), chunks=(entries,))
        bins = min(max(chunk_rows // 16, 16), _LOG_CHUNK)
        for name in OVERVIEWS.values():
            _create(
                file,
                name,
                np.dtype("<f4"),
                (0, 2 * columns),
                chunks=(bins, 2 * columns),
                fillvalue=np.nan,
                shuffle=True,
            )
        file.create_dataset("quality", data=np.zeros(columns, QUALITY), chunks=(columns,), fletcher32=True)
        _store_setup(file, setup)
    return image.getvalue(), attributes["file_id"]


def _attributes(setup: Setup, placement: Placement) -> dict[str, Any]:
    rate = setup.rate.limit_denominator(10**12)
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "file_id": uuid.uuid4().hex,
        "recording_id": placement.identity.recording_id,
        "state": "recording",
        "sample_rate": float(setup.rate),
        "rate_numerator": np.int64(rate.numerator),
        "rate_denominator": np.int64(rate.denominator),
        "start_time": placement.start_time.isoformat(),
        "first_row": np.int64(placement.first_row),
        "filter_delay": setup.filter_delay,
        "device": _encode(setup.device).decode(),
        "emulated": bool(setup.emulated),
        "scale_assumed": bool(setup.scale_assumed),
        "software_version": __version__,
        "part": placement.part,
        "continued": False,
    }
    return attributes | {"text_checksum": text_checksum(attributes)}


def _store_setup(file: h5py.File, setup: Setup) -> None:
    registers = [
        (chip, address, value)
        for chip, values in sorted(setup.registers.items())
        for address, value in enumerate(values)
    ]
    metadata = json.dumps(dict(setup.metadata), ensure_ascii=False, default=str)
    for name, data in {
        "channels": to_table(setup.channels, CHANNELS),
        "metadata": _texts([metadata]),
        "settings/registers": np.array(registers, REGISTERS),
        "settings/profile": _texts([setup.profile.text]),
        "settings/calibrations": _texts(setup.calibrations),
    }.items():
        _create(file, name, data.dtype, data.shape, chunks=(max(len(data), 1),), data=data)


def _texts(texts: Sequence[str]) -> NDArray[Any]:
    encoded = [_encode(text) for text in texts]
    return np.array(encoded, _text(max(map(len, encoded), default=0)))


def _stored_type(dtype: np.dtype[Any]) -> h5py.h5t.TypeID:
    """With terminated strings. h5py's own are padded, and h5dump prints every byte of the padding."""
    if dtype.fields:
        stored = h5py.h5t.create(h5py.h5t.COMPOUND, dtype.itemsize)
        for name, (member, offset, *_) in dtype.fields.items():
            stored.insert(name.encode(), offset, _stored_type(member))
        return stored
    stored = h5py.h5t.py_create(dtype, logical=True).copy()
    if dtype.kind == "S":
        stored.set_strpad(h5py.h5t.STR_NULLTERM)
    return stored


def _create(file: h5py.File, name: str, dtype: np.dtype[Any], shape: Any, **options: Any) -> None:
    stored = h5py.Datatype(_stored_type(dtype))
    file.create_dataset(
        name, shape, stored, maxshape=(None, *shape[1:]), compression="gzip", fletcher32=True, **options
    )
