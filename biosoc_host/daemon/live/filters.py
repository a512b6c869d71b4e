"""The live page's filters. They touch only what is displayed."""

import numpy as np

from biosoc_host.dsp.filters import CausalFilter, Passband

NOTCH_WIDTH = 2.0
"""Hz between the −3 dB points."""
HARMONICS = 3


class DisplayFilter(CausalFilter):
    """The causal `band` at `rate` Hz, and notches at `mains` Hz and its harmonics. 0 Hz is no notch."""

    def __init__(self, rate: float, band: Passband, mains: float) -> None:
        super().__init__(rate, *band)
        for hertz in (mains * order for order in range(1, HARMONICS + 1)):
            if 0 < hertz < rate / 2 - NOTCH_WIDTH:
                from scipy import signal

                notch = np.concatenate(signal.iirnotch(hertz, hertz / NOTCH_WIDTH, rate))
                self._sections = np.vstack([self._sections, notch])
