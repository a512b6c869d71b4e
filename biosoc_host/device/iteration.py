"""A subscription as the iterator that scripts see."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from biosoc_host.device.subscription import FELL_BEHIND, Subscription
from biosoc_host.model import Block, Event
from firmware_protocol.blocks import MISSING, MISSING_DAC

log = logging.getLogger(__name__)

_HOLE_CELLS = 1 << 20
"""The most cells in one block of a long outage."""


def blocks_of(queue: Subscription, rows: float = math.inf) -> Iterator[Block]:
    """The next `rows` rows, in arrays of their own, so that a script cannot change what a recorder has yet to store."""
    row, end = queue.row, queue.row + rows
    events: tuple[Event, ...] = ()
    for delivered in queue:
        block = delivered.split(int(end))[0] if delivered.end > end else delivered
        for piece in _with_holes(replace(block, events=events + block.events), row):
            events = piece.events
            if len(piece.samples) or piece.gaps:
                yield replace(piece, samples=piece.samples.copy(), dac=piece.dac.copy())
                events = ()
        if (row := block.end) >= end:
            return


def _with_holes(block: Block, row: int) -> Iterator[Block]:
    """`block`, after the lost rows from `row` on as missing samples, so that joined blocks keep their length."""
    if skipped := [gap.length for gap in block.gaps if gap.cause == FELL_BEHIND]:
        # To hand these out as well would keep a slow loop behind for ever.
        log.warning("the loop over the stream fell behind, and missed %d rows", skipped[0])
        row += skipped[0]
    while row < block.row:
        shape = min(block.row - row, _HOLE_CELLS // len(block.channels)), len(block.channels)
        hole, block = block.split(row + shape[0])
        yield replace(
            hole,
            row=row,
            samples=np.full(shape, MISSING, np.int32),
            dac=np.full(shape, MISSING_DAC, np.uint16),
        )
        row += shape[0]
    yield block
