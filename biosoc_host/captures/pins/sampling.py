"""Samples the data pin at the clock's edges, and cuts the bits into packets."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from biosoc_host.captures.headers import LSB_FIRST, packets_at
from biosoc_host.captures.interface import (
    ByteStream,
    Hints,
    NoPacketsError,
    also_has_packets,
    find_signal,
    listed,
)
from biosoc_host.captures.pins.search import (
    LONGEST_RUN,
    Candidates,
    Framesync,
    Wiring,
    find_wiring,
    keeps_time,
    runs,
)
from biosoc_host.captures.pins.traces import Pins, PinTrace, joined
from firmware_protocol.dataport import PACKET_BITS

log = logging.getLogger(__name__)

MAX_PINS = 1024
"""Further ones are only read if the user names them."""
WINDOW_CHANGES = 1 << 22
"""The search looks at so many changes of level at a time."""
MAX_WINDOWS = 32
_EDGES = {True: "rising", False: "falling"}


def pin_streams(pins: Pins, hints: Hints, source: str, windows: int = MAX_WINDOWS) -> Iterator[ByteStream]:
    """`Format.streams` for the `pins` of the capture `source`. The search ends after so many `windows`."""
    names = {pin: name for name, pin in reversed(list(pins.names.items()))}
    every = sorted(names)[:MAX_PINS]
    without_framesync = (hints.framesync or "").lower() == "none"
    clocks, data, framesyncs = (
        [find_signal(name, pins.names, source)] if name else every
        for name in (hints.clock, hints.data, None if without_framesync else hints.framesync)
    )
    edges = [rising for rising, edge in _EDGES.items() if hints.edge in (None, edge)]
    candidates = Candidates(clocks, data, [] if without_framesync else framesyncs, edges)
    wanted = sorted({*clocks, *data, *candidates.framesyncs})
    for traces in itertools.islice(_windows(pins.read(wanted)), windows):
        if wiring := find_wiring(dict(zip(wanted, traces, strict=True)), candidates, hints.dataport):
            break
    else:
        clock, line = hints.clock or "each", hints.data or "each"
        tried = listed((names[pin] for pin in wanted), 8) or "(none)"
        raise NoPacketsError(
            f"the pins {tried}, with {clock} as clock and {line} as data, "
            f"at {f'the {hints.edge} edge' if hints.edge else 'both edges'}"
        )
    used = [wiring.clock, wiring.data]
    if sync := wiring.framesync:
        pieces = _framed(pins.read([*used, sync.pin]), wiring, sync)
    else:
        pieces = _unframed(pins.read(used), wiring)
    yield ByteStream(pieces, _choice(wiring, names), tuple(_warnings(wiring, names, hints)))


def _windows(stretches: Iterable[list[PinTrace]]) -> Iterator[list[PinTrace]]:
    """Each pin's trace, in windows that grow to `WINDOW_CHANGES`."""
    held, changes, size = [], 0, WINDOW_CHANGES // 4
    for traces in stretches:
        held.append([PinTrace(*trace[:2]) for trace in traces])
        changes += sum(len(trace.toggles) + 16 for trace in traces)
        if changes >= size:
            window, held, changes, size = list(map(joined, zip(*held, strict=True))), [], 0, WINDOW_CHANGES
            yield window
    if held:
        yield list(map(joined, zip(*held, strict=True)))


def _choice(wiring: Wiring, names: dict[int, str]) -> str:
    choice = f"data {names[wiring.data]} at the {_EDGES[wiring.rising]} edge of clock {names[wiring.clock]}"
    if not (sync := wiring.framesync):
        return f"{choice}, without a framesync"
    choice += f", {sync.delay} bit{'s' * (sync.delay != 1)} after "
    choice += f"the {_EDGES[sync.rising]} edge of framesync {names[sync.pin]}"
    return f"{choice}, with {wiring.order.description}" if wiring.order.description else choice


def _warnings(wiring: Wiring, names: dict[int, str], hints: Hints) -> Iterator[str]:
    if wiring.other_data:
        others = listed(names[pin] for pin in wiring.other_data)
        yield also_has_packets(others)
    sync = wiring.framesync
    if not sync and hints.framesync and hints.framesync.lower() != "none":
        yield f"{hints.framesync} does not announce each packet, and is not used as the framesync"
    differences = []
    if (lsb_first := wiring.order == LSB_FIRST) != hints.dataport.lsb_first:
        differences.append(f'bit_order = "{"lsb" if lsb_first else "msb"}_first"')
    if sync and sync.rising and sync.delay != hints.dataport.delay:
        differences.append(f"framesync_delay = {sync.delay}")
    if differences:
        yield (
            "the capture differs from the profile: if these are the chip's own pins, "
            f"put {' and '.join(differences)} under [wire.dataport]"
        )


def _unframed(stretches: Iterable[list[PinTrace]], wiring: Wiring) -> Iterator[bytes]:
    """All bits. Their packets are then found as in any other slipped or padded stream."""
    rest = np.empty(0, np.uint8)
    for clock, data in stretches:
        levels, lengths = runs(clock.edges(wiring.rising), data)
        # Runs keep their length, which may show damage, unless they are too long to be followed.
        bits = np.concatenate([rest, np.repeat(levels, np.minimum(lengths, 256 * LONGEST_RUN))])
        whole = len(bits) - len(bits) % 8
        yield np.packbits(bits[:whole]).tobytes()
        rest = bits[whole:]
    yield np.packbits(rest).tobytes()


def _framed(stretches: Iterable[Sequence[PinTrace]], wiring: Wiring, sync: Framesync) -> Iterator[bytes]:
    """The packet after each framesync. One with a false or missed clock edge is passed on as damaged."""
    bits, times, undefined, starts = np.empty(0, np.uint8), np.empty(0), np.empty(0), np.empty(0, np.int64)
    irregular = unannounced = 0
    for traces in itertools.chain(stretches, [None]):
        if traces:
            clock, data, framesync = traces
            edges = clock.edges(wiring.rising)
            if len(announced := framesync.edges(sync.rising)):
                unannounced = int(np.count_nonzero(data.toggles > announced[-1]))
            else:
                unannounced += len(data.toggles)
            seen = np.searchsorted(edges, announced, "right")
            starts = np.union1d(starts, len(bits) + seen + sync.delay)
            bits, times = np.append(bits, np.repeat(*runs(edges, data))), np.append(times, edges)
            undefined = np.sort(np.concatenate([undefined, clock.undefined, data.undefined]))
        cycles = np.diff(starts, append=np.iinfo(np.int64).max)
        ready = starts + (2 if traces else 1) * PACKET_BITS <= len(bits)
        first, cycles, starts = starts[ready], cycles[ready], starts[~ready]
        first, cycles = first[cycles >= 32], cycles[cycles >= 32]  # The others have not even a header.
        begins, ends = times[first], times[first + PACKET_BITS - 1]
        whole = (cycles >= PACKET_BITS) & (
            np.searchsorted(undefined, begins) == np.searchsorted(undefined, ends)
        )
        if wiring.duration:
            whole &= keeps_time(ends - begins, wiring.duration)
        elif wiring.cycles:
            whole &= (cycles == wiring.cycles) | (cycles >= 2 * PACKET_BITS)
        irregular += int(np.count_nonzero(~whole))
        yield packets_at(np.packbits(bits).tobytes(), first, whole, wiring.order)
        done = int(starts.min(initial=len(bits)))
        bits, times, starts = bits[done:], times[done:], starts - done
        undefined = undefined[undefined >= times[0]] if len(times) else undefined[:0]
    if unannounced > PACKET_BITS:
        log.warning(
            "the data go on after the last framesync, and are not stored from there: try --framesync none"
        )
    if irregular:
        log.warning(
            "%d packet%s an irregular clock, an early framesync or an undefined level, and became gaps: "
            "check the probes, and sample at four times the clock or more",
            irregular,
            " had" if irregular == 1 else "s had",
        )
