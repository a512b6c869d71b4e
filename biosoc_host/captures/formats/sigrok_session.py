"""sigrok's and PulseView's sessions (.sr): a ZIP archive of evenly spaced samples."""

import configparser
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from biosoc_host.captures.interface import PIN_FLAGS, ByteStream, Format, Hints
from biosoc_host.captures.pins.sampling import pin_streams
from biosoc_host.captures.pins.traces import Pins, numbered, sampled_traces
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError
from firmware_protocol.quantities import format_size

MAX_SAMPLE_BYTES = 8 * 10**9
"""After unpacking."""
MAX_UNIT_BYTES = 16
_METADATA_BYTES = 1 << 16
_PIECE_BYTES = 1 << 19
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    configparser.Error,
    EOFError,
    LookupError,
    RuntimeError,
    ValueError,
    OverflowError,
    OSError,
)


def _streams(file: CaptureFile, hints: Hints) -> Iterator[ByteStream]:
    with file.seekable() as stream:
        with _reading(file.name):
            archive = zipfile.ZipFile(stream)
            device = _device(archive, file.name)
            unit, chunks = (
                int(device.get("unitsize", "1")),
                _chunks(archive, device["capturefile"], file.name),
            )
            if not 1 <= unit <= MAX_UNIT_BYTES:
                raise InputError(f"{file.name} has samples of {unit} bytes: the limit is {MAX_UNIT_BYTES}")
        bits = [bit for bit in range(8 * unit) if f"probe{bit + 1}" in device]
        pins = Pins(
            numbered([device[f"probe{bit + 1}"] for bit in bits]),
            lambda wanted: sampled_traces(
                _samples(archive, chunks, file.name), unit, [bits[pin] for pin in wanted]
            ),
        )
        yield from pin_streams(pins, hints, file.name)


def _device(archive: zipfile.ZipFile, name: str) -> configparser.SectionProxy:
    if "metadata" not in archive.namelist():
        advice = "export it from Logic as CSV or binary" if "meta.json" in archive.namelist() else "unpack it"
        raise InputError(f"{name} is a ZIP archive, but no sigrok session: {advice}")
    metadata = configparser.ConfigParser(interpolation=None, strict=False)
    with _open(archive, archive.getinfo("metadata")) as member:
        metadata.read_string(member.read(_METADATA_BYTES).decode(errors="replace"))
    for section in metadata.values():
        if "capturefile" in section:
            return section
    raise InputError(
        f"{name} is a sigrok session without logic channels: capture the dataport's pins as such"
    )


def _chunks(archive: zipfile.ZipFile, stem: str, name: str) -> list[zipfile.ZipInfo]:
    """The members that hold the samples, in their order."""
    pattern = re.compile(re.escape(stem) + r"(?:-(\d{1,9}))?")
    chunks = {
        int(found[1] or 1): info for info in archive.infolist() if (found := pattern.fullmatch(info.filename))
    }
    if (size := sum(info.file_size for info in chunks.values())) > MAX_SAMPLE_BYTES:
        raise InputError(
            f"{name} unpacks to {format_size(size)}: the limit is {format_size(MAX_SAMPLE_BYTES)}; save a part of it"
        )
    return [chunks[number] for number in range(1, len(chunks) + 1)]


def _open(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("sigrok does not compress in this way")  # The other ways unpack without a limit.
    return archive.open(info)


def _samples(archive: zipfile.ZipFile, chunks: list[zipfile.ZipInfo], name: str) -> Iterator[bytes]:
    with _reading(name):
        for info in chunks:
            with _open(archive, info) as member:
                while piece := member.read(_PIECE_BYTES):
                    yield piece


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        problem = (
            "a part is missing" if isinstance(error, LookupError) else str(error).partition("\n")[0][:100]
        )
        raise InputError(f"{name} is a damaged sigrok session ({problem}): save it again") from None


FORMAT = Format("a sigrok session", lambda file: file.head.startswith(b"PK\x03\x04"), _streams, PIN_FLAGS)
