"""What the queued reads and the FIFO cover, in real time on a clock that the test steps."""

import threading
from contextlib import ExitStack, closing
from itertools import pairwise

import numpy as np
import pytest

from biosoc_host.addresses import open_port
from biosoc_host.driver.bridge import Bridge
from biosoc_host.emulator.board import EmulatedBoard
from biosoc_host.transport.gathering import GatheringPort
from firmware_protocol.messages import RECORD_BYTES, PacketSource
from firmware_protocol.profile import default_profile

CHIPS, RATE = 3, 50_000
PORTS = pytest.mark.parametrize("usb", ["usb=0", "usb=1"])


class Run:
    """A stream of the bridge's ramp. Time passes only while the port sleeps, or when `now` is moved."""

    def __init__(self, monkeypatch, keys, flush=0.001, chips=CHIPS, rate=RATE):
        self.now, self.sleeps = 1000.0, 0
        monkeypatch.setattr(EmulatedBoard, "_real_time", lambda _: self.now)
        monkeypatch.setattr(EmulatedBoard, "_sleep", lambda _, seconds: self.sleep(seconds))
        monkeypatch.setattr(GatheringPort, "_sleep", lambda _, seconds: self.sleep(seconds))
        self.bridge = Bridge(open_port(f"emu:signal=ramp,{keys}", default_profile()))
        self.bridge.set_flush(flush)
        self.bridge.start(round(self.bridge.hello.main_clock / rate), PacketSource.RAMP, chips)
        self.chips, self.batches = chips, []

    def sleep(self, seconds):
        self.now += seconds + 1e-6
        self.sleeps += 1

    def read(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.bridge.poll(1.0)
            if batch := self.bridge.take():
                self.batches.append(batch)

    @property
    def status(self):
        return self.batches[-1][-1].status

    def missing(self):
        """How many records the stamps show to be missing, and in how many gaps."""
        bodies = b"".join(frame.body for batch in self.batches for frame in batch)
        records = np.frombuffer(bodies, ">u4").reshape(-1, RECORD_BYTES // 4).astype(np.int64)
        steps = np.diff(records[:, 0] * self.chips + (records[:, 1] >> 16 & 0xF), prepend=-1) - 1
        assert steps.min() == 0
        return steps.sum(), np.count_nonzero(steps)


@pytest.fixture
def start(monkeypatch):
    with ExitStack() as ports:

        def started(*arguments, **options):
            run = Run(monkeypatch, *arguments, **options)
            ports.callback(run.bridge.close)
            return run

        yield started


@PORTS
@pytest.mark.parametrize(("flush", "minor"), [(0.001, 0), (0.001, 1), (0.1, 1)])
def test_a_small_fifo_loses_nothing_to_pauses_of_a_full_bus(start, usb, flush, minor):
    run = start(f"{usb},fifo=16384,minor={minor}", flush)
    for pause in (0.15, 0.15, 0.5):
        run.now += pause
        run.read(0.02)
    run.read(0.2)
    assert (run.status.dropped, run.missing()) == (0, (0, 0))
    assert run.status.frame > RATE
    assert run.status.high_water < 0.51 * 16384


@PORTS
@pytest.mark.parametrize(("flush", "covered"), [(0.001, 0.77), (0.1, 1.07)])
def test_a_long_pause_loses_all_that_queue_and_fifo_cannot_hold_and_is_counted(start, usb, flush, covered):
    run = start(f"{usb},fifo=16384", flush)
    run.now += 20
    run.read(0.3)
    assert run.missing() == (run.status.dropped, 1)
    assert 20 - run.status.dropped / CHIPS / RATE == pytest.approx(covered, abs=0.02)
    assert run.status.high_water > 16384 - RECORD_BYTES


def test_short_packets_use_up_a_short_queue_however_little_they_carry(start):
    run = start("usb_fault=memory,fifo=480", chips=1, rate=1000)
    run.now += 0.15
    run.read(0.1)
    assert 0 < run.status.dropped == run.missing()[0] < 150 - 76


@pytest.mark.parametrize("flush", [0.001, 0.1])
def test_completions_that_are_late_lose_nothing(start, flush):
    run = start("usb_delay=10ms,fifo=16384", flush)
    run.read(1)
    assert (run.status.dropped, run.missing()) == (0, (0, 0))
    last = run.batches[-1][-1]
    assert run.now - run.bridge.port.emulator.bridge.frame_time(last.status.frame) > 0.01


@pytest.mark.parametrize(("rate", "share_lost"), [(5000, 0), (50_000, 0.86)])
def test_full_speed_carries_one_megabyte_a_second(start, rate, share_lost):
    run = start("usb_fault=fullspeed,fifo=16384", rate=rate)
    run.read(1)
    assert run.status.dropped / CHIPS / run.status.frame == pytest.approx(share_lost, abs=0.01)


def test_high_speed_cannot_carry_sixteen_chips_at_the_highest_rate(start):
    run = start("usb=1", chips=16)
    run.read(0.2)
    assert run.status.dropped > 0


@PORTS
@pytest.mark.parametrize(("chips", "rate"), [(1, 500), (CHIPS, RATE)])
def test_a_long_flush_interval_wakes_the_reader_once_for_each_flush(start, usb, chips, rate):
    run = start(usb, 0.1, chips, rate)
    run.read(0.3)
    run.batches, run.sleeps = [], 0
    run.read(1)
    times = [batch[-1].time for batch in run.batches]
    assert [later - earlier for earlier, later in pairwise(times)] == pytest.approx([0.1] * 9, abs=0.003)
    assert run.sleeps <= (400 if (usb, rate) == ("usb=1", RATE) else 40)


@PORTS
def test_a_short_flush_interval_hands_over_each_row_within_two_milliseconds(start, usb):
    run = start(usb)
    run.read(0.1)
    frame_time = run.bridge.port.emulator.bridge.frame_time
    waits = [
        frame.time - frame_time(int.from_bytes(frame.body[:4])) for batch in run.batches for frame in batch
    ]
    assert len(waits) > 90
    assert max(waits) < 0.002


@PORTS
def test_a_reply_does_not_wait_for_the_flush(start, usb):
    run = start(usb, 0.1)
    run.read(0.3)
    asked = run.now
    run.bridge.status()
    assert run.now - asked < 0.002


@PORTS
@pytest.mark.parametrize("latency", [0.001, 0.255])
def test_another_thread_can_end_a_read(usb, latency):
    with closing(open_port(f"emu:signal=ramp,{usb}", default_profile())) as port:
        port.set_latency(latency)
        reader = threading.Thread(target=port.read, args=[3600], daemon=True)
        reader.start()
        reader.join(0.02)
        assert reader.is_alive()
        port.wake()
        reader.join(20)
        assert not reader.is_alive()
        port.wake()
        assert port.read(3600) == b""
