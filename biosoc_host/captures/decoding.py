"""A capture of dataport bytes as a stream of blocks, with or without the notes of `record --raw`."""

import itertools
import logging
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from biosoc_host.captures.data_format import check_data_format
from biosoc_host.captures.declared import DeclaredSettings, StatedSetup, check_heard
from biosoc_host.captures.index import PacketLayout
from biosoc_host.captures.interface import Hints
from biosoc_host.captures.notes import Note, Notes
from biosoc_host.captures.recognition import dataport_bytes, format_of
from biosoc_host.captures.source import CaptureFile
from biosoc_host.errors import InputError, RecordingError
from biosoc_host.files import new_file, reason
from biosoc_host.model import Block, Setup
from biosoc_host.storage.losses import Losses
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol import Decoder
from firmware_protocol.dataport import MAX_CHIPS, PACKET_BYTES
from firmware_protocol.quantities import format_indices, format_size

log = logging.getLogger(__name__)

_ROW_BYTES = MAX_CHIPS * PACKET_BYTES


class Capture(NamedTuple):
    """A capture that is ready to be stored. `blocks` decodes it as it is read."""

    setup: Setup
    start_time: datetime
    first_row: int
    blocks: Iterator[Block]
    end_reason: str = "end of capture"


def store(capture: Capture, path: Path, overwrite: bool) -> tuple[int, Losses]:
    """Make a recording of it, which gets its name only when it is whole. Returns its rows and losses."""
    losses = Losses()
    with new_file(path, overwrite) as temporary:
        try:
            with RecordingWriter(temporary, capture.setup, capture.start_time, capture.first_row) as writer:
                for block in capture.blocks:
                    writer.write(block)
                    losses.add(block.gaps)
                writer.close(capture.end_reason)
        except RecordingError as error:
            if not isinstance(error.__cause__, OSError):
                raise
            raise RecordingError(
                f"cannot write {path}: {reason(error.__cause__)}; make room or use another disk"
            ) from error
    return writer.rows, losses


def bare_capture(
    file: CaptureFile, declared: DeclaredSettings, start_time: datetime, hints: Hints, thorough: bool = False
) -> Capture:
    """Bytes of which only the user knows how they were taken. `thorough` is as for `Decoder`."""
    name = file.name
    found, data = dataport_bytes(file, hints)
    if declared.rate is None:
        raise InputError(f"{name} does not tell its sample rate: give it with --rate, or in a configuration")
    setup = declared.setup(found.chips, f"capture {name}")
    return Capture(setup, start_time, 0, _decoded(data, name, setup, found.chips, thorough))


def _decoded(
    data: Iterable[bytes], name: str, setup: StatedSetup, found: tuple[int, ...], thorough: bool
) -> Iterator[Block]:
    decoder, checked = Decoder(setup.chips, setup.unsigned, thorough), False
    for piece in itertools.chain(data, [None]):
        for block in decoder.flush() if piece is None else decoder.feed(piece):
            checked = checked or check_data_format(block.samples, setup.unsigned)
            yield setup.block_of(block)
    for diagnosis in decoder.diagnoses:
        log.warning("%s", diagnosis)
    if late := set(decoder.other_chips) - set(found):
        log.warning(
            "chip %s only begins to send later, and is not stored: add --addresses %s",
            format_indices(late),
            format_indices(late.union(setup.chips)),
        )
    if decoder.trailing_bytes > _ROW_BYTES:
        log.warning("the last %s of %s hold no packets", format_size(decoder.trailing_bytes), name)


def noted_capture(
    file: CaptureFile, declared: DeclaredSettings, notes: Notes, thorough: bool = False
) -> Capture:
    """Bytes that `record --raw` saved. They are read twice: first to see that they are still the same."""
    name = file.name
    if absent := set(declared.addresses or ()) - set(notes.setup.chips):
        raise InputError(
            f"{notes.path} has no settings for chip {format_indices(absent)}: choose from "
            f"{format_indices(notes.setup.chips)}, or move that file away"
        )
    log.info("taking the settings from %s", notes.path)
    intact = total = 0
    eventful, end_reason = False, ""
    for note, data in _with_bytes(notes, _saved_bytes(file)):
        intact += intact == total and len(data) == note.size and zlib.crc32(data) == note.crc32
        total += 1
        eventful |= bool(note.gaps or note.setup.rescales or note.setup.steps)
        end_reason = note.end_reason
    if not total or (intact < total and not eventful):
        # The counters alone give the rows, and one scale holds for all of them.
        log.warning("%s is not as it was recorded: decoding it as bare bytes, with the gain assumed", name)
        setup = declared.over(replace(notes.setup, scale_assumed=True))
        found, pieces = dataport_bytes(file, Hints(dataport=declared.profile.wire.dataport))
        check_heard(setup.chips, found.chips, name)
        return Capture(setup, notes.start_time, 0, _decoded(pieces, name, setup, notes.setup.chips, thorough))
    if intact < total:
        problem = (
            f"{name} is not as it was recorded, and had gaps or changes of offset or gain that its bytes hide"
        )
        remedy = f"to decode all of it as bare bytes, move {notes.path} away"
        if not intact:
            raise InputError(f"{problem}: {remedy}")
        log.warning("%s: decoding only as far as it is unchanged; %s", problem, remedy)
    first = next(iter(notes))
    setup = declared.over(first.setup)
    noted = itertools.islice(_with_bytes(notes, _saved_bytes(file)), intact)
    first_row = min([first.row, *(gap.row for gap in first.gaps)])
    capture = Capture(setup, notes.start_time, first_row, _fetched(noted, declared))
    return capture._replace(end_reason=end_reason) if end_reason and intact == total else capture


def _saved_bytes(file: CaptureFile) -> Iterator[bytes]:
    """The bytes of a raw capture, which may have been turned into text since."""
    kind = format_of(file)
    return iter(file.pieces() if kind.flags else next(kind.streams(file, Hints())).pieces)


def _with_bytes(notes: Notes, pieces: Iterator[bytes]) -> Iterator[tuple[Note, bytes]]:
    held = bytearray()
    for note in notes:
        while len(held) < note.size and (piece := next(pieces, None)) is not None:
            held += piece
        yield note, bytes(held[: note.size])
        del held[: note.size]


def _fetched(noted: Iterable[tuple[Note, bytes]], declared: DeclaredSettings) -> Iterator[Block]:
    for earlier, group in itertools.groupby(noted, lambda pair: pair[0].setup):
        setup = declared.over(earlier)
        layout = PacketLayout(setup)
        for note, data in group:
            gaps = tuple(gap for gap in note.gaps if gap.chip in setup.chips)
            samples, dac = layout.fetch(data, note.runs, note.rows)
            yield Block(note.row, samples, dac, gaps, setup, tuple(note.events), tuple(note.clock))
