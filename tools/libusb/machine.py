"""A Linux machine, as libusb sees it, with the emulated bridge in one of its sockets."""

import struct
import threading
from types import SimpleNamespace

from biosoc_host.emulator import usb_descriptors as descriptors
from biosoc_host.emulator.board import EmulatedBoard
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.usb_backend import Socket, VirtualBus
from biosoc_host.emulator.usb_chip import FtdiModule
from biosoc_host.emulator.usb_pipe import Pipe
from firmware_protocol.profile import default_profile
from tools.libusb.umockdev import Memory, Testbed
from tools.libusb.usbfs import DeviceFile

_PATH = "/devices/usb1/1-1"


class _SparingBoard(EmulatedBoard):
    """Each transfer costs several calls between two processes here, so this ends fewer of them."""

    def connect(self, pipe: Pipe | None) -> None:
        super().connect(pipe)
        if pipe:
            pipe.sends_empty = False

    def _stride(self) -> float:
        return 0.02


class Machine:
    """`address` describes the emulator. Without `hotplug`, libusb is never told that the bridge left or came.

    umockdev speaks only udev's messages. A libusb built without udev listens for the kernel's, so for it the
    bridge must return at the USB address that it had.
    """

    def __init__(self, address: str, hotplug: bool) -> None:
        self._board = _SparingBoard(Options.parse(address), default_profile())
        self._socket = Socket(self._board)
        self._bus, self._lock, self._hotplug = VirtualBus(self._socket), threading.Lock(), hotplug
        self.testbed = Testbed()
        self.files: list[DeviceFile] = []
        """One for each time that it was plugged in."""
        self._opened: dict[int, DeviceFile] = {}
        self.plug_in()

    def unplug(self) -> None:
        """The FPGA keeps its power."""
        with self._lock:
            self._board.unplug(0)
        if self._hotplug:
            self.testbed.remove(f"/sys{_PATH}")

    def plug_in(self) -> None:
        with self._lock:
            (device,) = self._bus.enumerate_devices()
            self.files.append(DeviceFile(self._bus, device, self._lock))
        if self._hotplug or len(self.files) == 1:
            node = f"/dev/bus/usb/001/{device.address:03}"
            self.testbed.serve(node, self._ioctl)
            self.testbed.add(_description(self._socket.board, device.address, node))

    def _ioctl(self, number: int, request: int, argument: Memory) -> int:
        """A file that was opened before an unplugging stays with the device that is gone."""
        return self._opened.setdefault(number, self.files[-1]).ioctl(number, request, argument)


def _description(board: FtdiModule, address: int, node: str) -> str:
    raw = (
        _packed("<BBHBBBBHHHBBBB", descriptors.device(board, address, 1))
        + _packed("<BBHBBBBB", descriptors.configuration(board))
        + _packed("<9B", descriptors.interface(0))
        + b"".join(_packed("<BBBBHB", descriptors.endpoint(board, 0, index)) for index in (0, 1))
    ).hex()
    properties = {"SUBSYSTEM": "usb", "DEVTYPE": "usb_device", "DEVNAME": node}
    attributes = {"busnum": 1, "devnum": address, "speed": 480, "bConfigurationValue": 1}
    return "\n".join(
        (
            f"P: {_PATH}",
            f"N: {node.removeprefix('/dev/')}={raw.upper()}",
            *(f"E: {name}={value}" for name, value in properties.items()),
            *(f"A: {name}={value}\\n" for name, value in attributes.items()),
            f"H: descriptors={raw.upper()}",
            "",
        )
    )


def _packed(layout: str, descriptor: SimpleNamespace) -> bytes:
    """A descriptor's attributes are in the order of its bytes."""
    fields = len(struct.unpack(layout, bytes(struct.calcsize(layout))))
    return struct.pack(layout, *list(vars(descriptor).values())[:fields])
