"""A file's channels as they are stored, and how they become volts."""

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from firmware_protocol.quantities import format_duration
from firmware_protocol.text import shown

MAX_SAMPLES = 20_000_000
"""A file is held in memory, so only this many of its samples are played, over all channels."""
MAX_CHANNELS = 2048
MAX_RATE = 1e6
MIN_RATE = 1e-3

_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
# Micro and mu in either case, also as UTF-8 looks in Windows-1252, and as DOS and Shift JIS have them.
_MICRO = re.compile("Âµ|Î¼|\x83Ê|[µμ\u039cæ]")
_NO_SIGNAL = re.compile(
    r"(?<![a-z])(status|trig(ger)?|stim|markers?|events?|annotations?|index|samples?|counter|time(stamp)?|id"
    r"|acc(el\w*)?|gyro\w*|temp(erature)?|resp(iration)?|s[ap]o2|pleth|battery|digital|not used)(?![a-z])",
    re.IGNORECASE,
)


class Trace(NamedTuple):
    label: str
    unit: str
    rate: Fraction
    values: NDArray[np.float64]
    """In `unit`, NaN where missing."""


def volts_per(unit: str) -> float | None:
    """None for a unit that is no voltage. Letter case does not count, as nobody records megavolts."""
    match = re.fullmatch(r"([a-z]*?) ?v(olts?)?", _MICRO.sub("u", unit).strip().lower())
    return _PREFIXES.get(match[1]) if match else None


def checked_rate(rate: float) -> Fraction:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(
            f"its rate is {rate:g} Hz: the limits are {MIN_RATE:g} Hz and {MAX_RATE / 1e6:g} MHz"
        )
    return Fraction(rate).limit_denominator(10**6)


def frames_to_play(frames: int, samples_per_frame: int, frame_rate: float, notes: list[str]) -> int:
    """How many of a file's frames fit within `MAX_SAMPLES`."""
    most = MAX_SAMPLES // samples_per_frame
    if not most:
        raise InputError(f"one of its records has {samples_per_frame} samples: the limit is {MAX_SAMPLES}")
    if frames > most:
        played = format_duration(most / frame_rate)
        notes.append(f"only the first {played} is played: the limit is {MAX_SAMPLES:,} samples")
    return min(frames, most)


def listed(labels: Iterable[str]) -> str:
    names = [shown(label) for label in labels]
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def in_volts(traces: list[Trace], notes: list[str]) -> list[Trace]:
    """The traces that are voltages, in volts, with their holes bridged."""
    if not any(np.isfinite(trace.values).any() for trace in traces):
        raise InputError("it holds no samples")
    voltages = [trace for trace in traces if _is_voltage(trace)]
    if skipped := listed(trace.label for trace in traces if not _is_voltage(trace)):
        notes.append(f"skipped what is not a voltage: {skipped}")
    if not voltages:
        raise InputError(f"none of its channels is in V, mV or uV: it has {skipped}")
    if holed := listed(trace.label for trace in voltages if not np.isfinite(trace.values).all()):
        notes.append(f"missing samples are bridged by a straight line in {holed}")
    voltages = [trace._replace(values=_bridged(trace.values)) for trace in voltages]
    default = _unit_for_blanks(voltages, notes)
    for trace in voltages:
        np.multiply(trace.values, volts_per(trace.unit or default) or 1, out=trace.values)
    return [trace._replace(unit="V") for trace in voltages]


def _is_voltage(trace: Trace) -> bool:
    return volts_per(trace.unit) is not None if trace.unit else not _NO_SIGNAL.search(trace.label)


def _bridged(values: NDArray[np.float64]) -> NDArray[np.float64]:
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    if not known.all():
        values[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), values[known])
    return values


def _unit_for_blanks(traces: list[Trace], notes: list[str]) -> str:
    blanks = [trace for trace in traces if not trace.unit]
    if not blanks:
        return ""
    stated = {volts_per(trace.unit): trace.unit for trace in traces if trace.unit}
    if len(stated) == 1:
        unit, reason = stated.popitem()[1], "as in the other channels"
    else:
        # Signals of the body span between about 10 µV and 10 mV, which only one of the three units gives.
        span = np.median([np.ptp(trace.values) for trace in blanks])
        unit, reason = "uV" if span >= 10 else "mV" if span >= 0.01 else "V", "from the size of the values"
    labels = listed(trace.label for trace in blanks)
    notes.append(f"no unit is given for {labels}: assuming {unit}, {reason}")
    return unit
