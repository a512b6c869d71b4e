"""The unmodified host records from the simulated gateware. One session serves all, since it is slow."""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.driver.bridge import Bridge
from tools.gateware.simulation.port import SCALED, SimulatedPort

CHIPS = (2, 9)
MAIN_CLOCK = Fraction(448_001, 7)
RATE, ROWS = 448_001 / (7 * 256), 20
TRIGGER_FRAME = 2
STALL = range(5, 14)
MISSING = -(2**31)

chance = np.random.default_rng(9)
SAMPLES = chance.integers(-(2**19), 2**19, (ROWS, len(CHIPS), 10))
DAC = chance.integers(0, 2**12, SAMPLES.shape)


def packet(address, counter):
    place = counter % ROWS, CHIPS.index(address)
    channels = (SAMPLES[place] * 4096 + DAC[place]).astype(">i4")
    return (0xFF90 + address).to_bytes(2) + counter.to_bytes(2) + channels.tobytes()


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    path = tmp_path_factory.mktemp("gateware") / "run.h5"
    port = SimulatedPort(replace(SCALED, main_clock=MAIN_CLOCK), CHIPS, usb_to_bus=0.83, stalls=0.01)
    chips = port.chips
    chips.packet = packet
    chips.triggers = lambda: chips.counter == TRIGGER_FRAME and chips.phase == 60
    port.ft232h.blocked = lambda: chips.counter in STALL
    with biosoc.connect(port) as device:
        device.chips[9].channels[3].gain = 160
        device.chips[2].registers[0x03] = 0xA5
        read_back = device.chips[9].channels[3].gain, device.chips[2].registers[0x03]
        device.configure(reduction=1)
        device.record(path, duration=ROWS / RATE)
        found = list(device.chips)
    dropped = Bridge(port).status().dropped
    with h5py.File(path) as file:
        stored = {name: file[name][:] for name in ("samples", "dac", "gaps", "events", "channels")}
        attributes = dict(file.attrs)
    return SimpleNamespace(
        port=port, found=found, read_back=read_back, dropped=dropped, attributes=attributes, **stored
    )


def test_the_host_finds_the_chips_and_writes_and_reads_their_registers(session):
    assert session.found == list(CHIPS)
    assert session.read_back == (160, 0xA5)
    registers = session.port.chips.registers
    assert (registers[2][0x03], registers[9][0x03]) == (0xA5, 0)
    assert (registers[2][0x28] & 0b11, registers[9][0x28] & 0b11) == (0, 2)


def test_the_rate_follows_the_fractional_clock_that_the_hello_reports(session):
    assert session.attributes["sample_rate"] == RATE


def test_the_file_is_bit_exact_although_the_usb_side_stalls(session):
    samples, dac = session.samples.reshape(SAMPLES.shape), session.dac.reshape(SAMPLES.shape)
    present = samples != MISSING
    assert present[: STALL.start].all()
    assert present[STALL.stop + 2 :].all()
    assert np.array_equal(samples[present], SAMPLES[present])
    assert np.array_equal(dac[present], DAC[present])
    assert session.port.ft232h.refusals > 10


def test_the_trigger_is_on_the_row_that_shows_its_moment(session):
    assert session.events["row"].tolist() == [TRIGGER_FRAME + 2]


def test_an_overflow_is_a_gap_of_exactly_the_packets_that_were_dropped(session):
    missing = session.samples.reshape(SAMPLES.shape) == MISSING
    reported = np.zeros_like(missing)
    for gap in session.gaps:
        reported[gap["row"] : gap["row"] + gap["length"], CHIPS.index(gap["chip"])] = True
        assert b"overflow" in gap["cause"]
    assert np.array_equal(reported, missing)
    assert sorted(session.gaps["chip"]) == list(CHIPS)
    assert session.gaps["length"].sum() == session.dropped
    # The stall outlasts the FIFO, which holds five frames, by four. One more may be waiting for the flush.
    assert all(3 <= length <= 6 for length in session.gaps["length"])
