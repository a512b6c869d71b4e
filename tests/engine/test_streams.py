"""Blocks in a script's loop, and links that users bring."""

from fractions import Fraction

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.addresses import open_port
from biosoc_host.device.iteration import blocks_of
from biosoc_host.device.subscription import FELL_BEHIND, Subscription
from biosoc_host.engine.messages import Delivery
from biosoc_host.model import Channel, Event, Setup
from biosoc_host.transport.port import UsersPort
from firmware_protocol.profile import default_profile
from tests.ramps import MISSING, check_ramp, ramp

RAMP = "emu:signal=ramp,pace=free"
CHIP_0 = [(0, channel) for channel in range(10)]


class Wire:
    """No more than a `Transport`, which delivers a few bytes at a time."""

    def __init__(self):
        self.port, self.pending = open_port(RAMP, default_profile()), b""
        self.broken = self.closed = False

    def read(self, timeout):
        if self.broken:
            raise OSError("the wire broke")
        self.pending = self.pending or self.port.read(timeout)
        data, self.pending = self.pending[:97], self.pending[97:]
        return data

    def write(self, data):
        self.port.write(data)

    def close(self):
        self.closed = True


class FrozenWire(Wire):
    """Once in mid-stream, the host stands still just after a read that found nothing."""

    reads = frozen_seconds = 0

    def read(self, timeout):
        self.reads -= 1
        if self.reads == 0:
            self.frozen_seconds = 1.1
            return b""
        return super().read(timeout)


def test_a_pause_of_the_host_is_not_taken_for_silence_of_the_device(tmp_path, caplog, monkeypatch):
    wire = FrozenWire()
    monkeypatch.setattr(UsersPort, "clock", lambda _: wire.port.clock() + wire.frozen_seconds)
    with biosoc.connect(wire, reconnect=0) as device:
        device.configure("ecg", rate=1000)
        wire.reads = 500
        device.record(tmp_path / "r.h5", 2)
    assert wire.reads < 0
    assert "silent" not in caplog.text
    assert check_ramp(tmp_path / "r.h5", 2000) == []


def test_blocks_stay_valid_and_add_up_to_the_duration():
    with biosoc.connect(RAMP) as device:
        device.configure("ecg", rate=1000)
        blocks = list(device.stream(duration="1234 ms"))
    assert [block.row for block in blocks[1:]] == [block.end for block in blocks[:-1]]
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), ramp(0, 1234, CHIP_0))
    assert blocks[0].volts()[0, 0] == -1.6 / 80
    assert (blocks[-1].dac == 2048).all()


def test_lost_rows_keep_their_place_among_the_blocks():
    with biosoc.connect(f"{RAMP},unplug=0.2,outage=5") as device:
        device.configure("ecg", rate=50_000)
        blocks = list(device.stream(duration=6))
    samples = np.concatenate([block.samples for block in blocks])
    lost = np.zeros(300_000, bool)
    for block in blocks:
        for gap in block.gaps:
            assert block.row <= gap.row < gap.row + gap.length <= block.end
            lost[gap.row : gap.row + gap.length] = True
    assert lost.sum() > 250_000
    np.testing.assert_array_equal(samples, np.where(lost[:, None], MISSING, ramp(0, 300_000, CHIP_0)))


def test_a_loop_that_changes_its_blocks_cannot_harm_a_recording(tmp_path):
    with biosoc.connect(RAMP) as device, device.start_recording(tmp_path / "r.h5", 20) as recorder:
        for block in device.stream(duration=20):
            block.samples[:] = 0
        recorder.wait()
    assert check_ramp(tmp_path / "r.h5", 10_000) == []


def test_leaving_the_loop_ends_the_stream():
    with biosoc.connect(RAMP) as device:
        for _ in device.stream():
            break
        device.configure(rate=250)
        assert next(device.stream()).sample_rate == 250


def test_a_consumer_that_falls_behind_is_told_what_it_missed():
    setup = Setup(Fraction(100), (Channel("a", 4, 0, "ecg", 1.0),), default_profile(), {}, "test", True)
    queue = Subscription(setup, 0, seconds=1, leave=lambda _: None)
    for row in range(0, 500, 50):
        samples = np.full((50, 1), row, np.int32)
        block = biosoc.Block(row, samples, samples.astype(np.uint16), (), setup, (Event(row, "x", "marker"),))
        queue.put(Delivery(row, block))
    queue.finish()
    blocks = list(blocks_of(queue))
    assert [block.row for block in blocks] == [350, 400, 450]
    assert blocks[0].gaps == ((0, 350, 4, FELL_BEHIND),)
    assert [event.row for block in blocks for event in block.events] == list(range(0, 500, 50))


def test_closing_the_device_closes_its_recordings(tmp_path):
    with biosoc.connect(RAMP) as device:
        device.start_recording(tmp_path / "r.h5")
        next(device.stream())
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert recording.state == "complete"
        rows = recording.rows
    assert rows > 0
    assert check_ramp(tmp_path / "r.h5", rows) == []
    with pytest.raises(biosoc.DeviceError, match="closed"):
        device.snapshot()


def test_a_transport_of_ones_own_records_and_is_closed(tmp_path):
    with biosoc.connect(wire := Wire(), timeout=5) as device:
        device.record(tmp_path / "r.h5", 1)
    assert check_ramp(tmp_path / "r.h5", 500) == []
    assert wire.closed


def test_a_failure_in_the_stream_reaches_the_loop():
    with biosoc.connect(wire := Wire(), timeout=5) as device:
        blocks = device.stream()
        next(blocks)
        wire.broken = True
        with pytest.raises(biosoc.DeviceError, match="the wire broke"):
            list(blocks)


def test_a_failure_in_the_writer_reaches_the_caller(tmp_path, monkeypatch):
    monkeypatch.setattr("biosoc_host.storage.writer.RecordingWriter.write", lambda *_: 1 / 0)
    with biosoc.connect(RAMP) as device, pytest.raises(ZeroDivisionError):
        device.record(tmp_path / "r.h5", 1)


@pytest.mark.parametrize(
    ("arguments", "error", "sentence"),
    [
        ({"device": 7}, biosoc.InputError, "is no device"),
        ({"device": "com3"}, biosoc.InputError, "is no device address"),
        ({"device": RAMP, "timeout": 0}, biosoc.InputError, "timeout must be"),
        ({"device": RAMP, "addresses": "0-2"}, biosoc.DeviceError, "chip 1-2 does not answer"),
        ({"device": "emu:chip=2"}, biosoc.InputError, "did you mean 'chips'"),
        ({"device": "emu:chips=17"}, biosoc.InputError, "choose 1 to 16"),
        ({"device": "emu:signal=ekg"}, biosoc.InputError, "neither a file nor a signal"),
    ],
)
def test_a_connection_that_cannot_be_made_gets_a_sentence(arguments, error, sentence):
    with pytest.raises(error, match=sentence):
        biosoc.connect(**arguments)
