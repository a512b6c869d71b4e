"""Runs the checks in order, from libusb to the disk, and stops at the first that fails."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from biosoc_host.addresses import choose_address, open_port
from biosoc_host.doctor.streams import ChipStreams, try_ramp
from biosoc_host.driver.bank import BridgeBank
from biosoc_host.driver.bridge import Bridge
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.selftest import check_registers
from biosoc_host.errors import BiosocError, DeviceError, InputError, RecordingError
from biosoc_host.transport.ftdi import FtdiPort
from biosoc_host.transport.ftdi_devices import find_libusb
from biosoc_host.transport.ftdi_errors import AccessError, EepromError, NoLibusbError
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices, format_size
from firmware_protocol.rates import MAX_BUS_CLOCK

DISK_TRIAL_BYTES = 16_000_000
FULL_BUS = MAX_BUS_CLOCK / 8
"""Bytes a second."""


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "warning", "failed"]
    detail: str


def examine(
    address: str | None, profile: Profile, chips: Sequence[int] | None, folder: Path
) -> Iterator[Finding]:
    """A finding for each check, up to and including the first failure. `chips` must answer, if given."""
    port = yield from _open(address, profile)
    if port is None:
        return
    with closing(port):
        examination = _Examination(port, profile, chips)
        checks: dict[str, Callable[[], tuple[str, bool]]] = {
            "bridge": examination.greet,
            "link": lambda: try_ramp(examination.bridge),
            "chips": examination.find_chips,
            "registers": examination.check_registers,
            "stream": examination.try_recording,
            "bus": lambda: examination.streams.try_bus(),
            "disk": lambda: _try_disk(folder),
        }
        for name, check in checks.items():
            try:
                detail, good = check()
            except BiosocError as error:
                yield Finding(name, "failed", str(error))
                return
            yield Finding(name, "ok" if good else "warning", detail)


def _open(address: str | None, profile: Profile) -> Generator[Finding, None, Port | None]:
    """Opening is one step for the transport. The kind of its failure tells how far it came."""
    passed = {
        "libusb": "loaded",
        "device": "attached",
        "permissions": "it opens, and no other program holds it",
        "EEPROM": "245 FIFO",
    }
    failing = {NoLibusbError: "libusb", AccessError: "permissions", EepromError: "EEPROM"}
    try:
        address = _choose(address)
        if address.lower().startswith("emu"):
            passed["libusb"] = "not needed by the virtual FT232H"
        port = open_port(address, profile)
    except DeviceError as error:
        failed = failing.get(type(error), "device")
        for name in list(passed)[: list(passed).index(failed)]:
            yield Finding(name, "ok", passed[name])
        yield Finding(failed, "failed", str(error))
        return None
    passed["device"] = "; ".join((port.name + " (emulated)" * port.emulated, *port.notes))
    for name in passed if isinstance(port, FtdiPort) else ("device",):
        yield Finding(name, "warning" if name == "device" and port.notes else "ok", passed[name])
    return port


def _choose(address: str | None) -> str:
    try:
        return choose_address(address)
    except InputError as error:
        find_libusb()
        # Opening a device resets it, so even the only one attached is not taken unasked.
        raise DeviceError(str(error)) from None


class _Examination:
    """The checks that build on each other. Each returns what it saw, and False for a warning."""

    bridge: Bridge
    chipset: Chipset
    unused: Chipset

    def __init__(self, port: Port, profile: Profile, wanted: Sequence[int] | None) -> None:
        self._port, self._profile, self._wanted = port, profile, wanted

    def greet(self) -> tuple[str, bool]:
        self.bridge = Bridge(self._port, timeout=0.5, profile=self._profile)
        (major, minor), hello = self.bridge.version, self.bridge.hello
        return (
            f"link protocol {major}.{minor}, main clock {float(hello.main_clock) / 1e6:.6g} MHz, "
            f"bus clock up to {hello.bus_clock / 1e6:.6g} MHz, FIFO {format_size(hello.fifo_bytes)}"
        ), True

    def find_chips(self) -> tuple[str, bool]:
        bank = BridgeBank(self.bridge, self._profile)
        found = bank.find_chips()
        if not found:
            raise DeviceError(
                "no chip answers: check their power and main clock, the configuration port's wires, "
                "and the profile's [wire.configport]"
                + ", which is assumed"
                * ("configport" in self._profile.wire.assumed)
            )
        if missing := set(self._wanted or ()) - set(found):
            raise DeviceError(
                f"no chip answers at address {format_indices(missing)}, only at {format_indices(found)}: "
                "check its power and its address pins"
            )
        self.chipset = Chipset(bank, self._profile, self._wanted or found)
        self.unused = Chipset(bank, self._profile, sorted(set(found) - set(self.chipset.chips)))
        return f"{len(found)} found, at address {format_indices(found)}", True

    @cached_property
    def streams(self) -> ChipStreams:
        return ChipStreams(self.bridge, self.chipset, self.unused)

    def try_recording(self) -> tuple[str, bool]:
        detail, good = self.streams.try_recording()
        try:
            self._profile.volts_per_count(1, 1)
        except InputError as error:
            return f"{detail}, but {error}", False
        return detail, good

    def check_registers(self) -> tuple[str, bool]:
        if bad := check_registers(self.chipset, spare=["outputs"]):
            raise DeviceError(
                f"{bad[0]}: check the configuration port's wires, then replace the chip; "
                f"`biosoc regs test` lists every bad bit"
            )
        spared = "; those of the general-purpose outputs were left alone"
        return "patterns read back" + spared * bool(self._profile.fields["outputs"].parts), True


def _try_disk(folder: Path) -> tuple[str, bool]:
    data = os.urandom(DISK_TRIAL_BYTES)  # A file system cannot compress these.
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            started = time.perf_counter()
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            speed = len(data) / (time.perf_counter() - started)
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise RecordingError(
            f"cannot write in {folder} ({error.strerror}): record into another folder"
        ) from None
    detail = f"{format_size(speed)}/s in {folder}, with {format_size(free)} free"
    if speed < FULL_BUS:
        return (
            f"{detail}; a full bus brings {format_size(FULL_BUS)}/s: use a faster disk for high rates",
            False,
        )
    return detail, True
