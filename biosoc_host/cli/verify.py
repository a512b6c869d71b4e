"""biosoc verify"""

from pathlib import Path

import click

from biosoc_host.cli.messages import say
from biosoc_host.cli.progress import progress_bar
from biosoc_host.errors import RecordingError
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.gaps import losses
from biosoc_host.storage.recovery import needs_recovery
from biosoc_host.storage.verification import verify
from firmware_protocol.text import printable

LISTED = 100


@click.command("verify")
@click.argument("file", type=click.Path(path_type=Path))
def command(file: Path) -> None:
    """Check a recording for damage, and name the rows affected.

    Reads all of FILE and its later parts, tests every checksum, and compares /gaps with the cells that are
    missing. Nothing is changed. Exits 1 if anything is wrong; gaps that are properly listed are not damage.
    """
    with progress_bar("verifying") as progress:
        problems = verify(file, progress)
    for path, text, rows in problems[:LISTED]:
        where = f"rows {rows.start} to {rows.stop - 1}: " if rows else ""
        click.echo(printable(f"{path}: {where}{text}"))
    if len(problems) > LISTED:
        click.echo(f"and {len(problems) - LISTED} more")
    if problems:
        raise RecordingError(f"{file} is damaged: restore it from a copy, or leave out what is named above")
    with open_recording(file) as recording:
        parts = f" in {len(recording.paths)} parts" if len(recording.paths) > 1 else ""
        gaps = len(losses(recording.gaps)) or "none"
        click.echo(printable(f"{file} is intact: {recording.rows} rows{parts}; gaps: {gaps}"))
    if needs_recovery(file):
        say(f"{file} was never closed: run biosoc recover")
