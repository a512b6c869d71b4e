"""Bulk reads that stay queued in the system, which goes on filling them while this process is held up.

A transfer ends when it is full, or with a short packet. The bridge sends one of those each time that it
flushes, at most once a millisecond, and the FTDI chip whenever its latency timer runs out. So the queue lasts
as long as its number of transfers allows, or their size, whichever is less.
"""

import errno
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

STATUS_BYTES = 2
"""At the head of every packet from an FTDI chip."""
TRANSFER_PACKETS = 20
"""They hold a millisecond of a full bus at high speed, and all that a millisecond carries at full speed."""
TRANSFERS = 768
"""At high speed they take 7.9 MB, so two bridges fit in the 16 MiB that Linux allows all programs together."""
FEWEST_TRANSFERS = 12
CANCEL_SECONDS = 2.0
_MOST_AT_ONCE = 32
"""Transfers after which `collect` returns, or a host that barely keeps up would never hand anything over."""

_never_returned: list[object] = []
"""Transfers that a broken system did not give back. It may still write to them, so they are never freed."""


class Completion(NamedTuple):
    """A transfer that has ended."""

    slot: int
    length: int
    """How many bytes it received. One that failed may have some."""
    error: OSError | None


class Transfers(Protocol):
    """The system's asynchronous reads of one endpoint. Each slot reads into its own row of an array."""

    def submit(self, slot: int) -> None:
        """Queue a read with no time limit. Raises `OSError`."""

    def cancel(self, slot: int) -> None:
        """Have a read end soon, unless it has already. It must still be reaped."""

    def reap(self, timeout: float) -> list[Completion]:
        """Some or all of the reads that have ended. Waits up to `timeout` seconds for the first."""

    def interrupt(self) -> None:
        """Make `reap` return, from any thread."""

    def free(self) -> None:
        """Release the transfers, of which none is queued."""


TransferFactory = Callable[[NDArray[np.uint8]], Transfers]


class ReadQueue:
    """Keeps `count` transfers of `packet`-byte packets queued. `make` provides them, given their buffers."""

    def __init__(self, make: TransferFactory, packet: int, count: int) -> None:
        self.count = count
        self.failure: OSError | None = None
        """What ended the stream. All data before it have been handed over."""
        self._packet = packet
        self._buffers = np.zeros((count, TRANSFER_PACKETS * packet), np.uint8)
        self._transfers = make(self._buffers)
        self._idle = deque(range(count))
        self._queued: deque[int] = deque()
        self._ended: dict[int, Completion] = {}

    @classmethod
    def start(cls, make: TransferFactory, packet: int) -> "ReadQueue":
        """The longest queue for which the system has memory, up to `TRANSFERS`. Raises `OSError`."""
        count = TRANSFERS
        while True:
            queue = cls(make, packet, count)
            try:
                queue._refill()
            except BaseException:
                queue.close()
                raise
            if not queue._idle:
                return queue
            # Keeping all that were accepted would leave no memory for writes, which share the limit.
            count = len(queue._queued) * 3 // 4
            queue.close()
            if count < FEWEST_TRANSFERS:
                raise _no_memory()

    def collect(self, timeout: float) -> tuple[bytes, bool]:
        """The data of the transfers that have ended, and whether that includes a flush and leaves no backlog.

        Waits up to `timeout` seconds for the first, and queues them all again. A failure is not raised, since
        good data may precede it: see `failure`.
        """
        pieces: list[bytes] = []
        short = False
        try:
            while not self.failure and self._reap(timeout):  # libusb reaps a few at a time.
                short |= self._take_ended(pieces)
                timeout = 0
                if len(pieces) >= _MOST_AT_ONCE:
                    return b"".join(pieces), False
        except OSError as error:
            self.failure = error
        return b"".join(pieces), short

    def _take_ended(self, pieces: list[bytes]) -> bool:
        """Add their data to `pieces` in order, and queue them again. Returns whether any was short."""
        short = False
        while self._queued and (ended := self._ended.pop(self._queued[0], None)):
            self._idle.append(self._queued.popleft())
            pieces.append(strip_status(self._buffers[ended.slot, : ended.length], self._packet))
            short |= ended.length < self._buffers.shape[1]
            if ended.error:
                self.failure = ended.error
                return short
        self._resubmit()
        return short

    def interrupt(self) -> None:
        """Make a waiting `collect` return. Any thread may call this."""
        self._transfers.interrupt()

    def close(self) -> None:
        """Cancel the transfers, and free them, unless the system gives none back for `CANCEL_SECONDS`."""
        # Last first, or the device would go on to fill each next one.
        for slot in reversed(self._queued):
            if slot not in self._ended:
                self._transfers.cancel(slot)
        deadline = time.monotonic() + CANCEL_SECONDS
        while self._in_flight() and time.monotonic() < deadline:
            try:
                if self._reap(0.05):
                    deadline = time.monotonic() + CANCEL_SECONDS
            except OSError:
                break
        if self._in_flight():
            _never_returned.append(self._transfers)
        else:
            self._transfers.free()

    def _in_flight(self) -> bool:
        return any(slot not in self._ended for slot in self._queued)

    def _reap(self, timeout: float) -> bool:
        ended = self._transfers.reap(timeout)
        self._ended.update((completion.slot, completion) for completion in ended)
        return bool(ended)

    def _resubmit(self) -> None:
        try:
            self._refill()
        except OSError as error:
            # Those that are still queued may hold data, and will fail in their turn.
            if not self._queued:
                self.failure = error
        else:
            if not self._queued:
                self.failure = _no_memory()

    def _refill(self) -> None:
        """Queue the idle transfers. Those for which the system has no memory wait for the next time."""
        while self._idle:
            # It is listed first, so that Ctrl-C cannot leave one queued that `close` would free.
            self._queued.append(self._idle.popleft())
            try:
                self._transfers.submit(self._queued[-1])
            except OSError as error:
                self._idle.append(self._queued.pop())
                if error.errno != errno.ENOMEM:
                    raise
                return


def _no_memory() -> OSError:
    return OSError(errno.ENOMEM, "the system has no memory for USB transfers")


def strip_status(transfer: NDArray[np.uint8], packet: int) -> bytes:
    """The data in one transfer. Each `packet` begins with status bytes, and only the last can be short."""
    whole = len(transfer) - len(transfer) % packet
    last = transfer[whole + STATUS_BYTES :].tobytes()
    if not whole:
        return last
    # tobytes alone may copy a strided array byte by byte.
    return np.ascontiguousarray(transfer[:whole].reshape(-1, packet)[:, STATUS_BYTES:]).tobytes() + last


def latency_timer(seconds: float) -> int:
    """The FTDI chip's latency timer in ms, for a bridge that flushes every `seconds`.

    It outlasts the interval, since each time that it runs out, a packet with no data ends a transfer.
    """
    return round(min(max(2000 * seconds, 2), 255))
