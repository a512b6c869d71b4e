"""From a device address to a byte pipe. Nothing else outside the emulator knows that there is one."""

import os

from biosoc_host.errors import BiosocError, InputError
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile
from firmware_protocol.text import shown


def choose_address(*candidates: str | None) -> str:
    """The first address that is given, else BIOSOC_DEVICE. Emulated data are never a fallback."""
    for address in (*candidates, os.environ.get("BIOSOC_DEVICE")):
        if address and address.strip():
            return address.strip()
    raise InputError(
        f"no device is given: name one with `device=...`, in the configuration or in BIOSOC_DEVICE. "
        f'{_attached()} To try biosoc without hardware, use the emulator: `device="emu"`'
    )


def _attached() -> str:
    from biosoc_host.transport.ftdi import list_devices

    try:
        devices = list_devices()
    except BiosocError as error:
        return f"FTDI devices cannot be listed ({error})."
    return f"Attached: {'; '.join(map(str, devices))}." if devices else "No FTDI device is attached."


def _scheme(address: str) -> str:
    scheme = address.partition(":")[0].lower()
    if scheme not in ("emu", "ftdi"):
        raise InputError(f"{shown(address)} is no device address: write ftdi://... or emu[:key=value,...]")
    return scheme


def is_realtime(address: str) -> bool:
    """Whether the device loses data while nobody reads it."""
    if _scheme(address) == "ftdi":
        return True
    from biosoc_host.emulator.options import Options

    return Options.parse(address).pace == "real"


def open_port(address: str, profile: Profile) -> Port:
    """Open the device in this process."""
    if _scheme(address) == "ftdi":
        from biosoc_host.transport.ftdi import FtdiPort

        return FtdiPort(address)
    from biosoc_host.emulator.options import Options
    from biosoc_host.emulator.port import EmulatorPort

    options = Options.parse(address)
    if not (options.usb or options.usb_fault or options.usb_delay):
        return EmulatorPort(options, profile, address)
    from biosoc_host.emulator.usb import open_virtual_usb

    return open_virtual_usb(options, profile, address)
