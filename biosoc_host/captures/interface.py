"""What the reader of a format offers, and what it is told."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError
from firmware_protocol.text import shown, suggest
from firmware_protocol.wire import DataportFormat

PIN_FLAGS = "clock", "framesync", "data", "edge"
"""The hints that come from flags."""


class Hints(NamedTuple):
    """The signals that the user named, and what the profile expects. None leaves a choice to be found."""

    clock: str | None = None
    framesync: str | None = None
    data: str | None = None
    edge: str | None = None
    """"rising" or "falling"."""
    dataport: DataportFormat = DataportFormat()

    @property
    def given(self) -> list[str]:
        """Those of `PIN_FLAGS` that the user gave."""
        return [flag for flag in PIN_FLAGS if getattr(self, flag)]


class ByteStream(NamedTuple):
    """Bytes of a capture that may be the dataport's."""

    pieces: Iterable[bytes]
    """Read once, and only if the streams before it had no packets."""
    choice: str = ""
    """Which of the file's signals these are, if it has several."""
    warnings: tuple[str, ...] = ()
    """For the user, if this stream is taken."""
    signal: str = ""
    """What `--data` calls it."""


class Format(NamedTuple):
    """One kind of capture file."""

    name: str
    """It can follow "is"."""
    matches: Callable[[CaptureFile], object]
    """True if the file's beginning is of this kind."""
    streams: Callable[[CaptureFile, Hints], Iterator[ByteStream]]
    """The likeliest first."""
    flags: tuple[str, ...] = ()
    """Those of `PIN_FLAGS` that it heeds."""


class NoPacketsError(Exception):
    """A reader has no further streams. The message says what it tried, and can follow "tried"."""


def one_stream(
    read: Callable[[CaptureFile], Iterable[bytes]],
) -> Callable[[CaptureFile, Hints], Iterator[ByteStream]]:
    """`Format.streams` for a format that holds nothing but bytes."""
    return lambda file, _: iter([ByteStream(read(file))])


def find_signal(wanted: str, signals: Mapping[str, int], source: str) -> int:
    """The number of the signal that a user means. Letter case, scopes and a range of bits may be left out."""
    plain = wanted.strip().lower()
    tests: tuple[Callable[[str], bool], ...] = (
        lambda name: name == wanted,
        lambda name: name.lower() == plain,
        lambda name: name.lower().endswith((f".{plain}", f"/{plain}", f" {plain}", f"_{plain}")),
        lambda name: f"/{name}".lower().rpartition("[")[0].endswith(f"/{plain}"),
    )
    for test in tests:
        found = {number: name for name, number in signals.items() if test(name)}
        if len(found) > 1:
            raise InputError(
                f"{source} has several signals called {shown(wanted)}: choose from {listed(found.values())}"
            )
        if found:
            return next(iter(found))
    raise InputError(f"{source} has no signal {shown(wanted)}: {suggest(wanted, list(signals)[:200])}")


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message."""
    every = [name[-80:] for name in names]
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")


def also_has_packets(signal: str) -> str:
    """The warning about a second data line."""
    return f"{signal} also has packets, which are not stored: choose with --data"


def bad_line(file: CaptureFile, number: int, text: str, problem: str) -> InputError:
    """The refusal of `text` in a line. `problem` begins with a verb, and ends with the remedy."""
    return InputError(f"line {number} of {file.name}, {shown(text.strip())}, {problem}")
