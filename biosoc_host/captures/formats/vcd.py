"""Value change dumps (IEEE 1364), from simulators and logic analysers.

pywellen holds each signal's whole history in memory. This reader takes a megabyte at a time.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import UNDEFINED, Pins, PinTrace, Times, TraceBuilder
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError
from firmware_protocol.quantities import format_size
from firmware_protocol.text import shown

MAX_DECLARATION_BYTES = 8 << 20
MAX_INSTANT_BYTES = 4 << 20
"""Of the changes at one time, or of a comment among them."""
MAX_DEPTH = 64
MAX_NAMES = 200_000
MAX_BUS_BITS = 16
"""The bits of a vector count as pins if it has no more than these."""
_CODE_BYTES = 8
_TIME_DIGITS = 20
_KEYWORD = re.compile(r"^[ \t]*\$(date|version|comment|timescale|scope|var)\s", re.MULTILINE)
_COMMENT = re.compile(rb"(?<!\S)\$comment\s.*?(?:(\$end)|\Z)", re.DOTALL)
_LEVELS = np.full(256, UNDEFINED, np.uint8)
_LEVELS[list(b"0lL")], _LEVELS[list(b"1hH")] = 0, 1
_SCALAR, _VECTOR, _TIME, _OTHER = range(1, 5)
_KINDS = np.zeros(256, np.uint8)
_KINDS[list(b"01xXzZuUwWlLhH-")], _KINDS[list(b"bBrRsS")] = _SCALAR, _VECTOR
_KINDS[ord("#")], _KINDS[ord("$")] = _TIME, _OTHER
_CODE_MASKS = np.array([(1 << 8 * length) - 1 for length in range(_CODE_BYTES + 1)] + [0], np.uint64)


class _Changes(NamedTuple):
    codes: NDArray[np.uint64]
    """The bytes of each identifier code, as one number."""
    times: Times
    first: NDArray[np.intp]
    last: NDArray[np.intp]
    """Where the highest and the lowest digit of each value stand."""


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    names, places = _declared(_split(file)[0], file.name)
    pins = Pins(names, lambda wanted: _traces(file, [places[pin] for pin in wanted]))
    return pin_streams(pins, hints, file.name)


def _split(file: CaptureFile) -> tuple[str, Iterator[bytes]]:
    """The declarations, and what follows them."""
    head, texts = "", file.texts()
    for text in texts:
        head += text
        if len(head) > MAX_DECLARATION_BYTES:
            raise InputError(
                f"{file.name} declares too many signals: the limit is {format_size(MAX_DECLARATION_BYTES)} of "
                "declarations; dump only the dataport's"
            )
        declarations, found, rest = head.partition("$enddefinitions")
        if found:
            return declarations, (each.encode() for each in itertools.chain([rest], texts))
    raise InputError(f"{file.name} is a VCD that ends before $enddefinitions: save it again")


def _declared(text: str, source: str) -> tuple[dict[str, int], list[tuple[int, int]]]:
    """The pin of each name, and each pin's identifier code and bit. Plain wires come before the bits of buses."""
    scopes: list[str] = []
    wires, buses = [], []
    for section in re.split(r"(?<!\S)\$end(?!\S)", text):
        match section[max(section.find("$"), 0) :].split():
            case ["$scope", *words]:
                scopes.append(words[-1][:80] if words else "")
                if len(scopes) > MAX_DEPTH:
                    raise InputError(f"{source} nests its scopes too deeply: the limit is {MAX_DEPTH} levels")
            case ["$upscope", *_]:
                del scopes[-1:]
            case ["$var", kind, size, code, *words] if words and re.fullmatch("[0-9]{1,2}", size):
                if kind in ("real", "realtime", "string", "parameter") or len(code.encode()) > _CODE_BYTES:
                    continue
                name = ".".join([*scopes, " ".join(words).replace(" [", "[")])[-200:]
                number = int.from_bytes(code.encode(), "little")
                if int(size) == 1:
                    wires.append((name, (number, 0)))
                elif int(size) <= MAX_BUS_BITS:
                    buses += [(each, (number, bit)) for bit, each in enumerate(_bit_names(name, int(size)))]
        if len(wires) + len(buses) > MAX_NAMES:
            raise InputError(
                f"{source} has too many signals: the limit is {MAX_NAMES:,}; dump only the dataport's"
            )
    places: dict[tuple[int, int], int] = {}
    names: dict[str, int] = {}
    for name, place in wires + buses:
        pin = places.setdefault(place, len(places))
        if names.setdefault(name, pin) != pin:
            names[f"{name}#{pin}"] = pin
    return names, list(places)


def _bit_names(name: str, width: int) -> list[str]:
    """From the rightmost digit on."""
    span = re.search(r"\[(\d{1,9}):(\d{1,9})\]$", name)
    left, right = map(int, span.groups()) if span else (width - 1, 0)
    stem = name[: span.start()] if span else name
    return [f"{stem}[{right + bit if left >= right else right - bit}]" for bit in range(width)]


def _traces(file: CaptureFile, places: Sequence[tuple[int, int]]) -> Iterator[list[PinTrace]]:
    builders = [TraceBuilder() for _ in places]
    codes = np.unique(np.array([code for code, _ in places] + [2**64 - 1], np.uint64))
    slots = np.searchsorted(codes, np.array([code for code, _ in places], np.uint64)).tolist()
    for text, changes in _instants(file):
        found = np.searchsorted(codes, changes.codes)
        found = np.where(codes[found] == changes.codes, found, len(codes)).astype(np.uint16)
        by_code = np.argsort(found, kind="stable")
        bounds = np.searchsorted(found[by_code], np.arange(len(codes) + 1)).tolist()
        traces = []
        for builder, slot, (_, bit) in zip(builders, slots, places, strict=True):
            own = by_code[bounds[slot] : bounds[slot + 1]]
            own = own[
                np.diff(changes.times[own], append=np.inf) > 0
            ]  # Of several at one time, the last holds.
            first, digit = changes.first[own], changes.last[own] - bit
            levels = _LEVELS[text[np.maximum(digit, first)]]
            levels[(digit < first) & (levels == 1)] = 0  # Leading zeros are left out.
            traces.append(builder.add(changes.times[own], levels))
        yield traces


def _instants(file: CaptureFile) -> Iterator[tuple[NDArray[np.uint8], _Changes]]:
    """The text and its changes, in pieces that are cut where the time moves on."""
    rest, latest = b"", 0.0
    for piece in itertools.chain(_split(file)[1], [None]):
        data, comment = rest + (piece or b""), b""
        if b"$comment" in data:
            comment = b"".join(found[0] for found in _COMMENT.finditer(data) if not found[1])
            data = _COMMENT.sub(b" ", data)
        if piece is None and not data[-1:].isspace() and len(last := data.rsplit(None, 1)) > 1:
            data = (
                last[0] if last[1].startswith(b"#") else data
            )  # A time that was cut off would go backwards.
        text = np.frombuffer(data + bytes(_TIME_DIGITS), np.uint8)
        changes, used = _parse(text, latest, piece is None, file.name)
        latest, rest = float(changes.times.max(initial=latest)), data[used:] + comment
        if len(rest) > MAX_INSTANT_BYTES:
            raise InputError(
                f"{file.name} has over {format_size(MAX_INSTANT_BYTES)} without a new time, which is the limit"
            )
        yield text, changes


def _parse(text: NDArray[np.uint8], time: float, ended: bool, source: str) -> tuple[_Changes, int]:
    """The changes from `time` on, and how many bytes hold them. Those of the last time wait unless `ended`."""
    borders = np.flatnonzero(np.diff(text > ord(" "), prepend=False))
    starts, ends = borders[::2], borders[1::2]
    kinds = _KINDS[text[starts]]
    # A vector's value is followed by its code, which can look like anything.
    vectors = np.flatnonzero(kinds == _VECTOR)
    in_run = np.diff(vectors, prepend=-2) == 1
    vectors = vectors[(vectors - np.maximum.accumulate(vectors * ~in_run)) % 2 == 0]
    vectors = vectors[vectors + 1 < len(kinds)]
    kinds[kinds == _VECTOR] = _OTHER
    kinds[vectors], kinds[vectors + 1] = _VECTOR, _OTHER

    stamps = np.flatnonzero(kinds == _TIME)
    times, numeric = _numbers(text, starts[stamps] + 1, ends[stamps])
    times = np.append(time, times)
    if len(wrong := [*np.flatnonzero(kinds == 0)[:1], *stamps[~numeric | (np.diff(times) < 0)][:1]]):
        word = text[starts[min(wrong)] : ends[min(wrong)]].tobytes().decode(errors="replace")
        raise InputError(
            f"{source} has {shown(word)} in place of a value or a later time: save the VCD again"
        )
    # `times[0]` has no stamp, so this is the index of the first stamp of the last time.
    waiting = int(np.searchsorted(times, times[-1])) - 1
    count = len(kinds) if ended else int(stamps[waiting]) if waiting >= 0 else 0
    values = np.flatnonzero(kinds[:count] <= _VECTOR)
    is_vector = kinds[values] == _VECTOR
    first = starts[values] + is_vector
    code_starts = starts[values + is_vector] + ~is_vector
    codes = np.ndarray(len(text) - _CODE_BYTES, "<u8", text, 0, (1,))[code_starts]
    codes &= _CODE_MASKS[np.minimum(ends[values + is_vector] - code_starts, _CODE_BYTES + 1)]
    when = times[np.cumsum(kinds[:count] == _TIME)[values]]
    used = int(starts[count]) if count < len(kinds) else len(text)
    return _Changes(codes, when, first, np.where(is_vector, ends[values] - 1, first)), used


def _numbers(
    text: NDArray[np.uint8], starts: NDArray[np.intp], ends: NDArray[np.intp]
) -> tuple[Times, NDArray[np.bool_]]:
    """The decimal numbers in these places, and whether each is one."""
    lengths = ends - starts
    values, numeric = np.zeros(len(starts)), (lengths > 0) & (lengths <= _TIME_DIGITS)
    for place in range(min(int(lengths.max(initial=0)), _TIME_DIGITS)):
        digits, inside = text[starts + place] - ord("0"), place < lengths
        numeric &= (digits < 10) | ~inside
        values = np.where(inside, 10 * values + digits, values)
    return values, numeric


FORMAT = Format(
    "a VCD", lambda file: _KEYWORD.search(file.opening) and "$end" in file.opening, _streams, PIN_FLAGS
)
