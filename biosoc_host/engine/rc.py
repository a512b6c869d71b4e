"""Measures the RC after each DAC from the response to a step."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_CANDIDATES = np.geomspace(0.02, 3, 1000)
"""Seconds, half a per cent apart. The published capacitors give 0.1 to 1."""
_MOST_MISFIT = 0.004
"""Rms, as a share of the decay that was seen. Beyond it, the electrode's own signal spoils the result."""


def fit_time_constants(levels: Floats, apart: float, step: float) -> Floats:
    """Each channel's time constant in seconds, or NaN where the levels do not show one clearly.

    `levels` are mean volts, (times, channels), `apart` seconds from each other, just after a step of `step`
    volts. They are fitted by a decay and a straight line, which takes up the electrode's drift.
    """
    times = np.arange(len(levels)) * apart
    decays = np.exp(-times / _CANDIDATES[:, None])
    line, _ = np.linalg.qr(np.vander(times, 2))
    decays -= decays @ line @ line.T
    rest = levels - line @ (line.T @ levels)
    # Once the line is gone, the best decay is the one most nearly parallel to what is left.
    products, norms = decays @ rest, np.square(decays).sum(axis=1)
    best = np.argmax(np.square(products) / norms[:, None], axis=0)
    size = products[best, np.arange(len(best))] / norms[best]
    misfit = np.sqrt(np.square(rest - decays[best].T * size).mean(axis=0))
    plausible = (np.abs(size) > step / 10) & (np.abs(size) < 1.5 * step) & (best % (len(_CANDIDATES) - 1) > 0)
    return np.where(plausible & (misfit < _MOST_MISFIT * np.abs(size)), _CANDIDATES[best], np.nan)
