"""The options with which `export` and `plot` choose and filter part of a recording."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import options
from biosoc_host.export.selection import Selection
from biosoc_host.reading.recording import Recording, open_recording
from firmware_protocol.quantities import parse_indices

_log = logging.getLogger(__name__)

selection_options = options.together(
    click.option(
        "--channels",
        metavar="LIST",
        multiple=True,
        help="Labels or column numbers, like Fp1,Fp2 or 0-3,7. May be repeated. Default: all.",
    ),
    click.option("--start", type=options.DURATION, help="Where to begin, like 90s or 1:30:00."),
    click.option("--stop", type=options.DURATION, help="Where to end, counted like --start."),
    click.option("--mains", metavar="50|60|auto", help="Cancel mains hum and its harmonics."),
    click.option("--resample", type=options.HERTZ, help="Change the rate, with anti-aliasing."),
    click.option("--dc", is_flag=True, help="Add back the DC that the chip's DAC took away."),
)


@contextmanager
def selected(file: Path, channels: Sequence[str], **choices: Any) -> Iterator[Selection]:
    with open_recording(file) as recording:
        columns = [column for text in channels for column in _columns(recording, text)]
        selection = Selection(recording, channels=columns or None, **choices)
        if recording.state == "recording":
            _log.warning("%s is still being written, or was left open: taking its rows so far", file)
        yield selection


def _columns(recording: Recording, text: str) -> list[int]:
    """A label wins over any other reading of the same text, since it may hold commas or be a number."""
    if any(channel.label == text for channel in recording.channels):
        return recording.columns(text)
    if "," in text:
        return [column for part in text.split(",") for column in _columns(recording, part.strip())]
    if re.fullmatch(r"\d+( ?- ?\d+)?", text):
        return list(parse_indices(text, len(recording.channels), "column"))
    return recording.columns(text)
