"""An event loop in a thread of its own, for code that has none, or a busy one as in a notebook."""

import asyncio
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

Run = Callable[[Coroutine[Any, Any, Any]], Any]


@contextmanager
def background_loop(name: str) -> Iterator[Run]:
    """Yields a function that runs a coroutine on the loop and waits for its result."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name=name, daemon=True)
    thread.start()

    def run(coroutine: Coroutine[Any, Any, Any]) -> Any:
        if sys.is_finalizing():  # a generator that was left open; the loop's thread no longer runs
            return coroutine.close()
        future = asyncio.run_coroutine_threadsafe(coroutine, loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    try:
        yield run
    finally:
        if not sys.is_finalizing():
            run(loop.shutdown_asyncgens())
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()
