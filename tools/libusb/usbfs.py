"""Linux's device file for one USB device: the ioctls of usbdevice_fs.h, carried out by a `VirtualBus`."""

import errno
import struct
import sys
import threading
from array import array
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from biosoc_host.emulator.usb_backend import VirtualBus, VirtualTransfers
from tools.libusb.umockdev import Memory

_URB = struct.Struct("BBiIPiiiiiIP")
"""Type, endpoint, status, flags, buffer, its length, actual length, and five that do not concern us."""
_STATUS_AT, _BUFFER_AT, _ACTUAL_AT = (struct.calcsize(before) for before in ("BB0i", "BBiI0P", "BBiIPi"))
_CONTROL, _BULK_IN = 2, 0x81
_SETUP = struct.Struct("<BBHHH")
_DISCONNECT, _CONNECT = 22, 23
_CAPABILITIES = 0x1F
"""Those of a recent kernel, but for mapped memory. So a transfer is one URB, and outlives an unplugging."""
_MOST_READS = 1024
_IDLE_SECONDS = 0.002
"""umockdev's device file always polls as ready, so we wait a little before we say again that nothing has ended."""


class _Urb(NamedTuple):
    address: bytes
    header: Memory
    buffer: Memory


class _OpenFile:
    def __init__(self, handle: Any) -> None:
        self.handle = handle
        self.found_nothing = False
        self.ended: deque[_Urb] = deque()
        self.reads: dict[int, _Urb] = {}
        self.discarded: set[int] = set()
        self.free_slots = list(range(_MOST_READS))
        self.buffers = np.empty((0, 0), np.uint8)
        self.transfers: VirtualTransfers | None = None


class DeviceFile:
    """The file of a `device` on the `bus`. Whoever else uses the bus must hold the `lock`."""

    def __init__(self, bus: VirtualBus, device: Any, lock: threading.Lock) -> None:
        self._bus, self.device, self._lock = bus, device, lock
        self._files: dict[int, _OpenFile] = {}
        self._address = b""
        """The argument of the present request, as a pointer. It tells one URB from another."""
        self.most_reads = 0
        """How many reads were queued at once."""
        self.delivered = 0
        """How many bytes they brought."""

    @property
    def unreaped(self) -> int:
        """How many transfers were submitted and never taken back."""
        return sum(len(file.reads) + len(file.ended) for file in self._files.values())

    def ioctl(self, number: int, request: int, argument: Memory) -> int:
        """Carry out a `request` on the open file with this `number`. Returns 0, or minus an errno."""
        actions: dict[int, Callable[[_OpenFile, Memory], None]] = {
            5: lambda file, _: self._bus.set_configuration(file.handle, 1),
            8: self._get_driver,
            10: self._submit,
            11: self._discard,
            13: self._reap,
            15: lambda file, _: self._bus.claim_interface(file.handle, 0),
            16: lambda file, _: self._bus.release_interface(file.handle, 0),
            18: self._tell_driver,
            26: lambda _, value: value.write(struct.pack("I", _CAPABILITIES)),
        }
        size = request >> 16 & 0x3FFF
        with self._lock:
            try:
                if request & 0xFF not in actions:
                    raise OSError(errno.ENOTTY, "no such request")
                if number not in self._files:
                    self._files[number] = _OpenFile(self._bus.open_device(self.device))
                self._address = argument.read()
                actions[request & 0xFF](self._files[number], argument.follow(0, size) if size else argument)
            except OSError as error:
                return -(error.errno or errno.EIO)
        return 0

    def _get_driver(self, file: _OpenFile, answer: Memory) -> None:
        if self._bus.is_kernel_driver_active(file.handle, 0):
            answer.write(b"ftdi_sio\0", 4)
        elif self.device.owner:
            answer.write(b"usbfs\0", 4)
        else:
            raise OSError(errno.ENODATA, "no driver")

    def _tell_driver(self, file: _OpenFile, command: Memory) -> None:
        action = {_DISCONNECT: self._bus.detach_kernel_driver, _CONNECT: self._bus.attach_kernel_driver}
        action[struct.unpack_from("ii", command.read())[1] & 0xFF](file.handle, 0)

    def _submit(self, file: _OpenFile, header: Memory) -> None:
        kind, endpoint, _, _, _, length, *_ = _URB.unpack(header.read())
        urb = _Urb(self._address, header, header.follow(_BUFFER_AT, length))
        if endpoint == _BULK_IN:
            self._queue_read(file, urb, length)
            return
        try:
            actual = self._control(file, urb) if kind == _CONTROL else self._write(file, urb, endpoint)
        except OSError as error:
            if error.errno == errno.ENODEV:
                raise
            _end(file, urb, -(error.errno or errno.EIO), 0)
        else:
            _end(file, urb, 0, actual)

    def _control(self, file: _OpenFile, urb: _Urb) -> int:
        kind, request, value, index, length = _SETUP.unpack_from(urb.buffer.read())
        data = array("B", bytes(length))
        actual = self._bus.ctrl_transfer(file.handle, kind, request, value, index, data, 0)
        urb.buffer.write(data[:actual].tobytes(), _SETUP.size)
        return actual

    def _write(self, file: _OpenFile, urb: _Urb, endpoint: int) -> int:
        return self._bus.bulk_write(file.handle, endpoint, 0, array("B", urb.buffer.read()), 0)

    def _queue_read(self, file: _OpenFile, urb: _Urb, length: int) -> None:
        if file.transfers is None:
            file.buffers = np.zeros((_MOST_READS, length), np.uint8)
            file.transfers = VirtualTransfers(self.device, file.buffers)
        file.transfers.submit(file.free_slots[-1])
        file.reads[file.free_slots.pop()] = urb
        self.most_reads = max(self.most_reads, len(file.reads))

    def _discard(self, file: _OpenFile, _: Memory) -> None:
        slot = next(
            (slot for slot, urb in reversed(file.reads.items()) if urb.address == self._address), None
        )
        if slot is None or file.transfers is None:
            raise OSError(errno.EINVAL, "it has ended")
        file.discarded.add(slot)
        file.transfers.cancel(slot)

    def _reap(self, file: _OpenFile, answer: Memory) -> None:
        if file.reads and file.transfers and not file.ended:
            for slot, length, error in file.transfers.reap(_IDLE_SECONDS * file.found_nothing):
                urb = file.reads.pop(slot)
                urb.buffer.write(file.buffers[slot, :length].tobytes())
                self.delivered += length
                status = errno.ESHUTDOWN if error else errno.ENOENT if slot in file.discarded else 0
                _end(file, urb, -status, length)
                file.discarded.discard(slot)
                file.free_slots.append(slot)
        file.found_nothing = not file.ended
        if not file.ended:
            raise OSError(errno.ENODEV if self.device.unplugged else errno.EAGAIN, "nothing has ended")
        answer.point_to(file.ended.popleft().header)


def _end(file: _OpenFile, urb: _Urb, status: int, actual: int) -> None:
    urb.header.write(status.to_bytes(4, sys.byteorder, signed=True), _STATUS_AT)
    urb.header.write(actual.to_bytes(4, sys.byteorder), _ACTUAL_AT)
    file.ended.append(urb)
