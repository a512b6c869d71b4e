"""From an address or a transport to a `Device`."""

import logging
import math
from collections.abc import Iterable

from biosoc_host.addresses import choose_address, is_realtime, open_port
from biosoc_host.device.device import Device
from biosoc_host.device.reader_port import ReaderPort
from biosoc_host.driver.bridge import Bridge
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, load_profile
from biosoc_host.transport.port import Port, Transport, UsersPort
from firmware_protocol.dataport import MAX_CHIPS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import parse_indices
from firmware_protocol.text import shown

log = logging.getLogger(__name__)

RECONNECT_SECONDS = 60.0


def connect(
    device: str | Transport | None = None,
    *,
    profile: Profile | PathLike | None = None,
    addresses: Iterable[int] | str | None = None,
    timeout: float = 1.0,
    retries: int = 3,
    reconnect: float = RECONNECT_SECONDS,
) -> Device:
    """Open a bridge and find its chips. No setting is changed.

    `device` is an address ("ftdi://...", "emu:..."; BIOSOC_DEVICE for None) or a `Transport` of your own, which
    is closed with the device. `profile` replaces the built-in chip profile, and `addresses` picks chips.
    A command waits `timeout` seconds for its reply and is repeated up to `retries` times. A stream waits
    `reconnect` seconds for a bridge that is unplugged or silent.
    """
    if not (0 < timeout < math.inf and retries >= 0 and reconnect >= 0):
        raise InputError(
            "timeout must be a positive number of seconds, and retries and reconnect cannot be negative"
        )
    chip_profile = load_profile(profile)
    wanted = None if addresses is None else parse_indices(addresses, MAX_CHIPS, "chip address")
    port = open_device(device, chip_profile)
    try:
        return Device(Bridge(port, timeout, retries), chip_profile, wanted, retries, reconnect)
    except BaseException:
        port.close()
        raise


def open_device(device: str | Transport | None, profile: Profile) -> Port:
    """The byte pipe. A device that does not wait for its reader gets a reader process."""
    port: Port
    if device is None or isinstance(device, str):
        address = choose_address(device)
        port = ReaderPort(address, profile) if is_realtime(address) else open_port(address, profile)
    elif isinstance(device, Transport):
        port = device if isinstance(device, Port) else UsersPort(device)
    else:
        raise InputError(
            f"{shown(device)} is no device: give an address, or an object with read, write and close"
        )
    for note in port.notes:
        log.info("%s", note)
    return port
