"""Log records of the engine's threads, which must not wait for the user's handlers."""

import logging
import threading
from collections.abc import Callable

from biosoc_host.engine.messages import LOG, LogEntry, Post


class Worker(threading.Thread):
    """A thread of the engine. What it logs is posted, and reaches the handlers from another thread."""

    def __init__(self, name: str, work: Callable[[], None], post: Post) -> None:
        super().__init__(target=work, name=f"biosoc {name}", daemon=True)
        self.post = post
        # A logger's filter does not see the records of its children, so each needs its own.
        for logger in list(logging.root.manager.loggerDict.values()):
            if isinstance(logger, logging.Logger) and logger.name.startswith("biosoc_host."):
                logger.addFilter(_post_if_worker)


class PostingHandler(logging.Handler):
    """Posts every record, for an engine that has a process to itself."""

    def __init__(self, post: Post) -> None:
        super().__init__()
        self._post = post

    def emit(self, record: logging.LogRecord) -> None:
        self._post(LOG, _entry(record))


def _post_if_worker(record: logging.LogRecord) -> bool:
    if isinstance(thread := threading.current_thread(), Worker):
        thread.post(LOG, _entry(record))
        return False
    return True


def _entry(record: logging.LogRecord) -> LogEntry:
    return LogEntry(record.name, record.levelno, logging.Formatter().format(record))
