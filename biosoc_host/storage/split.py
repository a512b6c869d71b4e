"""Recordings in several files: when to begin the next part, and what the parts are called."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from biosoc_host.errors import InputError
from firmware_protocol.quantities import format_size, parse_duration, parse_size
from firmware_protocol.text import shown

MIN_SECONDS = 0.1
MIN_SIZE = 100_000


@dataclass(frozen=True)
class Split:
    """The most that one file may hold: `seconds` of signal, or `size` bytes."""

    seconds: float | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        if self.seconds is not None and not self.seconds >= MIN_SECONDS:
            raise InputError(f"parts of {self.seconds:g} s are too short: split at {MIN_SECONDS} s or more")
        if self.size is not None and self.size < MIN_SIZE:
            raise InputError(
                f"parts of {format_size(self.size)} are too small: split at {format_size(MIN_SIZE)} or more"
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        """From a duration such as "1h", or a size such as "2GB"."""
        by_size = text.strip().lower().endswith(("b", "byte", "bytes", "g"))
        try:
            amount = parse_size(text) if by_size else parse_duration(text)
        except InputError:
            raise InputError(
                f"cannot split at {shown(text)}: give a duration such as 1h, or a size such as 2GB"
            ) from None
        return cls(size=int(amount)) if by_size else cls(seconds=float(amount))


def part_path(first: Path, number: int) -> Path:
    """run.h5 goes on in run.part002.h5, which also sorts after it."""
    return first.with_name(f"{first.stem}.part{number:03}{first.suffix}")


def later_parts(first: Path) -> list[Path]:
    """The files that are named like further parts of `first`, in order."""
    pattern = re.compile(rf"{re.escape(first.stem)}\.part(\d{{3,9}}){re.escape(first.suffix)}")
    matches = ((pattern.fullmatch(path.name), path) for path in first.parent.iterdir())
    return [path for _, path in sorted((int(match[1]), path) for match, path in matches if match)]
