"""Undoes what wires and tools do to the dataport's bytes: swaps, reversed bits, slips and padding."""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from biosoc_host.captures.forms import Survey, Unswapper, best_survey, survey_of
from biosoc_host.captures.framing import Framing, false_padding, has_slipped, learn_framing, unframe
from biosoc_host.captures.headers import AS_SENT, LSB_FIRST, ORDERS, BitOrder, find_headers
from firmware_protocol.dataport import PACKET_BYTES

log = logging.getLogger(__name__)

TRIED = "in every order of bytes and bits, at every bit, and with padding between them"
LEAST_PACKETS = 3
"""A search of so many possibilities can find fewer by chance."""
_AMPLE_EVIDENCE = 8
_SAMPLE_BYTES = 1 << 16


class Repair(NamedTuple):
    """A way to the chips' own bytes, and what it finds at the start of a stream."""

    survey: Survey
    apply: Callable[[Iterable[bytes]], Iterator[bytes]]
    undone: list[str]
    """Each entry can follow "has"."""
    framing: Framing | None = None


def choose_repair(head: bytes) -> Repair:
    """Whichever gives the most packets of `head`. It may still be too few."""
    found = best_survey(head)
    plain = (
        Repair(found, _unswapped, [ORDERS[3].description])
        if found.swapped
        else Repair(found, _until_slip, [])
    )
    if len(head) - PACKET_BYTES * found.packets < 3 * PACKET_BYTES:
        return plain
    if not (orders := likely_orders(head)):
        return plain
    _, outer, inner = orders
    data = b"".join(_rearranged([head], outer))
    framing = learn_framing(data, inner)
    undone = [outer.description] * (outer != AS_SENT) + framing.descriptions()
    if not undone:
        return plain
    apply = partial(_unframed, outer=outer, framing=framing)
    repaired = survey_of(b"".join(apply([head])))
    if repaired.packets < max(found.packets + 1, LEAST_PACKETS):
        return plain
    if reason := false_padding(data, framing):
        return plain._replace(survey=found._replace(diagnoses=[reason], convincing=False))
    return Repair(repaired, apply, undone, framing)


def likely_orders(head: bytes) -> tuple[int, BitOrder, BitOrder] | None:
    """The evidence for the best pair of orders: of the file's words, and within packets. None without any.

    The two differ only where packets do not begin at a multiple of 32 bits.
    """
    pairs = [(AS_SENT, inner) for inner in ORDERS] + list(itertools.product(ORDERS[1:], (AS_SENT, LSB_FIRST)))
    best = 0, AS_SENT, AS_SENT
    for start in range(0, len(head), _SAMPLE_BYTES):
        sample = head[start : start + _SAMPLE_BYTES]
        files = {outer: b"".join(_rearranged([sample], outer)) for outer in ORDERS}
        found = [(find_headers(files[outer], inner).evidence, outer, inner) for outer, inner in pairs]
        best = max(best, *found, key=lambda each: each[0])
        if best[0] >= _AMPLE_EVIDENCE:
            break
    return best if best[0] >= LEAST_PACKETS - 1 else None


def _rearranged(pieces: Iterable[bytes], order: BitOrder) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        data = rest + piece
        whole = len(data) - len(data) % 4
        yield order.apply(np.frombuffer(data, np.uint8, whole)).tobytes()
        rest = data[whole:]
    # Of a word that was cut off, keep the bytes that are known to come first.
    known = next(index for index, place in enumerate(order.places) if place >= len(rest))
    yield order.apply(np.frombuffer(rest.ljust(4), np.uint8))[:known].tobytes()


def _unframed(pieces: Iterable[bytes], outer: BitOrder, framing: Framing) -> Iterator[bytes]:
    return unframe(_rearranged(pieces, outer), framing)


def _unswapped(pieces: Iterable[bytes]) -> Iterator[bytes]:
    unswapper = Unswapper()
    yield from map(unswapper.feed, pieces)
    yield unswapper.feed(b"", ended=True)


def _until_slip(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The bytes as they are, unless they slip by some bits further on."""
    rest = iter(pieces)
    for piece in rest:
        if has_slipped(piece, AS_SENT):
            log.info("the packets slip by some bits later in the capture: undoing that")
            yield from unframe(itertools.chain([piece], rest), Framing(AS_SENT, {}))
            return
        yield piece
