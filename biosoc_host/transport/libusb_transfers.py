"""libusb's asynchronous bulk reads, which pyusb lacks, through the bindings of python-libusb1.

They run on the handle that pyusb opened, because WinUSB lets a device be opened only once. That rules out
python-libusb1's classes, which open their own.
"""

import ctypes
import errno
from collections import deque
from functools import cache
from typing import Any

import numpy as np
import usb.core
import usb1
from numpy.typing import NDArray

from biosoc_host.transport.ftdi_errors import NoLibusbError
from biosoc_host.transport.read_queue import Completion

_RESULTS = {
    usb1.libusb1.LIBUSB_ERROR_NO_DEVICE: errno.ENODEV,
    usb1.libusb1.LIBUSB_ERROR_NO_MEM: errno.ENOMEM,
    usb1.libusb1.LIBUSB_ERROR_PIPE: errno.EPIPE,
    usb1.libusb1.LIBUSB_ERROR_OVERFLOW: errno.EOVERFLOW,
}
_STATUSES = {
    usb1.libusb1.LIBUSB_TRANSFER_NO_DEVICE: usb1.libusb1.LIBUSB_ERROR_NO_DEVICE,
    usb1.libusb1.LIBUSB_TRANSFER_STALL: usb1.libusb1.LIBUSB_ERROR_PIPE,
    usb1.libusb1.LIBUSB_TRANSFER_OVERFLOW: usb1.libusb1.LIBUSB_ERROR_OVERFLOW,
}
_LONGEST_WAIT = 3600


class LibusbTransfers:
    """`Transfers` from an `endpoint` of pyusb's open `device`, one for each row of `buffers`."""

    def __init__(self, device: Any, endpoint: int, buffers: NDArray[np.uint8]) -> None:
        self._libusb = libusb = _bindings(device.backend.lib)
        self._context = ctypes.cast(device.backend.ctx, libusb.libusb_context_p)
        handle = ctypes.cast(device._ctx.managed_open().handle, libusb.libusb_device_handle_p)
        self._buffers = buffers
        self._ended: deque[Any] = deque()
        # No Python code runs in the callback, where ctypes would swallow a KeyboardInterrupt.
        self._callback = libusb.libusb_transfer_cb_fn_p(self._ended.append)
        self._transfers = [libusb.libusb_alloc_transfer(0) for _ in buffers]
        for transfer, row in zip(self._transfers, buffers, strict=True):
            libusb.libusb_fill_bulk_transfer(
                transfer, handle, endpoint, row.ctypes.data, len(row), self._callback, None, 0
            )
        self._slots = {ctypes.addressof(each.contents): slot for slot, each in enumerate(self._transfers)}

    def submit(self, slot: int) -> None:
        if result := self._libusb.libusb_submit_transfer(self._transfers[slot]):
            raise self._error(result)

    def cancel(self, slot: int) -> None:
        # It fails only if the transfer has ended or the device is gone, and then it comes back anyway.
        self._libusb.libusb_cancel_transfer(self._transfers[slot])

    def reap(self, timeout: float) -> list[Completion]:
        libusb = self._libusb
        if not self._ended:  # A synchronous write or request also runs the callback.
            seconds, part = divmod(min(timeout, _LONGEST_WAIT), 1)
            limit = libusb.timeval(int(seconds), int(part * 1e6))
            result = libusb.libusb_handle_events_timeout(self._context, limit)
            if result not in (0, libusb.LIBUSB_ERROR_INTERRUPTED):
                raise self._error(result)
        return [self._completion(self._ended.popleft().contents) for _ in range(len(self._ended))]

    def interrupt(self) -> None:
        self._libusb.libusb_interrupt_event_handler(self._context)

    def free(self) -> None:
        while self._transfers:
            self._libusb.libusb_free_transfer(self._transfers.pop())

    def _completion(self, transfer: Any) -> Completion:
        failed = transfer.status != self._libusb.LIBUSB_TRANSFER_COMPLETED
        error = self._error(_STATUSES.get(transfer.status, self._libusb.LIBUSB_ERROR_IO)) if failed else None
        return Completion(self._slots[ctypes.addressof(transfer)], transfer.actual_length, error)

    def _error(self, result: int) -> OSError:
        """As pyusb would raise it."""
        reason = self._libusb.libusb_strerror(result).decode(errors="replace")
        error: OSError = usb.core.USBError(reason, result, _RESULTS.get(result, errno.EIO))
        return error


@cache
def _bindings(library: ctypes.CDLL) -> Any:
    """python-libusb1's functions in the `library` that pyusb loaded, for a handle means nothing to another."""
    # Each wrapper declares its own argument types, so each needs its own object for the one library.
    usb1.loadLibrary(type(library)(library._name))
    bindings: Any = usb1.libusb1
    if bindings.libusb._handle != library._handle:
        raise NoLibusbError(
            f"python-libusb1 already uses another libusb than {library._name}: "
            "open the bridge before this program uses usb1 itself"
        )
    return bindings
