"""`biosoc export`."""

import logging
from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import options
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.selecting import selected, selection_options
from biosoc_host.export import metadata
from biosoc_host.export.formats import export
from biosoc_host.export.selection import PADDING, ExportSelection
from firmware_protocol.quantities import format_duration, format_size
from firmware_protocol.text import printable

_log = logging.getLogger(__name__)

metadata_option = click.option(
    "--metadata",
    "metadata_file",
    type=options.FILE,
    help="A TOML file whose [metadata] override the recording's.",
)


@click.command("export")
@click.argument("file", type=options.FILE)
@click.argument("out", type=options.FILE)
@selection_options
@metadata_option
@click.option(
    "--subject",
    type=options.Parsed("key=value", metadata.parse_subject_entry),
    multiple=True,
    help=f"A fact about the subject: {', '.join(metadata.SUBJECT_KEYS)}. May be repeated.",
)
@click.option(
    "--whole-second",
    is_flag=True,
    help="Begin on a whole second of the clock, as BioSig needs to place events.",
)
@click.option(
    "--kind-prefix", is_flag=True, help="Write labels like 'ECG V1', from which MNE infers the kind."
)
@options.force
def command(
    file: Path,
    out: Path,
    metadata_file: Path | None,
    subject: tuple[tuple[str, str], ...],
    force: bool,
    **choices: Any,
) -> None:
    """Write a recording as BDF, EDF, NWB or CSV.

    The ending of OUT chooses the format.

    \b
    .bdf  BDF+, with every bit
    .edf  EDF+, in 16 bits; it says what resolution was lost
    .nwb  Neurodata Without Borders, as counts
    .csv  microvolts as text

    Gaps keep their duration. They, clipping and offset steps are annotated as BAD_.
    The recording is never changed.
    """
    given = metadata.merge(metadata.load(metadata_file) if metadata_file else {}, {"subject": dict(subject)})
    with selected(file, metadata=given, **choices) as selection:
        with progress_bar("exporting") as progress:
            export(selection, out, metadata=given, overwrite=force, progress=progress)
        warn_of_bad_intervals(selection)
        click.echo(printable(f"{out}: {summary(selection)}, {format_size(out.stat().st_size)}"))


def warn_of_bad_intervals(selection: ExportSelection) -> None:
    """Say in how many places samples cannot be trusted, if in any."""
    causes = [bad.label.split()[0] for bad in selection.bad_intervals if bad.label != PADDING]
    if causes:
        places, marks = _counted(len(causes), "place"), ", ".join(sorted(set(causes)))
        _log.warning("samples are missing or uncertain in %s, marked %s", places, marks)


def summary(selection: ExportSelection) -> str:
    """The channels, length and events, on one line."""
    duration = format_duration(float(selection.rows / selection.rate))
    facts = [
        _counted(len(selection.channels), "channel"),
        f"{duration} at {float(selection.rate):g} Hz",
        _counted(len(selection.events), "event"),
    ]
    return ", ".join(facts + ["emulated"] * selection.recording.emulated)


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
