import zlib
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol.errors import DeviceError
from firmware_protocol.link import Frame, FrameParser, encode_frame
from firmware_protocol.messages import Hello, Status

frames = st.builds(Frame, st.integers(0, 255), st.integers(0, 0xFFFF), st.binary(max_size=80))


def parse(*pieces):
    parser = FrameParser(max_payload=20_000)
    return [frame for piece in pieces for frame in parser.feed(piece)] + parser.flush()


def test_a_frame_is_spelled_out():
    header = bytes.fromhex("b50c 03 1234 0002")
    covered = header + bytes([zlib.crc32(header) & 0xFF]) + b"hi"
    assert encode_frame(3, 0x1234, b"hi") == covered + zlib.crc32(covered).to_bytes(4, "big")


@given(st.lists(frames, max_size=5), st.lists(st.integers(0, 500), max_size=8))
def test_where_the_bytes_are_cut_does_not_matter(sent, cuts):
    data = b"".join(encode_frame(*frame) for frame in sent)
    edges = [0, *sorted(cuts), 10_000]
    assert parse(*(data[start:stop] for start, stop in pairwise(edges))) == sent


@given(frames, frames, st.binary(max_size=40), st.integers(0, 100))
def test_garbage_and_a_frame_cut_short_do_not_hide_the_next(first, second, garbage, kept):
    broken = encode_frame(*first)[:-4][:kept]
    assert parse(garbage, broken, encode_frame(*second)) == [second]


def test_every_flipped_bit_costs_its_frame_and_no_other():
    good = encode_frame(1, 2, b"next")
    frame = encode_frame(0x40, 1, bytes(range(40)))
    for bit in range(8 * len(frame)):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        assert parse(bytes(damaged), good) == [Frame(1, 2, b"next")]


def test_the_crc_covers_a_long_frame_to_its_end():
    frame = bytearray(encode_frame(0x40, 0, bytes(16_000)))
    assert len(parse(bytes(frame))) == 1
    frame[-5] ^= 1
    assert parse(bytes(frame)) == []


def test_an_incompatible_bridge_is_refused_with_both_versions():
    with pytest.raises(DeviceError, match=r"protocol 2\.7 and this host speaks 1\.1"):
        Status.split(bytes([2, 7]))


def test_a_later_minor_version_may_lengthen_the_hello():
    hello = Hello.parse(bytes.fromhex("0b71b000 000f 0328b740 000186a0 00040000 04 ffff"))
    assert (hello.main_clock, hello.bus_clock, hello.fifo_bytes) == (12_800_000, 53_000_000, 262_144)
