"""biosoc recover"""

from pathlib import Path

import click

from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.recovery import recover
from firmware_protocol.quantities import format_duration
from firmware_protocol.text import printable


@click.command("recover")
@click.argument("file", type=click.Path(path_type=Path))
def command(file: Path) -> None:
    """Repair a recording that a crash left open.

    Every committed row is kept, and the file is marked as recovered. If there is a FILE-journal, it must lie
    beside FILE. This is safe to repeat, leaves a complete recording as it is, and refuses one that is still
    being written.
    """
    repaired = recover(file)
    with open_recording(file) as recording:
        outcome = f"is {recording.state}" if repaired else f"is {recording.state} and was left as it is"
        length = f"{recording.rows} rows, {format_duration(recording.duration)}"
        click.echo(printable(f"{file} {outcome}: {length}"))
