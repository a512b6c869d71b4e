"""The options with which commands choose and filter part of a recording."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import options
from biosoc_host.export.metadata import merge
from biosoc_host.export.selection import ExportSelection
from biosoc_host.reading.recording import Recording, open_recording
from biosoc_host.reading.view import RecordingView
from firmware_protocol.quantities import parse_indices

_log = logging.getLogger(__name__)

montage_option = click.option(
    "--montage",
    metavar="NAME",
    multiple=True,
    help="12-lead, average, bipolar, recorded, reference labels like M1,M2, or a derivation like HEOG=F7-F8. "
    "May be repeated. Default: the configuration's.",
)
time_options = options.together(
    click.option("--start", type=options.DURATION, help="Where to begin, like 90s or 1:30:00."),
    click.option("--stop", type=options.DURATION, help="Where to end, counted like --start."),
)
span_options = options.together(
    click.option(
        "--channels",
        metavar="LIST",
        multiple=True,
        help="Labels or column numbers, like Fp1,Fp2 or 0-3,7. May be repeated. Default: all.",
    ),
    time_options,
)
selection_options = options.together(
    span_options,
    montage_option,
    click.option("--highpass", type=options.HERTZ, help="Remove what is slower, with zero phase."),
    click.option("--lowpass", type=options.HERTZ, help="Remove what is faster, with zero phase."),
    click.option("--mains", metavar="50|60|auto", help="Cancel mains hum and its harmonics."),
    click.option("--resample", type=options.HERTZ, help="Change the rate, with anti-aliasing."),
    click.option("--dc", is_flag=True, help="Add back the DC that the chip's DAC took away."),
)


@contextmanager
def selected(
    file: Path,
    start: float | None,
    stop: float | None,
    whole_second: bool = False,
    kind_prefix: bool = False,
    **choices: Any,
) -> Iterator[ExportSelection]:
    """Opens `file` with the values of `selection_options`, and the other arguments of `selected_view`."""
    with selected_view(file, **choices) as view:
        yield ExportSelection(view, start, stop, whole_second=whole_second, kind_prefix=kind_prefix)


@contextmanager
def selected_view(
    file: Path,
    channels: Sequence[str],
    montage: Sequence[str],
    metadata: Mapping[str, Any] | None = None,
    **filters: Any,
) -> Iterator[RecordingView]:
    """Opens `file` with the chosen channels, montage and filters. `metadata` overrides the recording's."""
    with opened(file) as recording:
        yield RecordingView(
            recording,
            (lambda labels: [name for text in channels for name in channel_names(labels, text)])
            if channels
            else None,
            montage=montage or "default",
            metadata=merge(recording.metadata, metadata or {}),
            unique=True,
            **filters,
        )


def opened(file: Path) -> Recording:
    """Opens `file`, with a warning if it is unfinished."""
    recording = open_recording(file)
    if recording.state == "recording":
        _log.warning("%s is still being written, or was left open: taking its rows so far", file)
    return recording


def channel_names(labels: Sequence[str], text: str) -> list[int | str]:
    """The channels that `text` lists. A label wins over any other reading: it may hold commas or be a number."""
    if text in labels:
        return [labels.index(text)]
    if "," in text:
        return [name for part in text.split(",") for name in channel_names(labels, part.strip())]
    if re.fullmatch(r"\d+( ?- ?\d+)?", text):
        return list(parse_indices(text, len(labels), "column"))
    return [text]
