"""Joins a new stream to a recording that was interrupted."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from biosoc_host.errors import InputError
from biosoc_host.model import Block, ClockPoint, Event, OffsetStep, RegisterWrite, ScaleChange, Setup
from biosoc_host.storage.batching import empty_block
from biosoc_host.storage.layout import DURATION_REACHED, STOPPED
from biosoc_host.storage.part import Part, all_parts
from biosoc_host.storage.reader import StoredRecording
from biosoc_host.storage.recovery import recover
from firmware_protocol.blocks import Gap
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)

Entry = TypeVar("Entry", Gap, Event, RegisterWrite, ScaleChange, OffsetStep)

OUTAGE = "recording interrupted"


class Resumption:
    """Recovers the recording at `path`, and renumbers a stream whose `first_row` came at `start_time`.

    The wall clock places the new rows, as it is the only clock that a restart leaves.
    """

    def __init__(self, path: Path, setup: Setup, start_time: datetime, first_row: int) -> None:
        self.parts = all_parts(path)
        with StoredRecording(self.parts) as recording:
            _check(recording, setup, finished=_is_finished(self.parts[-1]))
        recover(path)
        self.parts = all_parts(path)
        with StoredRecording(self.parts) as recording:
            self.start_time = recording.start_time
            self.end = recording.first_row + recording.rows
            """The row at which the next part begins."""
            self.setup = _last_setup(recording, setup)
            """As the recording ended, so that the next part logs whatever has changed."""
            elapsed = start_time.timestamp() - recording.start_time.timestamp()
            self._row, self._cause = recording.first_row + round(elapsed * recording.sample_rate), OUTAGE
        if self._row <= self.end:
            log.warning("the clock shows a time before the end of %s: later rows will have wrong times", path)
            self._row, self._cause = self.end + 1, f"{OUTAGE}; the clock went back, so the length is unknown"
        log.info("resuming %s after %s", path, format_duration(float((self._row - self.end) / setup.rate)))
        self._shift = self._row - first_row
        self._given, self._moved = setup, self._moved_setup(setup)

    def outage(self) -> Block:
        """A block without rows, whose gaps lead from the end of the recording to the new stream."""
        gaps = tuple(Gap(self.end, self._row - self.end, chip, self._cause) for chip in self.setup.chips)
        return replace(empty_block(self._row, self._moved), gaps=gaps)

    def moved(self, block: Block) -> Block:
        """A block of the new stream, in the rows of the recording."""
        if block.setup is not self._given:
            self._given, self._moved = block.setup, self._moved_setup(block.setup)
        seconds = self._shift / block.sample_rate
        clock = tuple(ClockPoint(row + self._shift, time + seconds) for row, time in block.clock)
        gaps, events = self._later(block.gaps), self._later(block.events)
        return Block(block.row + self._shift, block.samples, block.dac, gaps, self._moved, events, clock)

    def _moved_setup(self, setup: Setup) -> Setup:
        return replace(
            setup,
            metadata=self.setup.metadata,
            writes=self._later(setup.writes),
            rescales=self._later(setup.rescales),
            steps=self._later(setup.steps),
        )

    def _later(self, entries: Iterable[Entry]) -> tuple[Entry, ...]:
        return tuple(entry._replace(row=entry.row + self._shift) for entry in entries)


def _is_finished(last: Part) -> bool:
    """A file is also closed in order if the device fails, or the program that asked for it dies."""
    closed = last.attributes["state"] == "complete" and not last.attributes["continued"]
    return closed and last.attributes.get("end_reason", "") in ("", STOPPED, DURATION_REACHED)


def _check(recording: StoredRecording, setup: Setup, *, finished: bool) -> None:
    stored, given = ([channel[:4] for channel in each.channels] for each in (recording, setup))
    if finished:
        problem = "it was not interrupted"
    elif recording.attributes["part"] != 1:
        problem = "it is not the first file of its recording"
    elif recording.sample_rate != float(setup.rate):
        problem = f"its rate is {recording.sample_rate:g} Hz, and the device's is {float(setup.rate):g} Hz"
    elif stored != given:
        problem = "the device now has other channels, labels or kinds"
    elif recording.emulated != setup.emulated:
        problem = "that would mix emulated samples with a chip's"
    else:
        return
    raise InputError(f"cannot resume {recording.path}: {problem}; record under a new name")


def _last_setup(recording: StoredRecording, setup: Setup) -> Setup:
    channels = list(recording.channels)
    for change in recording.scale_changes:
        channels[change.column] = channels[change.column]._replace(volts_per_count=change.volts_per_count)
    registers = {chip: bytearray(values) for chip, values in recording.registers.items()}
    for write in recording.writes:
        if write.chip in registers:
            registers[write.chip][write.address] = write.value
    return replace(
        setup,
        channels=tuple(channels),
        registers={chip: bytes(values) for chip, values in registers.items()},
        metadata=recording.metadata,
        writes=(),
        rescales=(),
        steps=(),
    )
