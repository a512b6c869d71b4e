"""`biosoc hrv`."""

import json
from pathlib import Path

import click

from biosoc_host.cli import options
from biosoc_host.cli.progress import progress_bar
from biosoc_host.cli.selecting import channel_names, montage_option, opened, time_options
from biosoc_host.cli.tables import print_table
from biosoc_host.dsp import hrv
from biosoc_host.dsp.hrv_report import HrvReport, table_headings
from biosoc_host.errors import InputError
from biosoc_host.export.output import PLOT_SUFFIXES, check_suffix
from biosoc_host.export.selection import ExportSelection
from biosoc_host.extras import require
from biosoc_host.reading.heart import hrv_report, lead_view
from biosoc_host.reading.view import RecordingView
from firmware_protocol.text import printable

_REASONS = {
    "gap": "across a gap",
    "clipped": "across clipped samples",
    "offset_step": "across an offset step",
    "gain_change": "across a change of gain",
    "out_of_range": f"outside {hrv.SHORTEST:g} to {hrv.LONGEST:g} s",
    "irregular": f"irregular: over {100 * hrv.IRREGULAR:g} % from their neighbours, or beside a premature beat",
}


@click.command("hrv")
@click.argument("file", type=options.FILE)
@click.option(
    "--channel", metavar="LABEL", help="A label or number. Default: lead II, or the first ECG channel."
)
@montage_option
@time_options
@click.option(
    "--marker",
    "markers",
    metavar="LABEL",
    multiple=True,
    help="Begin a section at each event with this label. May be repeated. Default: all but frequent events.",
)
@click.option("--keep-irregular", is_flag=True, help="Leave out no interval because of its length.")
@options.as_json
@click.option("--plot", type=options.FILE, help="Also draw the intervals into a .png, .svg or .pdf file.")
@options.force
def command(
    file: Path,
    channel: str | None,
    montage: tuple[str, ...],
    start: float | None,
    stop: float | None,
    markers: tuple[str, ...],
    keep_irregular: bool,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Give the heart rate and its variability, for the whole and between markers.

    Intervals across a gap, clipped samples or an offset step are left out and counted, as are irregular ones.
    """
    if plot:
        check_suffix(plot, PLOT_SUFFIXES)
        require("matplotlib", "plot")
    with opened(file) as recording:
        labels = RecordingView(recording, montage=montage or "default").labels
        view = lead_view(recording, channel_names(labels, channel) if channel else None, montage or "default")
        selection = ExportSelection(view, start, stop)
        with progress_bar("finding beats") as progress:
            report = hrv_report(
                view, start, stop, markers=markers or None, keep_irregular=keep_irregular, progress=progress
            )
        if not report.whole.beats:
            raise InputError(
                f"found no heartbeat in {report.channel}{_marked(report)}: "
                "look at it with biosoc plot, or choose another with --channel"
            )
        if plot:
            from biosoc_host.export.plot_hrv import plot_hrv

            plot_hrv(selection, report, plot, overwrite=force)
        if as_json:
            facts = {
                "channel": report.channel,
                "emulated": recording.emulated,
                "whole": report.whole.as_dict(),
            }
            click.echo(
                json.dumps(facts | {"sections": [part.as_dict() for part in report.sections]}, indent=2)
            )
        else:
            _print(report, selection.remarks)


def _print(report: HrvReport, remarks: list[str]) -> None:
    whole, headings = report.whole, table_headings()
    click.echo(
        printable("; ".join([f"{whole.beats} beats in {report.channel}{_marked(report)}", *remarks])) + "\n"
    )
    print_table([headings, *(part.cells() for part in (whole, *report.sections))], range(1, len(headings)))
    click.echo(f"\nLeft out {sum(whole.left_out.values())} of {len(report.reasons)} intervals")
    for reason, count in whole.left_out.items():
        click.echo(f"{count:7} {_REASONS[reason]}")
    if any(part.figures.lf_hf is None for part in (whole, *report.sections)):
        click.echo(f"LF/HF needs {hrv.MIN_SPECTRUM_SECONDS} s of beats without a break")


def _marked(report: HrvReport) -> str:
    marked = report.whole.marked_seconds
    causes = ", ".join(f"{cause.replace('_', ' ')} {seconds:.6g} s" for cause, seconds in marked.items())
    return f" (not searched: {causes})" if marked else ""
