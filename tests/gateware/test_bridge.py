"""What only a pin-level simulation can show. tests/test_link_conformance.py has the rest."""

from dataclasses import replace
from fractions import Fraction

import pytest

from firmware_protocol import messages
from firmware_protocol.messages import Kind, Result, Trigger
from tests.gateware.link_host import LinkHost
from tools.gateware.design.parameters import Parameters
from tools.gateware.simulation.chips import ramp_packet, with_parity
from tools.gateware.simulation.port import SimulatedPort

PARAMETERS = Parameters(Fraction(32_000), 90_900, fifo_bytes=200, trigger_entries=2)
PERIOD = 128
"""One chip's packet fills 97 % of such a frame."""
FRAME = PERIOD / 32_000


@pytest.fixture(scope="module")
def bridge():
    host = LinkHost(SimulatedPort(PARAMETERS, addresses=[5], stalls=0.01))
    host.transfer((1, 5, 1, 0), (1, 5, 2, 0))
    return host


@pytest.fixture(scope="module")
def lagging():
    """Data come one undivided cycle after framesync, and the bus clock passes an ECP5's three registers."""
    host = LinkHost(SimulatedPort(replace(PARAMETERS, clock_latency=3), addresses=[5], data_lag=1))
    host.check_stamps = lambda heard: None  # A counter that is read a bit late does not match its stamp.
    return host


@pytest.fixture
def host(bridge):
    yield bridge
    bridge.ask(Kind.STOP)


def test_a_bridge_that_powers_up_without_clkout_answers_once_it_comes():
    port = SimulatedPort()
    port.clkout.running = False
    port.write(b"left over from another program")
    assert port.read(0.001) == b""
    port.clkout.running = True
    assert LinkHost(port).hello.fifo_bytes == 512


def test_while_clkout_stands_still_frames_and_losses_are_counted(host):
    host.start(PERIOD)
    host.listen_until(lambda: len(host.records()))
    host.port.clkout.running = False
    host.port.wait(7 * FRAME)
    host.port.clkout.running = True
    host.listen_past(9)
    stamps = host.records()["stamp"]
    assert host.heard[-1].status.dropped == stamps[-1] + 1 - len(stamps) > 0
    assert [record.tobytes()[4:] for record in host.records()] == [ramp_packet(5, stamp) for stamp in stamps]


def test_a_packet_from_before_start_is_never_taken_for_frame_0(host):
    """Each round shifts the moment of START against the chip's frames."""
    for shift in range(5):
        host.port.wait(shift * FRAME / 4)
        host.start(PERIOD)
        host.listen_until(lambda: len(host.records()))
        assert host.records()[0].tobytes() == bytes(4) + ramp_packet(5, 0)


def test_a_packet_that_the_next_framesync_cuts_short_is_left_out(host, monkeypatch):
    """Frame 0 holds the bus for too long, so that frame 2 begins in the middle of frame 1's packet."""
    odd = {0: ramp_packet(5, 0) + bytes(20), 1: ramp_packet(5, 1)[:25]}
    monkeypatch.setattr(host.port.chips, "packet", lambda chip, n: odd.get(n) or ramp_packet(chip, n))
    host.start(PERIOD)
    host.listen_past(2)
    assert host.records()[:2].tobytes() == b"".join(n.to_bytes(4) + ramp_packet(5, n) for n in (0, 2))
    assert host.heard[-1].status.dropped == 0


def test_an_answer_with_bad_parity_is_reported(host, monkeypatch):
    monkeypatch.setattr(host.port.chips, "answer", lambda value: with_parity(value) ^ 0b100)
    assert host.transfer((0, 5, 3, 0))[0][0] == Result.BAD_PARITY


def test_data_keep_flowing_while_a_batch_of_transfers_runs(host):
    host.start(PERIOD)
    assert host.transfer(*[(0, 5, 3, 0)] * 16) == [(Result.DONE, 0)] * 16
    assert len(host.records()) >= 3
    assert host.heard[-1].status.dropped == 0


def test_a_trigger_belongs_to_the_frame_in_which_it_rose(host, monkeypatch):
    """The chips' frames lag the bridge's by two cycles of the main clock here."""
    chips = host.port.chips
    pulses = {(1, 0): 0b0001, (1, PERIOD - 4): 0b0100, (3, 0): 0b0001, (3, 9): 0b0001}
    host.start(PERIOD)
    monkeypatch.setattr(
        chips, "triggers", lambda: pulses.get((chips.counter, chips.phase), 0) | 0b1000 * (chips.counter >= 3)
    )
    host.listen_past(4)
    assert host.triggers() == [Trigger(1, 0, 0b0101), Trigger(3, 1, 0b1001)]
    assert host.heard[-1].status.inputs == 0b1000


def test_a_parallel_code_can_be_read_from_the_edges_and_levels(host, monkeypatch):
    chips = host.port.chips
    host.start(PERIOD, flush_ms=1)
    codes = {1: 0b0101, 2: 0b0110}
    monkeypatch.setattr(
        chips,
        "triggers",
        lambda: (
            codes.get(chips.counter - (chips.phase < 9), 0)
            | 0b1000 * ((chips.counter, chips.phase) == (2, 50))
        ),
    )
    host.listen_past(3)
    assert host.triggers() == [
        Trigger(1, 0, rose=0b0101, fell=0, levels=0b0101),
        Trigger(2, 1, rose=0b1010, fell=0b1001, levels=0b0110),
        Trigger(3, 2, rose=0, fell=0b0110, levels=0),
    ]


def test_siwu_falls_once_a_flush_interval_although_the_fifo_is_emptied_sooner(host):
    """The FTDI chip's model has no latency timer, and these frames fill none of its packets."""
    start = host.start(4 * PERIOD, ramp_chips=1, flush_ms=40)
    host.listen_until(lambda: len(host.records()))
    assert host.heard[-1].time - start.time == pytest.approx(0.040, abs=0.002)
    assert host.records()["stamp"].tolist() == [0, 1, 2]
    assert host.heard[-1].status.high_water == 2 * messages.RECORD_BYTES
    hurried = host.ask(Kind.FLUSH, bytes([2]))
    host.listen_until(lambda: len(host.records()) > 3)
    assert host.heard[-1].time - hurried.time < 3 * FRAME


@pytest.mark.parametrize(
    ("divider", "falling_edge", "works"),
    [(1, 0, False), (2, 0, True), (2, 1, False), (3, 1, True)],
)
def test_a_board_whose_data_lag_works_only_at_some_clocks_and_edges(lagging, divider, falling_edge, works):
    lagging.start(3 * PERIOD, divider=divider, falling_edge=falling_edge)
    lagging.listen_until(lambda: len(lagging.records()))
    assert (lagging.records()[0].tobytes() == bytes(4) + ramp_packet(5, 0)) == works


def test_triggers_overtake_records_and_those_that_find_no_room_leave_a_jump_in_the_index(host, monkeypatch):
    chips = host.port.chips
    host.start(PERIOD)
    monkeypatch.setattr(chips, "triggers", lambda: chips.counter >= 2 and chips.phase == 9)
    monkeypatch.setattr(host.port.ft232h, "blocked", lambda: chips.counter < 6)
    host.listen_until(lambda: len(host.triggers()) >= 3)
    assert host.triggers()[:2] == [Trigger(2, 0, 1), Trigger(3, 1, 1)]
    assert host.triggers()[2].index == host.triggers()[2].frame - 2 > 2
    first = next(frame for frame in host.heard if frame.kind == Kind.TRIGGER)
    assert first.status.waiting >= 3 * messages.RECORD_BYTES
