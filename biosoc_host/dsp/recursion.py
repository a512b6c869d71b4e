"""The first-order recursive filter, as a bidiagonal system that SciPy solves.

`scipy.signal.lfilter` would take only one pole for all columns, and four times as long to import.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import get_blas_funcs  # Not on first use, which for the emulator is in mid-stream.


def follow(target: NDArray[Any], start: ArrayLike, pole: ArrayLike) -> NDArray[Any]:
    """y[n] = pole × y[n − 1] + (1 − pole) × target[n] down the rows of `target`, from y[−1] = `start`.

    This is an RC that follows `target`, which must be finite. The pole may be complex, and may differ between
    the columns.
    """
    pole = np.asarray(pole)
    drive: NDArray[Any] = np.multiply(1 - pole, target, order="F")
    drive[:1] += pole * start
    if not drive.size:
        return drive
    # The columns stand end to end, and the last row of each passes nothing on.
    bands = np.zeros((2, *drive.shape), drive.dtype, order="F")
    bands[1, :-1] = -pole
    solve = get_blas_funcs("tbsv", [drive])
    result = solve(1, bands.reshape(2, -1, order="F"), drive.ravel("F"), lower=1, diag=1, overwrite_x=1)
    return np.ascontiguousarray(result.reshape(drive.shape, order="F"))
