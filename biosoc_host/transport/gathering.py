"""When a read returns, on a link whose transfers the system collects by itself."""

import math
import threading
from abc import abstractmethod

from biosoc_host.transport.port import Port

PROMPT_SECONDS = 0.002
"""Up to this latency, every transfer is handed over as it ends."""
REPLY_SECONDS = 0.1
"""For this long after a write, a reply is expected, and the port does not sleep."""
_ASLEEP, _OVERDUE = 0.75, 1.25
"""Shares of the latency: how long to sleep after a flush, and when to stop waiting for the next."""


class GatheringPort(Port):
    """Hands over a stream once for each flush of the bridge, just as that flush arrives.

    The queued transfers fill whether or not we are awake. So the port sleeps through most of each flush
    interval, and is waiting again when the short packet comes that ends it. That costs few wake-ups, and
    the arrival of the last frame still times the bridge's clock closely. A sleep that overran a flush is
    shorter than the interval, so the following ones fall back into step.
    """

    can_wake = True

    def __init__(self) -> None:
        self._latency = 0.001
        self._queue_share = 1.0
        """How much of the usual queue the system granted. A shorter one allows less sleep."""
        self._woken = threading.Event()
        self._flushed = self._written = -math.inf

    def read(self, timeout: float) -> bytes:
        """The bytes up to the next flush, or those that came before `timeout` seconds passed or a `wake`."""
        now = self.clock()
        deadline, overdue = now + timeout, -math.inf
        if self.realtime and self._latency > PROMPT_SECONDS:
            overdue = max(self._flushed, self._written) + _OVERDUE * self._latency
            awake = min(self._flushed + _ASLEEP * self._latency * self._queue_share, deadline)
            if awake > now and self._flushed > self._written + REPLY_SECONDS:
                self._sleep(awake - now)
        pieces: list[bytes] = []
        while True:
            until = min(deadline, overdue) if pieces else deadline
            data, flushed = self._collect(-math.inf if self._woken.is_set() else until, bool(pieces))
            if data:
                pieces.append(data)
            now = self.clock()
            if pieces and flushed:
                self._flushed = now
                break
            if now >= deadline or (pieces and now >= overdue) or self._woken.is_set():
                break
        if self._woken.is_set():
            self._woken.clear()
        return b"".join(pieces)

    def write(self, data: bytes) -> None:
        """Send all of `data`."""
        self._send(data)
        self._written = self.clock()

    def wake(self) -> None:
        """Make the `read` that is waiting, or else the next one, return at once. Any thread may call this."""
        self._woken.set()

    def set_latency(self, seconds: float) -> None:
        """Expect the bridge to flush every `seconds`."""
        self._latency = seconds

    def _sleep(self, seconds: float) -> None:
        self._woken.wait(seconds)

    @abstractmethod
    def _collect(self, until: float, holding: bool) -> tuple[bytes, bool]:
        """Wait for transfers to end, at most `until` that time on the clock, or until `wake`.

        Returns their data, and whether a short packet ended any. It may return early with nothing. While the
        caller is `holding` data, a lost link counts as a flush, and is raised by the next call.
        """

    @abstractmethod
    def _send(self, data: bytes) -> None: ...
