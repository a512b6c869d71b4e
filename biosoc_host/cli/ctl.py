"""biosoc ctl"""

import json
import re
from collections.abc import Iterator

import click

from biosoc_host.cli import options
from biosoc_host.cli.messages import say
from biosoc_host.client.client import Client, Reply
from biosoc_host.client.tokens import DEFAULT_PORT
from biosoc_host.client.wall_clock import format_moment, parse_moment
from biosoc_host.errors import RecordingError
from firmware_protocol.quantities import format_duration, format_size, parse_indices
from firmware_protocol.text import printable


def _keep_port(context: click.Context, _parameter: click.Parameter, port: int | None) -> None:
    if port is not None:
        context.meta[__name__] = port


# On the group and on each command, so that it can stand before or after the command's name.
_port = click.option(
    "--port",
    type=click.IntRange(1, 65535),
    metavar="N",
    expose_value=False,
    callback=_keep_port,
    help=f"The daemon's port. Default: {DEFAULT_PORT}.",
)


MOMENT = options.Parsed("time", parse_moment)
_session_options = options.together(
    click.option("--subject", metavar="ID", help="Who is recorded."),
    click.option("--session", metavar="TEXT", help="Which of the subject's visits this is."),
    click.option("--task", metavar="TEXT", help="What the subject does."),
    click.option("--notes", metavar="TEXT", help="Anything else to store."),
)


def _client() -> Client:
    return Client(click.get_current_context().meta.get(__name__, DEFAULT_PORT))


@click.group("ctl")
@_port
def command() -> None:
    """Control a running daemon.

    The token comes from the file that the daemon keeps for its port, or from BIOSOC_TOKEN.
    """


@command.command()
@_port
@options.as_json
def status(as_json: bool) -> None:
    """Show the device, the recording and any losses."""
    reply = _client().status()
    if as_json:
        click.echo(json.dumps(reply, indent=2))
        return
    for name, text in _describe(reply):
        click.echo(f"{name:<10} {printable(text)}")


@command.command()
@click.argument("name", required=False)
@click.option("--duration", type=options.DURATION, help="Stop after this long, like 90min.")
@click.option("--pre-trigger", type=options.DURATION, help="Begin this long ago. Default: the daemon's own.")
@click.option("--at", type=MOMENT, help="Start later, like 22:00 or '2026-03-01 22:00'.")
@_session_options
@_port
def start(
    name: str | None,
    duration: float | None,
    pre_trigger: float | None,
    at: float | None,
    **metadata: str | None,
) -> None:
    """Start recording into NAME.h5.

    The file goes in the daemon's folder, and never replaces another. NAME defaults to the date and time.
    Subject, session, task and notes hold for this recording alone.
    """
    given = {key: value for key, value in metadata.items() if value is not None}
    recording = _client().start(name, duration=duration, pre_trigger=pre_trigger, metadata=given, at=at)
    when = "" if at is None else f" from {format_moment(at)}"
    click.echo(printable(f"{'recording' if at is None else 'will record'} {recording['path']}{when}"))
    if "subject" not in given and (subject := _subject(recording["metadata"])):
        say(f"the subject is {subject}, from the daemon's configuration: --subject names another")


@command.command()
@_port
def resume() -> None:
    """Go on with a recording that a crash interrupted."""
    click.echo(printable(f"recording {_client().resume()['path']}"))


@command.command()
@_port
def cancel() -> None:
    """Drop a scheduled or interrupted recording.

    That which was scheduled with --at goes first. An interrupted one keeps its files, and is never resumed.
    """
    click.echo(printable(f"cancelled {_client().cancel()['file']}"))


@command.command()
@click.argument("channels", nargs=-1)
@_port
def rezero(channels: tuple[str, ...]) -> None:
    """Bring channels to the middle of their range.

    CHANNELS are labels, patterns like 'Fp*', or column numbers. Default: all. A recording goes on, and the
    steps are added back and marked in it.
    """
    client = _client()
    labels = [channel["label"] for channel in client.status()["channels"]]
    wanted = [name for text in channels for name in _channel_names(text, labels)]
    click.echo(printable(f"re-zeroing {', '.join(client.rezero(wanted or None))}"))


def _channel_names(text: str, labels: list[str]) -> list[int | str]:
    """A label wins over any other reading of the same text."""
    if text not in labels and "," in text:
        return [name for part in text.split(",") for name in _channel_names(part.strip(), labels)]
    if text not in labels and re.fullmatch(r"\d+(-\d+)?", text) and labels:
        return list(parse_indices(text, len(labels), "column"))
    return [text]


@command.command()
@_port
def stop() -> None:
    """Stop recording, and close the file."""
    recording = _client().stop()
    click.echo(printable(f"{recording['path']}: {_figures(recording)}"))
    if recording["gaps"]:
        say(f"warning: the recording has {_losses(recording)}")
    if clipped := recording.get("clipped"):
        say(f"warning: {', '.join(clipped)} clipped, so samples are lost: check the electrodes and the gain")
    if recording["error"]:
        raise RecordingError(recording["error"])


@command.command()
@click.argument("text")
@click.option("--time", type=float, metavar="SECONDS", help="The moment to mark, as Unix time. Default: now.")
@_port
def mark(text: str, time: float | None) -> None:
    """Put a marker into the recording."""
    marker = _client().mark(text, time)
    click.echo(f"marked row {marker['row']} of the stream")
    if marker["file"] is None:
        say("warning: nothing is being recorded, so the marker is in no file")


@command.command()
@_port
def url() -> None:
    """Print the live page's address, with the token."""
    client = _client()
    client.status()
    click.echo(client.url)


def _describe(status: Reply) -> Iterator[tuple[str, str]]:
    yield "state", status["state"] + (f": {status['message']}" if status["message"] else "")
    yield "device", status["device"] + (" (EMULATED)" if status["emulated"] else "")
    if channels := status["channels"]:
        yield "stream", f"{len(channels)} channels at {status['sample_rate']:g} Hz, {_losses(status)}"
    for flag in sorted({flag for channel in channels for flag in channel["flags"] or ()}):
        yield flag, ", ".join(channel["label"] for channel in channels if flag in (channel["flags"] or ()))
    recording = status["recording"]
    if recording is None or recording["state"] != "recording":
        yield (
            "recording",
            "no" if status["on_trigger"] is None else f"on trigger input {status['on_trigger']}",
        )
    if recording is not None:
        name = {"recording": "recording", "complete": "last file", "failed": "FAILED"}[recording["state"]]
        yield name, f"{recording['file']}: {recording['error'] or _figures(recording)}"
        if recording.get("end_reason") and not recording["error"]:
            yield "ended", recording["end_reason"]
        elif recording["state"] == "recording" and recording.get("planned_end"):
            yield "until", format_moment(recording["planned_end"])
    if scheduled := status.get("scheduled"):
        yield "scheduled", f"{scheduled['file']} at {format_moment(scheduled['planned_start'])}"
    if subject := _subject(status.get("metadata", {})):
        yield "subject", f"{subject}, unless a start names another"
    left = status["disk_seconds_left"]
    yield "folder", status["folder"] + ("" if left is None else f", room for {format_duration(left)}")
    yield "clients", str(status["clients"])


def _subject(metadata: Reply) -> str:
    from biosoc_host.export.metadata import subject_table, text

    subject = subject_table(metadata)
    return text(subject, "id") or text(subject, "name")


def _figures(recording: Reply) -> str:
    length, size = format_duration(recording["seconds"]), format_size(recording["bytes"])
    return f"{recording['rows']} rows, {length}, {size}, {_losses(recording)}"


def _losses(counts: Reply) -> str:
    gaps = counts["gaps"]
    return f"{gaps} GAP{'S' * (gaps > 1)} with {counts['lost_rows']} rows affected" if gaps else "no gaps"
