"""`emu:usb=1`: the emulated bridge behind a virtual FT232H, reached through the real FTDI transport."""

import errno
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from biosoc_host.emulator.board import EmulatedBoard
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.usb_backend import Socket, VirtualBus
from biosoc_host.emulator.usb_chip import FtdiModule
from biosoc_host.errors import InputError
from biosoc_host.transport.ftdi import FtdiPort
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile
from firmware_protocol.text import shown

FAULTS: dict[str, dict[str, Any]] = {
    "absent": {"plugged": False},
    "permission": {"permitted": False},
    "driver": {"has_driver": False},
    "busy": {"busy": True},
    "eeprom": {"board": FtdiModule(eeprom=b"\x10\x00")},
    "blank": {"board": FtdiModule(eeprom=b"\xff\xff", serial="")},
    "timeout": {"failure": errno.ETIMEDOUT},
    "unplug": {"failure": errno.ENODEV},
    "io": {"failure": errno.EIO},
    "fpga": {"board": FtdiModule(fpga_loaded=False)},
    "memory": {"memory": 1 << 20},
    "fullspeed": {"board": FtdiModule(packet=64)},
}
"""The values of `usb_fault`, and how each changes the `Socket`."""


class VirtualUsbPort(FtdiPort):
    """The real transport, on a virtual bus whose one `socket` leads to the `emulator`."""

    emulated = True

    def __init__(self, emulator: EmulatedBoard, socket: Socket) -> None:
        self.emulator = emulator
        super().__init__("ftdi://ftdi:232h/1", VirtualBus(socket))
        self.name = emulator.name
        self.realtime = emulator.realtime
        self.notes = (*emulator.notes, *self.notes)
        self.trigger_names = emulator.trigger_names

    def clock(self) -> float:
        return self.emulator.clock()

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        self.emulator.stimulate(stimulus)


def virtual_socket(options: Options, emulator: EmulatedBoard) -> Socket:
    """A socket with the `emulator`'s board in it, and the USB faults of `options`."""
    fault = options.usb_fault.lower()
    if fault and fault not in FAULTS:
        raise InputError(f"usb_fault {shown(options.usb_fault)} is unknown: choose {', '.join(FAULTS)}")
    return Socket(emulator, delay=options.usb_delay, **FAULTS.get(fault, {}))


def open_virtual_usb(options: Options, profile: Profile, name: str = "emu") -> Port:
    """The port of an `emu:` address called `name` that asks for USB."""
    if options.usb_fault.lower() == "fpga":  # With no gateware it is no forwarding board either.
        options = replace(options, link=True)
    emulator = EmulatedBoard(options, profile, name)
    return VirtualUsbPort(emulator, virtual_socket(options, emulator))
