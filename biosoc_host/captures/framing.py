"""Takes packets out of a stream in which they begin at any bit, or have padding between them.

The decoder knows a whole packet by the header that follows it. Removing padding must not hide damage from it.
So a packet counts as whole only if the padding after it is what the first packets had.
"""

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.headers import BitOrder, Headers, find_headers, packets_at
from firmware_protocol.dataport import COUNTER_WRAP, MAX_CHIPS, PACKET_BITS, PACKET_BYTES
from firmware_protocol.resync.checks import NEAR_ROWS, address, advanced, distance

MAX_PADDING_BYTES = 1 << 16
"""In one row."""
_NEAR_ROWS, _FAR_ROWS = 1, 6
"""For how many rows a counter must count on, if it is near the last trusted one and if it is not."""
_NEARBY_HEADERS = 8 * MAX_CHIPS
_LOOKAHEAD_BYTES = (_FAR_ROWS + 2) * MAX_PADDING_BYTES
_STEADY_SHARE = 0.95
_IDLE_SHARE = 0.8
_GAINED_BITS = 8, 16
"""Where most packets have no padding, so few bytes after one are more likely to have been gained within it."""
_BUS_BYTES = 2, 4, 8, 16, 32


class Framing(NamedTuple):
    """How the packets lie in a stream."""

    order: BitOrder
    padding: Mapping[int, int | None]
    """The bits after each chip's packets. None stands for idle bits of any number."""
    slips: frozenset[int] = frozenset()
    """The bits of a byte at which the first packets began."""
    busy: bool = False
    """Whether the padding is not idle, so that it may be a part of the packets."""

    @property
    def varies(self) -> bool:
        """Whether the length of some padding says nothing about the packet before it."""
        return None in self.padding.values()

    @property
    def is_padded(self) -> bool:
        """Whether anything lies between the packets."""
        return any(bits != 0 for bits in self.padding.values())

    def descriptions(self) -> list[str]:
        """What differs from the chip's own bytes, each as words that can follow "has"."""
        found = [self.order.description] if self.order.description else []
        if self.varies:
            found.append("idle padding of varying length between packets")
        elif longest := max(filter(None, self.padding.values()), default=0):
            count, unit = (longest, "bit") if longest % 8 else (longest // 8, "byte")
            found.append(f"{count} {unit}{'s' * (count != 1)} of padding between packets")
        if any(self.slips) and not any(bits is None or bits % 8 for bits in self.padding.values()):
            late = sorted(self.slips - {0})
            found.append(f"packets that begin {' or '.join(map(str, late))} bit{'s' * (late != [1])} late")
        return found


def learn_framing(data: bytes, order: BitOrder) -> Framing:
    """The framing that the first bytes of a stream show."""
    headers = find_headers(data, order)
    continued = headers.continued
    counted = continued | np.isin(headers.words, headers.words[continued] + 1)
    bits, words = headers.bits[counted], headers.words[counted]
    ends = bits + PACKET_BITS
    following = np.minimum(np.searchsorted(bits, ends), len(bits) - 1)
    starts = bits[following]
    neighbours = ((words[following] - words) % COUNTER_WRAP <= 1) & (starts >= ends)
    idle = _idle_until(data, ends) >= starts
    seen = defaultdict(list)
    for index in np.flatnonzero(neighbours).tolist():
        seen[address(int(words[index]))].append((int(starts[index] - ends[index]), bool(idle[index])))
    padding = {chip: _padding(gaps) for chip, gaps in seen.items()}
    padded = [idle for chip, gaps in seen.items() for bits, idle in gaps if bits and bits == padding[chip]]
    return Framing(order, padding, frozenset((bits[neighbours] % 8).tolist()), 2 * sum(padded) < len(padded))


def false_padding(data: bytes, framing: Framing) -> str:
    """Why the 44 bytes from each header are not its packet, as words for the user. Empty if nothing shows that."""
    headers = find_headers(data, framing.order)
    bits, words = headers.bits[headers.continued], headers.words[headers.continued]
    if not framing.is_padded or len(bits) < 2:
        return ""
    values, places = np.frombuffer(data, np.uint8), bits[:, None] // 8 + np.arange(4)
    for size in _BUS_BYTES:
        before, header, after = (values.take(places + step, mode="clip") for step in (-size, 0, size))
        if np.mean(((header == before) | (header == after)).all(axis=1)) >= _IDLE_SHARE:
            return (
                f"each word of {8 * size} bits is repeated, as on a bus that is sampled without its strobe, "
                "so capture the strobe too"
            )
    overlap = (np.diff(bits) < PACKET_BITS) & (np.diff(words) % COUNTER_WRAP <= 1)
    if framing.busy and np.mean(overlap) > 0.25:
        return (
            "its packets overlap, as when words of 64 bits or more are swapped, so save it in narrower words"
        )
    return ""


def _padding(gaps: list[tuple[int, bool]]) -> int | None:
    usual, count = Counter(bits for bits, _ in gaps).most_common(1)[0]
    others = [idle for bits, idle in gaps if bits != usual]
    steady = count >= _STEADY_SHARE * len(gaps) or len(others) < 2
    gained = sum(bits in _GAINED_BITS for bits, _ in gaps)
    damaged = not usual and 2 * count > len(gaps) and gained >= _IDLE_SHARE * len(others)
    return usual if steady or damaged or sum(others) < _IDLE_SHARE * len(others) else None


def _idle_until(data: bytes, starts: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each start, the bit up to which the stream is a constant level, or one byte over and over."""
    values = np.frombuffer(data + b"\x55\x33", np.uint8)
    starts = np.minimum(starts, 8 * len(data))
    run_ends = np.append(np.flatnonzero(values[1:] != values[:-1]) + 1, len(values))
    byte, bit = np.divmod(starts, 8)
    level = (values[byte] >> 7 - bit & 1) * 0xFF
    # Find the first byte that has a bit of the other level, and then that bit.
    in_first = (values[byte] ^ level) & 0xFF >> bit
    later = np.where(
        values[byte + 1] == level, run_ends[np.searchsorted(run_ends, byte + 1, "right")], byte + 1
    )
    last = np.where(in_first, byte, later)
    differing = np.where(in_first, in_first, values[last] ^ level)
    by_level = 8 * last + 8 - np.frexp(differing)[1]
    by_bytes = 8 * run_ends[np.searchsorted(run_ends, byte, "right")] * (bit == 0)
    until: NDArray[np.int64] = np.maximum(by_level, by_bytes)
    return until


def unframe(pieces: Iterable[bytes], framing: Framing) -> Iterator[bytes]:
    """The packets of a stream, one after the other and as the chip means them."""
    data, bit, walk, unused = b"", 0, _Walk(), 0
    for piece in itertools.chain(pieces, [None]):
        data += piece or b""
        if piece is not None and len(data) < 2 * _LOOKAHEAD_BYTES:
            continue
        limit = 8 * (len(data) - (0 if piece is None else _LOOKAHEAD_BYTES))
        headers = find_headers(data, framing.order)
        links = _links(data, headers, framing)
        taken, resume = walk.follow(headers, links, bit, limit)
        whole = np.array([links[index] != _NONE for index in taken], bool)
        yield packets_at(data, headers.bits[taken], whole, framing.order)
        byte, bit = divmod(resume, 8)
        if taken:
            unused = 0 if links[taken[-1]] != _NONE else byte - int(headers.bits[taken[-1]]) // 8
        else:
            unused += byte
        data = data[byte:]
    if (
        unused > MAX_CHIPS * PACKET_BYTES
    ):  # Zeros in their place let the decoder report bytes without packets.
        yield from (
            bytes(min(unused - done, _LOOKAHEAD_BYTES)) for done in range(0, unused, _LOOKAHEAD_BYTES)
        )


_NONE, _END = -1, -2


def _links(data: bytes, headers: Headers, framing: Framing) -> list[int]:
    """For each header, the index of the one that duly follows its packet. Else `_NONE`, or `_END` of the data."""
    bits, words = headers
    by_chip = [framing.padding.get(chip, 0) for chip in range(MAX_CHIPS)]
    padding = np.array([-1 if each is None else each for each in by_chip])[words >> 16 & MAX_CHIPS - 1]
    earliest = bits + PACKET_BITS + np.maximum(padding, 0)
    latest = np.where(padding < 0, _idle_until(data, earliest), earliest) if framing.varies else earliest
    links = np.searchsorted(bits, earliest)
    following = np.minimum(links, len(bits) - 1)
    step = words[following] - words
    due = (links < len(bits)) & (bits[following] <= latest) & (step % COUNTER_WRAP <= 1) & (step != 0)
    at_end = (bits + PACKET_BITS <= 8 * len(data)) & (latest + 8 > 8 * len(data))
    found: list[int] = np.where(due, links, np.where(at_end, _END, _NONE)).tolist()
    return found


class _Walk:
    """Follows the links from one true header to the next, and finds a true one again after a fault."""

    def __init__(self) -> None:
        self._linked = False
        self._latest: int | None = None

    def follow(self, headers: Headers, links: list[int], start: int, limit: int) -> tuple[list[int], int]:
        """The indices of the true headers between two bits, and the bit at which to go on."""
        bits, words = headers.bits.tolist(), headers.words.tolist()
        continued = np.flatnonzero(headers.continued).tolist()
        taken, index = [], bisect.bisect_left(bits, start)
        while index != _END:
            if not self._linked:
                index = self._find(continued, bisect.bisect_left(continued, index), words, links)
            if index == _NONE or bits[index] >= limit:
                break
            taken.append(index)
            self._latest, self._linked = words[index], links[index] != _NONE
            index = links[index] if self._linked else index + 1
        self._linked &= index >= 0
        return taken, bits[index] if self._linked else limit

    def _find(self, indices: list[int], first: int, words: list[int], links: list[int]) -> int:
        """Samples can imitate headers that count, so one that continues the stream is preferred."""
        for begin in range(first, len(indices), _NEARBY_HEADERS):
            nearby = indices[begin : begin + _NEARBY_HEADERS]
            sure = (index for index in nearby if _counts_on(index, words, links, _FAR_ROWS))
            likely = (index for index in nearby if _counts_on(index, words, links, _NEAR_ROWS))
            if self._latest is None:
                later = [words[index] for index in sure]
                near = (
                    index
                    for index in likely
                    if not later or any(distance(words[index], word) <= NEAR_ROWS for word in later)
                )
            else:
                near = (index for index in likely if distance(self._latest, words[index]) <= NEAR_ROWS)
            if (found := next(itertools.chain(near, sure), _NONE)) != _NONE:
                return found
        return _NONE


def _counts_on(index: int, words: list[int], links: list[int], rows: int) -> bool:
    """Whether the links from a header lead through its chip's next `rows` packets."""
    first, met = words[index], 0
    for _ in range(rows * MAX_CHIPS):
        if (index := links[index]) < 0 or distance(first, words[index]) > met + 1 or met == rows:
            break
        met += words[index] == advanced(first, met + 1)
    return met == rows


def has_slipped(data: bytes, order: BitOrder) -> bool:
    """Whether the last packets of `data` begin in the middle of a byte."""
    headers = find_headers(data[-8 * MAX_CHIPS * PACKET_BYTES :], order)
    slipped = headers.bits[headers.continued] % 8 != 0
    return bool(np.count_nonzero(slipped) >= max(MAX_CHIPS, 0.9 * len(slipped)))
