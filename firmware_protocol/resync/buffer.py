"""The bytes of a stream: those still to be decoded, and the latest of those before."""

import re
import struct
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import MARKER, MAX_CHIPS, PACKET_BYTES, WORD

HEADER_BYTES = WORD.itemsize
LOOKAHEAD_PACKETS = 4 * MAX_CHIPS + 2
"""A doubtful packet is checked by this many after it and no more, so where the bytes are cut cannot matter."""
LOOKAHEAD_BYTES = (LOOKAHEAD_PACKETS + 4) * PACKET_BYTES
MEMORY_BYTES = 1 << 20
"""How far back a repeat is recognised."""

_RING_BYTES = 2 * MEMORY_BYTES
_MARKER = b"[%c][%c-%c]" % (MARKER >> 4, MARKER << 4 & 0xFF, MARKER << 4 & 0xFF | MAX_CHIPS - 1)
_MARKERS = re.compile(b"(?=%s)" % _MARKER)
_CANDIDATE = re.compile(
    b"(%s..).{%d}(?!\\1)%s.." % (_MARKER, PACKET_BYTES - HEADER_BYTES, _MARKER), re.DOTALL
)
_HEADER = struct.Struct(">I")
_HEADER_PAIR = struct.Struct(f">I{PACKET_BYTES - HEADER_BYTES}xI")


class ByteBuffer:
    """`at` is an index into `data`, and `position` the same place counted from the start of the stream.

    `data` may be the caller's own memory, between `extend` and `release`.
    """

    def __init__(self) -> None:
        self.data = memoryview(b"")
        self.at = 0
        self.ended = False
        """No more bytes will follow `data`."""
        self._start = self._stored = 0
        self._history = memoryview(np.empty(_RING_BYTES, np.uint8).data)
        """A ring of the bytes before `data`, indexed by position."""

    @property
    def position(self) -> int:
        """Bytes since the start of the stream."""
        return self._start + self.at

    @property
    def left(self) -> int:
        """Bytes that are still to be decoded."""
        return len(self.data) - self.at

    def extend(self, data: memoryview, overlap: int = 0) -> None:
        """Append `data`, whose first `overlap` bytes have been appended already."""
        if (left := self.left) <= overlap:
            self._drop(len(self.data) - overlap)
            self.data, self.at = data, overlap - left
        else:
            self._drop(self.at)
            self.data, self.at = memoryview(b"".join((self.data[self.at :], data[overlap:]))), 0
        if len(self.data) <= _RING_BYTES - MEMORY_BYTES:
            self._store(len(self.data))  # Now, since a plain copy is the fastest way into the cache.

    def release(self) -> None:
        """Copy what is still needed of `data`, so that its owner may change it."""
        self._drop(self.at)
        self.data, self.at = memoryview(bytes(self.data[self.at :])), 0

    def header(self) -> int:
        """The header here."""
        return int.from_bytes(self.peek(0, HEADER_BYTES))

    def header_pair(self) -> tuple[int, int]:
        """The header here, and whatever lies one packet on."""
        return _HEADER_PAIR.unpack_from(self.data, self.at)

    def peek(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes that begin `offset` bytes from here."""
        return self.data[self.at + offset : self.at + offset + count].tobytes()

    def payload(self, index: int = 0) -> bytes:
        """The packet `index` packets from here, without its header."""
        return self.peek(index * PACKET_BYTES + HEADER_BYTES, PACKET_BYTES - HEADER_BYTES)

    def headers(self, count: int, offset: int = 0) -> NDArray[np.uint32]:
        """What `count` packets would have as headers, if the first began `offset` bytes from here."""
        return np.ndarray(count, WORD, self.data, self.at + offset, (PACKET_BYTES,)).astype(np.uint32)

    def headers_ahead(self, offset: int = 0) -> NDArray[np.uint32]:
        """As many `headers` as may be looked at."""
        return self.headers(
            min((self.left - offset - HEADER_BYTES) // PACKET_BYTES + 1, LOOKAHEAD_PACKETS), offset
        )

    def next_headers(self, offset: int, most: int) -> list[int]:
        """The first few of `headers_ahead`, without the cost of NumPy."""
        start = self.at + offset
        starts = range(start, len(self.data) - HEADER_BYTES + 1, PACKET_BYTES)[:most]
        return [_HEADER.unpack_from(self.data, at)[0] for at in starts]

    def chain(self) -> list[int]:
        """The headers that follow each other at the length of a packet, for as long as each has a marker."""
        headers = self.headers_ahead()
        unmarked = (headers >> 20 != MARKER).tobytes().find(1)
        chain: list[int] = headers[: None if unmarked < 0 else unmarked].tolist()
        return chain

    def ends_within(self, packets: int) -> bool:
        """Whether the stream ends before the header that would follow so many packets."""
        return self.ended and self.left < min(packets * PACKET_BYTES + HEADER_BYTES, LOOKAHEAD_BYTES)

    def has_ahead(self, header: int, following: int) -> bool:
        """Whether these two headers come a packet apart somewhere soon, at any alignment."""
        ahead, found = self.data[self.at : self.at + LOOKAHEAD_BYTES].tobytes(), 0
        for _ in range(2):  # Two chips may share an address.
            if (found := ahead.find(_HEADER.pack(header), found + 1, LOOKAHEAD_BYTES - PACKET_BYTES)) < 0:
                break
            if ahead.startswith(_HEADER.pack(following), found + PACKET_BYTES):
                return True
        return False

    def pairs_ahead(self, header: int) -> Iterator[tuple[int, int]]:
        """Like `header_pair`, wherever this header's marker and address come again soon."""
        ahead, found = self.peek(0, LOOKAHEAD_BYTES), 0
        end = max(len(ahead) - _HEADER_PAIR.size, 0)
        while (found := ahead.find((header >> 16).to_bytes(2), found + 1, end)) >= 0:
            yield _HEADER_PAIR.unpack_from(ahead, found)

    def seek_header(self) -> bool:
        """Move to the next marker with a different header one packet on. False if there is none yet."""
        found = _CANDIDATE.search(self.data, self.at)
        self.at = found.start() if found else max(self.at, len(self.data) - _HEADER_PAIR.size + 1)
        return found is not None

    def before(self, count: int) -> bytes:
        """Up to `count` bytes that end here. `count` is at most `MEMORY_BYTES`."""
        recent = self.data[max(self.at - count, 0) : self.at]
        older, end = min(count - len(recent), self._start), self._start % _RING_BYTES
        wrapped = self._history[_RING_BYTES - max(older - end, 0) :]
        return b"".join((wrapped, self._history[max(end - older, 0) : end], recent))

    def _drop(self, count: int) -> None:
        """Make the first `count` bytes of `data` history."""
        self._store(count)
        self._start += count

    def _store(self, count: int) -> None:
        """Copy the first `count` bytes of `data` to the ring, as far as they are needed and not yet there."""
        if chunk := self.data[max(self._stored - self._start, count - MEMORY_BYTES, 0) : count]:
            self._stored = self._start + count
            at = (self._stored - len(chunk)) % _RING_BYTES
            fits = min(len(chunk), _RING_BYTES - at)
            self._history[at : at + fits] = chunk[:fits]
            self._history[: len(chunk) - fits] = chunk[fits:]


def marker_offsets(packet: bytes) -> set[int]:
    """Where a packet has a marker, or samples that look like one."""
    return {found.start() for found in _MARKERS.finditer(packet)}
