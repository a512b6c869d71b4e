"""From a capture as it was saved to dataport bytes, and to the chips that it holds."""

import logging
from collections.abc import Iterator

from biosoc_host.captures import repair
from biosoc_host.captures.formats import (
    binary,
    c_array,
    hex_dump,
    hex_text,
    ila,
    intel_hex,
    level_table,
    memory_file,
    saleae_binary,
    saleae_table,
    sigrok_levels,
    sigrok_session,
    sigrok_words,
    vcd,
)
from biosoc_host.captures.forms import EXPECTED, Survey, extent
from biosoc_host.captures.interface import ByteStream, Format, Hints, NoPacketsError, listed
from biosoc_host.captures.source import HEAD_BYTES, CaptureFile, peek
from biosoc_host.errors import InputError

log = logging.getLogger(__name__)

FORMATS = (
    sigrok_session.FORMAT,
    saleae_binary.FORMAT,
    binary.FORMAT,
    vcd.FORMAT,
    ila.FORMAT,
    saleae_table.FORMAT,
    sigrok_words.FORMAT,
    sigrok_levels.FORMAT,
    level_table.FORMAT,
    intel_hex.FORMAT,
    c_array.FORMAT,
    hex_dump.FORMAT,
    memory_file.FORMAT,
    hex_text.FORMAT,
)
"""The first that matches a file reads it."""


def format_of(file: CaptureFile) -> Format:
    """The format that the file's beginning shows."""
    return next(each for each in FORMATS if each.matches(file))


def dataport_bytes(file: CaptureFile, hints: Hints) -> tuple[Survey, Iterator[bytes]]:
    """What a capture in any format holds, and its bytes as the chips sent them. Logs what was chosen and undone."""
    kind = format_of(file)
    if unheeded := [flag for flag in hints.given if flag not in kind.flags]:
        raise InputError(f"{file.name} is {kind.name}, to which --{unheeded[0]} does not apply: leave it out")
    streams, tried, diagnoses, further = kind.streams(file, hints), [], [], []
    try:
        for stream in streams:
            head, pieces = peek(stream.pieces)
            chosen = repair.choose_repair(head[:HEAD_BYTES])
            if chosen.survey.convincing and (
                chosen.survey.packets >= repair.LEAST_PACKETS or not stream.choice
            ):
                _report(file.name, kind, stream, chosen)
                return chosen.survey, _while_open(streams, chosen.apply(pieces))
            tried.append(stream.choice or f"its {extent(head[:HEAD_BYTES])}")
            diagnoses += chosen.survey.diagnoses
    except NoPacketsError as error:
        further = [str(error)]
    attempts = "; also ".join([f"{listed(tried, 6)}, {repair.TRIED}"] * bool(tried) + further)
    reason = "; ".join(dict.fromkeys(diagnoses)) or f"{EXPECTED}, for three rows or more"
    raise InputError(
        f"{file.name} is {kind.name}, but has no stream of dataport packets: {reason}. Tried {attempts}"
    )


def _while_open(streams: Iterator[ByteStream], pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Keeps a reference to the reader, which would otherwise close its file."""
    yield from pieces
    del streams


def _report(name: str, kind: Format, stream: ByteStream, chosen: repair.Repair) -> None:
    if stream.choice or kind is not binary.FORMAT:
        log.info("%s is %s%s", name, kind.name, f": taking {stream.choice}" if stream.choice else "")
    if chosen.undone:
        log.info("%s has %s: undoing that", name, ", and ".join(chosen.undone))
    if chosen.framing and chosen.framing.varies:
        log.warning("the padding varies, so a packet that lost or gained some bits or bytes can go unnoticed")
    if chosen.framing and chosen.framing.busy:
        log.warning(
            "the padding is not idle: if it stands within the packets and not after them, the samples are wrong"
        )
    for warning in stream.warnings:
        log.warning("%s", warning)
