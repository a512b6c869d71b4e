"""Finds the dataport among a capture's pins, by trying them until headers count up."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.headers import AS_SENT, LSB_FIRST, ORDERS, BitOrder, find_headers
from biosoc_host.captures.pins.traces import PinTrace, Times
from firmware_protocol.dataport import PACKET_BITS
from firmware_protocol.wire import DataportFormat

MAX_CLOCKS = 6
"""Only the busiest pins are tried as the clock."""
MAX_DATA_PINS = 96
MAX_DELAY = 64
"""Clock cycles from framesync to a packet."""
LONGEST_RUN = 1024
"""More equal bits than this are idle time, and are left out."""
_TRIAL_TOGGLES = 1 << 19
"""Shared among the pins that are tried as data."""
_LEAST_EVIDENCE, _AMPLE_EVIDENCE = 2, 8
_AGREEING = 0.9


class Framesync(NamedTuple):
    """The edge that announces a packet, whose first bit comes `delay` clock cycles after it is first seen."""

    pin: int
    rising: bool
    delay: int


class Wiring(NamedTuple):
    """Where the dataport is, and how to read it."""

    clock: int
    rising: bool
    data: int
    order: BitOrder
    framesync: Framesync | None
    duration: float | None
    """From a packet's first bit to its last, if that is steady."""
    cycles: int | None
    """From a packet to the next, if that is steady though the clock is not."""
    other_data: tuple[int, ...]
    """Pins with other packets."""


class Candidates(NamedTuple):
    """The pins that may have each role."""

    clocks: Sequence[int]
    data: Sequence[int]
    framesyncs: Sequence[int]
    edges: Sequence[bool]
    """True stands for rising."""


class _WiringScore(NamedTuple):
    evidence: int
    clock: int
    rising: bool
    data: int
    order: BitOrder
    starts: NDArray[np.int64]
    """The clock cycles at which packets begin."""
    contents: frozenset[bytes]


def runs(edges: Times, data: PinTrace) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The levels and lengths of the runs of bits that `data` has just before each of the clock's `edges`."""
    lengths = np.diff(np.searchsorted(edges, data.toggles, "right"), prepend=0, append=len(edges))
    return ((np.arange(len(lengths)) + data.level) & 1).astype(np.uint8), lengths


def find_wiring(
    traces: Mapping[int, PinTrace], candidates: Candidates, expected: DataportFormat
) -> Wiring | None:
    """The best reading of these traces. None if no pair of pins has packets."""
    first = LSB_FIRST if expected.lsb_first else AS_SENT
    trials: list[_WiringScore] = []
    for order in dict.fromkeys((first, *ORDERS)):
        trials += _trials(traces, candidates, order)
        if any(trial.evidence >= _AMPLE_EVIDENCE for trial in trials):
            break
    if not trials:
        return None
    most = max(trial.evidence for trial in trials)
    data = next(trial.data for trial in trials if trial.evidence >= _AGREEING * most)
    best = max(
        (trial for trial in trials if trial.data == data),
        key=lambda trial: (trial.evidence, _margin(traces[trial.clock].edges(trial.rising), traces[data])),
    )
    edges = traces[best.clock].edges(best.rising)
    others = [pin for pin in candidates.framesyncs if pin not in (best.clock, data)]
    framesync = _find_framesync(edges, best.starts, {pin: traces[pin] for pin in others}, expected.delay)
    rivals = {trial.data for trial in trials if 2 * trial.evidence > best.evidence} - {
        trial.data for trial in trials if trial.contents & best.contents
    }
    return Wiring(
        best.clock,
        best.rising,
        data,
        best.order,
        framesync,
        *_timing(edges, best.starts),
        tuple(sorted(rivals)),
    )


def _distinct(traces: Mapping[int, PinTrace], pins: Iterable[int]) -> list[int]:
    """The pins that are busy enough to matter, without those that repeat an earlier one."""
    found: dict[tuple[int, int], int] = {}
    for pin in pins:
        if len(toggles := traces[pin].toggles) >= 8:
            found.setdefault((traces[pin].level, hash(toggles.tobytes())), pin)
    return list(found.values())


def _trials(
    traces: Mapping[int, PinTrace], candidates: Candidates, order: BitOrder
) -> Iterator[_WiringScore]:
    clocks = sorted(_distinct(traces, candidates.clocks), key=lambda pin: -len(traces[pin].toggles))
    data_pins = _distinct(traces, candidates.data)[:MAX_DATA_PINS]
    for data in data_pins:
        trace = traces[data]._replace(
            toggles=traces[data].toggles[: _TRIAL_TOGGLES // max(len(data_pins), 8)]
        )
        for clock in clocks[:MAX_CLOCKS]:
            if len(traces[clock].toggles) < max(2 * PACKET_BITS, 1.5 * len(traces[data].toggles)):
                continue
            for rising in candidates.edges:
                levels, lengths = runs(traces[clock].edges(rising), trace)
                short = np.minimum(lengths, LONGEST_RUN)
                bits = np.repeat(levels, short)
                headers = find_headers(np.packbits(bits).tobytes(), order)
                if headers.evidence >= _LEAST_EVIDENCE:
                    starts = headers.bits[headers.continued]
                    contents = frozenset(
                        bits[start : start + PACKET_BITS].tobytes() for start in starts.tolist()
                    )
                    # A header ends the run that it begins in, so count back from that run's end.
                    left_out = np.cumsum(lengths - short)[np.searchsorted(np.cumsum(short), starts, "right")]
                    yield _WiringScore(
                        headers.evidence, clock, rising, data, order, starts + left_out, contents
                    )


def _margin(edges: Times, data: PinTrace) -> float:
    """How close the data's changes come to the clock's edges, but for a few."""
    toggles = data.toggles[:4096]
    after = np.searchsorted(edges, toggles).clip(1, len(edges) - 1)
    return float(np.quantile(np.minimum(abs(edges[after] - toggles), abs(toggles - edges[after - 1])), 0.1))


def _find_framesync(
    edges: Times, starts: NDArray[np.int64], traces: Mapping[int, PinTrace], expected: int
) -> Framesync | None:
    found = {}
    for pin, trace in traces.items():
        for rising in True, False:
            seen = np.searchsorted(edges, trace.edges(rising), "right")
            # A packet that the capture began in may have no framesync.
            later = starts[starts >= seen[0]] if len(seen) else starts[:0]
            if len(later) < max(len(starts) - 1, 1):
                continue
            latest = np.searchsorted(seen, later, "right")
            delay = int(np.median(delays := later - seen[latest - 1]))
            undisturbed = np.searchsorted(seen, later - delay + PACKET_BITS) == latest
            if delay <= MAX_DELAY and np.mean((delays == delay) & undisturbed) >= _AGREEING:
                found[Framesync(pin, rising, delay)] = len(later), delay == expected, rising, -delay
    return max(found, key=found.__getitem__, default=None)


def keeps_time(durations: Times, usual: float) -> NDArray[np.bool_]:
    """Whether packets last as long as `usual`. A false or missed clock edge changes that by a whole cycle."""
    return abs(durations - usual) < 0.6 * usual / PACKET_BITS


def _timing(edges: Times, starts: NDArray[np.int64]) -> tuple[float | None, int | None]:
    starts = starts[starts + PACKET_BITS <= len(edges)]
    if len(starts) < 2:
        return None, None
    durations, cycles = edges[starts + PACKET_BITS - 1] - edges[starts], np.diff(starts)
    if np.mean(keeps_time(durations, duration := float(np.median(durations)))) >= _AGREEING - 0.15:
        return duration, None
    usual = int(np.median(cycles))
    return None, usual if np.mean(cycles == usual) >= _AGREEING and usual < 2 * PACKET_BITS else None
