"""What the host expects of any port, over the plain loopback and over USB alike."""

from contextlib import closing

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.addresses import open_port
from biosoc_host.driver.bridge import Bridge
from biosoc_host.errors import DisconnectedError
from firmware_protocol import Decoder
from firmware_protocol.blocks import MISSING
from firmware_protocol.link import FrameParser, encode_frame
from firmware_protocol.messages import MAX_BRIDGE_PAYLOAD, REPLY, Kind, Status
from firmware_protocol.profile import default_profile


@pytest.fixture(params=["usb=0", "usb=1"])
def address(request):
    return f"emu:{request.param},signal=ramp,chips=3,pace=free"


def opened(address):
    return closing(open_port(address, default_profile()))


def ramp(row, rows, columns=30):
    return (np.arange(row, row + rows)[:, None] + 4099 * np.arange(columns)) % 2**20 - 2**19


def test_an_idle_port_returns_nothing_after_its_timeout(address):
    with opened(address) as port:
        started = port.clock()
        assert port.read(0.1) == b""
        assert port.clock() - started == pytest.approx(0.1, abs=0.005)
        assert (port.name, port.emulated, port.realtime) == (address, True, False)


def test_a_command_may_be_written_in_pieces(address):
    with opened(address) as port:
        for byte in encode_frame(Kind.HELLO, 77):
            port.write(bytes([byte]))
        (reply,) = FrameParser(MAX_BRIDGE_PAYLOAD).feed(b"".join(iter(lambda: port.read(0.05), b"")))
    assert (reply.kind, Status.split(reply.payload)[0].answers) == (Kind.HELLO | REPLY, 77)


def test_a_pulled_cable_fails_every_call_until_it_is_back_and_reopened(address):
    with opened(address) as port:
        port.emulator.unplug(0.3)
        for call in (lambda: port.read(0.01), lambda: port.write(b"x"), port.reopen):
            with pytest.raises(DisconnectedError):
                call()
        for _ in range(20):
            try:
                port.reopen()
                break
            except DisconnectedError:
                continue
        assert Bridge(port).hello.fifo_bytes == 262144


def test_all_registers_hold_what_was_written(address):
    rng = np.random.default_rng(1)
    images = {chip: rng.bytes(100) for chip in range(3)}
    with biosoc.connect(address) as device:
        device.restore(images)
        assert device.snapshot() == images


@pytest.mark.parametrize(("rate", "seconds"), [(200, 2), (50_000, 1.4)])
def test_a_stream_is_bit_exact_while_registers_are_read_and_written(address, rate, seconds):
    with biosoc.connect(address) as device:
        device.configure("ecg", rate=rate)
        samples = []
        for number, block in enumerate(device.stream(duration=seconds)):
            samples.append(block.samples)
            if number < 4:
                device.chips[1].outputs = 0x1111 * number
                assert device.chips[1].outputs == 0x1111 * number
    np.testing.assert_array_equal(np.concatenate(samples), ramp(0, round(rate * seconds)))


def test_streams_follow_each_other_with_nothing_left_over(address):
    with biosoc.connect(address) as device:
        for rate in (25_000, 500, 25_000):
            device.configure("ecg", rate=rate)
            samples = np.concatenate([block.samples for block in device.stream(duration=0.1)])
            np.testing.assert_array_equal(samples, ramp(0, rate // 10))


def test_a_bridge_that_a_crashed_run_left_streaming_is_taken_over(address):
    with opened(address) as port:
        Bridge(port).start(period=256)
        port.read(0.01)
        port.reopen()
        with biosoc.connect(port) as device:
            device.configure("ecg")
            samples = np.concatenate([block.samples for block in device.stream(duration=0.1)])
    np.testing.assert_array_equal(samples, ramp(0, 50))


def test_a_board_without_our_link_can_be_listened_to(address):
    with opened(f"{address},link=0") as port:
        decoder = Decoder(chips=range(3))
        samples = np.concatenate(
            [block.samples for _ in range(40) for block in decoder.feed(port.read(0.1))]
        )[1:]
    assert len(samples) > 100
    np.testing.assert_array_equal(samples, ramp(samples[0, 0] + 2**19, len(samples)))


@pytest.mark.parametrize("powered", [0, 1])
def test_twenty_pulls_leave_one_valid_file_with_twenty_gaps_and_the_right_settings(cli, tmp_path, powered):
    address = f"emu:usb=1,signal=ramp,chips=3,pace=free,unplug=10,outage=0.5,powered={powered}"
    with biosoc.connect(address) as device:
        # A chip left with its reset values would send signed data, at another rate.
        device.configure("ecg", rate=200, gain=160, data_format="unsigned")
        registers = device.snapshot()
        device.record("run.h5", duration=218)
        assert device.snapshot() == registers
    cli("verify", "run.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
    with biosoc.open("run.h5") as recording:
        counts, gaps = recording.counts(), [gap for gap in recording.gaps if gap.chip == 0]
        assert (recording.state, len(counts), len(recording.gaps)) == ("complete", 218 * 200, 3 * 20)
        assert not recording.scale_changes
    assert ["estimate" in gap.cause for gap in gaps] == [not powered] * 20
    for start, gap in zip([0, *(gap.row + gap.length for gap in gaps)], gaps, strict=False):
        stretch = counts[start : gap.row]
        # A bridge that lost power starts a new stream, and with it the ramp.
        first = start if powered else stretch[0, 0] + 2**19
        assert powered or first < 10
        np.testing.assert_array_equal(stretch, ramp(first, len(stretch)))
        assert (counts[gap.row : gap.row + gap.length] == MISSING).all()
        assert 0.5 <= gap.length / 200 < 1
