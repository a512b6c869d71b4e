"""Starting and ending the one stream of a device, which all its users share."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from biosoc_host.device.stream import Stream
from biosoc_host.driver.bank import BridgeBank, Cell, Write
from biosoc_host.driver.bridge import Bridge
from biosoc_host.driver.chipset import Chipset
from biosoc_host.engine.link_source import LinkSource
from biosoc_host.errors import DeviceError
from biosoc_host.model import Setup

log = logging.getLogger(__name__)


class Session:
    """It is also the device's register bank, so that no write can go past a running stream."""

    def __init__(self, bridge: Bridge, bank: BridgeBank, patience: float) -> None:
        self._bridge, self._bank, self._patience = bridge, bank, patience
        self.lock = threading.RLock()
        """Held while the stream starts or ends, and while settings change."""
        self.stream: Stream | None = None
        self._feed: LinkSource | None = None
        self._users = 0
        self._cleanup = ExitStack()

    def read(self, cells: Sequence[Cell]) -> list[int]:
        return self._bank.read(cells)

    def write(self, writes: Sequence[Write]) -> None:
        with self.lock:
            (self._feed or self._bank).write(writes)

    @contextmanager
    def joined(self, prepare: Callable[[], Setup], bystanders: Chipset) -> Iterator[Stream]:
        """The stream. Its first user calls `prepare` and starts it, and its last user ends it."""
        with self.lock:
            stream = self.stream or self._start(prepare, bystanders)
            self._users += 1
        try:
            yield stream
        finally:
            with self.lock:
                if self.stream is stream:
                    self._users -= 1
                    if not self._users:
                        self.end()

    def _start(self, prepare: Callable[[], Setup], bystanders: Chipset) -> Stream:
        with ExitStack() as cleanup:
            if bystanders.chips:
                # Chips that are not in use would still take their share of the bus.
                cleanup.enter_context(suppress(DeviceError))
                cleanup.enter_context(bystanders.preserved())
                bystanders.select().set(power_down=True)
            setup = prepare()
            self._feed = LinkSource(self._bridge, self._bank, setup, self._patience)
            self.stream = Stream(self._feed)
            self._cleanup = cleanup.pop_all()
        return self.stream

    def end(self) -> None:
        with self.lock, self._cleanup:
            try:
                if self.stream:
                    self.stream.close()
            finally:
                self.stream, self._feed, self._users = None, None, 0
