"""A run of bits on the configuration port, as a profile spells it: "0 chip:4 address:7 value:8 even"."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Self

from firmware_protocol.errors import InputError
from firmware_protocol.text import plain_name, shown, suggest

FIELDS = ("chip", "address", "value")
PARITIES = ("even", "odd")
"""One bit that gives the bits since the previous parity bit, itself included, such a number of ones."""
IGNORED, IDLE, FIXED = "x", "idle", "fixed"
"""An ignored bit is sent as 0, and counts for parity. An idle bit leaves the line high, and does not count."""
_WORDS = (*FIELDS, *PARITIES, IGNORED, IDLE)


class BitRun(NamedTuple):
    """Adjacent bits of one meaning."""

    name: str
    width: int
    detail: int = 0
    """The value of fixed bits, or which bit of a field is the lowest in this run."""


class BitLayout(NamedTuple):
    """Bits in the order of the wire. As a number, the first is the most significant."""

    runs: tuple[BitRun, ...]
    lsb_first: bool = False
    """Whether each field goes from its least significant bit up. Fixed bits always go as written."""

    @classmethod
    def parse(cls, spelled: object, limit: int, lsb_first: bool = False) -> Self:
        """The layout that a text or a list of words has `spelled`, if it has no more than `limit` bits."""
        words = spelled if isinstance(spelled, list) else [spelled]
        if not all(isinstance(word, str) for word in words):
            raise InputError(f'{shown(spelled)} is no text: write it in quotes, like "0 address:7 value:8"')
        runs: list[BitRun] = []
        for word in re.findall(r"[^\s,|]+(?:(?<=:)\s+\d+)?", " ".join(map(str, words))):
            _append(runs, _parse_run(word))
            if sum(run.width for run in runs) > limit:
                raise InputError(f"it has more than {limit} bits, which is the bridge's limit")
        return cls(_numbered(runs, lsb_first), lsb_first)

    def width(self, name: str | None = None) -> int:
        """How many bits it has: in all, or of that `name`."""
        return sum(run.width for run in self.runs if name in (None, run.name))

    def pattern(self) -> str:
        """Its fixed bits as 0 and 1, with a question mark for every other bit."""
        return "".join(
            f"{run.detail:0{run.width}b}" if run.name == FIXED else "?" * run.width for run in self.runs
        )

    def pack(self, fields: Mapping[str, int]) -> int:
        """The bits that carry `fields`. What does not fit in a field is cut off."""
        bits = ones = 0
        for name, width, detail in self.runs:
            if name in FIELDS:
                part = self._ordered(fields[name] >> detail & (1 << width) - 1, width)
            elif name in PARITIES:
                part = (ones + PARITIES.index(name)) & 1
            else:
                part = (1 << width) - 1 if name == IDLE else detail
            ones = 0 if name in PARITIES else ones + (name != IDLE) * part.bit_count()
            bits = bits << width | part
        return bits

    def unpack(self, bits: int) -> tuple[dict[str, int] | None, bool]:
        """The fields in `bits`, or None if a fixed bit is wrong; and whether the parity holds."""
        fields: dict[str, int] = {}
        left, ones, parity_holds = self.width(), 0, True
        for name, width, detail in self.runs:
            left -= width
            part = bits >> left & (1 << width) - 1
            ones += (name != IDLE) * part.bit_count()
            if name in FIELDS:
                fields[name] = fields.get(name, 0) | self._ordered(part, width) << detail
            elif name in PARITIES:
                parity_holds, ones = parity_holds and ones & 1 == PARITIES.index(name), 0
            elif name == FIXED and part != detail:
                return None, False
        return fields, parity_holds

    def _ordered(self, part: int, width: int) -> int:
        return int(f"{part:0{width}b}"[::-1], 2) if self.lsb_first else part


def _parse_run(word: str) -> BitRun:
    if re.fullmatch("[01]{1,64}", word):
        return BitRun(FIXED, len(word), int(word, 2))
    name, colon, width = (plain_name(piece) for piece in word.partition(":"))
    if name == "parity":
        raise InputError("say which parity: write even or odd")
    if name not in _WORDS:
        raise InputError(f"{shown(word)} is neither bits like 01 nor a known word: {suggest(name, _WORDS)}")
    if not colon and name not in FIELDS:
        return BitRun(name, 1)
    if name in PARITIES:
        raise InputError(f"{shown(word)} is one bit: write just {name}")
    if not re.fullmatch("[1-9][0-9]?", width):
        raise InputError(f"{shown(word)} needs its number of bits, like {name}:8")
    return BitRun(name, int(width))


def _append(runs: list[BitRun], run: BitRun) -> None:
    """Joins neighbours of one meaning, so that equal layouts compare equal however they were spelled."""
    if run.name in PARITIES and (not runs or runs[-1].name in PARITIES):
        raise InputError(f"{run.name} covers the bits before it, and there are none: put it after them")
    if runs and runs[-1].name == run.name:
        last = runs.pop()
        run = BitRun(run.name, last.width + run.width, last.detail << run.width | run.detail)
    runs.append(run)


def _numbered(runs: list[BitRun], lsb_first: bool) -> tuple[BitRun, ...]:
    """A field that is named again goes on where it stopped."""
    numbered = []
    for place, run in enumerate(runs):
        lower = runs[:place] if lsb_first else runs[place + 1 :]
        low = sum(other.width for other in lower if other.name == run.name)
        numbered.append(run._replace(detail=low) if run.name in FIELDS else run)
    return tuple(numbered)
