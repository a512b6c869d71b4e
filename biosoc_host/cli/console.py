"""The standard streams, where Windows differs: escape sequences, the null device and closed pipes."""

import ctypes
import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

if sys.platform == "win32":
    import msvcrt
    from ctypes import wintypes

    _kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    _ENABLE_ESCAPES = 0x0001 | 0x0004  # ENABLE_PROCESSED_OUTPUT and ENABLE_VIRTUAL_TERMINAL_PROCESSING
    _PIPE_CLOSED = 109, 232, 233  # ERROR_BROKEN_PIPE, ERROR_NO_DATA and ERROR_PIPE_NOT_CONNECTED

    def _handle(stream: TextIO) -> wintypes.HANDLE:
        return wintypes.HANDLE(msvcrt.get_osfhandle(stream.fileno()))

    def _enable_escapes(stream: TextIO) -> bool:
        """Fails on an old console, and on NUL, which `isatty` takes for a terminal."""
        handle, mode = _handle(stream), wintypes.DWORD()
        return bool(
            _kernel32.GetConsoleMode(handle, ctypes.byref(mode))
            and _kernel32.SetConsoleMode(handle, mode.value | _ENABLE_ESCAPES)
        )

    def _has_lost_its_reader(stream: TextIO) -> bool:
        try:
            written = _kernel32.WriteFile(_handle(stream), b"", 0, ctypes.byref(wintypes.DWORD()), None)
        except OSError:  # The stream is no file of the system's.
            return False
        return not written and ctypes.get_last_error() in _PIPE_CLOSED

else:

    def _enable_escapes(stream: TextIO) -> bool:
        return True

    def _has_lost_its_reader(stream: TextIO) -> bool:
        return False  # Such a write has raised BrokenPipeError already.


def takes_escapes(stream: TextIO) -> bool:
    """Whether `stream` is a terminal that obeys escape sequences. A Windows console is switched to do so."""
    return stream.isatty() and _enable_escapes(stream)


def prepare_streams() -> None:
    """Let standard output and error show colours, and survive characters that their encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
            takes_escapes(stream)


@contextmanager
def broken_pipes() -> Iterator[None]:
    """Raise `BrokenPipeError` when the reader of our output has gone. Windows calls that an invalid argument."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.EINVAL or error.filename is not None:
            raise
        if not (closed := list(filter(_has_lost_its_reader, (sys.stdout, sys.stderr)))):
            raise
        for stream in closed:  # Python would fail again when it flushes them at its exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise BrokenPipeError(errno.EPIPE, "Broken pipe") from error
