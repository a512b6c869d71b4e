import errno
import gc
import random
import weakref
from contextlib import suppress

import numpy as np
import pytest
import usb.core
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.emulator.usb_backend import Socket
from biosoc_host.emulator.usb_chip import FtdiModule
from biosoc_host.errors import DeviceError, DisconnectedError
from biosoc_host.transport.ftdi import FtdiPort
from biosoc_host.transport.read_queue import strip_status
from tests.transport.wired import URL, ScriptedFpga, SteppedPort, WatchedBus, counting, plug_in, read_all

FT2232H = {"product": 0x6010, "version": 0x0700}


@given(st.binary(max_size=3000), st.sampled_from([64, 512]))
def test_status_bytes_are_stripped_from_every_packet(data, packet):
    wire = b"".join(b"\x32\x60" + data[at : at + packet - 2] for at in range(0, len(data) + 1, packet - 2))
    assert strip_status(np.frombuffer(wire, np.uint8), packet) == data


@pytest.mark.parametrize(
    "board", [FtdiModule(), FtdiModule(packet=64), FtdiModule(**FT2232H, eeprom=b"\x09\x09")]
)
def test_bytes_of_any_length_arrive_unchanged_in_both_directions(board):
    fpga, bus = plug_in(board=board)
    port = SteppedPort(fpga, bus, "ftdi:///1")
    for length in (1, 2, 62, 509, 510, 511, 1020, 1024, 4080, 4081, 10_200, 100_000):
        data = random.Random(length).randbytes(length)
        fpga.waiting, fpga.received = data, b""
        port.write(data)
        assert (read_all(port), fpga.received) == (data, data)
    assert ("full speed" in "".join(port.notes)) == (board.packet == 64)


def test_the_interface_is_claimed_before_anything_is_sent_and_the_chip_is_set_up_in_order():
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    assert bus.log[:2] == ["detach", "claim"]
    assert bus.log[-7:] == [
        (0xC0, 0x90, 0, 0),  # Read the EEPROM's first word.
        (0x40, 11, 0x00FF, 1),  # Bit mode RESET.
        (0x40, 0, 1, 1),  # Purge both buffers.
        (0x40, 0, 2, 1),
        (0x40, 11, 0x40FF, 1),  # Synchronous FIFO.
        (0x40, 9, 2, 1),  # Latency timer.
        (0x40, 2, 0, 0x0101),  # RTS/CTS.
    ]
    port.close()


def test_a_second_program_is_refused_and_the_first_loses_no_byte():
    fpga, bus = plug_in()
    first = SteppedPort(fpga, bus)
    fpga.waiting = counting(0, 50_000)
    head, sent = first.read(0.01), len(bus.log)
    with pytest.raises(DeviceError, match="is in use: close the program"):
        FtdiPort(URL, bus)
    assert len(bus.log) == sent
    assert head + read_all(first) == counting(0, 50_000)


@pytest.mark.parametrize(
    ("board", "message"),
    [
        (FtdiModule(eeprom=b"\x10\x00"), "does not select 245 FIFO: set port A"),
        (FtdiModule(eeprom=b"\x09\x00"), "does not select 245 FIFO"),
        (FtdiModule(eeprom=b"\xff\xff"), "is blank or missing"),
        (FtdiModule(**FT2232H, eeprom=b"\x01\x00"), "set both ports"),
    ],
)
def test_a_wrong_eeprom_is_refused_and_never_written(board, message):
    _, bus = plug_in(board=board)
    with pytest.raises(DeviceError, match=message):
        FtdiPort("ftdi:///1", bus)
    assert not [entry for entry in bus.log if entry[1] in (0x91, 0x92)]
    assert (bus.log[-1], bus.handles) == ("attach", 0)


def test_closing_gives_the_device_back_and_ends_all_use():
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    port.close()
    port.close()
    assert (bus.log[-2:], bus.handles, bus.queues) == ([(0x40, 11, 0, 1), "attach"], 0, [])
    with pytest.raises(DisconnectedError, match="not open"):
        port.read(0)
    SteppedPort(fpga, bus).close()


def test_a_cable_pulled_at_any_step_of_opening_is_a_sentence_and_leaks_nothing():
    class PulledLater(ScriptedFpga):
        @property
        def pulled(self):
            self.steps -= 1
            return self.steps < 0

    for steps in [*range(60), *range(60, 1000, 97)]:
        fpga = PulledLater()
        fpga.steps, bus = steps, WatchedBus(Socket(fpga))
        try:
            SteppedPort(fpga, bus).close()
            break
        except DisconnectedError:
            continue
        finally:
            assert (bus.handles, bus.queues) == (0, [])
    assert 768 < steps < 1000


def test_what_a_crashed_run_left_in_the_fifo_is_drained():
    fpga, bus = plug_in()
    fpga.waiting = bytes(300_000)
    port = SteppedPort(fpga, bus)
    fpga.waiting += b"new"
    assert read_all(port) == b"new"


def test_draining_ends_though_the_bridge_keeps_streaming():
    fpga, bus = plug_in()
    fpga.rate = 1e6
    port = SteppedPort(fpga, bus)
    assert fpga.now < 0.2
    assert port.read(0.01)


@pytest.mark.parametrize("rate", [100, 24e3, 260e3, 1e6, 7.2e6])
def test_a_board_that_never_flushes_has_its_data_held_back_for_one_transfer_at_most(rate):
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    fpga.rate = rate
    data, durations = b"", []
    while fpga.now < 0.3:
        started = fpga.now
        data += port.read(0.1)
        durations.append(fpga.now - started)
    assert data == counting(0, len(data))
    assert len(fpga.waiting) <= rate / 1000 + 1
    assert max(durations) < 0.045


def test_what_arrived_before_the_cable_was_pulled_is_read_first():
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    fpga.waiting = counting(0, 51_510)
    for _ in range(3):
        fpga.pause(0.001)
    fpga.plugged = False
    assert port.read(0.1) == counting(0, 51_510)
    with pytest.raises(DisconnectedError, match="was unplugged"):
        port.read(0.1)
    port.close()
    assert (bus.handles, bus.queues) == (0, [])


def test_with_little_memory_for_usb_the_queue_is_shorter_and_the_user_is_told():
    fpga, bus = plug_in(memory=1 << 20)
    port = SteppedPort(fpga, bus)
    fpga.waiting = counting(0, 2_000_000)
    assert read_all(port) == counting(0, 2_000_000)
    assert "memory for 76 of 768 queued reads" in port.notes[0]
    fpga, bus = plug_in(memory=100_000)
    with pytest.raises(DeviceError, match="no memory for USB transfers"):
        SteppedPort(fpga, bus)
    assert (bus.handles, bus.queues) == (0, [])


def test_closing_does_not_hang_on_a_system_that_never_gives_transfers_back(monkeypatch):
    monkeypatch.setattr("biosoc_host.transport.read_queue.CANCEL_SECONDS", 0.01)
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    bus.queues[0].reap = lambda timeout: []
    port.close()
    assert (bus.handles, len(bus.queues)) == (0, 1), "the system may still write to them"


def test_the_latency_timer_outlasts_the_flush_interval_also_after_reopening():
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    port.set_latency(0.1)
    port.reopen()
    port.set_latency(0.255)
    assert [entry[2] for entry in bus.log if entry[:2] == (0x40, 9)][-4:] == [
        200,
        1,
        200,
        255,
    ]  # pyftdi sets 1.


def test_an_idle_read_waits_for_its_timeout():
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    started = fpga.now
    assert port.read(0.5) == b""
    assert fpga.now - started == pytest.approx(0.5, abs=0.003)


def test_an_fpga_that_takes_no_bytes_is_named():
    fpga, bus = plug_in(board=FtdiModule(fpga_loaded=False))
    with pytest.raises(DeviceError, match="takes no bytes: load its gateware"):
        SteppedPort(fpga, bus).write(bytes(1025))


@pytest.mark.parametrize("failure", [errno.ENODEV, errno.EIO, errno.EPIPE, errno.EOVERFLOW, errno.EACCES])
def test_any_failed_transfer_counts_as_a_lost_link_that_can_be_reopened(failure):
    fpga = ScriptedFpga()
    socket = Socket(fpga)
    port = SteppedPort(fpga, WatchedBus(socket))
    socket.failure = failure
    for attempt in (lambda: port.read(0), lambda: port.write(b"x"), port.reopen):
        with pytest.raises(DisconnectedError):
            attempt()
    socket.failure, fpga.waiting = None, bytes(5000) + b"kept"
    port.reopen()
    assert read_all(port).endswith(bytes(2000) + b"kept")  # A purge drops what the chip held.


def test_nothing_refers_to_an_unplugged_device_when_the_bus_is_searched_again():
    fpga, bus = plug_in()
    port = SteppedPort(fpga, bus)
    (pulled,) = (
        weakref.ref(device)
        for device in gc.get_objects()
        if type(device) is usb.core.Device and device.backend is bus
    )
    fpga.plugged = False
    with suppress(DisconnectedError):
        port.read(0)
    alive = []
    bus.enumerate_devices = lambda: alive.append(pulled()) or []
    with suppress(DisconnectedError):
        port.reopen()
    assert alive == [None]


def test_a_claim_that_is_denied_as_on_macos_detaches_nobody():
    _, bus = plug_in()

    def denied(handle, interface):
        raise usb.core.USBError("Access denied (insufficient permissions)", -3, errno.EACCES)

    bus.claim_interface = denied
    with pytest.raises(DeviceError, match="no permission"):
        FtdiPort(URL, bus)
    assert (bus.log, bus.handles) == ([], 0)


def test_reopen_finds_the_same_serial_number_in_another_socket_and_takes_no_stranger():
    fpga = ScriptedFpga()
    first = Socket(fpga, FtdiModule(serial="OURS"))
    stranger = Socket(ScriptedFpga(), FtdiModule(serial="OTHER"), plugged=False)
    second = Socket(fpga, FtdiModule(serial="OURS"), plugged=False, permitted=False)
    bus = WatchedBus(first, stranger, second)
    port = SteppedPort(fpga, bus)
    first.plugged, stranger.plugged = False, True
    with pytest.raises(DisconnectedError, match="OURS/1 is not attached"):
        port.reopen()
    second.plugged = True
    with pytest.raises(DisconnectedError, match="no permission"):
        port.reopen()
    second.permitted = True
    port.reopen()
    port.write(b"hello")
    assert (fpga.received, stranger.fpga.received, bus.handles) == (b"hello", b"", 1)


@pytest.mark.parametrize("serial", ["", "TWIN"])
def test_without_a_serial_number_of_its_own_a_bridge_is_known_by_its_socket(serial):
    other, ours = (Socket(ScriptedFpga(), FtdiModule(serial=serial)) for _ in range(2))
    port = SteppedPort(ours.fpga, WatchedBus(other, ours), "ftdi://ftdi:232h:2/1")
    ours.plugged = False
    with pytest.raises(DisconnectedError):
        port.reopen()
    ours.plugged = True
    port.reopen()
    port.write(b"hello")
    assert (ours.fpga.received, other.fpga.received) == (b"hello", b"")
