"""How every command reports: messages on standard error, and failures as sentences with an exit status."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from biosoc_host.cli.console import broken_pipes, prepare_streams, takes_escapes
from biosoc_host.cli.conventions import with_flags
from biosoc_host.errors import BiosocError, InputError
from firmware_protocol.text import printable

CLEAR_LINE = "\r\x1b[K"


def say(message: str) -> None:
    """Print a message on standard error, in place of any progress line."""
    lines = "\n".join(printable(line) for line in with_flags(message).split("\n"))
    click.echo(CLEAR_LINE * takes_escapes(sys.stderr) + lines, err=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            say(("warning: " if record.levelno >= logging.WARNING else "") + self.format(record))
        except OSError:  # A terminal that went away must not end a recording.
            return


@contextmanager
def on_signals(handler: Callable[[], None]) -> Iterator[None]:
    """Call `handler` on Ctrl-C, SIGTERM, or the loss of the terminal."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            kept_alive_by_nohup = name == "SIGHUP" and number and signal.getsignal(number) is signal.SIG_IGN
            if number and not kept_alive_by_nohup:
                previous[number] = signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def _interrupt() -> None:
    raise KeyboardInterrupt


@contextmanager
def reporting() -> Iterator[None]:
    """Show the library's messages, and turn expected failures into an exit status."""
    logger, handler = logging.getLogger("biosoc_host"), _Handler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    prepare_streams()
    try:
        with on_signals(_interrupt), broken_pipes():
            yield
    except BiosocError as error:
        say(f"error: {error}")
        raise click.exceptions.Exit(2 if isinstance(error, InputError) else 1) from None
    except BrokenPipeError:
        raise  # click ends quietly when the reader of a pipe has seen enough.
    except OSError as error:
        say(f"error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
        raise click.exceptions.Exit(1) from None
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
