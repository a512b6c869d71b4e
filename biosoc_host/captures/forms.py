"""From a capture as it was saved to dataport bytes, and to the chips that it holds."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.hex_text import from_hex, text_encoding
from biosoc_host.errors import InputError
from firmware_protocol import MISSING, Decoder
from firmware_protocol.dataport import CHANNELS, MARKER, PACKET_BYTES
from firmware_protocol.quantities import format_size

log = logging.getLogger(__name__)

HEAD_BYTES = 1 << 20
"""So much of a capture decides what it is."""
_CONVINCING_PACKETS = 256
_HELD_BYTES = 4 * PACKET_BYTES


class Survey(NamedTuple):
    """What the beginning of a stream shows."""

    chips: tuple[int, ...]
    swapped: bool
    rows: int
    packets: int
    diagnoses: list[str]


class Unswapper:
    """Swaps the two bytes of each word back, and finds the words again after an odd number of bytes is lost.

    It never changes the number of bytes, so the decoder still sees every loss.
    """

    def __init__(self) -> None:
        self._held = b""

    def feed(self, data: bytes, ended: bool = False) -> bytes:
        wire = np.frombuffer(self._held + data, np.uint8)
        end = len(wire) if ended else max(len(wire) - _HELD_BYTES, 0)
        swapped, start = wire.copy(), 0
        for stop in (*_slips(wire, end), end):
            words = wire[start : stop - (stop - start) % 2]
            swapped[start : start + len(words)] = words.view(np.uint16).byteswap().view(np.uint8)
            done, start = start + len(words), stop
        done = end if ended else done
        self._held = wire[done:].tobytes()
        return swapped[:done].tobytes()


def _slips(wire: NDArray[np.uint8], end: int) -> Iterator[int]:
    """The headers before `end` from which on words begin at odd offsets, and then at even ones, in turn."""
    markers = (wire[1:] == MARKER >> 4) & (wire[:-1] >> 4 == MARKER & 0xF)
    headers = np.flatnonzero(markers[:-PACKET_BYTES] & markers[PACKET_BYTES:])
    takeovers = []
    for parity in (0, 1):
        ours, theirs = headers[headers % 2 == parity], headers[headers % 2 != parity]
        # Samples can imitate a header, so the others only take over where ours have ceased.
        next_of_ours = np.append(ours, len(wire) + _HELD_BYTES)[np.searchsorted(ours, theirs)]
        takeovers.append(theirs[(next_of_ours - theirs > 2 * PACKET_BYTES) & (theirs < end)])
    at = 0
    while (index := np.searchsorted(takeovers[at % 2], at)) < len(takeovers[at % 2]):
        at = int(takeovers[at % 2][index])
        yield at


def survey(head: bytes, name: str) -> Survey:
    """Refuses bytes that are no dataport packets in either byte order."""
    found = _try(head, swapped=False)
    if 2 * PACKET_BYTES * found.packets <= len(head):
        swapped = _try(Unswapper().feed(head, ended=True), swapped=True)
        found = max(found, swapped, key=lambda survey: (survey.packets, len(survey.diagnoses)))
    if found.packets < min(max(len(head) / PACKET_BYTES / 4, 1), _CONVINCING_PACKETS):
        extent = f"first {format_size(len(head))}" if len(head) >= HEAD_BYTES else format_size(len(head))
        reason = "; ".join(found.diagnoses) or (
            f"expected are {PACKET_BYTES} bytes each that begin with {MARKER:X}h, in either byte order"
        )
        raise InputError(f"{name} has no stream of dataport packets in its {extent}: {reason}")
    if found.swapped:
        log.info("%s has the bytes of each word swapped", name)
    return found


def _try(data: bytes, swapped: bool) -> Survey:
    decoder = Decoder()
    blocks = decoder.feed(data) + decoder.flush()
    packets = sum(int(np.count_nonzero(block.samples[:, ::CHANNELS] != MISSING)) for block in blocks)
    chips = tuple(sorted(decoder.chips + decoder.other_chips))
    return Survey(chips, swapped, blocks[-1].end if blocks else 0, packets, decoder.diagnoses)


def as_binary(pieces: Iterable[bytes], name: str) -> Iterator[bytes]:
    """The bytes of a capture that may be hexadecimal text."""
    head, whole = _peek(pieces)
    if not head:
        raise InputError(f"{name} is empty: there is nothing to decode")
    if head.startswith(b"\x89HDF"):
        raise InputError(f"{name} is an HDF5 file, not a capture: see what it holds with `biosoc info`")
    encoding = text_encoding(head)
    return from_hex(whole, encoding, name) if encoding else whole


def as_dataport_bytes(pieces: Iterable[bytes], name: str) -> tuple[Survey, Iterator[bytes]]:
    """What a capture in any form holds, and its bytes as the chips sent them."""
    head, whole = _peek(as_binary(pieces, name))
    found = survey(head[:HEAD_BYTES], name)
    return found, _unswapped(whole) if found.swapped else whole


def _peek(pieces: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    rest, head = iter(pieces), bytearray()
    while len(head) < HEAD_BYTES and (piece := next(rest, None)) is not None:
        head += piece
    return bytes(head), itertools.chain([bytes(head)], rest)


def _unswapped(pieces: Iterable[bytes]) -> Iterator[bytes]:
    unswapper = Unswapper()
    yield from map(unswapper.feed, pieces)
    yield unswapper.feed(b"", ended=True)
