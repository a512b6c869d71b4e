"""Saleae Logic 2's binary export, versions 0 and 1: a file for each channel, with the times of its changes."""

import string
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints, NoPacketsError
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import UNDEFINED, Pins, PinTrace, Times, TraceBuilder, numbered
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError

MAX_CHANNELS = 64
MAX_CHUNKS = 1 << 16
_MAGIC = b"<SALEAE>"
_HEADER = struct.Struct("<8sii")
"""Magic, version, and 0 for digital data."""
_CHUNK_COUNT = struct.Struct("<Q")
_CHUNKS = {0: struct.Struct("<IddQ"), 1: struct.Struct("<I8xddQ")}
"""By version: the first level, begin and end in seconds, and the number of changes."""
_PIECE_CHANGES = 1 << 16

_Levels = tuple[Times, NDArray[np.uint8]]


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    if _is_analogue(file.head):
        raise InputError(f"{file.name} is an analogue channel from Saleae Logic: name a digital one")
    paths = _channel_files(file.path) if file.path else []
    if len(paths) < 2:
        raise NoPacketsError(
            "its one channel, but clock and data need a file each, side by side like digital_0.bin and digital_1.bin"
        )
    pins = Pins(
        numbered([path.stem for path in paths]), lambda wanted: _traces([paths[pin] for pin in wanted])
    )
    yield from pin_streams(pins, hints, file.name)


def _is_analogue(head: bytes) -> bool:
    return any(head[_HEADER.size - 4 : _HEADER.size])


def _channel_files(path: Path) -> list[Path]:
    """The digital channels beside `path` whose names differ from its own in the last number, or else all of them."""
    digital = []
    for other in sorted(path.parent.iterdir(), key=lambda other: (len(other.name), other.name)):
        if other.suffix == path.suffix and other.is_file():
            with other.open("rb") as file:
                head = file.read(_HEADER.size)
            if head.startswith(_MAGIC) and not _is_analogue(head):
                digital.append(other)
    alike = [
        other for other in digital if other.stem.rstrip(string.digits) == path.stem.rstrip(string.digits)
    ]
    return (alike if len(alike) > 1 else digital)[:MAX_CHANNELS]


def _levels(path: Path) -> Iterator[_Levels]:
    """A channel's changes, in pieces that are not empty."""
    damaged = InputError(f"{path} is a damaged or incomplete export from Saleae Logic: export it again")
    with path.open("rb") as file:

        def fields(layout: struct.Struct) -> tuple[Any, ...]:
            if len(data := file.read(layout.size)) < layout.size:
                raise damaged
            return layout.unpack(data)

        if (version := fields(_HEADER)[1]) not in _CHUNKS:
            raise InputError(f"{path} has version {version} of Saleae's format, not 0 or 1: export it as CSV")
        if (chunks := fields(_CHUNK_COUNT)[0] if version else 1) > MAX_CHUNKS:
            raise InputError(f"{path} has {chunks:,} chunks: the limit is {MAX_CHUNKS:,}")
        latest, ended = -np.inf, None
        for _ in range(chunks):
            level, begin, end, count = fields(_CHUNKS[version])
            for done in range(0, count + 1, _PIECE_CHANGES):
                wanted = min(count + 1 - done, _PIECE_CHANGES) - (not done)
                if len(data := file.read(8 * wanted)) < 8 * wanted:
                    raise damaged
                times = np.append([] if done else begin, np.frombuffer(data, "<f8"))
                if not (abs(times) < 1e12).all() or (np.diff(times, prepend=latest) < 0).any():
                    raise damaged
                if not done and ended is not None and latest <= ended < begin:
                    yield np.array([ended]), np.array([UNDEFINED], np.uint8)
                yield times, ((np.arange(len(times)) + done + level) % 2).astype(np.uint8)
                latest = times[-1]
            ended = end


def _traces(paths: Sequence[Path]) -> Iterator[list[PinTrace]]:
    nothing: _Levels = np.empty(0), np.empty(0, np.uint8)
    readers = dict(enumerate(map(_levels, paths)))
    held, builders = [nothing] * len(paths), [TraceBuilder() for _ in paths]
    while readers:
        for pin in [pin for pin in readers if not len(held[pin][0])]:
            held[pin] = next(readers[pin], nothing)
            if held[pin] is nothing:
                del readers[pin]
        until = min((held[pin][0][-1] for pin in readers), default=np.inf)
        traces = []
        for pin, (times, levels) in enumerate(held):
            cut = np.searchsorted(times, until, "right")
            traces.append(builders[pin].add(times[:cut], levels[:cut]))
            held[pin] = times[cut:], levels[cut:]
        yield traces


FORMAT = Format(
    "a binary export from Saleae Logic", lambda file: file.head.startswith(_MAGIC), _streams, PIN_FLAGS
)
