"""An FT232H, or channel A of an FT2232H, in synchronous FIFO mode: pyftdi sets it up and libusb streams."""

import errno
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import usb.core
import usb.util
from pyftdi.ftdi import Ftdi

from biosoc_host.errors import DeviceError, DisconnectedError
from biosoc_host.transport.ftdi_devices import FT232H, AttachedDevice, find_bridge, list_devices
from biosoc_host.transport.ftdi_errors import MORE_USB_MEMORY, EepromError, Explained, lost_link
from biosoc_host.transport.gathering import GatheringPort
from biosoc_host.transport.libusb_transfers import LibusbTransfers
from biosoc_host.transport.read_queue import TRANSFERS, ReadQueue, latency_timer

__all__ = ["FtdiPort", "list_devices"]

INTERFACE = 0
ENDPOINT_IN = 0x81
ENDPOINT_OUT = 0x02
HIGH_SPEED_PACKET = 512
EEPROM_FIFO = 1

RESET_SECONDS = 0.02
"""The chip needs 10 ms in bit mode RESET."""
QUIET_SECONDS = 0.01
DRAIN_SECONDS = 0.1
WRITE_TIMEOUT_MS = 1000


class FtdiPort(GatheringPort):
    """The bridge that a pyftdi `url` names.

    `backend` stands in for libusb. It is a pyusb backend with a method `transfers`, like `LibusbTransfers`.
    """

    def __init__(self, url: str, backend: Any = None) -> None:
        super().__init__()
        self._backend = backend
        bridge = find_bridge(url, backend)
        # While anything refers to an unplugged device, libusb on Windows lists that in place of the new one.
        self._bridge = replace(bridge, usb=None)
        self.name = bridge.url
        self._ftdi: Any = None
        self._usb: Any = None
        self._queue: ReadQueue | None = None
        self._open(bridge)
        try:
            self._drain()
        except BaseException:
            self.close()
            raise

    def wake(self) -> None:
        """Make the `read` that is waiting, or else the next one, return at once. Any thread may call this."""
        super().wake()
        if queue := self._queue:
            queue.interrupt()

    def set_latency(self, seconds: float) -> None:
        """Expect the bridge to flush every `seconds`, and set the chip's latency timer to suit."""
        changed = latency_timer(seconds) != latency_timer(self._latency)
        super().set_latency(seconds)
        if changed and self._ftdi is not None:
            with Explained(self.name, lost_link):
                self._ftdi.set_latency_timer(latency_timer(seconds))

    def reopen(self) -> None:
        """Nothing is drained: if the bridge kept its power, its FIFO holds this run's data."""
        self._release()
        try:
            attached = list_devices(self._backend, self._bridge.vendor)
            for device in attached:
                if device.is_same_as(self._bridge):
                    return self._open(device)
        except DeviceError as error:
            # For a moment after it returns, udev has not yet granted access, or its driver is still loading.
            raise DisconnectedError(str(error)) from error
        problems = (str(device.problem) for device in attached if device.problem)
        raise DisconnectedError("; ".join((f"{self.name} is not attached: plug it in again", *problems)))

    def close(self) -> None:
        """Cancel the queued transfers, and give the device back to the system."""
        try:
            if self._ftdi is not None:
                with suppress(OSError):  # It may be unplugged, which resets it too.
                    self._ftdi.set_bitmode(0, Ftdi.BitMode.RESET)
        finally:
            self._release()

    def _open(self, bridge: AttachedDevice) -> None:
        with Explained(self.name), ExitStack() as held:
            held.enter_context(_claimed(bridge.usb))
            ftdi = Ftdi()
            ftdi.open_from_device(bridge.usb, INTERFACE + 1)
            _check_eeprom(ftdi, bridge)
            _enter_fifo_mode(ftdi, latency_timer(self._latency))
            packet = bridge.usb.get_active_configuration()[INTERFACE, 0][0].wMaxPacketSize
            transfers = getattr(self._backend, "transfers", LibusbTransfers)
            queue = ReadQueue.start(partial(transfers, bridge.usb, ENDPOINT_IN), packet)
            held.callback(queue.close)
            self._ftdi, self._usb, self._queue = ftdi, bridge.usb, queue
            # A port that is never closed must let go at exit before pyusb shuts libusb down, not after.
            self._give_back = weakref.finalize(self, held.pop_all().close)
        self._queue_share = queue.count / TRANSFERS
        self.notes = tuple(_notes(self.name, packet, queue.count))

    def _release(self) -> None:
        # Not Ftdi.close, which keeps the device open, and raises if it has just been unplugged.
        self._ftdi = self._usb = self._queue = None
        self._give_back()

    def _not_open(self) -> DisconnectedError:
        return DisconnectedError(f"{self.name} is not open: connect to it again")

    def _drain(self) -> None:
        """Discard what an earlier run left. It may have left the bridge streaming, so this has a limit."""
        deadline = self.clock() + DRAIN_SECONDS
        while self.read(QUIET_SECONDS) and self.clock() < deadline:
            pass

    def _collect(self, until: float, holding: bool) -> tuple[bytes, bool]:
        if not (queue := self._queue):
            raise self._not_open()
        data, flushed = (b"", True) if queue.failure else queue.collect(max(until - self.clock(), 0))
        if queue.failure and not (data or holding):
            raise lost_link(self.name, queue.failure)
        return data, flushed or queue.failure is not None

    def _send(self, data: bytes) -> None:
        if self._usb is None:
            raise self._not_open()
        with Explained(self.name, lost_link):
            try:
                while data:  # A time-out after some bytes returns their count.
                    data = data[self._usb.write(ENDPOINT_OUT, data, WRITE_TIMEOUT_MS) :]
            except usb.core.USBTimeoutError as error:
                raise DisconnectedError(
                    f"the FPGA behind {self.name} takes no bytes: load its gateware, "
                    "and check CLKOUT, RXF#, OE# and RD#"
                ) from error


def _notes(name: str, packet: int, transfers: int) -> Iterator[str]:
    if packet < HIGH_SPEED_PACKET:
        yield (
            f"{name} runs at USB full speed, which carries 1 MB/s at best: "
            "for more, use a high-speed socket, hub and isolator"
        )
    if transfers < TRANSFERS:
        yield (
            f"the system had memory for {transfers} of {TRANSFERS} queued reads from {name}, so a pause of "
            f"{transfers} ms can lose data: {MORE_USB_MEMORY}"
        )


@contextmanager
def _claimed(device: Any) -> Iterator[None]:
    """pyftdi claims nothing: it would reset a device that another program is recording from."""
    detached = False
    try:
        try:
            usb.util.claim_interface(device, INTERFACE)
        except usb.core.USBError as error:
            # EBUSY is Linux, whose serial driver takes every FTDI chip. macOS denies access instead, and
            # there a detach would take the whole device from whoever has it.
            if error.errno != errno.EBUSY or not device.is_kernel_driver_active(INTERFACE):
                raise
            device.detach_kernel_driver(INTERFACE)
            detached = True
            usb.util.claim_interface(device, INTERFACE)
        yield
    finally:
        # An unplugged device has nothing to give back, and only Linux has a driver to attach.
        with suppress(NotImplementedError, usb.core.USBError):
            usb.util.release_interface(device, INTERFACE)
            if detached:
                device.attach_kernel_driver(INTERFACE)
        usb.util.dispose_resources(device)


def _check_eeprom(ftdi: Ftdi, bridge: AttachedDevice) -> None:
    first, second = ftdi.read_eeprom(0, 2)
    if bridge.chip == FT232H:
        modes, channels = {first & 0xF}, "port A"
    else:
        modes, channels = {first & 0x7, second & 0x7}, "both ports"
    if modes != {EEPROM_FIFO}:
        fault = "is blank or missing" if first == second == 0xFF else "does not select 245 FIFO"
        raise EepromError(
            f"the EEPROM of {bridge.url} {fault}: set {channels} to 245 FIFO with FT_PROG or ftdi_eeprom, "
            "then plug it in again"
        )


def _enter_fifo_mode(ftdi: Ftdi, latency_ms: int) -> None:
    ftdi.set_bitmode(0xFF, Ftdi.BitMode.RESET)
    time.sleep(RESET_SECONDS)
    ftdi.purge_buffers()
    ftdi.set_bitmode(0xFF, Ftdi.BitMode.SYNCFF)
    ftdi.set_latency_timer(latency_ms)
    ftdi.set_flowctrl("hw")
