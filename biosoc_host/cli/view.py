"""`biosoc view`."""

import time
from pathlib import Path

import click

from biosoc_host.cli.messages import say
from biosoc_host.extras import require
from biosoc_host.interrupts import on_signals


@click.command("view")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", default=0, help="Default: a free one.")
@click.option("--no-open", is_flag=True, help="Only print the page's address, and open no browser.")
def command(file: Path, port: int, no_open: bool) -> None:
    """Look at a recording in a browser.

    FILE may be unfinished, or a folder of recordings. No device is needed, and nothing is changed. It prints the
    page's address, and runs until Ctrl-C.
    """
    require("aiohttp", "daemon")
    from biosoc_host.daemon.http.server import serve_viewer
    from biosoc_host.daemon.review.library import Library
    from biosoc_host.storage.reader import StoredRecording

    if file.is_dir():
        library = Library(file.resolve())
    else:
        StoredRecording.open(file).close()  # refuses what is no recording
        library = Library(file.absolute().parent, file.name)
    signals: list[None] = []
    with on_signals(lambda: signals.append(None)), serve_viewer(library, port) as server:
        click.echo(server.url)
        say("Ctrl-C ends the viewer")
        if not no_open:
            server.open_browser()
        while not signals:
            time.sleep(0.1)
