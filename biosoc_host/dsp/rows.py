"""Signals that are read a piece at a time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Signal = NDArray[np.float64]
"""(rows, channels), NaN where missing."""

Read = Callable[[int, int], Signal]
"""Gives the rows from a first one up to an end, in an array that then belongs to the caller."""

Mask = NDArray[np.bool_]
ReadMask = Callable[[int, int], Mask]
"""As `Read`, for a flag on each sample."""


def runs(flags: Mask) -> list[list[int]]:
    """The first and end of each run of true `flags`, (rows,)."""
    edges: list[list[int]] = (
        np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()
    )
    return edges


def masked(read: Read, read_mask: ReadMask) -> Read:
    """The signal with its flagged samples missing."""
    return lambda first, end: np.where(read_mask(first, end), np.nan, read(first, end))


def patched(read: Read, read_mask: ReadMask, read_patch: Read) -> Read:
    """The signal with its flagged samples taken from another, which is read only where there are some."""

    def read_patched(first: int, end: int) -> Signal:
        signal, mask = read(first, end), read_mask(first, end)
        return np.where(mask, read_patch(first, end), signal) if mask.any() else signal

    return read_patched


def read_padded(read: Read, rows: int, first: int, end: int) -> Signal:
    """Rows `first` to `end`, which overlap a signal of `rows` rows. What lies outside it is missing."""
    inside = read(max(first, 0), min(end, rows))
    if len(inside) == end - first:
        return inside
    return np.pad(inside, ((max(-first, 0), max(end - rows, 0)), (0, 0)), constant_values=np.nan)
