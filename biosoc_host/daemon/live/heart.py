"""The beats and the heart rate of one live lead."""

from typing import Any

import numpy as np

from biosoc_host.daemon.live.history import History
from biosoc_host.dsp.beats import find_beats
from biosoc_host.dsp.hrv import heart_rate
from biosoc_host.errors import InputError, MissingExtraError
from biosoc_host.reading.montages import Montage

SECONDS = 10.0
"""The heart rate is the mean over this long."""
_LEAST_SECONDS = 3.0


def heart_message(history: History, rate: float, lead: Montage) -> dict[str, Any]:
    """The `beats` as rows and the beats a minute as `rate`, for the one channel of `lead` at `rate` Hz."""
    end = history.end
    first = max(end - round(SECONDS * rate), history.safe_start)
    message = {
        "type": "heart",
        "label": lead.labels[0],
        "first": first,
        "end": end,
        "beats": [],
        "rate": None,
    }
    if end - first < _LEAST_SECONDS * rate or (found := history.read(first, end, lead.inputs)) is None:
        return message
    volts = lead.combine(np.where(found.marks, np.nan, found.microvolts * np.float64(1e-6)))[:, 0]
    try:
        beats = find_beats(volts, rate)
    except (InputError, MissingExtraError) as error:
        return message | {"note": str(error)}
    return message | {"beats": (first + beats * rate).tolist(), "rate": heart_rate(beats, volts, rate)}
