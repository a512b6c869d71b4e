"""Lays packets out as rows and columns, once a decoder has decided which ones to trust."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_protocol.blocks import MISSING, MISSING_DAC, Block, Gap
from firmware_protocol.dataport import CHANNELS, DAC_BITS, DAC_MASK, MAX_CHIPS, SIGN_BIT, WORD
from firmware_protocol.errors import InputError

PAYLOAD = np.dtype((np.void, CHANNELS * WORD.itemsize))
"""A packet without its header. NumPy moves it as one item much faster than as ten words."""
PIECE_PACKETS = 1 << 15
"""Packets are unpacked this many at a time, so that each pass finds them in the cache."""
LONGEST_HOLE = 16
"""More rows than this that every chip lost lie between blocks, and not inside one."""
_SIGNED_WORD = np.dtype(WORD.str.replace("u", "i"))
# NumPy takes longer to convert a Python number than to work on a row.
_DAC_MASK, _DAC_BITS = np.array(DAC_MASK, np.uint16), np.array(DAC_BITS, np.int32)


class Cause(IntEnum):
    """Why a chip's packet is missing from a row."""

    NONE = 0
    SILENT = 1
    DAMAGED = 2
    OUT_OF_STEP = 3
    DUPLICATE = 4
    OVERFLOW = 5
    LINK = 6
    LOST = 7
    CUT = 8


CAUSE_NAMES = {
    Cause.SILENT: "chip silent",
    Cause.DAMAGED: "damaged packet",
    Cause.OUT_OF_STEP: "chip out of step",
    Cause.DUPLICATE: "duplicate address",
    Cause.OVERFLOW: "FIFO overflow",
    Cause.LINK: "link damage",
    Cause.LOST: "packets lost",
    Cause.CUT: "edge of the capture",
}


def duplicate_diagnosis(chip: int) -> str:
    """The message for an address that two chips use."""
    return f"duplicate address {chip}: two chips send under it, so neither is stored; give each its own"


def checked_chips(chips: Iterable[int]) -> tuple[int, ...]:
    """Chip addresses in the order of their columns."""
    addresses: list[int] = []
    for chip in chips:
        if chip not in range(MAX_CHIPS):
            raise InputError(f"{chip!r} is no chip address: choose from 0 to {MAX_CHIPS - 1}")
        if chip in addresses:
            raise InputError(f"chip {chip} is listed twice: name each address once")
        addresses.append(int(chip))
    if not addresses:
        raise InputError("the list of chips is empty: name at least one address")
    return tuple(sorted(addresses))


class RowBuilder:
    """Makes the blocks of one stream, in order."""

    def __init__(self, chips: Iterable[int], unsigned: ArrayLike) -> None:
        self.chips = checked_chips(chips)
        self.row = 0
        """The next row to deliver."""
        self.places = np.full(MAX_CHIPS, -1)
        """Each address's index in `chips`, or -1."""
        self.places[list(self.chips)] = range(len(self.chips))
        self._width = CHANNELS * len(self.chips)
        formats = np.asarray(unsigned, bool)
        if formats.shape not in ((), (self._width,)):
            raise InputError(
                f"unsigned has {formats.size} entries for {self._width} columns: give one each, or just one"
            )
        self._sign_bits = (formats * SIGN_BIT).view(np.int32) if formats.any() else None

    def complete(self, *parts: NDArray[np.void]) -> Block:
        """The next rows, with nothing missing. Each part is (rows, chips) of `PAYLOAD`."""
        block = Block(self.row, *self._unpack(*parts), ())
        self.row = block.end
        return block

    def skip(self, end: int, cause: str) -> Block:
        """The rows up to `end`, with everything missing."""
        gaps = tuple(Gap(self.row, end - self.row, chip, cause) for chip in self.chips)
        self.row = end
        return Block(end, *self._unpack(), gaps)

    def with_gaps(
        self, edges: NDArray[np.int64], causes: NDArray[np.uint8], payloads: NDArray[np.void]
    ) -> list[Block]:
        """The next rows, with holes.

        Span `i` holds the rows from `edges[i]` up to `edges[i + 1]`, and `edges[0]` is the next row.
        `causes` and `payloads` are (spans, chips). A span in which any chip has `Cause.NONE` is one row.
        """
        filled = np.flatnonzero((causes == Cause.NONE).any(axis=1))
        cuts = np.flatnonzero(np.diff(edges[filled]) > LONGEST_HOLE + 1) + 1
        blocks, reported = [], 0
        for spans in np.split(filled, cuts) if len(filled) else ():
            last = spans[-1] + 1
            gaps = self._gaps(edges[reported : last + 1], causes[reported:last])
            blocks.append(self._block(edges[spans], causes[spans], payloads[spans], gaps))
            reported = last
        self.row = int(edges[-1])
        if reported < len(causes):
            blocks.append(Block(self.row, *self._unpack(), self._gaps(edges[reported:], causes[reported:])))
        return blocks

    def _block(
        self,
        rows: NDArray[np.int64],
        causes: NDArray[np.uint8],
        payloads: NDArray[np.void],
        gaps: tuple[Gap, ...],
    ) -> Block:
        first = int(rows[0])
        lost = np.ones((rows[-1] + 1 - first, len(self.chips)), bool)
        lost[rows - first] = causes != Cause.NONE
        if len(lost) > len(rows):
            payloads = payloads[np.searchsorted(rows - first, np.arange(len(lost)))]
        samples, dac = self._unpack(payloads)
        holes = np.flatnonzero(lost)
        samples.reshape(-1, CHANNELS)[holes] = MISSING
        dac.reshape(-1, CHANNELS)[holes] = MISSING_DAC
        return Block(first, samples, dac, gaps)

    def _gaps(self, edges: NDArray[np.int64], causes: NDArray[np.uint8]) -> tuple[Gap, ...]:
        changes = np.ones((len(self.chips), len(edges)), bool)
        changes[:, 1:-1] = (causes[1:] != causes[:-1]).T
        places, spans = changes.nonzero()
        starts = np.flatnonzero(spans < len(causes))
        starts = starts[causes[spans[starts], places[starts]] != 0]
        places, firsts, ends = places[starts], spans[starts], spans[starts + 1]
        fields = edges[firsts], edges[ends] - edges[firsts], places, causes[firsts, places]
        runs = zip(*(field.tolist() for field in fields), strict=True)
        return tuple(
            sorted(Gap(row, rows, self.chips[place], CAUSE_NAMES[cause]) for row, rows, place, cause in runs)
        )

    def _unpack(self, *parts: NDArray[np.void]) -> tuple[NDArray[np.int32], NDArray[np.uint16]]:
        shape = sum(map(len, parts)), self._width
        samples, dac = np.empty(shape, np.int32), np.empty(shape, np.uint16)
        if len(parts) == 1 and parts[0].size <= PIECE_PACKETS:
            self._unpack_piece(parts[0], samples, dac)
            return samples, dac
        row, step = 0, PIECE_PACKETS // len(self.chips)
        for piece in (part[at : at + step] for part in parts for at in range(0, len(part), step)):
            self._unpack_piece(piece, samples[row : row + len(piece)], dac[row : row + len(piece)])
            row += len(piece)
        return samples, dac

    def _unpack_piece(
        self, piece: NDArray[np.void], samples: NDArray[np.int32], dac: NDArray[np.uint16]
    ) -> None:
        samples[...] = np.ascontiguousarray(piece).view(_SIGNED_WORD)
        if self._sign_bits is not None:
            samples ^= self._sign_bits
        dac[...] = samples
        dac &= _DAC_MASK
        samples >>= _DAC_BITS
