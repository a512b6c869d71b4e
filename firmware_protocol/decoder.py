"""The streaming decoder for bare dataport bytes. docs/guides/captures.md says what it can and cannot tell."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.blocks import Block
from firmware_protocol.dataport import MAX_CHIPS, PACKET_BYTES
from firmware_protocol.resync.assembler import RowAssembler, RowGroup
from firmware_protocol.resync.budget import WorkBudget
from firmware_protocol.resync.buffer import ByteBuffer
from firmware_protocol.resync.tracker import PacketTracker
from firmware_protocol.rows import PAYLOAD, Cause, RowBuilder

DISCOVERY_ROWS = 256
"""Without a list of chips, those that send within this many rows get columns."""
SEAM_BYTES = (MAX_CHIPS + 1) * PACKET_BYTES


class Decoder:
    """Turns dataport bytes, cut anywhere, into blocks of rows. A packet in doubt becomes a gap.

    Samples always come out signed, and row 0 is the first frame.

    Args:
        chips: The addresses to decode, each into ten columns. Other chips on the bus are ignored. None takes the
            chips that send in the first 256 rows.
        unsigned: Whether the chips send offset binary: one flag, or one per column.
        thorough: Whether to search all damaged bytes, however long that takes. Otherwise some are skipped where the
            search would bring the average below about 5 MB/s, which `diagnoses` reports.
    """

    def __init__(
        self, chips: Iterable[int] | None = None, unsigned: ArrayLike = False, thorough: bool = False
    ) -> None:
        self._unsigned = unsigned
        self._builder = None if chips is None else RowBuilder(chips, unsigned)
        self._buffer, self._assembler = ByteBuffer(), RowAssembler()
        self._tracker = PacketTracker(
            self._buffer, self._assembler, self.chips or range(MAX_CHIPS), WorkBudget(thorough)
        )
        self._heard: set[int] = set()

    @property
    def chips(self) -> tuple[int, ...]:
        """The addresses that have ten columns each, in order. Empty until they are discovered."""
        return self._builder.chips if self._builder else ()

    @property
    def other_chips(self) -> tuple[int, ...]:
        """The addresses that sent packets and have no columns."""
        return tuple(sorted(self._heard.difference(self.chips)))

    @property
    def diagnoses(self) -> list[str]:
        """A sentence for each lasting fault seen so far, such as a duplicate address."""
        return list(self._assembler.diagnoses.values())

    @property
    def first_counter(self) -> int:
        """What the chips' frame counters read in row 0, once there is a block."""
        return self._tracker.first_counter

    @property
    def trailing_bytes(self) -> int:
        """How many bytes have come since the last packet that was trusted."""
        return self._buffer.position + self._buffer.left - self._tracker.trusted_until

    def feed(self, data: bytes | bytearray | memoryview) -> list[Block]:
        """The blocks that the bytes `data` complete. Their memory may be reused after the call.

        A packet waits for the header after it, or for `flush`.
        """
        view, seam = memoryview(data), 0
        data = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        if self._buffer.left and len(data) > 64 * SEAM_BYTES:
            # Finish the row that was left over on a short copy, and spare a copy of all the rest.
            seam = SEAM_BYTES
            self._buffer.extend(data[:seam])
            self._tracker.run()
        self._buffer.extend(data, seam)
        self._tracker.run()
        blocks = self._deliver(ended=False)
        self._buffer.release()
        return blocks

    def flush(self) -> list[Block]:
        """The remaining rows, at the end of the stream."""
        self._buffer.ended = True
        self._tracker.run()
        self._tracker.finish()
        self._buffer.ended = False
        return self._deliver(ended=True)

    def _deliver(self, ended: bool) -> list[Block]:
        groups = self._assembler.groups
        if not groups or not (self._builder or ended or self._assembler.row >= DISCOVERY_ROWS):
            # They wait for the next call, by when the caller may have reused its memory.
            groups[:] = [
                group._replace(payloads=group.payloads.copy()) if group.payloads.base is not None else group
                for group in groups
            ]
            return []
        if self._builder is None:
            early = [group for group in groups if group.row < DISCOVERY_ROWS]
            self._builder = RowBuilder(_senders(early), self._unsigned)
        self._assembler.groups = []
        self._heard |= _senders(groups)
        chips = self._builder.chips
        payloads = [_columns(group, chips) for group in groups]
        if not any(causes[chip] for causes in {group.causes for group in groups} for chip in chips):
            return [self._builder.complete(*payloads)]
        spans = [len(part) for part in payloads]
        causes = np.frombuffer(b"".join(group.causes for group in groups), np.uint8)
        # A group with no packets is one span, however long.
        lengths = np.repeat([group.length // len(group.payloads) for group in groups], spans)
        edges = np.concatenate([[0], np.cumsum(lengths)]) + groups[0].row
        grid = np.frombuffer(b"".join(np.ascontiguousarray(part).data for part in payloads), PAYLOAD)
        return self._builder.with_gaps(
            edges, causes.reshape(-1, MAX_CHIPS)[:, chips].repeat(spans, axis=0), grid.reshape(-1, len(chips))
        )


def _senders(groups: list[RowGroup]) -> set[int]:
    heard = Cause.NONE, Cause.OUT_OF_STEP, Cause.DUPLICATE
    patterns = {group.causes for group in groups}
    return {chip for causes in patterns for chip, cause in enumerate(causes) if cause in heard}


def _columns(group: RowGroup, chips: tuple[int, ...]) -> NDArray[np.void]:
    """A group's payloads in the order of `chips`. What stands in for a missing chip does not matter."""
    if group.order == chips:
        return group.payloads
    if not group.order:
        return np.zeros((1, len(chips)), PAYLOAD)
    places = {chip: place for place, chip in enumerate(group.order)}
    return group.payloads[:, [places.get(chip, 0) for chip in chips]]
