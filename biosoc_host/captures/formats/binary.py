"""The dataport's bytes as they are, or samples of 8 or 16 pins with no header, as `sigrok-cli -O binary` writes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from biosoc_host.captures.formats.words import likeliest_first
from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints, NoPacketsError
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import Pins, PinTrace, numbered, sampled_traces
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError

_OTHER_FILES = {
    b"\x89HDF": "an HDF5 file, not a capture: see what it holds with `biosoc info`",
    b"\x1f\x8b\x08": "compressed with gzip: unpack it, or pipe it in with `zcat`",
    b"\xfd7zXZ": "compressed with xz: unpack it, or pipe it in with `xzcat`",
    b"\x00\x00\x00\x00\x00\x00\x00\x01\x49": "an FST waveform: convert it with `fst2vcd`",
}


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    for magic, what in _OTHER_FILES.items():
        if file.head.startswith(magic):
            raise InputError(f"{file.name} is {what}")
    if not hints.given:
        candidates = [(file.head, ByteStream(file.pieces()))]
        if 0 < file.head.count(b"\n") == file.head.count(b"\r\n"):
            choice = "its bytes without the CR that Windows' text mode put before each LF"
            candidates.append((file.head.replace(b"\r\n", b"\n"), ByteStream(_without_cr(file), choice)))
        yield from likeliest_first(candidates)
    for unit in 1, 2:
        names = numbered([f"D{bit}" for bit in range(8 * unit)])
        if unit == 1 and any(name and name.upper().lstrip("D") not in "01234567" for name in hints[:3]):
            continue
        with suppress(NoPacketsError):  # It is raised below, for both sizes.
            for stream in pin_streams(Pins(names, partial(_traces, file, unit)), hints, file.name, windows=1):
                yield stream._replace(choice=f"samples of {8 * unit} pins, with {stream.choice}")
    raise NoPacketsError("its bytes as samples of 8 or 16 pins")


def _without_cr(file: CaptureFile) -> Iterator[bytes]:
    held = b""
    for piece in file.pieces():
        data = held + piece
        held = b"\r" * data.endswith(b"\r")
        yield data.removesuffix(held).replace(b"\r\n", b"\n")
    yield held


def _traces(file: CaptureFile, unit: int, bits: Sequence[int]) -> Iterator[list[PinTrace]]:
    return sampled_traces(iter(file.pieces()), unit, bits)


FORMAT = Format("binary", lambda file: not file.encoding, _streams, PIN_FLAGS)
