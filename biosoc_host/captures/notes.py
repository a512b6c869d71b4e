"""The file beside a raw capture: lines of JSON that only ever grow, so that a killed run leaves it usable.

The first line has the settings. Each further one is a `Note`. docs/guides/captures.md describes them.
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

from biosoc_host.captures.declared import StatedSetup, unsigned_columns
from biosoc_host.captures.index import PacketRun
from biosoc_host.errors import InputError
from biosoc_host.model import Channel, ClockPoint, Event, OffsetStep, RegisterWrite, ScaleChange, Setup
from firmware_protocol.blocks import Gap
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_size
from firmware_protocol.text import shown

FORMAT = "biosoc capture"
FORMAT_VERSION = 1
MAX_LINE_BYTES = 16 * 10**6
MAX_NOTE_BYTES = 256 * 10**6
"""Of the capture, and of samples, for one note."""


def notes_path(capture: Path) -> Path:
    """Where the notes of this capture are."""
    return capture.with_name(capture.name + ".jsonl")


@dataclass
class Note:
    """`rows` rows from `row` on, and the next `size` bytes of the capture, which hold them."""

    setup: Setup
    row: int
    rows: int = 0
    size: int = 0
    crc32: int = 0
    runs: list[PacketRun] = field(default_factory=list)
    """Their rows count from `row`, and their offsets from the first of these bytes."""
    gaps: list[Gap] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    clock: list[ClockPoint] = field(default_factory=list)
    end_reason: str = ""
    """Why the recording ended. Only in the last note, and not if the run was killed."""

    def line(self, earlier: Setup) -> bytes:
        """The note as a line, with the settings only if they differ from the `earlier` ones."""
        entries = {
            name: value for name, value in vars(self).items() if name != "setup" and value not in ([], "")
        }
        return _line(entries if self.setup is earlier else entries | {"settings": _changeable(self.setup)})


def first_line(setup: Setup, start_time: datetime) -> bytes:
    """The line that begins the notes of a stream whose first row was taken at `start_time`."""
    return _line(
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "start_time": start_time.isoformat(),
            "rate": str(setup.rate),
            "device": setup.device,
            "emulated": setup.emulated,
            "scale_assumed": setup.scale_assumed,
            "unsigned": list(map(int, unsigned_columns(setup))),
            **_changeable(setup),
            "metadata": dict(setup.metadata),
            "calibrations": setup.calibrations,
            "profile": setup.profile.text,
        }
    )


def _changeable(setup: Setup) -> dict[str, Any]:
    registers = {chip: image.hex() for chip, image in setup.registers.items()}
    return {
        "channels": setup.channels,
        "registers": registers,
        "writes": setup.writes,
        "rescales": setup.rescales,
        "steps": setup.steps,
    }


def _line(entries: dict[str, Any]) -> bytes:
    return json.dumps(entries, separators=(",", ":"), default=int).encode() + b"\n"


class Notes:
    """The notes in a file. Each iteration reads them anew."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading(1):
            header = json.loads(next(self._lines(), b""))
            if header["format"] != FORMAT:
                raise ValueError
            if (version := header["format_version"]) != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {shown(version)}, not {FORMAT_VERSION}: upgrade biosoc"
                )
            self.start_time = datetime.fromisoformat(header["start_time"])
            self.setup = StatedSetup(
                rate=Fraction(*map(int, header["rate"].split("/"))),
                profile=Profile.parse(header["profile"], f"the profile in {path}", stored=True),
                device=str(header["device"]),
                emulated=bool(header["emulated"]),
                scale_assumed=bool(header["scale_assumed"]),
                metadata=dict(header["metadata"]),
                calibrations=tuple(map(str, header["calibrations"])),
                unsigned=tuple(map(bool, header["unsigned"])),
                **_parse_changeable(header),
            )
            if self.setup.rate <= 0 or len(self.setup.unsigned) != CHANNELS * len(self.setup.chips):
                raise ValueError

    def __iter__(self) -> Iterator[Note]:
        setup, end, lines = self.setup, 0, self._lines()
        next(lines)
        for number, line in enumerate(lines, 2):
            with self._reading(number):
                entries = json.loads(line)
                if "settings" in entries:
                    setup = replace(setup, **_parse_changeable(entries["settings"]))
                values: dict[str, Any] = {
                    name: int(entries[name]) for name in ("row", "rows", "size", "crc32")
                }
                values |= {name: _table(entries, name, kind) for name, kind in _TABLES.items()}
                note = Note(setup, **values, end_reason=str(entries.get("end_reason", "")))
                if note.row < end or not _is_sound(note):
                    raise ValueError
            end = note.row + note.rows
            yield note

    def _lines(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            while line := file.readline(MAX_LINE_BYTES):
                if len(line) == MAX_LINE_BYTES:
                    raise InputError(
                        f"{self.path} has a line over the limit of {format_size(MAX_LINE_BYTES)}"
                    )
                if line.endswith(b"\n") and line.strip():  # A crash can cut the last line off.
                    yield line

    @contextmanager
    def _reading(self, line: int) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
            raise InputError(
                f"line {line} of {self.path} is not as `record --raw` writes it: "
                "move that file away, and give --rate and --gain"
            ) from None


_TABLES: dict[str, Any] = {"runs": PacketRun, "gaps": Gap, "events": Event, "clock": ClockPoint}


def _table(entries: dict[str, Any], name: str, kind: Any) -> list[Any]:
    types = kind.__annotations__.values()
    return [
        kind(*(convert(value) for convert, value in zip(types, entry, strict=True)))
        for entry in entries.get(name, ())
    ]


def _parse_changeable(entries: dict[str, Any]) -> dict[str, Any]:
    channels = tuple(_table(entries, "channels", Channel))
    places = [channel[1:3] for channel in channels]
    if (
        not places
        or places != sorted(set(places))
        or any(place[1] not in range(CHANNELS) for place in places)
    ):
        raise ValueError
    steps = tuple(_table(entries, "steps", OffsetStep))
    for step in steps:
        if step.column not in range(len(channels)) or not math.isfinite(step.volts + step.time_constant):
            raise ValueError
    return {
        "steps": steps,
        "channels": channels,
        "registers": {int(chip): bytes.fromhex(image) for chip, image in entries["registers"].items()},
        "writes": tuple(_table(entries, "writes", RegisterWrite)),
        "rescales": tuple(_table(entries, "rescales", ScaleChange)),
    }


def _is_sound(note: Note) -> bool:
    """Whether it is of a size that fits in memory, and has a packet or a gap for each of its cells."""
    cells = sum(run.rows for run in note.runs) + sum(
        max(gap.row + gap.length - max(gap.row, note.row), 0) for gap in note.gaps
    )
    return (
        0 <= note.size <= MAX_NOTE_BYTES
        and 0 <= 6 * note.rows * len(note.setup.channels) <= MAX_NOTE_BYTES
        and note.row < 2**62
        and cells == note.rows * len(note.setup.chips)
        and all(
            min(run) >= 0 and run.row + run.rows <= note.rows and run.end <= note.size for run in note.runs
        )
    )
