"""Streams that are meant to keep the decoder on its slow paths."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from firmware_protocol import dataport
from firmware_protocol.dataport import CHANNELS, MARKER, MAX_CHIPS, PACKET_BYTES, to_bytes


def hostile_streams(size: int) -> Iterator[tuple[str, bytes]]:
    """Each stream's name, and about `size` bytes of it."""
    random = np.random.default_rng(2)
    words = np.arange(size // 4, dtype=np.uint32)
    yield "garbage", random.bytes(size)
    yield "endless markers", b"\xff\x90" * (size // 2)
    yield (
        "markers with random addresses",
        to_bytes(random.integers(0, 1 << 32, len(words), np.uint32) & 0x000F000F | 0xFF90FF90),
    )
    yield (
        "headers with random counters",
        to_bytes(random.integers(0, 1 << 20, len(words), np.uint32) | MARKER << 20),
    )
    yield "eleven streams in one", to_bytes((words // 11 & 0xFFFF | MARKER << 20).astype(np.uint32))
    yield "headers that count", to_bytes((words & 0xFFFF | MARKER << 20).astype(np.uint32))
    for chips in 1, 2, 3, MAX_CHIPS:
        for name, packets in _faulty_buses(chips, size // PACKET_BYTES // chips, random):
            yield f"{name}, {chips} chips", to_bytes(packets)


def _faulty_buses(
    chips: int, rows: int, random: np.random.Generator
) -> Iterator[tuple[str, NDArray[np.uint32]]]:
    row, addresses = np.arange(rows), list(range(chips))
    samples = random.integers(-1000, 1000, (rows, CHANNELS * chips))
    for name, counters in {
        "random counters": random.integers(0, 1 << 16, (rows, chips)),
        "stuck counters": 0 * row,
        "falling counters": -row,
        "every other row lost": 2 * row,
        "short runs between long gaps": row + row // 3 * 100,
        "short runs that jump back": row - row // 8 * 200,
        "rows that keep repeating": row % 50,
        "counters that drift apart": row[:, None] + row[:, None] // 4 * np.arange(chips),
    }.items():
        yield name, dataport.pack(addresses, counters, samples)
    yield "a duplicate address", dataport.pack([*addresses[:-1], 0], row, samples)
    yield "one address for all", dataport.pack([0] * chips, row, samples)
    clean = dataport.pack(addresses, row, samples)
    yield "a random order", np.take_along_axis(clean, random.random((rows, chips, 1)).argsort(axis=1), 1)
    yield "an order that changes now and then", np.where(row[:, None, None] // 36 % 2, clean, clean[:, ::-1])
    yield "each packet twice", clean.repeat(2, axis=1)[: rows // 2]
    yield "a tenth of the packets lost", clean[random.random((rows, chips)) > 0.1]
    false_headers = dataport.pack(addresses, row, samples % 256 - 1792)
    for name, stream in (
        ("lost words", clean.ravel()),
        ("lost words among false headers", false_headers.ravel()),
    ):
        for share in 0.02, 0.002:
            yield f"{share:.1%} {name}", stream[random.random(len(stream)) > share]
