"""Where in a raw capture the packets of a recording lie.

The bridge knows more than the bare bytes tell: which packets are whole, and how long a gap was. So `--raw`
notes where each stored packet is, and `decode` only has to fetch it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.declared import unsigned_columns
from biosoc_host.model import Block, Setup
from firmware_protocol.blocks import MISSING, MISSING_DAC
from firmware_protocol.dataport import CHANNELS, DAC_BITS, DAC_MASK, MARKER, PACKET_BYTES, SIGN_BIT, WORD

_FIRST_STRIDE = 256
"""Packets to compare at once. It grows while they match, which keeps the total time linear."""


class PacketRun(NamedTuple):
    """One chip's packets of `rows` rows from `row` on begin at byte `offset`, and every `step` bytes after."""

    chip: int
    row: int
    rows: int
    offset: int
    step: int

    @property
    def end(self) -> int:
        """The byte after its last packet."""
        return self.offset + (self.rows - 1) * self.step + PACKET_BYTES

    def goes_on_with(self, run: "PacketRun") -> bool:
        return run[:2] + run[3:] == (
            self.chip,
            self.row + self.rows,
            self.offset + self.rows * self.step,
            self.step,
        )


class _ChipColumns(NamedTuple):
    columns: slice
    words: NDArray[np.intp]
    """Where its stored channels are among the words of a packet."""
    sign_bits: NDArray[np.uint32]


class PacketLayout:
    """How a setup's columns relate to the words of packets."""

    def __init__(self, setup: Setup) -> None:
        self._width = len(setup.channels)
        self._chips: dict[int, _ChipColumns] = {}
        signs = np.reshape(unsigned_columns(setup), (-1, CHANNELS)) * SIGN_BIT
        for chip, sign_bits in zip(setup.chips, signs, strict=True):
            columns = [column for column, channel in enumerate(setup.channels) if channel.chip == chip]
            channels = np.array([setup.channels[column].channel for column in columns])
            self._chips[chip] = _ChipColumns(
                slice(columns[0], columns[-1] + 1), channels + 1, sign_bits[channels]
            )

    def fetch(
        self, data: bytes, runs: Iterable[PacketRun], rows: int
    ) -> tuple[NDArray[np.int32], NDArray[np.uint16]]:
        """The samples and DAC codes of `rows` rows. `runs` count from the first of them, and from `data`."""
        samples = np.full((rows, self._width), MISSING, np.int32)
        dac = np.full(samples.shape, MISSING_DAC, np.uint16)
        for run in runs:
            if chip := self._chips.get(run.chip):
                words = _packets(data, run.offset, run.rows, run.step)[:, chip.words] ^ chip.sign_bits
                samples[run.row : run.row + run.rows, chip.columns] = words.view(np.int32) >> DAC_BITS
                dac[run.row : run.row + run.rows, chip.columns] = words & DAC_MASK
        return samples, dac

    def locate(self, data: bytes, block: Block) -> Iterator[PacketRun]:
        """The first packets in `data` that hold the block's samples. A run that is not there has offset -1."""
        for address, chip in self._chips.items():
            samples = block.samples[:, chip.columns]
            words = (samples.view(np.uint32) << DAC_BITS | block.dac[:, chip.columns]) ^ chip.sign_bits
            edges = np.flatnonzero(np.diff(samples[:, 0] != MISSING, prepend=False, append=False))
            search = _PacketSearch(data, address, chip.words, PACKET_BYTES * len(self._chips))
            for first, end in edges.reshape(-1, 2).tolist():
                yield from search.runs(words[first:end].astype(WORD), block.row + first)


class _PacketSearch:
    """Goes once through the bytes, for one chip. Any packet with the right contents serves."""

    def __init__(self, data: bytes, chip: int, places: NDArray[np.intp], step: int) -> None:
        self._data, self._chip, self._places, self._step = data, chip, places, step
        self._marker = MARKER << 4 | chip
        self._at = 0

    def runs(self, words: NDArray[np.uint32], row: int) -> Iterator[PacketRun]:
        done = 0
        while done < len(words):
            offset, rows = self._find(words[done], self._at), 1
            if offset >= 0:
                if (
                    done + 1 < len(words)
                    and (following := self._find(words[done + 1], offset + PACKET_BYTES)) >= 0
                ):
                    self._step = following - offset
                rows = self._count(words[done:], offset)
            run = PacketRun(self._chip, row + done, rows, offset, self._step)
            self._at = run.end if offset >= 0 else self._at
            done += rows
            yield run

    def _find(self, words: NDArray[np.uint32], start: int) -> int:
        wanted, lead = words[:1].tobytes(), WORD.itemsize * int(self._places[0])
        offset = start - 1
        while (offset := self._data.find(wanted, offset + 1 + lead) - lead) >= 0:
            if offset + PACKET_BYTES <= len(self._data) and self._count(words[None], offset):
                return offset
        return -1

    def _count(self, words: NDArray[np.uint32], offset: int) -> int:
        """How many of these packets follow each other from `offset` on."""
        most = min(len(words), (len(self._data) - offset - PACKET_BYTES) // self._step + 1)
        rows, stride = 0, _FIRST_STRIDE
        while rows < most:
            packets = _packets(self._data, offset + rows * self._step, min(stride, most - rows), self._step)
            wrong = packets[:, self._places] != words[rows : rows + len(packets)]
            wrong[:, 0] |= packets[:, 0] >> 16 != self._marker
            if wrong.any():
                return rows + int(wrong.any(axis=1).argmax())
            rows, stride = rows + len(packets), 16 * stride
        return rows


def _packets(data: bytes, offset: int, count: int, step: int) -> NDArray[np.uint32]:
    return np.ndarray((count, 1 + CHANNELS), WORD, data, offset, (step, WORD.itemsize))
