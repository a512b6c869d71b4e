"""The live page's high-pass and mains filter. They touch only what is displayed."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Section = tuple[float, float, float, float, float]
"""b0, b1, b2, a1 and a2 of a second-order section."""

NOTCH_WIDTH = 2.0
"""Hz between the −3 dB points."""
HARMONICS = 3
_STEP = 24
"""Rows in one matrix product: enough to hide Python's overhead, too few for BLAS to start threads."""


class DisplayFilter:
    """A causal first-order high-pass, and notches at the mains frequency and its harmonics. 0 Hz is off."""

    def __init__(self, rate: float, columns: int, highpass: float, mains: float) -> None:
        notches = [mains * order for order in range(1, HARMONICS + 1) if 0 < mains * order < rate / 2]
        self._blocks_dc = 0 < highpass < rate / 2
        self._sections = tuple(
            [_highpass(highpass / rate)] * self._blocks_dc
            + [_notch(hz / rate, NOTCH_WIDTH / rate) for hz in notches]
        )
        self._state = np.zeros((2 * len(self._sections), columns))
        self._offset = np.full(columns, np.nan)
        self._held = np.zeros(columns)

    def apply(self, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        """The next rows, (rows, columns), filtered. NaN stays NaN, and spreads to nothing else."""
        if not self._sections or not samples.size:
            return samples
        missing = np.isnan(samples)
        # Measured from its first sample, a channel has no step to ring on, however large its offset.
        if (unseen := np.isnan(self._offset)).any():
            self._offset[unseen] = samples[missing.argmin(axis=0), np.arange(len(unseen))][unseen]
        values: Floats = samples - self._offset
        if missing.any():
            values = self._hold(values, missing)
        self._held = values[-1].copy()
        for first in range(0, len(values), _STEP):
            piece = values[first : first + _STEP]
            result = _stepper(self._sections, len(piece)) @ np.concatenate([piece, self._state])
            piece[:], self._state = result[: len(piece)], result[len(piece) :]
        if not self._blocks_dc:
            values += self._offset
        values[missing] = np.nan
        return values.astype(np.float32)

    def _hold(self, values: Floats, missing: NDArray[np.bool_]) -> Floats:
        """Each missing value replaced by the latest one that was there."""
        latest = np.maximum.accumulate(np.where(missing, 0, np.arange(1, len(values) + 1)[:, None]))
        return np.take_along_axis(np.vstack([self._held, values]), latest, axis=0)


def _highpass(corner: float) -> Section:
    """Frequencies here are in cycles a row."""
    gain = 1 / (1 + np.tan(np.pi * corner))
    return gain, -gain, 0.0, 1 - 2 * gain, 0.0


def _notch(centre: float, width: float) -> Section:
    gain = 1 / (1 + np.tan(np.pi * width))
    middle = -2 * gain * np.cos(2 * np.pi * centre)
    return gain, middle, gain, middle, 2 * gain - 1


@lru_cache(maxsize=512)
def _stepper(sections: tuple[Section, ...], rows: int) -> Floats:
    """The matrix that takes `rows` inputs and the state, stacked, to the outputs and the next state.

    The filter is linear, so running its recursion once on the identity gives that matrix.
    """
    matrix = np.eye(rows + 2 * len(sections))
    for value in matrix[:rows]:
        for (b0, b1, b2, a1, a2), state in zip(
            sections, matrix[rows:].reshape(len(sections), 2, -1), strict=True
        ):
            output = b0 * value + state[0]
            state[:] = b1 * value - a1 * output + state[1], b2 * value - a2 * output
            value[:] = output
    return matrix
