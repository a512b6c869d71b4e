"""From an address or a transport to a `Device`."""

import logging
import math
from collections.abc import Iterable

from biosoc_host.addresses import choose_address, is_realtime, open_port
from biosoc_host.device.device import Device
from biosoc_host.device.engine_handle import EngineHandle
from biosoc_host.device.engine_process import EngineProcess
from biosoc_host.device.engine_thread import EngineThread
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import PortFacts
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

    Args:
        device: An address, like `"ftdi://..."` or `"emu:..."`, or a `Transport` of your own, which is closed
            with the device. None takes the address in the environment variable `BIOSOC_DEVICE`.
        profile: The path of a chip profile. None takes the built-in one.
        addresses: The chips to use, like `"0-3,7"` or `[0, 1]`. None takes all that answer.
        timeout: How many seconds a command waits for its reply.
        retries: How often a command that got no reply is repeated.
        reconnect: How many seconds a stream waits for a bridge that is unplugged or silent.
    """
    if not (0 < timeout < math.inf and retries >= 0 and reconnect >= 0):
        raise InputError(
            "timeout must be a positive number of seconds, and retries and reconnect cannot be negative"
        )
    chip_profile = load_profile(profile)
    wanted = None if addresses is None else parse_indices(addresses, MAX_CHIPS, "chip address")
    engine, port = start_engine(device, chip_profile, reconnect)
    try:
        return Device(engine, port, engine.call(Engine.greet, timeout, retries), chip_profile, wanted)
    except BaseException:
        engine.close()
        raise


def start_engine(
    device: str | Transport | None, profile: Profile, reconnect: float
) -> tuple[EngineHandle, PortFacts]:
    """An engine with its port open. It gets a process of its own if the device does not wait for its reader."""
    target: str | Port
    if device is None or isinstance(device, str):
        address = choose_address(device)
        target = address if is_realtime(address) else open_port(address, profile)
    elif isinstance(device, Transport):
        target = device if isinstance(device, Port) else UsersPort(device)
    else:
        raise InputError(
            f"{shown(device)} is no device: give an address, or an object with read, write and close"
        )
    engine = EngineProcess(target) if isinstance(target, str) else EngineThread(target)
    try:
        port = engine.call(Engine.open, target, profile, reconnect)
    except BaseException:
        engine.close()
        raise
    for note in port.notes:
        log.info("%s", note)
    return engine, port
