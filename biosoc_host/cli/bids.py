"""`biosoc bids`."""

from pathlib import Path
from typing import Any

import click

from biosoc_host.cli import options
from biosoc_host.cli.export import metadata_option, summary, warn_of_bad_intervals
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.selecting import selected, span_options
from biosoc_host.export import metadata
from biosoc_host.export.bids_dataset import BidsRun
from biosoc_host.extras import require
from firmware_protocol.text import printable


def _subject_entry(entry: str) -> tuple[str, str]:
    return metadata.parse_subject_entry(entry) if "=" in entry else ("id", entry)


@click.command("bids")
@click.argument("file", type=options.FILE)
@click.argument("root", type=click.Path(file_okay=False, path_type=Path))
@click.option("--task", metavar="NAME", required=True, help="What the subject did, like rest.")
@click.option(
    "--subject",
    type=options.Parsed("id", _subject_entry),
    multiple=True,
    help="The subject's id, or a fact like sex=F or age=34. May be repeated. Default: the metadata's.",
)
@click.option("--session", metavar="NAME", help="Default: the metadata's session_id, if any.")
@click.option("--run", type=click.IntRange(0, 9999), metavar="N", help="Default: the next number.")
@click.option(
    "--mains",
    type=click.Choice(["50", "60"]),
    help="The mains frequency to state. No hum is cancelled. Default: the metadata's, or that of the hum.",
)
@span_options
@click.option("--montage", metavar="NAME", multiple=True, help="As for export. Default: recorded.")
@metadata_option
def command(
    file: Path,
    root: Path,
    task: str,
    subject: tuple[tuple[str, str], ...],
    session: str | None,
    run: int | None,
    mains: str | None,
    montage: tuple[str, ...],
    metadata_file: Path | None,
    **span: Any,
) -> None:
    """Add a recording to a BIDS dataset.

    ROOT is the dataset's folder, and is made if need be. No run and no row that is there is ever replaced.
    """
    require("mne_bids", "bids")
    from biosoc_host.export.bids import add_run

    flags = {"subject": dict(subject), "session_id": session, "mains": mains}
    given = metadata.merge(
        metadata.load(metadata_file) if metadata_file else {},
        {key: value for key, value in flags.items() if value is not None},
    )
    with selected(file, montage=montage or ["recorded"], metadata=given, **span) as selection:
        facts = metadata.merge(selection.recording.metadata, given)
        place = BidsRun.parse(metadata.Subject.of(facts).id, metadata.text(facts, "session_id"), task, run)
        with progress_bar("exporting") as progress:
            written = add_run(selection, root, place, facts, progress)
        warn_of_bad_intervals(selection)
        click.echo(printable(f"{written}: {summary(selection)}"))
