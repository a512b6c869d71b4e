"""A pyusb backend with virtual FTDI chips on it. It fails as libusb 1 does on Linux."""

import errno
import math
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from types import SimpleNamespace
from typing import Any

import numpy as np
import usb.backend
import usb.core
from numpy.typing import NDArray
from usb.backend import libusb1

from biosoc_host.emulator import usb_descriptors as descriptors
from biosoc_host.emulator.usb_chip import Fpga, FtdiChip, FtdiModule, StallError
from biosoc_host.emulator.usb_pipe import STATUS, Ended
from biosoc_host.errors import DisconnectedError
from biosoc_host.transport.read_queue import Completion

_GET_DESCRIPTOR = (0x80, 6)
_VENDOR_REQUESTS = (0x40, 0xC0)
_BULK_OUT = 0x02
"""That of channel A."""
_FAILURES = {
    errno.EACCES: ("Access denied (insufficient permissions)", libusb1.LIBUSB_ERROR_ACCESS),
    errno.ENODEV: ("No such device (it may have been disconnected)", libusb1.LIBUSB_ERROR_NO_DEVICE),
    errno.ENOENT: ("Entity not found", libusb1.LIBUSB_ERROR_NOT_FOUND),
    errno.EBUSY: ("Resource busy", libusb1.LIBUSB_ERROR_BUSY),
    errno.ETIMEDOUT: ("Operation timed out", libusb1.LIBUSB_ERROR_TIMEOUT),
    errno.EOVERFLOW: ("Overflow", libusb1.LIBUSB_ERROR_OVERFLOW),
    errno.EPIPE: ("Pipe error", libusb1.LIBUSB_ERROR_PIPE),
    errno.ENOMEM: ("Insufficient memory", libusb1.LIBUSB_ERROR_NO_MEM),
    errno.EIO: ("Input/Output Error", libusb1.LIBUSB_ERROR_IO),
}


def _failure(code: int) -> OSError:
    kind = usb.core.USBTimeoutError if code == errno.ETIMEDOUT else usb.core.USBError
    error: OSError = kind(*_FAILURES[code], code)
    return error


@dataclass
class Socket:
    """A USB socket, the board that belongs in it, and how the system treats that board."""

    fpga: Fpga
    board: FtdiModule = field(default_factory=FtdiModule)
    plugged: bool = True
    permitted: bool = True
    has_driver: bool = True
    """False is Windows before Zadig."""
    busy: bool = False
    """Another program has claimed it."""
    failure: int | None = None
    """The errno with which all transfers fail, except those of descriptors."""
    delay: float = 0.0
    """Seconds until the system reports that a read has ended."""
    memory: int = 16 << 20
    """Bytes that the system allows for queued transfers."""


@dataclass(eq=False)
class _Attached:
    """A board from being plugged in until it is pulled. It comes back as another, at a new address."""

    socket: Socket
    number: int
    address: int
    chip: FtdiChip
    gone: bool = False
    kernel_driver: bool = True
    owner: "_Handle | None" = None

    @property
    def unplugged(self) -> bool:
        self.gone |= not self.socket.plugged or self.socket.fpga.pulled
        return self.gone

    @property
    def failure(self) -> int | None:
        """The errno with which its transfers fail."""
        return errno.ENODEV if self.unplugged else self.socket.failure


@dataclass(eq=False)
class _Handle:
    device: _Attached


class VirtualBus(usb.backend.IBackend):  # type: ignore[misc]
    """A bus with these `sockets`. Its methods are those that pyusb asks of a backend, and `transfers`."""

    def __init__(self, *sockets: Socket) -> None:
        super().__init__()
        self._sockets = sockets
        self._attached: dict[int, _Attached] = {}
        self._addresses = count()

    def enumerate_devices(self) -> list[_Attached]:
        for number, socket in enumerate(self._sockets, 1):
            if known := self._attached.get(number):
                with suppress(usb.core.USBError), _on(known):
                    continue
                del self._attached[number]
            if socket.plugged:
                with suppress(DisconnectedError):
                    socket.fpga.reopen()
                    address = 2 + next(self._addresses) % 126
                    self._attached[number] = _Attached(
                        socket, number, address, FtdiChip(socket.board, socket.fpga, socket.delay)
                    )
        return list(self._attached.values())

    def get_device_descriptor(self, device: _Attached) -> SimpleNamespace:
        return descriptors.device(device.socket.board, device.address, device.number)

    def get_configuration_descriptor(self, device: _Attached, config: int) -> SimpleNamespace:
        return descriptors.configuration(device.socket.board)

    def get_interface_descriptor(
        self, device: _Attached, intf: int, alt: int, config: int
    ) -> SimpleNamespace:
        if intf >= device.socket.board.channels or alt:
            raise IndexError(f"no interface {intf} with alternate setting {alt}")
        return descriptors.interface(intf)

    def get_endpoint_descriptor(
        self, device: _Attached, ep: int, intf: int, alt: int, config: int
    ) -> SimpleNamespace:
        return descriptors.endpoint(device.socket.board, intf, ep)

    def open_device(self, device: _Attached) -> _Handle:
        with _on(device):
            if not device.socket.has_driver:
                raise NotImplementedError("Operation not supported or unimplemented on this platform")
            if not device.socket.permitted:
                raise _failure(errno.EACCES)
            return _Handle(device)

    def close_device(self, handle: _Handle) -> None:
        if handle.device.owner is handle:
            handle.device.owner = None

    def get_configuration(self, handle: _Handle) -> int:
        with _on(handle.device):
            return 1

    def set_configuration(self, handle: _Handle, value: int) -> None:
        _check_free(handle.device)

    def claim_interface(self, handle: _Handle, intf: int) -> None:
        _check_free(handle.device)
        handle.device.owner = handle

    def release_interface(self, handle: _Handle, intf: int) -> None:
        with _on(handle.device):
            handle.device.owner = None

    def is_kernel_driver_active(self, handle: _Handle, intf: int) -> bool:
        with _on(handle.device):
            return handle.device.kernel_driver and not handle.device.socket.busy

    def detach_kernel_driver(self, handle: _Handle, intf: int) -> None:
        if not self.is_kernel_driver_active(handle, intf):
            raise _failure(errno.ENOENT)
        handle.device.kernel_driver = False

    def attach_kernel_driver(self, handle: _Handle, intf: int) -> None:
        _check_free(handle.device)
        handle.device.kernel_driver = True

    def ctrl_transfer(
        self,
        handle: _Handle,
        kind: int,
        request: int,
        value: int,
        index: int,
        data: "array[int]",
        timeout: int,
    ) -> int:
        """It needs no claim, so it reaches a device that another program is using."""
        if (kind, request) == _GET_DESCRIPTOR:
            with _on(handle.device):
                return _fill(data, descriptors.string(handle.device.socket.board, value & 0xFF)[: len(data)])
        with _transfer(handle.device) as chip:
            if kind not in _VENDOR_REQUESTS:
                raise StallError
            return _fill(data, chip.request(request, value, index)[: len(data)])

    def bulk_write(self, handle: _Handle, ep: int, intf: int, data: "array[int]", timeout: int) -> int:
        with _transfer(handle.device) as chip:
            return _unless_timed_out(chip.accept(data.tobytes()) if ep == _BULK_OUT else 0)

    def bulk_read(self, handle: _Handle, ep: int, intf: int, buffer: "array[int]", timeout: int) -> int:
        fpga, packet = handle.device.socket.fpga, handle.device.socket.board.packet
        deadline = fpga.clock() + (timeout / 1000 or math.inf)
        with _transfer(handle.device) as chip:
            chip.pipe.submit(0, -(-len(buffer) // packet), fpga.clock())
            while not (ended := chip.pipe.reap(fpga.clock())):
                fpga.wait(deadline, chip.pipe)
                if fpga.pulled:
                    raise DisconnectedError
                if fpga.clock() >= deadline:
                    chip.pipe.cancel(0)
            received = np.empty(len(buffer) + packet, np.uint8)
            length = _add_status(ended[0], received, packet)
            return _unless_timed_out(_fill(buffer, received[:length].tobytes()))

    def transfers(self, device: Any, endpoint: int, buffers: NDArray[np.uint8]) -> "VirtualTransfers":
        """What stands in for `LibusbTransfers`."""
        return VirtualTransfers(device._ctx.managed_open().device, buffers)


class VirtualTransfers:
    """The asynchronous reads of channel A of a `device`, one for each row of `buffers`."""

    def __init__(self, device: _Attached, buffers: NDArray[np.uint8]) -> None:
        self._device, self._buffers = device, buffers
        self._socket, self._pipe = device.socket, device.chip.pipe
        self._queued: dict[int, None] = {}
        """The slots that the system has, in order."""
        self._just_reaped = False

    def submit(self, slot: int) -> None:
        socket, size = self._socket, self._buffers.shape[1]
        if code := self._device.failure:
            raise _failure(code)
        if (len(self._queued) + 1) * size > socket.memory:
            raise _failure(errno.ENOMEM)
        self._pipe.submit(slot, size // socket.board.packet, socket.fpga.clock())
        self._queued[slot] = None

    def cancel(self, slot: int) -> None:
        self._pipe.cancel(slot)

    def reap(self, timeout: float) -> list[Completion]:
        fpga = self._socket.fpga
        # Having found some, a host looks again at once. That need not cost a second step of the emulator.
        if (timeout or not self._just_reaped) and not self._device.failure:
            fpga.wait(fpga.clock() + timeout, self._pipe)
        if not (code := self._device.failure):
            completions = [self._complete(ended, None) for ended in self._pipe.reap(fpga.clock())]
            self._just_reaped = bool(completions)
            return completions
        sound = [self._complete(ended, None) for ended in self._pipe.reap(math.inf)]
        for slot in reversed(self._queued):
            self._pipe.cancel(slot)
        return sound + [self._complete(ended, _failure(code)) for ended in self._pipe.reap(math.inf)]

    def interrupt(self) -> None:
        self._socket.fpga.wake()

    def free(self) -> None:
        if self._queued:
            raise RuntimeError(f"{len(self._queued)} transfers were freed while the system still had them")

    def _complete(self, ended: Ended, error: OSError | None) -> Completion:
        del self._queued[ended.slot]
        length = _add_status(ended, self._buffers[ended.slot], self._socket.board.packet)
        return Completion(ended.slot, length, error)


def _add_status(ended: Ended, buffer: NDArray[np.uint8], packet: int) -> int:
    """Put a transfer's packets into `buffer`, and return their length."""
    size = packet - len(STATUS)
    full = len(ended.data) // size
    if full:
        packets = buffer[: full * packet].reshape(full, packet)
        packets[:, : len(STATUS)] = tuple(STATUS)
        packets[:, len(STATUS) :] = np.frombuffer(ended.data, np.uint8, full * size).reshape(full, size)
    last = STATUS + ended.data[full * size :] if ended.short else b""
    buffer.data[full * packet : full * packet + len(last)] = last
    return full * packet + len(last)


@contextmanager
def _on(device: _Attached) -> Iterator[None]:
    """An operation that fails if the device has been pulled, before or meanwhile."""
    try:
        device.socket.fpga.wait(-math.inf)
        if device.unplugged:
            raise DisconnectedError
        yield
    except DisconnectedError:
        device.gone = True
        raise _failure(errno.ENODEV) from None


@contextmanager
def _transfer(device: _Attached) -> Iterator[FtdiChip]:
    with _on(device):
        if device.socket.failure:
            raise _failure(device.socket.failure)
        try:
            yield device.chip
        except StallError:
            raise _failure(errno.EPIPE) from None


def _check_free(device: _Attached) -> None:
    with _on(device):
        if device.socket.busy or device.kernel_driver or device.owner:
            raise _failure(errno.EBUSY)


def _fill(buffer: "array[int]", data: bytes) -> int:
    if len(data) > len(buffer):
        raise _failure(errno.EOVERFLOW)
    memoryview(buffer)[: len(data)] = data
    return len(data)


def _unless_timed_out(transferred: int) -> int:
    """A time-out is an error only if no byte at all was moved."""
    if not transferred:
        raise _failure(errno.ETIMEDOUT)
    return transferred
