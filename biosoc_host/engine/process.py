"""The engine's own process. Commands come on its standard input, and news leave on its standard output."""

import gc
import logging
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import IO

from biosoc_host.engine.logs import PostingHandler
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import Command
from biosoc_host.engine.pipe import NEWS_FOLLOW, Outbox, receive, send
from biosoc_host.interrupts import STOP_SIGNALS

ORPHANED = "the program that started it ended"
_PARENT_CHECK_SECONDS = 0.5
_LAST_ROWS_SECONDS = 0.7
"""How long an engine whose parent has died waits for the last rows, before it closes its files without them."""


def main() -> None:
    """Run an engine until the parent process closes it, or dies."""
    # A signal for the whole service reaches the parent too, which then closes the engine in order.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    commands, output = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", 0)
    os.dup2(2, 1)  # A stray print must not land in the pipe.
    send(output, NEWS_FOLLOW)
    outbox = Outbox(output)
    logger = logging.getLogger("biosoc_host")
    logger.addHandler(PostingHandler(outbox.post))
    logger.setLevel(logging.INFO)
    engine = Engine(outbox.post)
    gc.freeze()  # Otherwise each full collection would walk every module, and pause the loop.
    threading.Thread(target=_pass_commands, args=[commands, engine], daemon=True).start()
    if sys.platform != "win32":
        with suppress(PermissionError):  # Few users may.
            os.nice(-10)
        threading.Thread(target=_watch_parent, args=[os.getppid(), engine], daemon=True).start()
    engine.run()
    outbox.close(timeout=None)
    os._exit(0)


def _pass_commands(pipe: IO[bytes], engine: Engine) -> None:
    try:
        for command in receive(pipe):
            engine.submit(command)
    finally:
        _end_without_parent(engine)


def _watch_parent(parent: int, engine: Engine) -> None:
    """A child that the parent forked can keep the pipe open after the parent has died."""
    while os.getppid() == parent:
        time.sleep(_PARENT_CHECK_SECONDS)
    _end_without_parent(engine)


def _end_without_parent(engine: Engine) -> None:
    engine.submit(Command(None, Engine.close, (ORPHANED,)))
    # As a rule the process ends meanwhile, but a silent bridge holds the loop.
    time.sleep(_LAST_ROWS_SECONDS)
    engine.close_files(ORPHANED)
    os._exit(0)
