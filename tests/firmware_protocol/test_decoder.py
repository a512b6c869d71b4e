from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_protocol import MISSING, Decoder, Gap
from firmware_protocol.errors import InputError
from firmware_protocol.resync.tracker import PacketTracker
from tests.firmware_protocol.streams import FAULTS, SIGNALS, cells, collect, damage, signal, wire

CHIP_SETS = (0,), (3,), (0, 1), (0, 1, 5), (2, 7, 9, 15), tuple(range(16))
SPELLED_OUT = bytes.fromhex(
    "FF93 1234"
    "7FFF F000  8000 0FFF  FFFF F800  0000 0001  0000 1ABC"
    "1234 5678  FF90 0000  0001 0000  FFFF 0000  4000 0123"
)


def decode(data, chips, cuts=(), **options):
    decoder = Decoder(chips, **options)
    edges = [0, *sorted(cuts), len(data)]
    blocks = [block for at, end in pairwise(edges) for block in decoder.feed(data[at:end])]
    blocks += decoder.flush()
    return (*collect(blocks, decoder.chips), decoder)


def stream(chips, rows, kind="noise", counter=0, seed=0):
    samples, dac = signal(kind, rows, chips, np.random.default_rng(seed))
    return samples, wire(chips, samples, dac, counter)


def check(found, samples):
    """No wrong sample, and no shifted row."""
    assert found.shape == samples.shape
    assert ((found == samples) | (found == MISSING)).all()


def without(packets, lost):
    """The bytes without the packets at these pairs of row and place on the bus."""
    kept = np.ones(packets.shape[:2], bool)
    kept[tuple(np.transpose(lost))] = False
    return packets[kept].tobytes()


def test_a_spelled_out_packet_pins_the_bit_layout():
    decoder = Decoder(chips=[3])
    (block,) = decoder.feed(SPELLED_OUT) + decoder.flush()
    assert block.samples.tolist() == [[524287, -524288, -1, 0, 1, 0x12345, -1792, 16, -16, 262144]]
    assert block.dac.tolist() == [[0, 4095, 2048, 1, 0xABC, 0x678, 0, 0, 0, 0x123]]
    assert (block.row, block.gaps, decoder.first_counter) == (0, (), 0x1234)


def test_unsigned_data_are_offset_binary_for_all_columns_or_some():
    unsigned = [-1, 0, 524287, -524288, -524287, 0x12345 - 2**19, 522496, -524272, 524272, -262144]
    assert decode(SPELLED_OUT, [3], unsigned=True)[0].tolist() == [unsigned]
    assert decode(SPELLED_OUT, [3], unsigned=[1, 0, 1] + [0] * 7)[0][0, :4].tolist() == [
        -1,
        -524288,
        524287,
        0,
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(([16],), "0 to 15"), (([1, 1],), "twice"), (([],), "empty"), (([0], [True] * 3), "3 entries for 10")],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Decoder(*arguments)


def test_counter_wraps_are_unwrapped_with_no_python_work_per_packet(monkeypatch):
    singly, take = [], PacketTracker._take
    monkeypatch.setattr(PacketTracker, "_take", lambda *arguments: (singly.append(1), take(*arguments)))
    samples, packets = stream((4,), 140_000, counter=65_000)
    found, _, gaps, _ = decode(packets.tobytes(), [4], range(0, packets.size, 1 << 20))
    assert np.array_equal(found, samples)
    assert not gaps
    assert len(singly) < 30


@pytest.mark.parametrize("kind", SIGNALS)
@pytest.mark.parametrize("chips", CHIP_SETS)
def test_a_clean_stream_loses_nothing_even_if_its_signal_imitates_the_marker(chips, kind):
    samples, packets = stream(chips, 300, kind, counter=0xFF80)
    found, _, gaps, decoder = decode(packets.tobytes(), None)
    assert np.array_equal(found, samples)
    assert (decoder.chips, gaps, decoder.diagnoses, decoder.trailing_bytes) == (chips, {}, [], 0)


def test_columns_go_by_address_whatever_the_order_on_the_bus():
    samples, packets = stream((1, 4, 9), 200)
    shuffled = np.array([row[np.random.default_rng(n).permutation(3)] for n, row in enumerate(packets)])
    for data in (packets[:, ::-1], shuffled):
        assert np.array_equal(decode(data.tobytes(), [9, 1, 4])[0], samples)


def test_other_chips_are_passed_over_and_named():
    samples, packets = stream((1, 4, 9), 50)
    found, _, gaps, decoder = decode(packets.tobytes(), [4, 5])
    assert np.array_equal(found[:, :10], samples[:, 10:20])
    assert (decoder.other_chips, gaps) == ((1, 9), cells(range(50), [5], "chip silent"))


def test_a_block_outlives_the_buffer_that_it_came_from():
    samples, packets = stream((0,), 400)
    decoder, buffer, blocks = Decoder([0]), bytearray(4400), []
    for piece in packets.reshape(4, -1):
        buffer[:] = piece.tobytes()
        blocks += decoder.feed(memoryview(buffer))
    assert np.array_equal(collect(blocks + decoder.flush(), [0])[0], samples)


@settings(max_examples=120)
@given(
    st.sampled_from(CHIP_SETS),
    st.sampled_from(SIGNALS),
    st.lists(st.sampled_from(FAULTS), max_size=4),
    st.lists(st.integers(0, 20_000), max_size=12),
    st.integers(0, 2**16),
)
def test_where_the_bytes_are_cut_does_not_matter(chips, kind, faults, cuts, seed):
    data, rng = stream(chips, 400 // len(chips), kind, seed, seed)[1].tobytes(), np.random.default_rng(seed)
    for fault in faults:
        data = damage(data, fault, int(rng.integers(len(data) - 44)), rng)[0]
    whole, cut = decode(data, chips), decode(data, chips, cuts)
    assert np.array_equal(whole[0], cut[0])
    assert whole[2] == cut[2]


def test_byte_by_byte_is_the_same_as_whole():
    data = stream((0, 1), 120, "resting")[1].tobytes()
    data = data[7:5000] + data[5003:-9]
    whole, cut = decode(data, (0, 1)), decode(data, (0, 1), range(len(data)))
    assert np.array_equal(whole[0], cut[0])
    assert whole[2] == cut[2] != {}


@given(st.lists(st.one_of(st.binary(max_size=60), st.just(SPELLED_OUT), st.just(b"\xff\x93")), max_size=30))
def test_any_bytes_give_blocks_whose_gaps_are_their_holes(parts):
    data = b"".join(parts)
    found = decode(data, [3])[0]
    assert np.count_nonzero(found[:, 0] != MISSING) <= len(data) // 44


@pytest.mark.parametrize("kind", SIGNALS)
@pytest.mark.parametrize("chips", CHIP_SETS[1:])
def test_ten_thousand_faults_give_no_wrong_sample_and_cost_three_good_packets_at_most(chips, kind):
    """400 faults in each of 25 streams, far enough apart for each to answer for its own losses."""
    count, width = 400, len(chips)
    rows = max(100 // width, 12)
    rng = np.random.default_rng([width, SIGNALS.index(kind)])
    samples, dac = signal(kind, count * rows, chips, rng)
    sections = wire(chips, samples, dac, 0xFF90 - 20 * rows).reshape(count, -1)
    damaged, touched = [], np.zeros((count, rows * width), bool)
    for number, section in enumerate(sections):
        at = int(rng.integers(44 * 42, 44 * (rows * width - 54)))
        data, packets = damage(section.tobytes(), FAULTS[number % len(FAULTS)], at, rng)
        damaged.append(data)
        touched[number, list(packets)] = True
    found, found_dac, _, decoder = decode(b"".join(damaged), chips)
    check(found, samples)
    assert (found_dac == dac)[found != MISSING].all()
    lost = (found[:, ::10] == MISSING).reshape(count, -1)
    assert (lost & ~touched).sum(axis=1).max() <= 3
    assert not decoder.diagnoses


@pytest.mark.parametrize("lost", [1, 2, 43, 44, 45, 88])
def test_a_packet_that_lost_bytes_is_not_stored_for_its_good_header(lost):
    samples, packets = stream((0, 1, 2), 60)
    data, at = packets.tobytes(), 44 * 61 + 20
    found, _, gaps, _ = decode(data[:at] + data[at + lost :], (0, 1, 2))
    check(found, samples)
    assert gaps[20, 1] == "damaged packet"


@pytest.mark.parametrize("chips", [(0,), (0, 1, 5)])
@pytest.mark.parametrize("bit", range(16))
def test_a_flipped_counter_bit_invents_no_gap(chips, bit):
    samples, packets = stream(chips, 200, counter=500)
    packets[100, -1, 3 - bit // 8] ^= 1 << bit % 8
    found, _, gaps, _ = decode(packets.tobytes(), chips)
    check(found, samples)
    assert (100, chips[-1]) in gaps
    assert len(gaps) <= 2


@pytest.mark.parametrize("kind", SIGNALS[:4])
def test_a_capture_may_begin_and_end_anywhere(kind):
    samples, packets = stream((0, 1, 5), 40, kind, counter=77)
    for cut in range(1, 88):
        found, _, gaps, _ = decode(packets.tobytes()[cut:-cut], (0, 1, 5))
        check(found, samples)
        assert {row for row, _ in gaps} == {0, 39}


@pytest.mark.parametrize("lost", [17, 5000, 65_000])
def test_a_loss_shorter_than_a_wrap_has_its_exact_length_and_takes_no_memory(lost):
    before, after = stream((0, 1), 100)[1], stream((0, 1), 100, counter=100 + lost, seed=1)[1]
    decoder = Decoder((0, 1))
    blocks = decoder.feed(before.tobytes() + after.tobytes()) + decoder.flush()
    assert blocks[-1].end == 200 + lost
    assert sum(len(block.samples) for block in blocks) == 200
    assert Gap(100, lost, 0, "packets lost") in [gap for block in blocks for gap in block.gaps]


@pytest.mark.parametrize("place", range(3))
def test_a_chip_that_drops_out_and_returns_leaves_a_hole_in_its_own_columns_only(place):
    samples, packets = stream((0, 1, 5), 200)
    found, _, gaps, _ = decode(without(packets, [(row, place) for row in range(50, 120)]), (0, 1, 5))
    check(found, samples)
    assert gaps == cells(range(50, 120), [(0, 1, 5)[place]], "chip silent")


def test_two_chips_at_one_address_are_named_and_neither_is_stored():
    samples, packets = stream((0, 1, 1, 5), 100)
    found, _, gaps, decoder = decode(packets.tobytes(), None)
    assert np.array_equal(found[:, :10], samples[:, :10])
    assert np.array_equal(found[:99, 20:], samples[:99, 30:])
    gaps.pop((99, 5), None)  # No header follows the last packet, and its row is too odd to confirm it.
    assert gaps == cells(range(100), [1], "duplicate address")
    assert ["duplicate address 1" in text for text in decoder.diagnoses] == [True]


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("offset", [2, 1000, -50])
def test_a_chip_whose_counter_disagrees_is_named_and_the_others_keep_their_rows(place, offset):
    chips = 0, 1, 5
    samples, packets = stream(chips, 200)
    packets[80:150, place] = stream(chips, 200, counter=offset)[1][80:150, place]
    found, _, gaps, decoder = decode(packets.tobytes(), chips)
    check(found, samples)
    assert gaps.items() >= cells(range(81, 149), [chips[place]], "chip out of step").items()
    assert len(gaps) <= 70 + 6
    assert [f"chip {chips[place]} is out of step" in text for text in decoder.diagnoses] == [True]


def test_garbage_gives_no_rows():
    for data in (np.random.default_rng(0).bytes(1 << 20), b"\xff\x90" * 50_000, bytes(50_000)):
        decoder = Decoder(range(16))
        assert decoder.feed(data) + decoder.flush() == []
        assert decoder.trailing_bytes == len(data)


def test_the_memory_that_was_fed_can_be_reused_at_once():
    samples, packets = stream((0, 1), 700)
    data, buffer, decoder, blocks = packets.tobytes(), bytearray(7001), Decoder(), []
    for at in range(0, len(data), 7001):
        piece = data[at : at + 7001]
        buffer[: len(piece)] = piece
        blocks += decoder.feed(memoryview(buffer)[: len(piece)])
        buffer[:] = bytes(7001)
    assert np.array_equal(collect(blocks + decoder.flush(), (0, 1))[0], samples)


@pytest.mark.parametrize("thorough", [False, True])
def test_dense_damage_is_skipped_and_reported_unless_the_decoder_is_thorough(thorough):
    samples, packets = stream((0,), 9000)
    false_headers = (
        (np.random.default_rng(0).integers(0, 1 << 20, 3000) | 0xFF9 << 20).astype(">u4").tobytes()
    )
    decoder = Decoder([0], thorough=thorough)
    data = packets[:100].tobytes() + false_headers + packets[100:].tobytes()
    found = collect(decoder.feed(data) + decoder.flush(), (0,))[0]
    assert np.array_equal(found[found != MISSING], samples[found != MISSING])
    assert (found[-1000:] != MISSING).all()
    assert ("too damaged to search" in " ".join(decoder.diagnoses)) == (not thorough)
    assert not thorough or np.count_nonzero(found == MISSING) <= 30
