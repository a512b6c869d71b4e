"""Which chips send in a stream of dataport bytes, whose words may have their two bytes swapped."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.source import HEAD_BYTES
from biosoc_host.errors import InputError
from firmware_protocol import MISSING, Decoder
from firmware_protocol.dataport import CHANNELS, MARKER, PACKET_BYTES
from firmware_protocol.quantities import format_size

__all__ = ["EXPECTED", "HEAD_BYTES", "Survey", "Unswapper", "best_survey", "extent", "survey", "survey_of"]

log = logging.getLogger(__name__)

EXPECTED = f"expected are {PACKET_BYTES} bytes each that begin with {MARKER:X}h"
_CONVINCING_PACKETS = 256
_HELD_BYTES = 4 * PACKET_BYTES


class Survey(NamedTuple):
    """What the beginning of a stream shows."""

    chips: tuple[int, ...]
    swapped: bool
    rows: int
    packets: int
    diagnoses: list[str]
    convincing: bool
    """Whether the packets are too many to be chance."""


class Unswapper:
    """Swaps the two bytes of each word back, and finds the words again after an odd number of bytes is lost.

    It never changes the number of bytes, so the decoder still sees every loss.
    """

    def __init__(self) -> None:
        self._held = b""

    def feed(self, data: bytes, ended: bool = False) -> bytes:
        """The bytes that are decided so far. `ended` says that no more will come."""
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
    """What the first bytes from the source `name` hold. Refuses them if that is no stream of packets."""
    found = best_survey(head)
    if not found.convincing:
        reason = "; ".join(found.diagnoses) or f"{EXPECTED}, in either byte order"
        raise InputError(f"{name} has no stream of dataport packets in its {extent(head)}: {reason}")
    if found.swapped:
        log.info("%s has the bytes of each word swapped", name)
    return found


def extent(head: bytes) -> str:
    """How much of a stream `head` is, in words that can follow "its"."""
    return f"first {format_size(len(head))}" if len(head) >= HEAD_BYTES else format_size(len(head))


def best_survey(head: bytes) -> Survey:
    """The survey in the better of the two byte orders."""
    found = survey_of(head)
    if 2 * PACKET_BYTES * found.packets > len(head):
        return found
    swapped = survey_of(Unswapper().feed(head, ended=True))._replace(swapped=True)
    return max(found, swapped, key=lambda survey: (survey.packets, len(survey.diagnoses)))


def survey_of(data: bytes) -> Survey:
    """The survey of bytes as they stand."""
    decoder = Decoder()
    blocks = decoder.feed(data) + decoder.flush()
    packets = sum(int(np.count_nonzero(block.samples[:, ::CHANNELS] != MISSING)) for block in blocks)
    chips = tuple(sorted(decoder.chips + decoder.other_chips))
    convincing = packets >= min(max(len(data) / PACKET_BYTES / 4, 1), _CONVINCING_PACKETS)
    return Survey(chips, False, blocks[-1].end if blocks else 0, packets, decoder.diagnoses, convincing)
