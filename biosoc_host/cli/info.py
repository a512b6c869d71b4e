"""biosoc info"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from biosoc_host.reading.recording import Recording, open_recording
from biosoc_host.reading.summary import lasting_flags, summarize
from biosoc_host.storage.gaps import losses
from firmware_protocol.quantities import format_duration, format_indices, format_size
from firmware_protocol.text import printable

LISTED = 10
"""Entries of a table that are shown as text."""
NAMED = 4
"""Channels that the line about clipping names."""
STEADY_CLOCK_SECONDS = 60


@click.command("info")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every gap and event.")
def command(file: Path, as_json: bool) -> None:
    """Describe a recording: rate, length, channels, gaps, clipping and events.

    FILE may still be growing. The first file of a split recording stands for all its parts. The samples
    are not checked: `biosoc verify` does that.
    """
    with open_recording(file) as recording:
        summary = summarize(recording)
        if as_json:
            click.echo(json.dumps(summary, indent=2, default=str))
        else:
            click.echo("\n".join(printable(line).rstrip() for line in _describe(file, recording, summary)))


def _describe(file: Path, recording: Recording, summary: Mapping[str, Any]) -> Iterator[str]:
    yield from _aligned(_overview(file, recording, summary))
    yield ""
    yield from _aligned([("label", "chip", "channel", "kind", "nV/count", "flags"), *_channels(recording)])
    lost = [
        (_time(recording, row), f"{length} rows from row {row}", f"chip {format_indices(chips)}", cause)
        for row, length, chips, cause in losses(recording.gaps)
    ]
    events = [(_time(recording, row), label, f"({source})") for row, label, source in recording.events]
    changes = [
        (
            _time(recording, row),
            recording.channels[column].label,
            f"{scale * 1e9:.4g} nV/count",
            f"({rows} rows uncertain)",
        )
        for row, column, scale, rows in recording.scale_changes
    ]
    clipped = [
        (
            _time(recording, row),
            recording.channels[column].label,
            f"for {format_duration(length / recording.sample_rate)}",
        )
        for row, length, column, _ in (recording.clipped if summary["clipped"] else ())
    ]
    steps = [
        (
            _time(recording, row),
            recording.channels[column].label,
            f"{volts * 1e3:+.4g} mV",
            f"({rows} rows uncertain)",
        )
        for row, column, volts, _, rows in recording.offset_steps
        if row >= 0
    ]
    yield from _section("gaps", lost)
    yield from _section("clipping", clipped)
    yield from _section("offset steps", steps)
    yield from _section("events", events)
    yield from _section("changes of gain", changes)
    yield from _section("metadata", [(key, _value(value)) for key, value in recording.metadata.items()], None)


def _overview(file: Path, recording: Recording, summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    parts = f" in {len(recording.paths)} parts" if len(recording.paths) > 1 else ""
    yield "file", f"{file}, {format_size(summary['bytes'])}{parts}"
    if summary["part"] > 1:
        yield "part", f"{summary['part']} of a split recording, from row {recording.first_row} of its stream"
    yield "state", _state(recording.state, summary["being_written"])
    yield "device", recording.device + (" (emulated: not from a chip)" if recording.emulated else "")
    zone = f" ({recording.time_zone})" if recording.time_zone else ""
    yield "start", recording.start_time.isoformat(" ", "seconds") + zone
    if recording.end_reason:
        yield (
            "end",
            f"{recording.local_time(recording.rows).isoformat(' ', 'seconds')}: {recording.end_reason}",
        )
    yield "length", f"{format_duration(recording.duration)}, {recording.rows} rows"
    yield "rate", f"{recording.sample_rate:.10g} Hz"
    if rate := summary["measured_rate"]:
        rough = "; rough, from under a minute" if recording.duration < STEADY_CLOCK_SECONDS else ""
        yield "measured", f"{rate:.8g} Hz by the host's clock, drift {summary['drift_ppm']:+z.1f} ppm{rough}"
    yield "channels", str(len(recording.channels))
    if recording.scale_assumed:
        yield "scale", "assumed: the gain was not known when the capture was decoded"
    count, missing = len(losses(recording.gaps)), summary["missing_rows"]
    yield (
        "gaps",
        f"{count}, in {missing} rows ({format_duration(missing / recording.sample_rate)})"
        if count
        else "none",
    )
    yield "clipping", _clipping(recording) if summary["clipped"] is not None else "not stored: see the flags"
    yield "events", str(len(recording.events) or "none")


def _clipping(recording: Recording) -> str:
    rows: Counter[int] = Counter()
    for span in recording.clipped:
        rows[span.column] += span.length
    worst = [
        f"{recording.channels[column].label} for {format_duration(length / recording.sample_rate)}"
        for column, length in rows.most_common(NAMED)
    ]
    return (
        ", ".join(worst) + (f" and {len(rows) - NAMED} more channels" if len(rows) > NAMED else "") or "none"
    )


def _state(state: str, being_written: bool) -> str:
    if state == "recording":
        return (
            "recording, still being written"
            if being_written
            else "recording, but nothing writes it: run biosoc recover"
        )
    return (
        "recovered: it has every row up to the last commit before a crash or disk failure"
        if state == "recovered"
        else state
    )


def _channels(recording: Recording) -> Iterator[tuple[str, ...]]:
    for channel, seconds in zip(recording.channels, recording.quality, strict=True):
        flags = ", ".join(f"{name} ({format_duration(seconds[name])})" for name in lasting_flags(seconds))
        scale = f"{channel.volts_per_count * 1e9:.4g}"
        yield channel.label, str(channel.chip), str(channel.channel), channel.kind, scale, flags


def _section(title: str, entries: Sequence[Sequence[str]], limit: int | None = LISTED) -> Iterator[str]:
    if entries:
        yield from ("", f"{title}:")
        yield from (f"  {line}" for line in _aligned(entries[:limit]))
    if limit and len(entries) > limit:
        yield f"  and {len(entries) - limit} more: --json lists them all"


def _aligned(entries: Iterable[Sequence[str]]) -> Iterator[str]:
    rows = [[printable(cell) for cell in entry] for entry in entries]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))


def _time(recording: Recording, row: int) -> str:
    return f"{row / recording.sample_rate:.3f} s"


def _value(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
