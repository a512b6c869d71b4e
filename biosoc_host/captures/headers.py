"""Finds packet headers at any bit, and in any of the orders that wires and tools give the bits of a word."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.dataport import COUNTER_WRAP, MARKER, PACKET_BYTES, WORD

_MIRRORED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")
DAMAGED_BYTES = 21
"""A packet in doubt is cut to this odd length, so that the decoder makes it a gap and keeps the one before."""


class BitOrder(NamedTuple):
    """A rearrangement of each 32 bits. Applied twice, it changes nothing."""

    description: str
    places: tuple[int, int, int, int]
    """Where each byte comes from."""
    mirrored: bool
    """Whether the bits of each byte are reversed."""

    def apply(self, data: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """The rearranged bytes, in the shape of `data`. Its size is a multiple of four."""
        moved = data.reshape(-1, 4).take(self.places, axis=1).reshape(data.shape)
        return _MIRRORED[moved] if self.mirrored else moved

    def of_words(self, words: NDArray[np.uint32]) -> NDArray[np.uint32]:
        """The same for 32-bit numbers."""
        return self.apply(words.astype(WORD).view(np.uint8)).view(WORD).astype(np.uint32)


AS_SENT = BitOrder("", (0, 1, 2, 3), False)
LSB_FIRST = BitOrder("the bits of each 16-bit word reversed", (1, 0, 3, 2), True)
ORDERS = (
    AS_SENT,
    LSB_FIRST,
    BitOrder("the bits of each byte reversed", (0, 1, 2, 3), True),
    BitOrder("the bytes of each word swapped", (1, 0, 3, 2), False),
    BitOrder("the bytes of each 32-bit word swapped", (3, 2, 1, 0), False),
    BitOrder("the halves of each 32-bit word swapped", (2, 3, 0, 1), False),
    BitOrder("the bits of each 32-bit word reversed", (3, 2, 1, 0), True),
    BitOrder(
        "the halves of each 32-bit word swapped, and the bits of each byte reversed", (2, 3, 0, 1), True
    ),
)


class Headers(NamedTuple):
    """The places that have a marker. Many of them may be samples."""

    bits: NDArray[np.int64]
    """Where each begins, ascending."""
    words: NDArray[np.uint32]

    @property
    def continued(self) -> NDArray[np.bool_]:
        """Which of them have their chip's next header among the others."""
        following = self.words >> 16 << 16 | (self.words + 1) % COUNTER_WRAP
        return np.isin(following, self.words)

    @property
    def evidence(self) -> int:
        """How many different headers are `continued`. Samples rarely count up like this."""
        return len(np.unique(self.words[self.continued]))


def find_headers(data: bytes, order: BitOrder) -> Headers:
    """All that looks like a header in `order`, at any bit of `data`."""
    marker, mask = order.of_words(np.array([MARKER << 20, 0xFFF << 20], np.uint32)).tolist()
    windows = np.ndarray(len(data), ">u8", data + bytes(8), 0, (1,)).astype(np.uint64)
    found = [
        8 * np.flatnonzero(windows & np.uint64(mask << 32 - shift) == np.uint64(marker << 32 - shift)) + shift
        for shift in range(8)
    ]
    bits = np.sort(np.concatenate(found))
    bits = bits[bits + 32 <= 8 * len(data)]
    words = (windows[bits // 8] >> (32 - bits % 8).astype(np.uint64)).astype(np.uint32)
    return Headers(bits, order.of_words(words))


def packets_at(data: bytes, bits: NDArray[np.int64], whole: NDArray[np.bool_], order: BitOrder) -> bytes:
    """The packets that begin at these bits, as the chip means them. Those not `whole` are cut short."""
    padded = np.frombuffer(data + bytes(PACKET_BYTES + 1), np.uint8)
    spans = np.lib.stride_tricks.sliding_window_view(padded, PACKET_BYTES + 1)[bits // 8].astype(np.uint16)
    shifted = (spans[:, :-1] << 8 | spans[:, 1:]) >> (8 - bits[:, None] % 8).astype(np.uint16)
    packets = order.apply(shifted.astype(np.uint8))
    return packets[whole[:, None] | (np.arange(PACKET_BYTES) < DAMAGED_BYTES)].tobytes()
