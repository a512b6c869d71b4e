"""The byte pipe between the host and a bridge."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

from biosoc_host.errors import DeviceError, DisconnectedError


@runtime_checkable
class Transport(Protocol):
    """What `connect` needs from a link of your own. It is called by one thread at a time."""

    def read(self, timeout: float) -> bytes:
        """The bytes that have arrived. Waits up to `timeout` seconds for the first, then returns b""."""

    def write(self, data: bytes) -> None:
        """Send all of `data`."""

    def close(self) -> None:
        """Release the link."""


class Port(ABC):
    """A transport, and what the host knows about it. Losing the link raises `DisconnectedError`."""

    name: str
    """The device address, for messages and recordings."""
    emulated = False
    realtime = True
    """False if data wait for the reader, so that no pause can lose any."""
    can_reopen = True
    can_wake = False
    """Whether `wake` works. If not, whoever has other work must read with short timeouts."""
    notes: tuple[str, ...] = ()
    """What the user should be told about how it was opened."""
    trigger_names: tuple[str, ...] = ()
    """Labels for the stream's trigger entries in turn, over and over. Empty if the inputs name them."""

    @abstractmethod
    def read(self, timeout: float) -> bytes:
        """The bytes that have arrived. Waits up to `timeout` seconds for some, then returns b""."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send all of `data`."""

    @abstractmethod
    def close(self) -> None:
        """Release the link."""

    def clock(self) -> float:
        """The host's time in seconds. It never steps, and all processes share it."""
        return time.perf_counter()

    def arrival(self) -> float:
        """The `clock` time by which the bytes of the latest `read` had reached the host. It is never early."""
        return self.clock()

    def wake(self) -> None:  # noqa: B027
        """Make the `read` that is waiting, or else the next one, return at once. Any thread may call this."""

    def set_latency(self, seconds: float) -> None:  # noqa: B027
        """Say that the bridge flushes every `seconds`, so that data may wait that long. Longer costs less.

        A board that does not flush (with SIWU#) needs the default, which is 1 ms.
        """

    def reopen(self) -> None:
        """Try once to reach the same bridge again. Raises `DisconnectedError` while it is away."""
        raise DisconnectedError(f"{self.name} cannot be reopened")

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        """Have an emulated device apply a test signal, given as JSON values, to its own inputs."""
        raise DeviceError(f"{self.name} cannot apply a test signal by itself")


class UsersPort(Port):
    """A `Transport` that the user brought."""

    can_reopen = False

    def __init__(self, transport: Transport) -> None:
        self.name = f"a transport of type {type(transport).__name__}"
        self.emulated = bool(getattr(transport, "emulated", False))
        self._transport = transport

    def read(self, timeout: float) -> bytes:
        with self._failures():
            return bytes(self._transport.read(timeout))

    def write(self, data: bytes) -> None:
        with self._failures():
            self._transport.write(data)

    def close(self) -> None:
        self._transport.close()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DisconnectedError(f"{self.name} failed: {error}") from error
