"""docs/reference/link-protocol.md, required alike of its two implementations: the emulator and the gateware."""

import random
import struct
import zlib
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from firmware_protocol import messages
from firmware_protocol.messages import Kind, Result, Shift, ShiftMode, StreamSettings
from firmware_protocol.profile import default_profile
from tests.gateware.link_host import LinkHost

FIFO_BYTES = 500
RAMP_RATE = 80
READ, WRITE = 0, 1
REDUCTION, DECIMATION, OUTPUTS = 1, 2, 3
"""Registers of the built-in profile."""


class EmulatorHost(LinkHost):
    def __init__(self):
        options = Options.parse(f"emu:chips=2,signal=ep,trigger_width=10ms,pace=free,fifo={FIFO_BYTES}")
        super().__init__(EmulatorPort(options, default_profile()))

    def stall(self, seconds):
        self.port.unplug(seconds)
        while not self.port.present():
            pass
        self.port.reopen()
        self.forgive_loss()  # of the frames that waited in the FTDI chip for a flush


class GatewareHost(LinkHost):
    def __init__(self):
        from tools.gateware.design.parameters import Parameters
        from tools.gateware.simulation.port import SimulatedPort

        port = SimulatedPort(Parameters(Fraction(20_000, 3), 38_300, FIFO_BYTES))
        port.chips.triggers = lambda: port.chips.counter == 1
        super().__init__(port)

    def stall(self, seconds):
        end = self.port.clock() + seconds
        self.port.ft232h.blocked = lambda: self.port.clock() < end
        self.port.wait(seconds)


@pytest.fixture(scope="module", params=[EmulatorHost, GatewareHost], ids=["emulator", "gateware"])
def bridge(request):
    return request.param()


@pytest.fixture
def host(bridge):
    yield bridge
    if bridge.heard[-1].status.stream:
        bridge.ask(Kind.STOP)


@pytest.fixture
def chip_period(host):
    """Makes the chips quick enough to simulate, and gives their period."""
    reduction = max(1, round(host.hello.main_clock / 128 / 500))
    settings = ((REDUCTION, reduction - 1), (DECIMATION, 0))
    host.transfer(*((WRITE, chip, *setting) for chip in (0, 1) for setting in settings))
    yield reduction * 128
    host.transfer(*((WRITE, chip, REDUCTION, 255) for chip in (0, 1)))


def start_ramp(host, chips=1, stream=1):
    return host.start(round(host.hello.main_clock / RAMP_RATE), stream, ramp_chips=chips)


def assert_is_ramp(records):
    columns = 10 * (records["header"][:, None] & 0xF) + np.arange(10)
    expected = (records["stamp"][:, None] + 4099 * columns) % 2**20 - 2**19
    assert np.array_equal(records["channels"], expected * 4096)


def frames_and_headers(records, before):
    return [(stamp, header) for stamp, header, *_ in records.tolist() if stamp < before]


def every_packet(frames, chips):
    return [(frame, 0xFF90 + chip) for frame in range(frames) for chip in range(chips)]


def test_a_fresh_bridge_describes_itself(host):
    reply = host.heard[0]
    assert (reply.kind, len(reply.body)) == (0x81, 20)
    assert reply.status == (1, 1, 0, 0, 0xFFF1, 0, 0, 0, 0, 0, 0)
    assert host.hello.fifo_bytes == FIFO_BYTES
    assert host.hello.config_clock <= 100_000
    assert 1 <= host.hello.trigger_inputs <= 8


@pytest.mark.parametrize("kind", [Kind.STATUS, Kind.STOP, Kind.SYNC])
def test_outside_a_stream_a_plain_command_is_answered_and_changes_nothing(host, kind):
    before = host.heard[-1].status
    reply = host.ask(kind)
    assert (reply.kind, reply.body) == (kind | 0x80, b"")
    assert reply.status._replace(answers=0, inputs=0) == before._replace(answers=0, inputs=0)


def test_transfers_run_in_order_and_tell_what_the_register_holds(host):
    outcomes = host.transfer(
        (WRITE, 0, OUTPUTS, 0xA5),
        (WRITE, 1, OUTPUTS, 0x01),
        (READ, 0, OUTPUTS, 0xFF),
        (WRITE, 0, OUTPUTS, 0xFF),
        (READ | 0xFE, 0xF1, OUTPUTS | 0x80, 0),
    )
    assert outcomes == [(Result.DONE, value) for value in (0xA5, 0x01, 0xA5, 0xFF, 0x01)]


def test_an_absent_chip_or_register_gives_no_answer(host):
    outcomes = host.transfer((READ, 2, 0, 0), (READ, 0, 100, 0), (READ, 0, 99, 0))
    assert [result for result, _ in outcomes] == [Result.NO_ANSWER, Result.NO_ANSWER, Result.DONE]


def test_shift_sends_any_bits_and_returns_those_that_follow(host):
    write = Shift(0, 22, 12, 0b0_1_0001_0000011_11000001_1)
    late_read = Shift(0, 25, 11, 0b111_0_0_0001_0000011_00000000_1)
    bad_parity = Shift(0, 22, 12, write.bits ^ 1)
    answers = host.shift(ShiftMode(), write, late_read, bad_parity, Shift(0, 0, 0, 0))
    assert answers == [0b1_0_11000001_1_1, 0b1_0_11000001_1, 0xFFF, 0]


def test_what_does_not_fit_is_refused_and_leaves_the_stream_alone(host):
    host.start(2**32 - 1, stream=9, ramp_chips=1)
    starts = [(0, 0, 0, 5), (1, 2, 1, 5), (1, 0, 0, 0), (1, 1, 0, 5), (1, 1, 17, 5)]
    settings = [{"flush_ms": 0}, {"divider": 0}, {"falling_edge": 2}, {"lsb_first": 2}, {"delay": 16}]
    for kind, payload in [
        *((kind, b"") for kind in (0x3F, 0x81, Kind.DATA, Kind.CONFIG, Kind.START)),
        *((kind, b"\0") for kind in (Kind.HELLO, Kind.STATUS, Kind.STOP, Kind.SYNC)),
        (Kind.CONFIG, bytes(6)),
        (Kind.START, messages.START.pack(1, 0, 0, 5) + b"\0"),
        *((Kind.START, messages.START.pack(*start)) for start in starts),
        (Kind.STREAM, messages.START.pack(1, 0, 0, 5)),
        *(
            (Kind.STREAM, messages.START.pack(1, 0, 0, 5) + bytes(StreamSettings(**each)))
            for each in settings
        ),
        *((Kind.FLUSH, payload) for payload in (b"", b"\0", b"\1\1")),
        *(
            (Kind.SHIFT, payload)
            for payload in (bytes(8), bytes(12), b"\2" + bytes(15), b"\0\0\3" + bytes(13))
        ),
    ]:
        reply = host.ask(kind, payload)
        assert (reply.kind, reply.body, reply.status.stream) == (0xFF, b"", 9), (kind, payload)


def test_a_command_with_a_bit_flipped_in_any_byte_gets_no_reply_and_has_no_effect(host):
    host.transfer((WRITE, 0, OUTPUTS, 7))
    replies = len(host.replies())
    command = host.command(Kind.CONFIG, bytes([WRITE, 0, OUTPUTS, 8]))
    for index in range(len(command)):
        host.port.write(command[:index] + bytes([command[index] ^ 1 << index % 8]) + command[index + 1 :])
    assert host.transfer((READ, 0, OUTPUTS, 0)) == [(Result.DONE, 7)]
    assert len(host.replies()) == replies + 1


def test_garbage_hides_no_command(host):
    too_long = struct.pack(">2sBHH", b"\xb5\x0c", Kind.CONFIG, 0, 516)
    for garbage in (
        random.Random(0).randbytes(60),
        b"\xb5",
        b"\xb5\x0c\xb5\x0c\x02",
        too_long + bytes([zlib.crc32(too_long) & 0xFF]),
        host.command(Kind.CONFIG, bytes(8))[:-9],
    ):
        host.port.write(garbage + host.command(Kind.STATUS))
        assert host.reply().kind == 0x82


def test_a_command_may_come_in_pieces_and_carry_a_frame_as_its_payload(host):
    inner = host.command(Kind.STATUS)
    replies = len(host.replies())
    command = host.command(0x3F, inner)
    for start in range(0, len(command), 5):
        host.port.write(command[start : start + 5])
        host.listen(0.002)
    assert host.reply().kind == 0xFF
    assert len(host.replies()) == replies + 1


def test_an_unfinished_command_is_forgotten_after_the_gap(host):
    host.port.write(host.command(Kind.CONFIG, bytes(400))[:20])
    host.listen(1.2 * messages.COMMAND_GAP_SECONDS)
    assert host.ask(Kind.STATUS).kind == 0x82


def test_the_ramp_gives_each_chips_packet_in_each_frame(host):
    asked = host.port.clock()
    reply = start_ramp(host, chips=2, stream=200)
    assert (reply.kind, reply.body, reply.status.stream) == (0x84, b"", 200)
    host.listen_past(2)
    records = host.records()
    assert frames_and_headers(records, before=3) == every_packet(3, chips=2)
    assert np.array_equal(records["counter"], records["stamp"])
    assert_is_ramp(records)
    last = host.heard[-1]
    # The clock begins at the machine's uptime, so the difference of two readings is not exact.
    fewest, most = (round((last.time - start) * RAMP_RATE, 4) for start in (reply.time, asked))
    assert fewest - 2 <= last.status.frame <= most


def test_sync_restarts_the_counters_but_not_the_frames(host):
    start_ramp(host)
    host.listen_past(0)
    before = host.heard[-1].status.frame
    sync = host.ask(Kind.SYNC).status.sync
    assert sync > before
    host.listen_past(sync + 1)
    records = host.records()
    assert records["stamp"].tolist() == list(range(len(records)))
    assert records["counter"].tolist() == [*range(sync), *range(len(records) - sync)]
    assert_is_ramp(records)


def test_chips_begin_with_counter_0_in_frame_0_and_follow_a_sync(host, chip_period):
    host.start(chip_period)
    sync = host.ask(Kind.SYNC).status.sync
    host.listen_past(sync)
    records = host.records()
    assert frames_and_headers(records, before=sync + 1) == every_packet(sync + 1, chips=2)
    stamps = records["stamp"]
    assert np.array_equal(records["counter"], np.where(stamps < sync, stamps, stamps - sync))


def test_a_trigger_is_numbered_and_counted(host, chip_period):
    assert host.start(chip_period).status.triggers == 0
    host.listen_until(host.triggers)
    (trigger,) = host.triggers()
    status = next(frame.status for frame in host.heard if frame.kind == Kind.TRIGGER)
    assert (trigger.index, trigger.rose, status.triggers) == (0, 1, 1)
    assert 0 < trigger.frame <= status.frame


def test_a_stream_begun_with_stream_also_tells_of_the_falling_edge(host, chip_period):
    host.start(chip_period, flush_ms=1)
    host.listen_until(lambda: any(trigger.fell for trigger in host.triggers()))
    rise, fall = host.triggers()
    assert rise._replace(frame=0) == (0, 0, 1, 0, 1)
    assert fall._replace(frame=0) == (0, 1, 0, 1, 0)
    assert fall.frame > rise.frame


def test_a_full_fifo_drops_whole_packets_counts_them_and_keeps_the_oldest(host):
    start_ramp(host, chips=2)
    host.stall(8 / RAMP_RATE)
    host.listen_past(host.ask(Kind.STATUS).status.frame + 2)
    status, records = host.heard[-1].status, host.records()
    expected = every_packet(status.frame - 1, chips=2)
    arrived = frames_and_headers(records, before=status.frame - 1)
    assert status.dropped == len(expected) - len(arrived) > 0
    assert arrived == sorted(set(arrived) & set(expected))
    assert arrived[:10] == expected[:10]
    assert FIFO_BYTES - messages.RECORD_BYTES < status.high_water <= FIFO_BYTES
    assert_is_ramp(records)


def test_stop_empties_the_fifo_and_keeps_the_counts_and_start_zeroes_them(host):
    start_ramp(host, chips=6)
    host.ask(Kind.SYNC)
    host.stall(2 / RAMP_RATE)
    stopped = host.ask(Kind.STOP).status
    assert (stopped.stream, stopped.waiting) == (0, 0)
    assert min(stopped.frame, stopped.sync, stopped.dropped, stopped.high_water) > 0
    host.listen(2 / RAMP_RATE)
    assert host.ask(Kind.STATUS).status[5:] == stopped[5:]
    started = host.start(2**32 - 1, ramp_chips=1).status
    assert (started.triggers, started.frame, started.sync, started.dropped) == (0, 0, 0, 0)
    assert started.high_water <= messages.RECORD_BYTES


def test_start_during_a_stream_leaves_nothing_of_the_old_one(host):
    start_ramp(host, chips=3, stream=1)
    host.stall(2 / RAMP_RATE)
    start_ramp(host, chips=1, stream=2)
    host.listen_past(1)
    assert frames_and_headers(host.records(), before=2) == every_packet(2, chips=1)


def test_a_stream_without_records_has_a_heartbeat(host):
    host.start(2**32 - 1, ramp_chips=1)
    host.listen_until(lambda: sum(frame.kind == Kind.DATA and not frame.body for frame in host.heard) == 2)
    assert max(b.time - a.time for a, b in pairwise(host.heard)) < 1.03 * messages.HEARTBEAT_SECONDS
