"""Keeps a busy thread of the user's from starving ours.

Every NumPy call, compression and write gives up the interpreter lock, and getting it back from a busy thread
takes a whole switch interval. At Python's usual 5 ms, a recording at full rate falls further and further behind.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SWITCH_SECONDS = 0.0002


class _ShortTurns:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before = self._ours = 0.0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Shortens the switch interval until the last user leaves. A change by anyone else is kept."""
        with self._lock:
            if not self._users:
                self._before = sys.getswitchinterval()
                sys.setswitchinterval(min(self._before, SWITCH_SECONDS))
                self._ours = sys.getswitchinterval()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and sys.getswitchinterval() == self._ours:
                    sys.setswitchinterval(self._before)


short_turns = _ShortTurns()
