import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol.blocks import MISSING, Gap
from firmware_protocol.dataport import ramp
from firmware_protocol.errors import DeviceError
from firmware_protocol.messages import Status
from firmware_protocol.stamped import StampedDecoder
from tests.firmware_protocol.streams import cells, collect

CHIPS = (0, 1, 5)
BATCHES = pytest.mark.parametrize("batch", [1, 2, 3, 7, 1000])


def record(frame, chip, sync=0, header=None, source=None):
    words = [
        (int(sample) << 12 | 7) % 2**32 for sample in ramp([chip if source is None else source], frame, 1)[0]
    ]
    header = 0xFF9 << 20 | chip << 16 | (frame - sync) % 65536 if header is None else header
    return struct.pack(">12I", frame % 2**32, header, *words)


def records(frames, chips=CHIPS, sync=0):
    return [record(frame, chip, sync) for frame in frames for chip in chips]


def status(frame, sync=0, dropped=0, waiting=48):
    return Status(1, 0, 1, 0, 0, 0, frame, sync, dropped, waiting, 0)


def feed(decoder, stream, batch, state=None, damaged=False):
    blocks = []
    for at in range(0, len(stream), batch):
        frame = state or status(1000), b"".join(stream[at : at + batch])
        blocks += decoder.feed([frame], damaged and at == 0)
    return blocks


def causes_of(blocks, end, chips=CHIPS, first=0):
    samples, dac, causes = collect(blocks, chips, first)
    assert len(samples) == end - first
    assert ((samples == ramp(chips, first, len(samples))) & (dac == 7))[samples != MISSING].all()
    return causes


@BATCHES
@pytest.mark.parametrize("bus", [CHIPS, (5, 0, 1), (0, 1, 2, 5, 9)])
def test_a_clean_stream_is_exact_in_any_bus_order_and_among_other_chips(batch, bus):
    decoder = StampedDecoder(CHIPS)
    assert causes_of(feed(decoder, records(range(20), bus), batch), 20) == {}
    assert not decoder.diagnoses


def test_a_row_goes_out_with_its_last_packet():
    decoder = StampedDecoder(CHIPS)
    feed(decoder, records(range(2)), 1)
    for frame in range(2, 6):
        assert [len(feed(decoder, [packet], 1)) for packet in records([frame])] == [0, 0, 1]


def test_unsigned_columns_come_out_signed():
    decoder = StampedDecoder([0], unsigned=[True] + [False] * 9)
    samples, _, _ = collect(feed(decoder, records(range(5), [0]), 2), [0])
    assert np.array_equal(samples, ramp([0], 0, 5) + np.array([2**19] + [0] * 9))


@BATCHES
@pytest.mark.parametrize("bit", [0, 9, 15, 17, 19, 20, 31])
def test_a_flipped_header_bit_costs_one_packet(batch, bit):
    stream = records(range(10))
    stream[13] = record(4, 1, header=0xFF910004 ^ 1 << bit)
    decoder = StampedDecoder(CHIPS)
    assert causes_of(feed(decoder, stream, batch), 10) == {(4, 1): "damaged packet"}
    assert not decoder.out_of_step


@BATCHES
def test_a_packet_under_a_neighbours_address_is_not_stored(batch):
    stream = records(range(10))
    stream[13] = record(4, 5, source=1)
    decoder = StampedDecoder(CHIPS)
    assert causes_of(feed(decoder, stream, batch), 10).keys() == {(4, 1), (4, 5)}
    assert not decoder.diagnoses


@BATCHES
def test_identical_repeats_are_harmless(batch):
    stream = records(range(10))
    assert causes_of(feed(StampedDecoder(CHIPS), stream[:15] + stream[10:], batch), 10) == {}


@BATCHES
def test_two_chips_with_one_address_are_named_and_neither_is_stored(batch):
    stream = [packet for frame in range(10) for packet in [*records([frame]), record(frame, 5, source=9)]]
    del stream[27]
    decoder = StampedDecoder(CHIPS)
    blocks = feed(decoder, stream, batch) + decoder.feed([(status(11, waiting=0), b"")])
    assert causes_of(blocks, 10) == cells(range(10), [5], "duplicate address")
    assert [text[:19] for text in decoder.diagnoses] == ["duplicate address 5"]


@BATCHES
def test_a_reset_chip_stays_refused_until_it_is_readmitted(batch):
    decoder = StampedDecoder(CHIPS)
    stream = records(range(5)) + [
        record(row, chip, 5 * (chip == 1)) for row in range(5, 12) for chip in CHIPS
    ]
    blocks = feed(decoder, stream + records(range(12, 15), sync=12), batch, status(20, sync=12))
    assert decoder.out_of_step == {1}
    assert "chip 1 is out of step" in decoder.diagnoses[0]
    decoder.readmit(1, 17)
    blocks += feed(decoder, records(range(15, 20), sync=12), batch, status(20, sync=12))
    causes = causes_of(blocks, 20)
    assert causes.keys() == {(row, 1) for row in range(5, 17)}
    assert {causes[row, 1] for row in range(7, 17)} == {"chip out of step"}
    assert not decoder.out_of_step


def test_an_excluded_chip_is_refused_but_not_absent():
    decoder = StampedDecoder(CHIPS)
    blocks = feed(decoder, records(range(5)), 3)
    decoder.exclude(0)
    blocks += feed(decoder, records(range(5, 10)), 3)
    assert causes_of(blocks, 10) == cells(range(5, 10), [0], "chip out of step")
    assert not decoder.absent


@BATCHES
def test_a_chip_that_drops_out_leaves_a_hole_in_its_own_columns(batch):
    decoder = StampedDecoder(CHIPS)
    blocks = feed(decoder, records(range(5), (0, 1, 5, 7)) + records(range(5, 12), (0, 5, 7)), batch)
    assert decoder.absent == {1}
    blocks += feed(decoder, records(range(12, 15), (0, 1, 5, 7)), batch)
    assert causes_of(blocks, 15) == cells(range(5, 12), [1], "chip silent")
    assert not decoder.absent


def test_heartbeats_advance_time_only_when_the_fifo_is_empty():
    decoder = StampedDecoder(CHIPS)
    blocks = feed(decoder, records(range(5)), 3)
    assert decoder.feed([(status(50), b"")]) == []
    blocks += decoder.feed([(status(51, waiting=0), b"")])
    assert causes_of(blocks, 50) == cells(range(5, 50), CHIPS, "chip silent")
    assert decoder.absent == set(CHIPS)


@BATCHES
def test_each_gap_has_its_own_cause_though_the_overflow_count_comes_early(batch):
    decoder = StampedDecoder(CHIPS)
    late = status(100, dropped=210)
    blocks = feed(decoder, records(range(5)), batch, status(5))
    blocks += feed(decoder, records(range(5, 10)), batch, late)
    blocks += feed(decoder, records(range(14, 30)), batch, late, damaged=True)
    blocks += feed(
        decoder, records(range(100, 110)) + records(range(112, 115)), batch, late._replace(frame=115)
    )
    assert causes_of(blocks, 115) == (
        cells(range(10, 14), CHIPS, "link damage")
        | cells(range(30, 100), CHIPS, "FIFO overflow")
        | cells(range(110, 112), CHIPS, "chip silent")
    )


@BATCHES
@pytest.mark.parametrize("resume", [3 * 65536 + 5, 2**32 - 4, 2**32 + 5, 2**40])
def test_a_long_gap_has_its_exact_length_and_takes_no_memory(batch, resume):
    decoder = StampedDecoder(CHIPS)
    feed(decoder, records(range(5)), batch, status(5))
    blocks = feed(decoder, records(range(resume, resume + 9)), batch, status(resume + 9, dropped=1))
    assert [gap for block in blocks for gap in block.gaps] == [
        Gap(5, resume - 5, chip, "FIFO overflow") for chip in CHIPS
    ]
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), ramp(CHIPS, resume, 9))


def test_a_new_stream_carries_on_after_an_outage():
    decoder = StampedDecoder(CHIPS)
    blocks = feed(decoder, records(range(6))[:-1], 4) + decoder.skip_to(40, "unplugged")
    decoder.restart(40)
    samples, _, causes = collect(blocks + feed(decoder, records(range(5)), 4), CHIPS)
    assert causes == cells(range(5, 40), CHIPS, "unplugged")
    assert np.array_equal(samples[40:], ramp(CHIPS, 0, 5))


def test_a_frame_with_part_of_a_record_blames_the_gateware():
    with pytest.raises(DeviceError, match="47 bytes"):
        StampedDecoder(CHIPS).feed([(status(1), bytes(47))])


@given(st.sets(st.integers(0, 89)), st.integers(1, 20))
def test_the_gaps_are_exactly_the_packets_that_never_came(lost, batch):
    decoder = StampedDecoder(CHIPS)
    stream = [packet for index, packet in enumerate(records(range(30))) if index not in lost]
    blocks = feed(decoder, stream, batch, status(31)) + decoder.feed([(status(31, waiting=0), b"")])
    assert causes_of(blocks, 30).keys() == {(index // 3, CHIPS[index % 3]) for index in lost}
