"""Failures between the daemon and its clients, and the HTTP statuses that carry them."""

from typing import Self

from biosoc_host.errors import BiosocError, DeviceError, InputError, RecordingError


class ConflictError(InputError):
    """The request is well formed, but does not fit what the daemon is doing or the files that it has."""


class DaemonError(BiosocError):
    """The daemon cannot start, cannot be reached, or does not let this client in."""

    @classmethod
    def unreachable(cls, port: int, error: Exception) -> Self:
        """For a connection to `port` that failed with `error`."""
        if isinstance(error, TimeoutError):
            return cls(f"the daemon on port {port} did not answer in time: see its log")
        return cls(f"no daemon answers on port {port}: start one with biosoc daemon, or give the right port")


_KINDS = {409: ConflictError, 400: InputError, 413: InputError, 503: DeviceError, 507: RecordingError}


def status_for(error: BiosocError | OSError) -> int:
    """The HTTP status that carries `error`."""
    return next((status for status, kind in _KINDS.items() if isinstance(error, kind)), 507)


def error_for(status: int, sentence: str) -> BiosocError:
    """The reverse of `status_for`."""
    return _KINDS.get(status, DaemonError)(sentence)
