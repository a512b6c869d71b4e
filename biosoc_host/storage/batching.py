"""Prepares the blocks of a stream for storage: without seams, and large enough to be worth the overhead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from biosoc_host.model import Block, Setup
from biosoc_host.storage import gaps
from firmware_protocol.blocks import Gap

_BATCH_SECONDS = 0.25
_BATCH_SAMPLES = 2**16


def empty_block(row: int, setup: Setup) -> Block:
    """A block that begins and ends at `row`."""
    shape = (0, len(setup.channels))
    return Block(row, np.empty(shape, np.int32), np.empty(shape, np.uint16), (), setup)


def continuation(block: Block, row: int) -> Block:
    """The block without what lies before `row`, and with a gap for every row that it skips after that."""
    if block.row == row and not block.gaps:
        return block
    events, chips = block.events, block.setup.chips
    if block.end < row:
        block = replace(block, row=row, samples=block.samples[:0], dac=block.dac[:0], gaps=())
    elif block.row < row or any(gap.row < row for gap in block.gaps):
        _, block = block.split(row)
    told = [gap for gap in block.gaps if gap.chip in chips and gap.length > 0]
    for chip in chips if block.row > row else ():
        untold = gaps.difference([range(row, block.row)], gaps.spans(gap for gap in told if gap.chip == chip))
        told += [Gap(span.start, len(span), chip, "unknown") for span in untold]
    return replace(block, gaps=tuple(sorted(told)), events=events)


class Batcher:
    """Joins consecutive small blocks into batches of up to `seconds`. A live stream has up to a thousand a second."""

    def __init__(self, setup: Setup, seconds: float = _BATCH_SECONDS) -> None:
        self._rows = min(round(seconds * setup.rate), _BATCH_SAMPLES // len(setup.channels))
        self._waiting: list[Block] = []

    def add(self, block: Block) -> list[Block]:
        """Takes the next block, and returns the batches that are ready."""
        last = self._waiting[-1] if self._waiting else block
        ready = self.take() if last.setup is not block.setup or last.end != block.row else []
        self._waiting.append(block)
        return ready + self.take() if block.end - self._waiting[0].row >= self._rows else ready

    def take(self) -> list[Block]:
        """What waits, as one block or none."""
        waiting, self._waiting = self._waiting, []
        return [_joined(waiting)] if len(waiting) > 1 else waiting


def _joined(blocks: Sequence[Block]) -> Block:
    return replace(
        blocks[0],
        samples=np.concatenate([block.samples for block in blocks]),
        dac=np.concatenate([block.dac for block in blocks]),
        gaps=tuple(gap for block in blocks for gap in block.gaps),
        events=tuple(event for block in blocks for event in block.events),
        clock=tuple(point for block in blocks for point in block.clock),
    )
