"""Progress on standard error. It appears only on a terminal."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from biosoc_host.cli.console import takes_escapes
from biosoc_host.cli.messages import CLEAR_LINE
from firmware_protocol.text import printable

_REFRESH_SECONDS = 0.1
_BAR_WIDTH = 24


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """Yields a function that rewrites one line."""
    on_terminal, due = takes_escapes(sys.stderr), 0.0

    def write(text: str) -> None:
        if on_terminal:
            with suppress(OSError):  # A terminal that went away must not end a recording.
                sys.stderr.write(CLEAR_LINE + printable(text)[: shutil.get_terminal_size().columns - 1])
                sys.stderr.flush()

    def show(text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REFRESH_SECONDS
            write(text)

    try:
        yield show
    finally:
        write("")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share of the work that is done, from 0 to 1."""
    with status_line() as show:
        yield lambda done: show(f"{label} [{'#' * round(done * _BAR_WIDTH):-<{_BAR_WIDTH}}] {done:4.0%}")
