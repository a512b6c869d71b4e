"""The signals that ask a program to end: Ctrl-C, Ctrl-Break, SIGTERM and the loss of the terminal."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS: tuple[signal.Signals, ...] = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
)


@contextmanager
def on_signals(handler: Callable[[], None]) -> Iterator[None]:
    """Call `handler` on any of them, except on a hang-up that `nohup` has the program ignore."""
    previous = {}
    for number in _settable():
        if not (number.name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):
            previous[number] = signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put their handlers off until the block ends. HDF5 calls back into Python, where an exception would wreck it."""
    arrived: list[int] = []
    handlers = {
        int(number): handler for number in _settable() if callable(handler := signal.getsignal(number))
    }
    for number in handlers:
        signal.signal(number, lambda number, _: arrived.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in arrived:
            handlers[number](number, None)


def _settable() -> tuple[signal.Signals, ...]:
    """Only the main thread gets signals, and may set their handlers."""
    return STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
