"""The redo journal: what one commit overwrites in a recording, kept beside it so that it can be done again.

The journal always holds the latest commit. Its header is written last and changes with every commit, so a
reader who finds the same header before and after a read knows that nothing was overwritten meanwhile.
"""

import struct
import zlib
from typing import NamedTuple, Self

import numpy as np

MAGIC = b"biosocJ1"
MAX_BODY = 2**28
_FIELDS = struct.Struct("<8sQQQ")
_CHECKSUM = struct.Struct("<I")
_PATCH = struct.Struct("<QQ")
HEADER_SIZE = _FIELDS.size + _CHECKSUM.size


class Patch(NamedTuple):
    offset: int
    old: bytes
    new: bytes

    def explains(self, found: bytes) -> bool:
        """Whether `found` is the old bytes, the new ones, or what a torn write would leave of the two."""
        if len(found) != len(self.new):
            return False
        actual, old, new = (np.frombuffer(data, np.uint8) for data in (found, self.old, self.new))
        return bool(((actual == old) | (actual == new)).all())


class Commit(NamedTuple):
    serial: int
    size: int
    """Of the whole recording, in bytes."""
    patches: tuple[Patch, ...]

    def encode(self) -> tuple[bytes, bytes]:
        """The header, and the body that follows it."""
        body = b"".join(_PATCH.pack(offset, len(new)) + old + new for offset, old, new in self.patches)
        fields = _FIELDS.pack(MAGIC, self.serial, self.size, len(body))
        return fields + _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(fields))), body

    @classmethod
    def decode(cls, header: bytes, body: bytes) -> Self | None:
        """None if the journal is empty or torn: its commit then never touched the recording."""
        if body_size(header) != len(body) or not body:
            return None
        (checksum,) = _CHECKSUM.unpack_from(header, _FIELDS.size)
        if checksum != zlib.crc32(body, zlib.crc32(header[: _FIELDS.size])):
            return None
        _, serial, size, _ = _FIELDS.unpack_from(header)
        patches, position = [], 0
        while position < len(body):
            offset, length = _PATCH.unpack_from(body, position)
            old = position + _PATCH.size
            position = old + 2 * length
            patches.append(Patch(offset, body[old : old + length], body[old + length : position]))
        return cls(serial, size, tuple(patches))


def body_size(header: bytes) -> int:
    """How many bytes follow this header; 0 if it is none."""
    if len(header) != HEADER_SIZE or not header.startswith(MAGIC):
        return 0
    size: int = _FIELDS.unpack_from(header)[3]
    return size if size <= MAX_BODY else 0
