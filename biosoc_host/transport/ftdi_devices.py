"""Finding libusb, and the FTDI devices that it sees. Only descriptors are read, which disturbs nobody."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from importlib.resources import files
from typing import Any

import libusb_package
import usb.backend.libusb1
import usb.core
import usb.util
from pyftdi.ftdi import Ftdi

from biosoc_host.errors import DeviceError, DisconnectedError, InputError
from biosoc_host.transport.ftdi_errors import Explained, NoLibusbError, failed_opening
from biosoc_host.transport.ftdi_url import FTDI, FtdiUrl, is_index
from firmware_protocol.text import printable

FT232H = "FT232H"
FT2232H = "FT2232H"
_PRODUCT_NAMES = {(FTDI, 0x6014): "232h", (FTDI, 0x6010): "2232h"}


@dataclass(frozen=True)
class AttachedDevice:
    """An FTDI device on the bus."""

    chip: str
    vendor: int
    product: int
    location: tuple[int, int]
    """Bus and address. The address changes each time that it is plugged in."""
    socket: tuple[int, ...]
    """The bus, and the port of each hub on the way."""
    serial: str
    description: str
    problem: DeviceError | None
    """Why its serial number and description could not be read."""
    usb: Any = field(repr=False, compare=False)
    """pyusb's device."""
    serial_is_unique: bool = False

    @property
    def has_fifo(self) -> bool:
        return self.chip in (FT232H, FT2232H)

    @property
    def url(self) -> str:
        vendor = "ftdi" if self.vendor == FTDI else f"{self.vendor:#06x}"
        product = _PRODUCT_NAMES.get((self.vendor, self.product), f"{self.product:#06x}")
        typable = re.fullmatch(r"[\w.-]+", self.serial, re.ASCII) and not is_index(self.serial)
        which = self.serial if self.serial_is_unique and typable else "{:x}:{:x}".format(*self.location)
        return f"ftdi://{vendor}:{product}:{which}/1"

    def is_same_as(self, earlier: "AttachedDevice") -> bool:
        """Whether this is `earlier`, perhaps plugged in anew. With no serial number, the socket must tell."""
        if (self.product, self.serial) != (earlier.product, earlier.serial):
            return False
        return (self.serial_is_unique and earlier.serial_is_unique) or self.socket == earlier.socket

    def __str__(self) -> str:
        details = [self.chip, printable(self.description)]
        if not self.has_fifo:
            details.append("has no synchronous FIFO")
        elif self.problem:
            details.append("cannot be opened")
        return f"{self.url} ({', '.join(filter(None, details))})"


def udev_rule() -> str:
    """The text of the rule that lets users open a bridge on Linux."""
    return files("biosoc_host.transport").joinpath("60-biosoc.rules").read_text(encoding="ascii")


def find_libusb() -> Any:
    """A pyusb backend: the libusb that came with libusb-package, else the system's.

    libusb 0.1 will not do, since it drops the data of a transfer that times out.
    """
    load = usb.backend.libusb1.get_backend
    backend = load(find_library=libusb_package.find_library) or load()
    if backend is None:
        raise NoLibusbError(
            "libusb 1.0 cannot be loaded or started: run `pip install --force-reinstall libusb-package`, "
            "or install your system's libusb; a container also needs /dev/bus/usb"
        )
    return backend


def list_devices(backend: Any = None, vendor: int = FTDI) -> list[AttachedDevice]:
    """The attached FTDI devices, in the order of their sockets. `backend` stands in for libusb."""
    with Explained("the system's list of devices"):
        found = list(usb.core.find(find_all=True, backend=backend or find_libusb(), idVendor=vendor))
    devices = sorted(map(_describe, found), key=lambda device: (device.socket, device.location))
    serials = Counter(device.serial for device in devices if device.serial)
    return [replace(device, serial_is_unique=serials[device.serial] == 1) for device in devices]


def find_bridge(url: str, backend: Any = None) -> AttachedDevice:
    """The one device that `url` names."""
    wanted = FtdiUrl.parse(url)
    attached = list_devices(backend, wanted.vendor)
    candidates = [
        device
        for device in attached
        if wanted.product in (None, device.product) and wanted.location in (None, device.location)
    ]
    matches = [device for device in candidates if wanted.serial in (None, device.serial)]
    if wanted.index is not None:
        matches = matches[wanted.index : wanted.index + 1]
    bridges = [device for device in matches if device.has_fifo]
    if len(bridges) == 1:
        return bridges[0]
    if bridges:
        raise InputError(f"{len(bridges)} devices match {printable(url)}: choose {_listed(bridges)}")
    if matches:
        raise DeviceError(f"{matches[0]} cannot be a bridge: use an FT232H or an FT2232H")
    for device in candidates:
        if wanted.serial and device.problem:
            raise device.problem  # It may be the one: we could not read its serial number.
    if attached:
        raise DisconnectedError(f"no device matches {printable(url)}: plug it in, or use {_listed(attached)}")
    raise DisconnectedError(
        f"no FTDI device is attached for {printable(url)}: check the bridge's cable and power, "
        "or try the emulator with -d emu"
    )


def _listed(devices: list[AttachedDevice]) -> str:
    return " or ".join(map(str, devices))


def _describe(device: Any) -> AttachedDevice:
    bus = device.bus or 0
    bare = AttachedDevice(
        chip=Ftdi.DEVICE_NAMES.get(device.bcdDevice, "").upper() or "unknown chip",
        vendor=device.idVendor,
        product=device.idProduct,
        location=(bus, device.address or 0),
        socket=(bus, *(device.port_numbers or ())),
        serial="",
        description="",
        problem=None,
        usb=device,
    )
    try:
        return replace(
            bare, serial=_string(device, device.iSerialNumber), description=_string(device, device.iProduct)
        )
    except (OSError, NotImplementedError) as error:
        return replace(bare, problem=failed_opening(bare.url, error))
    finally:
        usb.util.dispose_resources(device)


def _string(device: Any, index: int) -> str:
    # Device.serial_number would hide the reason for a failure behind a ValueError about a langid.
    languages = usb.util.get_langids(device) if index else ()
    try:
        return str(usb.util.get_string(device, index, languages[0])) if languages else ""
    except UnicodeDecodeError:  # A damaged EEPROM.
        return ""
