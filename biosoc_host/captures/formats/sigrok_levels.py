"""The pin levels that sigrok-cli prints with `-O bits`, its default, or `-O hex`: a line for each pin, in turn."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import Pins, PinTrace, TraceBuilder, numbered
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError

MAX_LAG = 1 << 24
"""Samples by which one pin's lines may be ahead of another's."""
_TITLE = re.compile(r"^Acquisition with \d+/\d+ channels.*\n[^:\n]{1,80}:[0-9a-f ]+$", re.MULTILINE)
_LINE = re.compile(r"^([^:\n]{1,80}):([0-9a-f][0-9a-f ]*)$", re.MULTILINE)
_NIBBLES = str.maketrans({f"{value:x}": f"{value:04b}" for value in range(16)} | {" ": ""})


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    lines = _LINE.findall(file.opening)
    names = list(dict.fromkeys(name for name, _ in lines))
    is_hex = all(len(group) <= 2 for _, digits in lines for group in digits.split())
    return pin_streams(Pins(numbered(names), partial(_traces, file, names, is_hex)), hints, file.name)


def _traces(
    file: CaptureFile, names: list[str], is_hex: bool, wanted: Sequence[int]
) -> Iterator[list[PinTrace]]:
    builders, done = [TraceBuilder() for _ in wanted], 0
    held = {names[pin]: bytearray() for pin in wanted}
    for text in file.texts():
        for name, digits in _LINE.findall(text):
            if name in held:
                held[name] += (digits.translate(_NIBBLES) if is_hex else digits.replace(" ", "")).encode()
        count = min(map(len, held.values()), default=0)
        if any(len(bits) - count > MAX_LAG for bits in held.values()):
            raise InputError(f"{file.name} lacks the later lines of some pins: print it again")
        times = done + np.arange(count, dtype=float)
        levels = (np.frombuffer(held[names[pin]][:count], np.uint8) - ord("0") for pin in wanted)
        yield [builder.add(times, each) for builder, each in zip(builders, levels, strict=True)]
        held, done = {name: bits[count:] for name, bits in held.items()}, done + count


FORMAT = Format(
    "sigrok-cli's text of pin levels", lambda file: _TITLE.search(file.opening), _streams, PIN_FLAGS
)
