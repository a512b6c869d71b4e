"""A file's channels as they are stored, and how they become volts."""

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import InputError
from biosoc_host.signal_files.annotations import Annotation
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
_NO_VOLTAGE = re.compile(
    r"\b(stat(us\w*|e)?|flags?|valid\w*|crc|checksum|trig(ger)?s?|trg|ttl|sync|din|sti(m|mulus)?|markers?|events?"
    r"|annotations?|epochs?|trials?|index|idx|rows?|count(er)?|cnt|n?seq(uence)?|id|elapsed"
    r"|(sample|frame|packet) (no|nr|num(ber)?)|packets?|frames?|unnamed|time(stamp)?"
    r"|acc(el\w*|[xyz])?|gyro\w*|temperature|s[ap]o2|battery|digital|not used)\b"
)
"""Labels that outweigh a unit, since programs often write the same one for every column."""
_PERHAPS_NO_VOLTAGE = re.compile(r"\b(samples?|temp|resp(iration)?|pleth|labels?|class|hr|bpm|pulse)\b")
"""Labels that count only where there is no unit."""
_ELECTRODE = re.compile(r"\b(s?e[cekmox]g|lead)\b")


class Trace(NamedTuple):
    label: str
    unit: str
    rate: Fraction
    values: NDArray[np.float64]
    """In `unit`, NaN where missing."""


class Contents(NamedTuple):
    traces: list[Trace]
    annotations: Iterable[Annotation] = ()


def length_of(traces: list[Trace]) -> Fraction:
    """Seconds that the longest of `traces` lasts."""
    return max(len(trace.values) / trace.rate for trace in traces)


def volts_per(unit: str) -> float | None:
    """None for a unit that is no voltage. Letter case does not count, as nobody records megavolts."""
    match = re.fullmatch(r"([a-z]*?) ?v(olts?)?", _MICRO.sub("u", unit).strip().lower())
    return _PREFIXES.get(match[1]) if match else None


def checked_rate(rate: float) -> Fraction:
    """`rate` in Hz as a fraction, if it is within the limits."""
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
    """The first few of `labels`, for a message."""
    names = [shown(label) for label in labels]
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def only_voltages(traces: list[Trace], notes: list[str]) -> list[Trace]:
    """The traces whose unit, label and values allow them to be voltages."""
    if not any(np.isfinite(trace.values).any() for trace in traces):
        raise InputError("it holds no samples")
    voltages: list[Trace] = []
    others: list[Trace] = []
    for trace in traces:
        (voltages if _is_voltage(trace) else others).append(trace)
    if skipped := listed(trace.label for trace in others):
        notes.append(f"skipped what is not a voltage: {skipped}")
    if not voltages:
        raise InputError(f"none of its channels is a signal in V, mV or uV: it has {skipped}")
    return voltages


def in_volts(voltages: list[Trace], notes: list[str]) -> list[Trace]:
    """`voltages` in volts, with their holes bridged. Their values are changed in place."""
    if holed := listed(trace.label for trace in voltages if not np.isfinite(trace.values).all()):
        notes.append(f"missing samples are bridged by a straight line in {holed}")
    voltages = [trace._replace(values=_bridged(trace.values)) for trace in voltages]
    default = _unit_for_blanks(voltages, notes)
    for trace in voltages:
        np.multiply(trace.values, volts_per(trace.unit or default) or 1, out=trace.values)
    return [trace._replace(unit="V") for trace in voltages]


def _is_voltage(trace: Trace) -> bool:
    if trace.unit and volts_per(trace.unit) is None:
        return False
    words = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|[\W_]|(?<![oO])\d", " ", trace.label).lower()
    if _ELECTRODE.search(words):  # as in "EMG index finger"
        return True
    named = _NO_VOLTAGE.search(words) or (not trace.unit and _PERHAPS_NO_VOLTAGE.search(words))
    return not (named or _counts_rows(trace))


def _counts_rows(trace: Trace) -> bool:
    """Whether nearly every value is one more than the last, or starts over. Without a unit, any even step counts."""
    values = trace.values[:10_000]
    values = values[np.abs(values) < 1e300]
    if len(steps := np.diff(values)) < 8:
        return False
    usual = 1.0 if trace.unit else np.median(steps)
    counting = np.abs(steps - usual) < 0.01 * usual
    wrapping = (values[:-1] == values.max()) & (values[1:] == values.min())
    return bool(counting.mean() > 0.92 and np.mean(counting | wrapping) > 0.95)


def _bridged(values: NDArray[np.float64]) -> NDArray[np.float64]:
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    if not known.all():
        edges = np.flatnonzero(known & ~(np.roll(known, 1) & np.roll(known, -1)))
        values[~known] = np.interp(np.flatnonzero(~known), edges, values[edges])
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
