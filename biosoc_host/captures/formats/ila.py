"""The CSV of Xilinx's integrated logic analyser: words on a bus with or without a strobe, or the pins themselves."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.formats.tables import AnalyserTable, Rows, find_table
from biosoc_host.captures.formats.words import Words, likeliest_first, parse_word, word_bytes
from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints, find_signal
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import Pins, PinTrace, TraceBuilder, numbered
from biosoc_host.captures.repair import likely_orders
from biosoc_host.captures.source import CaptureFile

MAX_BUSES, MAX_STROBES = 32, 12
MAX_BUS_BITS = 4096
OWN_CLOCK = "(the ILA's own)"
_RADIXES = {"HEX": 16, "UNSIGNED": 10, "SIGNED": 10, "BINARY": 2, "OCTAL": 8}
_OWN_COLUMNS = "sample in buffer", "sample in window", "trigger", "gap"
_SAMPLE_BITS = 1 << 20
_RANGE = re.compile(r"\[(\d{1,4}):(\d{1,4})\]$")


class _IlaColumn(NamedTuple):
    name: str
    column: int
    bits: int
    radix: int

    def words(self, rows: Rows) -> Words:
        def parse(cell: str) -> int | None:
            return parse_word(cell.removeprefix("0x"), self.radix)

        return rows.parsed(
            self.column,
            parse,
            f"is no number of radix {self.radix}: export again, and not through a spreadsheet",
        )


class _Strobe(NamedTuple):
    """Words count where all `probes` have this `level`, or with `edge` only where they take it."""

    probes: tuple[_IlaColumn, ...] = ()
    level: int = 1
    edge: bool = False

    def __str__(self) -> str:
        names = " and ".join(probe.name for probe in self.probes)
        return f" where {names} {'becomes' if self.edge else 'is'} {self.level}" * bool(names)


def _is_ila(table: AnalyserTable) -> bool:
    return any(key in table.keys for key in _OWN_COLUMNS[:2])


def _batches(table: AnalyserTable) -> Iterator[Rows]:
    for rows in table.batches():
        yield rows.where([not _is_radix_row(row) for row in rows.cells])


def _is_radix_row(row: Sequence[str]) -> bool:
    return any(cell.rstrip().upper().endswith("UNSIGNED") for cell in (*row[:2], *row[-2:]))


def _probes(table: AnalyserTable) -> list[_IlaColumn]:
    """Those that hold numbers. Vivado's default radix is hexadecimal."""
    radixes = next(filter(_is_radix_row, table.first_rows), ["HEX"] * len(table.header))
    probes = []
    for column, (name, key) in enumerate(zip(table.header, table.keys, strict=True)):
        span = _RANGE.search(name)
        bits = abs(int(span[1]) - int(span[2])) + 1 if span else 1
        if (
            name
            and key not in _OWN_COLUMNS
            and bits <= MAX_BUS_BITS
            and (radix := _RADIXES.get(radixes[column].upper()))
        ):
            probes.append(_IlaColumn(name, column, bits, radix))
    return probes


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    if not (table := find_table(file, _is_ila)):
        return
    probes, first = _probes(table), list(itertools.islice(_batches(table), 1))
    names = numbered([probe.name for probe in probes])
    wires = [
        probe
        for probe in probes
        if probe.bits == 1 and all(set(probe.words(rows)) <= {0, 1, None} for rows in first)
    ]
    buses = [probe for probe in probes if probe not in wires][:MAX_BUSES]
    if hints.data:
        buses = [probe for probe in [probes[find_signal(hints.data, names, file.name)]] if probe not in wires]
    if buses:
        strobes = [probes[find_signal(hints.clock, names, file.name)]] if hints.clock else wires
        yield from _bus_streams(table, first, buses, _strobes(strobes, first, optional=not hints.clock))
    if wires and not (hints.data and buses):
        pins = Pins(numbered([*(wire.name for wire in wires), OWN_CLOCK]), partial(_traces, table, wires))
        yield from pin_streams(pins, hints, file.name)


def _strobes(wires: list[_IlaColumn], first: list[Rows], optional: bool) -> list[_Strobe]:
    changing = [
        wire for wire in wires if not optional or any(len(set(wire.words(rows))) > 1 for rows in first)
    ][:MAX_STROBES]
    single = [
        _Strobe((wire,), level, edge) for edge in (False, True) for level in (1, 0) for wire in changing
    ]
    handshakes = itertools.product(
        *([wire for wire in changing if word in wire.name.lower()][:2] for word in ("valid", "ready"))
    )
    return [_Strobe()] * optional + single + [_Strobe(pair) for pair in handshakes]


def _bus_streams(
    table: AnalyserTable, first: list[Rows], buses: list[_IlaColumn], strobes: list[_Strobe]
) -> Iterator[ByteStream]:
    def read(bus: _IlaColumn, batches: Iterable[Words]) -> Iterator[bytes]:
        return word_bytes(batches, table.file.name, bus.bits if bus.bits > 1 else None)

    def sample(bus: _IlaColumn) -> list[Rows]:
        return [rows.where([True] * (_SAMPLE_BITS // bus.bits)) for rows in first]

    def has_headers(bus: _IlaColumn) -> object:
        changes = [[word for word, _ in itertools.groupby(bus.words(rows))] for rows in sample(bus)]
        return likely_orders(b"".join(read(bus, changes)))

    likely = list(filter(has_headers, buses))
    return likeliest_first(
        [
            (
                b"".join(read(bus, _strobed(bus, strobe, sample(bus)))),
                ByteStream(
                    read(bus, _strobed(bus, strobe, _batches(table))), f"{bus.name}{strobe}", signal=bus.name
                ),
            )
            for bus in (likely or buses)[:4]
            for strobe in (strobes if likely else strobes[:5])
        ]
    )


def _strobed(bus: _IlaColumn, strobe: _Strobe, batches: Iterable[Rows]) -> Iterator[Words]:
    before: NDArray[np.bool_] = np.zeros(1, bool)
    for rows in batches:
        active = np.ones(len(rows.cells), bool)
        for probe in strobe.probes:
            active &= rows.levels(probe.column) == strobe.level
        shifted = np.append(before, active)
        before = shifted[-1:]
        yield list(
            itertools.compress(bus.words(rows), (active & ~shifted[:-1] if strobe.edge else active).tolist())
        )


def _traces(table: AnalyserTable, wires: list[_IlaColumn], wanted: Sequence[int]) -> Iterator[list[PinTrace]]:
    """The pin after the `wires` is the clock that the ILA samples with. It rises in the middle of each row."""
    builders, done = {pin: TraceBuilder() for pin in wanted}, 0
    for rows in _batches(table):
        times = done + np.arange(len(rows.cells), dtype=float)
        done += len(times)
        clock = PinTrace(0, (times[:, None] + [0.5, 0.75]).ravel())
        yield [
            builders[pin].add(times, rows.levels(wires[pin].column)) if pin < len(wires) else clock
            for pin in wanted
        ]


FORMAT = Format("a table from a Xilinx ILA", lambda file: find_table(file, _is_ila), _streams, PIN_FLAGS)
