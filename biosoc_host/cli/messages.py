"""How every command reports: messages on standard error, and failures as sentences with an exit status."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from biosoc_host.cli.console import broken_pipes, prepare_streams, takes_escapes
from biosoc_host.cli.conventions import with_flags
from biosoc_host.errors import BiosocError, InputError
from biosoc_host.interrupts import on_signals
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
