"""Asking the system not to sleep."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


@contextmanager
def kept_awake() -> Iterator[None]:
    """Keep the computer from sleeping when idle, if its system will. Closing a lid may still make it sleep."""
    released = threading.Event()
    # In a thread of its own, because the request goes to a service that can take seconds to answer.
    threading.Thread(target=_hold, args=[released], name="biosoc awake", daemon=True).start()
    try:
        yield
    finally:
        released.set()


def _hold(released: threading.Event) -> None:
    try:
        from wakepy import keep

        logging.getLogger("wakepy").addHandler(logging.NullHandler())
        with keep.running(on_fail="pass") as mode:
            if not mode.active:
                log.debug("the system cannot be kept awake")
            released.wait()
    except Exception as error:  # A sleep still becomes a gap of the right length.
        log.info("the system cannot be kept awake: %s", error)
