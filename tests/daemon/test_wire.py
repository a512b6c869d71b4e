"""The messages of the samples WebSocket."""

from fractions import Fraction

import numpy as np
import pytest

from biosoc_host.client import wire
from biosoc_host.client.errors import DaemonError
from biosoc_host.client.receiving import join_lone_events
from biosoc_host.model import Block, Channel, Event, ScaleChange, Setup
from firmware_protocol.blocks import MISSING, Gap
from firmware_protocol.profile import default_profile

SETUP = Setup(
    rate=Fraction(100_000, 3),
    channels=(Channel("Fp1", 0, 0, "eeg", 1e-8), Channel("<µ>", 3, 9, "ecg", 2e-8)),
    profile=default_profile(),
    registers={0: bytes(range(100)), 3: bytes(100)},
    device="emu",
    emulated=True,
    rescales=(ScaleChange(2**33 + 1, 1, 2e-8, 1),),
)


def test_a_block_message_has_the_documented_bytes_and_comes_back_the_same():
    samples = np.array([[1, -2], [MISSING, 2**19 - 1]], np.int32)
    dac = np.array([[0x800, 1], [0xFFFF, 0xFFF]], np.uint16)
    gaps, events = (Gap(2**33 + 1, 1, 0, "overflow"),), (Event(7, "é", "marker"),)
    block = Block(2**33, samples, dac, gaps, SETUP, events)
    message = wire.encode_block(block, 1.5)

    length = int.from_bytes(message[:4], "little")
    assert length % 4 == 0
    assert message[4 + length :].hex(" ", 4) == "01000000 feffffff 00000080 ffff0700 00080100 ffffff0f"

    setup = wire.decode_setup(wire.encode_setup(SETUP))
    back = wire.decode_block(message, setup)
    assert (back.row, back.gaps, back.events) == (2**33, gaps, events)
    assert back.time == pytest.approx(1.5, abs=1e-6)
    assert back.split(2**33 + 1)[1].time == pytest.approx(1.5 + 1 / SETUP.rate, abs=1e-6)
    assert (setup.rate, setup.channels, setup.registers) == (SETUP.rate, SETUP.channels, SETUP.registers)
    np.testing.assert_array_equal(back.dac, dac)
    np.testing.assert_array_equal(back.volts(), [[1e-8, -4e-8], [np.nan, np.nan]])


def test_events_that_come_between_rows_give_a_loop_no_empty_block_and_are_never_dropped():
    def arriving():
        for row, rows, labels in [
            (0, 2, "a"),
            (2, 0, "b"),
            (2, 0, "cd"),
            (2, 3, "e"),
            (5, 1, ""),
            (6, 0, "f"),
        ]:
            events = tuple(Event(row, label, "marker") for label in labels)
            block = Block(row, np.ones((rows, 2), np.int32), np.ones((rows, 2), np.uint16), (), SETUP, events)
            yield wire.decode_block(wire.encode_block(block, 0.0), SETUP)
        raise DaemonError("the daemon's stream ended")

    blocks = []
    with pytest.raises(DaemonError):
        blocks.extend(join_lone_events(arriving()))
    found = [
        (block.row, len(block.samples), "".join(each.label for each in block.events)) for block in blocks
    ]
    assert found == [(0, 2, "a"), (2, 3, "bcde"), (5, 1, ""), (6, 0, "f")]
