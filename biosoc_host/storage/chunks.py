"""Growing datasets. We compress their chunks ourselves, to the format of HDF5's filters but faster."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

_ZLIB_HEADER = b"\x78\x01"
_LONGEST_STORED = 0xFFFF
_LENGTH_CLASSES = 1024


def fletcher32(data: bytes) -> int:
    """HDF5's checksum: big-endian 16-bit words, summed in ones' complement."""
    width = 256
    words = np.frombuffer(data + bytes(-len(data) % (2 * width)), ">u2").astype(np.uint32).reshape(-1, width)
    by_row = np.einsum("ij->i", words).astype(np.int64)
    # Sums down a column fit 32 bits for chunks of up to 32 MB.
    by_column = np.einsum("ij->j", words).astype(np.int64)
    if not (first := int(by_row.sum())):
        return 0
    # The second sum weighs each word by its distance from the end.
    offsets = width * int(by_row @ np.arange(len(words))) + int(by_column @ np.arange(width))
    second = first * ((len(data) + 1) // 2) - offsets
    return (second % 65535 or 65535) << 16 | (first % 65535 or 65535)


def shuffled(chunk: NDArray[Any]) -> NDArray[np.uint8]:
    """All lowest bytes, then all second bytes, and so on."""
    values = chunk.reshape(-1).view(f"<u{chunk.itemsize}")
    planes = np.empty((chunk.itemsize, len(values)), np.uint8)
    for byte, plane in enumerate(planes):
        plane[:] = values >> 8 * byte if byte else values
    return planes


def encode(planes: NDArray[np.uint8], tag: int | None) -> bytes:
    """Bytes, (planes, length), through deflate and Fletcher-32. The length is even, or odd and set by `tag`.

    A chunk that is still filling gets replaced, and HDF5 reuses its space. A plain reader with an old index
    would take another chunk at the same place and of the same length for the one it wants. Padded to lengths
    that differ, it gets a checksum error instead.
    """
    blocks = [*_deflated(planes), isal_zlib.adler32(planes.data).to_bytes(4)]
    length = len(_ZLIB_HEADER) + sum(map(len, blocks))
    wanted, modulus = (0, 2) if tag is None else (2 * tag + 1, _LENGTH_CLASSES)
    padding = _stored(b"") * ((wanted - length) * pow(len(_stored(b"")), -1, modulus) % modulus)
    packed = b"".join([_ZLIB_HEADER, padding, *blocks])
    return packed + fletcher32(packed).to_bytes(4, "little")


def _deflated(planes: NDArray[np.uint8]) -> Iterator[bytes]:
    """Each plane gets a Huffman code of its own, which saves a fifth. Noise is not worth one."""
    if _is_noise(planes[0]):
        for start in range(0, planes.shape[1], _LONGEST_STORED):
            yield _stored(planes[0, start : start + _LONGEST_STORED].tobytes())
        planes = planes[1:]
    compressor = isal_zlib.compressobj(1, wbits=-15)
    for plane in planes:
        yield compressor.compress(plane.data)
        yield compressor.flush(isal_zlib.Z_FULL_FLUSH)
    yield compressor.flush()


def _is_noise(plane: NDArray[np.uint8]) -> bool:
    probe = plane[-2048:]
    return len(isal_zlib.compress(probe.data, 1)) >= len(probe)


def _stored(data: bytes) -> bytes:
    """A deflate block that is not compressed, and not the last."""
    return struct.pack("<BHH", 0, len(data), len(data) ^ 0xFFFF) + data


class Appender:
    """Adds rows to the end of a dataset. It holds one band in memory: the chunks that share their rows."""

    def __init__(self, dataset: h5py.Dataset, tags: Iterator[int]) -> None:
        """`tags` is a counter that the whole file shares; see `encode`."""
        self._dataset = dataset
        self._tags = tags
        self._shuffle: bool = dataset.shuffle
        self._fill = dataset.fillvalue
        self._row_shape: tuple[int, ...] = dataset.shape[1:]
        self._height, self._width = (*dataset.chunks, 1)[:2]
        self._first_columns = range(0, math.prod(self._row_shape), self._width)
        self._band = np.full((len(self._first_columns), self._height, self._width), self._fill, dataset.dtype)
        self._index = 0
        self._filled = 0
        self._band_tags: list[int] = []
        self._unsaved = False
        self._extent = 0
        self.rows = 0

    @property
    def room(self) -> int:
        """Rows until the next band begins."""
        return self._height - self.rows % self._height

    def append(self, rows: NDArray[Any]) -> None:
        while len(rows):
            piece, rows = rows[: self.room], rows[self.room :]
            piece = piece.reshape(len(piece), -1)
            self._index, start = divmod(self.rows, self._height)
            self._band[:, self._filled : start] = self._fill
            self._filled, self._unsaved = start + len(piece), True
            for chunk, column in zip(self._band, self._first_columns, strict=True):
                cells = piece[:, column : column + self._width]
                chunk[start : self._filled, : cells.shape[1]] = cells
            self.rows += len(piece)
            if self._filled == self._height:
                self._finish_band()

    def skip(self, rows: int) -> None:
        """Leaves rows at the fill value. Whole bands of them are not stored."""
        leaves_band = rows >= self.room
        self.rows += rows
        if leaves_band:
            self._finish_band()

    def amend(self, row: int, value: tuple[Any, ...]) -> None:
        """Replaces an entry of a table."""
        index, place = divmod(row, self._height)
        if index == self._index and self._filled:
            self._band[0, place, 0] = value
            self._unsaved = True
        else:
            chunk = self._dataset[row - place : row - place + self._height]
            chunk[place] = value
            self._store(index, 0, chunk, next(self._tags))

    def flush(self, *, final: bool = False) -> None:
        """Hands every row to HDF5, those of the unfinished band too. After `final`, no more may follow."""
        if final:
            self._finish_band()
        elif self._unsaved:
            self._band_tags = self._band_tags or [next(self._tags) for _ in self._band]
            self._store_band(self._band_tags)
        self._extend()

    def _finish_band(self) -> None:
        if self._filled:
            self._store_band([None] * len(self._band))
            self._filled, self._band_tags = 0, []

    def _store_band(self, tags: Sequence[int | None]) -> None:
        self._extend()
        self._band[:, self._filled :] = self._fill
        for chunk, column, tag in zip(self._band, self._first_columns, tags, strict=True):
            self._store(self._index, column, chunk, tag)
        self._unsaved = False

    def _store(self, index: int, column: int, chunk: NDArray[Any], tag: int | None) -> None:
        content = shuffled(chunk) if self._shuffle else chunk.view(np.uint8).reshape(1, -1)
        corner = (index * self._height, column)[: 1 + len(self._row_shape)]
        self._dataset.id.write_direct_chunk(corner, encode(content, tag))

    def _extend(self) -> None:
        if self._extent != self.rows:
            self._dataset.id.set_extent((self.rows, *self._row_shape))
            self._extent = self.rows
