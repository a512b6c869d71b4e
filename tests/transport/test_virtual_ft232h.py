"""The virtual chip, through pyftdi and pyusb alone."""

import errno
import time

import pytest
import usb.core
from pyftdi.ftdi import Ftdi, FtdiError

from biosoc_host.emulator.usb_chip import FtdiModule
from tests.transport.wired import counting, plug_in

STATUS = b"\x32\x60"


def set_up(skip="", **conditions):
    fpga, bus = plug_in(**conditions)
    ftdi, device = Ftdi(), usb.core.find(backend=bus)
    ftdi.open_from_device(device)
    steps = {
        "reset": lambda: ftdi.set_bitmode(0xFF, Ftdi.BitMode.RESET),
        "pause": lambda: time.sleep(0.011),
        "purge": ftdi.purge_buffers,
        "mode": lambda: ftdi.set_bitmode(0xFF, Ftdi.BitMode.SYNCFF),
        "latency": lambda: ftdi.set_latency_timer(2),
        "flow": lambda: ftdi.set_flowctrl("hw"),
    }
    for name, step in steps.items():
        if name != skip:
            step()
    return fpga, ftdi, device


def test_pyftdi_reads_and_writes_through_it():
    fpga, ftdi, _ = set_up()
    fpga.waiting = counting(0, 20_000)
    ftdi.write_data(b"command")
    assert ftdi.read_data(30_000) == counting(0, 20_000)
    assert (fpga.received, ftdi.ic_name, ftdi.get_latency_timer()) == (b"command", "ft232h", 2)
    ftdi.close()


@pytest.mark.parametrize("skip", ["pause", "purge", "mode", "flow", "eeprom"])
def test_it_stays_silent_unless_it_was_set_up_correctly(skip, monkeypatch):
    if skip == "pause":
        monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    fpga, ftdi, device = set_up(skip, board=FtdiModule(eeprom=b"\0\0") if skip == "eeprom" else FtdiModule())
    fpga.waiting = b"data"
    ftdi.write_data(b"command")
    assert (device.read(0x81, 512).tobytes(), fpga.received) == (STATUS, b"")


def test_a_short_packet_ends_a_transfer_when_the_latency_timer_runs_out():
    fpga, ftdi, device = set_up()
    ftdi.set_latency_timer(40)
    fpga.waiting = b"a" * 510 + b"bc"
    assert device.read(0x81, 4096).tobytes() == STATUS + b"a" * 510 + STATUS + b"bc"
    assert fpga.now == pytest.approx(0.04, abs=1e-4)


def test_a_timeout_returns_the_full_packets_and_fails_only_without_any():
    fpga, ftdi, device = set_up()
    ftdi.set_latency_timer(255)
    fpga.waiting = b"a" * 510 + b"bc"
    assert device.read(0x81, 4096, timeout=10).tobytes() == STATUS + b"a" * 510
    with pytest.raises(usb.core.USBTimeoutError):
        device.read(0x81, 4096, timeout=10)
    assert device.read(0x81, 4096).tobytes() == STATUS + b"bc"


def test_it_holds_one_kibibyte_between_reads_and_a_purge_drops_that():
    fpga, ftdi, device = set_up()
    fpga.waiting = counting(0, 5000)
    device.read(0x81, 512)
    assert len(fpga.waiting) == 5000 - 510 - 1024
    ftdi.purge_buffers()
    assert device.read(0x81, 512).tobytes() == STATUS + counting(510 + 1024, 510)


def test_a_read_that_is_no_multiple_of_a_packet_overflows():
    fpga, _, device = set_up()
    fpga.waiting = bytes(5000)
    with pytest.raises(usb.core.USBError, match="Overflow"):
        device.read(0x81, 1000)


def test_its_faults_reach_pyftdi_as_libusbs_would():
    with pytest.raises(usb.core.USBError) as denied:
        set_up(permitted=False)
    assert denied.value.errno == errno.EACCES
    _, busy, _ = set_up(busy=True)
    fpga, pulled, _ = set_up()
    fpga.plugged = False
    for ftdi, code in ((busy, errno.EBUSY), (pulled, errno.ENODEV)):
        with pytest.raises(FtdiError) as failure:
            ftdi.read_data(1)
        assert (failure.value.errno, failure.value.__context__.errno) == (None, code)
