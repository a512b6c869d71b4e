"""biosoc ctl"""

import json
from collections.abc import Iterator

import click

from biosoc_host.cli import options
from biosoc_host.cli.messages import say
from biosoc_host.client.client import Client, Reply
from biosoc_host.client.tokens import DEFAULT_PORT
from biosoc_host.errors import RecordingError
from firmware_protocol.quantities import format_duration, format_size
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
@_port
def start(name: str | None, duration: float | None, pre_trigger: float | None) -> None:
    """Start recording into NAME.h5.

    The file goes in the daemon's folder, and never replaces another. NAME defaults to the date and time.
    """
    click.echo(
        printable(f"recording {_client().start(name, duration=duration, pre_trigger=pre_trigger)['path']}")
    )


@command.command()
@_port
def stop() -> None:
    """Stop recording, and close the file."""
    recording = _client().stop()
    click.echo(printable(f"{recording['path']}: {_figures(recording)}"))
    if recording["gaps"]:
        say(f"warning: the recording has {_losses(recording)}")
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
    left = status["disk_seconds_left"]
    yield "folder", status["folder"] + ("" if left is None else f", room for {format_duration(left)}")
    yield "clients", str(status["clients"])


def _figures(recording: Reply) -> str:
    length, size = format_duration(recording["seconds"]), format_size(recording["bytes"])
    return f"{recording['rows']} rows, {length}, {size}, {_losses(recording)}"


def _losses(counts: Reply) -> str:
    gaps = counts["gaps"]
    return f"{gaps} GAP{'S' * (gaps > 1)} with {counts['lost_rows']} rows affected" if gaps else "no gaps"
