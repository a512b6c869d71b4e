"""Checks the headers of many rows at once. `first` are the headers that the first row should have."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import COUNTER_WRAP, MAX_CHIPS, PACKET_BYTES
from firmware_protocol.resync.buffer import HEADER_BYTES, ByteBuffer
from firmware_protocol.rows import PAYLOAD

SHUFFLE_ROWS = 32
"""The order on the bus counts as fixed once it has been the same for this many rows."""
MAX_WIDTH = 2 * MAX_CHIPS
"""Packets in a row. Two such rows fit in the lookahead."""


class IrregularRows(NamedTuple):
    """Rows whose chips take turns in a changing order, or share an address."""

    payloads: NDArray[np.void]
    """(rows, packets), sorted by address."""
    last_order: tuple[int, ...]
    shuffled_until: int
    """The position up to which the order does not count as fixed."""


def payloads(buffer: ByteBuffer, rows: int, width: int) -> NDArray[np.void]:
    """A view of the next packets without their headers, (rows, width)."""
    strides = width * PACKET_BYTES, PACKET_BYTES
    return np.ndarray((rows, width), PAYLOAD, buffer.data, buffer.at + HEADER_BYTES, strides)


def count_regular_rows(buffer: ByteBuffer, first: list[int], most_packets: int) -> int:
    """How many rows have the same chips in the same order, and the right header after them."""
    width = len(first)
    before_wrap = COUNTER_WRAP - 1 - max(header % COUNTER_WRAP for header in first)
    rows = min(min((buffer.left - HEADER_BYTES) // PACKET_BYTES, most_packets) // width, before_wrap)
    headers = buffer.headers(rows * width + 1)
    if not rows or headers[:width].tolist() != first:
        return 0
    mismatch = (headers[width:] - headers[:-width] != 1).tobytes().find(1)
    return rows if mismatch < 0 else (mismatch + width - 1) // width


def find_irregular_rows(
    buffer: ByteBuffer, first: list[int], shuffled_until: int | None, most_packets: int
) -> IrregularRows | None:
    """The rows that have the same chips in any order, and another such row after them. None if there is none.

    They end where the order comes to count as fixed, unless `shuffled_until` is None.
    """
    width = len(first)
    rows = min(buffer.left // PACKET_BYTES, most_packets) // width
    if rows < 2:
        return None
    headers = buffer.headers(rows * width).reshape(rows, width)
    ascending = np.array(sorted(first), np.uint32)
    counters = (ascending + np.arange(rows, dtype=np.uint32)[:, None]) % COUNTER_WRAP
    places = headers.argsort(axis=1)
    complete = (np.take_along_axis(headers, places, 1) == ascending >> 16 << 16 | counters).all(axis=1)
    usable = complete[:-1] & complete[1:]

    addresses = headers >> 16 & MAX_CHIPS - 1
    earlier = np.vstack([[header >> 16 & MAX_CHIPS - 1 for header in first], addresses[:-1]])
    ends = buffer.position + np.arange(1, rows + 1) * width * PACKET_BYTES
    renewals = (addresses != earlier).any(axis=1) * (ends + SHUFFLE_ROWS * width * PACKET_BYTES)
    until = np.maximum.accumulate(np.maximum(renewals, shuffled_until or 0))
    if shuffled_until is not None:
        usable[1:] &= (ends < until)[:-2]
    rows = len(usable) if usable.all() else int(usable.argmin())
    if not rows:
        return None
    in_order = np.take_along_axis(payloads(buffer, rows, width), places[:rows], 1)
    return IrregularRows(in_order, tuple(addresses[rows - 1].tolist()), int(until[rows - 1]))
