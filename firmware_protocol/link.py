"""Frames of the bridge link, the same in both directions. docs/reference/link-protocol.md is the specification."""

import struct
import zlib
from typing import NamedTuple

MAGIC = b"\xb5\x0c"
HEADER = struct.Struct(">2sBHH")
"""Magic, kind, sequence number, payload length. One check byte follows."""
HEADER_BYTES = HEADER.size + 1
CRC_BYTES = 4
SEQUENCE_WRAP = 1 << 16
_CRC_PIECE = 5 * 1024
"""zlib lets go of the interpreter lock for more. Beside a busy thread, getting it back costs 5 ms a frame."""


class Frame(NamedTuple):
    """A frame without its framing."""

    kind: int
    sequence: int
    payload: bytes


def encode_frame(kind: int, sequence: int, payload: bytes = b"") -> bytes:
    """The bytes of a frame. `sequence` wraps."""
    header = HEADER.pack(MAGIC, kind, sequence % SEQUENCE_WRAP, len(payload))
    header += bytes([zlib.crc32(header) & 0xFF])
    return b"".join((header, payload, zlib.crc32(payload, zlib.crc32(header)).to_bytes(CRC_BYTES)))


class FrameParser:
    """Finds intact frames in bytes that are cut anywhere, and skips all else."""

    def __init__(self, max_payload: int) -> None:
        self._max_payload = max_payload
        self._pending = b""
        self.skipped = 0
        """How many bytes belonged to no intact frame."""

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that these bytes complete."""
        self._pending += data
        return self._parse(wait=True)

    def flush(self) -> list[Frame]:
        """Stop waiting for the rest of a frame, and return any intact frames that it was hiding."""
        return self._parse(wait=False)

    def _parse(self, wait: bool) -> list[Frame]:
        data, frames, position, used = self._pending, [], 0, 0
        view = memoryview(data)
        while (start := data.find(MAGIC, position)) >= 0:
            position = end = start + HEADER_BYTES
            if end <= len(data):
                _, kind, sequence, length = HEADER.unpack_from(data, start)
                if length > self._max_payload or zlib.crc32(data[start : end - 1]) & 0xFF != data[end - 1]:
                    position = start + 1
                    continue
                end += length + CRC_BYTES
            if end > len(data) and wait:
                break
            if end <= len(data) and _crc_matches(view[start:end]):
                frames.append(Frame(kind, sequence, data[position : end - CRC_BYTES]))
                used += end - start
                position = end
            else:
                position = start + 1
        else:
            start = max(position, len(data) - data.endswith(MAGIC[:1]))
        self.skipped += start - used
        self._pending = data[start:]
        return frames


def _crc_matches(frame: memoryview) -> bool:
    covered, crc = frame[:-CRC_BYTES], 0
    while len(covered) > _CRC_PIECE:
        covered, crc = covered[_CRC_PIECE:], zlib.crc32(covered[:_CRC_PIECE], crc)
    return zlib.crc32(covered, crc) == int.from_bytes(frame[-CRC_BYTES:])
