"""Slipped, reversed, swapped and padded bytes, and samples in the other data format."""

import logging

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import biosoc_host as biosoc
from firmware_protocol import MISSING
from tests.captures.files import decoded, stream
from tests.firmware_protocol.streams import SIGNALS, wire

SAMPLES, PACKETS = stream(40)


def late(data, bits, at=0):
    return np.packbits(np.insert(np.unpackbits(data), 8 * at, [0] * bits))


def mirrored(data, size):
    return np.packbits(np.unpackbits(data).reshape(-1, 8 * size)[:, ::-1])


def swapped(data, size):
    data = data.ravel()
    return np.pad(data, (0, -len(data) % size)).reshape(-1, size)[:, ::-1].ravel()


def padded(packets, count, fill=0, every=1):
    return np.pad(packets.reshape(-1, 44 * every), ((0, 0), (0, count)), constant_values=fill).ravel()


def unevenly_padded(packets, fill):
    counts = np.random.default_rng(0).integers(0, 9, len(packets))
    return np.concatenate(
        [padded(packet, count, fill) for packet, count in zip(packets, counts, strict=True)]
    )


CHANGES = {
    "1 bit late": lambda p: late(p, 1),
    "7 bits late": lambda p: late(p, 15),
    "bits of each byte reversed": lambda p: mirrored(p, 1),
    "bits of each 16-bit word reversed": lambda p: mirrored(p, 2),
    "bits of each 32-bit word reversed": lambda p: mirrored(p, 4),
    "bytes of each 32-bit word swapped": lambda p: swapped(p, 4),
    "32-bit word swapped:": lambda p: np.append(p[0, :3], swapped(p, 4)),
    "halves of each 32-bit word swapped": lambda p: swapped(swapped(p, 4), 2),
    "16-bit word reversed, and packets that begin 3 bits late": lambda p: late(mirrored(p, 2), 3),
    "byte reversed, and packets that begin 3 bits late": lambda p: mirrored(late(p, 3), 1),
    "1 byte of padding": lambda p: padded(p, 1, 0xFF),
    "20 bytes of padding": lambda p: padded(p, 20, 0xA5, every=2),
    "44 bytes of padding": lambda p: padded(p, 44),
    "4 bytes of padding": lambda p: np.hstack([p, p[:, 7:11]]).ravel(),
    "swapped, and 2 bytes of padding": lambda p: swapped(padded(p, 2), 4),
    "3 bits of padding": lambda p: np.packbits(np.pad(np.unpackbits(p, axis=1), ((0, 0), (3, 0)))),
    "padding of varying length": lambda p: unevenly_padded(p, 0xFF),
    "the padding varies": lambda p: unevenly_padded(p, 0xAA),
}


@pytest.mark.parametrize("said", CHANGES)
def test_each_change_is_undone_and_said(said, caplog):
    caplog.set_level(logging.INFO, "biosoc_host")
    assert np.array_equal(decoded(CHANGES[said](PACKETS).tobytes()), SAMPLES)
    assert said in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "said",
    ["3 bits of padding", "padding of varying length", "byte reversed, and packets that begin 3 bits late"],
)
def test_a_long_stream_loses_nothing_where_it_is_cut(said):
    samples, packets = stream(13_000)
    assert np.array_equal(decoded(CHANGES[said](packets).tobytes(), piece=300_001), samples)


@pytest.mark.parametrize("rows", [40, 15_000])
def test_a_slip_in_the_middle_costs_a_few_packets(rows):
    samples, packets = stream(rows)
    found = decoded(late(packets, 1, at=packets.size * 9 // 10 + 20).tobytes())
    assert np.array_equal(found[found != MISSING], samples[found != MISSING])
    assert 10 <= np.count_nonzero(found == MISSING) <= 40


@settings(max_examples=40, phases=[Phase.generate])
@given(
    said=st.sampled_from(["1 bit late", "1 byte of padding", "20 bytes of padding", "3 bits of padding"]),
    kind=st.sampled_from(list(SIGNALS)),
    at=st.integers(400, 2800),
    count=st.integers(-9, 9).filter(bool),
)
def test_undoing_hides_no_lost_or_added_byte(said, kind, at, count):
    samples, packets = stream(40, kind=kind, seed=at)
    data = CHANGES[said](packets).tobytes()
    found = decoded(data[:at] + bytes(max(count, 0)) + data[at - min(count, 0) :])
    assert np.array_equal(found[found != MISSING], samples[found != MISSING])
    assert np.count_nonzero(found == MISSING) <= 100


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("cycles", [2, 5])
def test_words_that_stay_on_the_bus_are_not_taken_for_padding(size, cycles):
    with pytest.raises(biosoc.InputError, match=f"each word of {8 * size} bits is repeated"):
        decoded(PACKETS.reshape(-1, size).repeat(cycles, axis=0).tobytes())


def test_swapped_words_of_64_bits_are_not_taken_for_padding():
    with pytest.raises(biosoc.InputError, match="its packets overlap"):
        decoded(swapped(PACKETS, 8).tobytes())


@pytest.mark.parametrize(("said", "warned"), [("4 bytes of padding", True), ("20 bytes of padding", False)])
def test_padding_that_is_not_idle_gets_a_warning(said, warned, caplog):
    decoded(CHANGES[said](PACKETS).tobytes())
    assert ("the padding is not idle" in caplog.text) == warned


@pytest.mark.parametrize("piece", [1, 1 << 20])
def test_a_file_written_in_text_mode_on_windows_is_restored(piece):
    assert np.array_equal(decoded(PACKETS.tobytes().replace(b"\n", b"\r\n"), piece=piece), SAMPLES)


def test_bytes_that_many_packets_gained_are_not_taken_for_padding():
    data = np.insert(PACKETS.ravel(), np.arange(10, 70, 9) * 44 + 9, 0x77)
    found = decoded(data.tobytes())
    assert np.array_equal(found[found != MISSING], SAMPLES[found != MISSING])
    assert np.count_nonzero(found == MISSING) >= 70


def test_the_rest_of_a_stream_whose_padding_ends_is_reported(cli):
    data = padded(PACKETS, 4).tobytes() + np.random.default_rng(0).bytes(3000)
    assert "the last 3" in cli("decode", "-", "r.h5", "--rate", "500", stdin=data).stderr


def test_two_headers_that_chance_put_in_a_file_are_not_a_stream():
    data = np.random.default_rng(0).integers(0, 128, 9000).astype(np.uint8)
    data[1000:1004], data[3000:3004] = PACKETS[0, :4], PACKETS[2, :4]
    with pytest.raises(biosoc.InputError, match="is binary, but has no stream"):
        decoded(data.tobytes())


@pytest.mark.parametrize("offset", [0, 9000], ids=["around 0 V", "beside it"])
def test_samples_in_the_other_format_get_a_warning(cli, offset):
    samples = offset + np.random.default_rng(0).integers(-900, 900, (50, 10))
    signed, unsigned = (wire([0], samples + shift, 0 * samples).tobytes() for shift in (0, 2**19))
    stated = "decode", "-", "r.h5", "--rate", "500", "--force"
    assert (
        "as offset binary would: if the chips sent that, add --unsigned"
        in cli(*stated, stdin=unsigned).stderr
    )
    assert "use --signed" in cli(*stated, "--unsigned", stdin=signed).stderr
    assert (
        "range" not in cli(*stated, stdin=signed).stderr + cli(*stated, "--unsigned", stdin=unsigned).stderr
    )


def test_the_profile_can_make_unsigned_the_default(cli, tmp_path):
    cli("config", "profile", "p.toml")
    text = (tmp_path / "p.toml").read_text().replace('reset = "signed"', 'reset = "unsigned"')
    (tmp_path / "p.toml").write_text(
        text.replace("[wire.dataport]\n", '[wire.dataport]\ndata_format = "unsigned"\n')
    )
    for flags, shift in ((), 2**19), (("--signed",), 0):
        data = wire([0, 3], SAMPLES + shift, 0 * SAMPLES).tobytes()
        cli("decode", "-", "r.h5", "--rate", "500", "--profile", "p.toml", "--force", *flags, stdin=data)
        with biosoc.open("r.h5") as recording:
            assert np.array_equal(recording.counts(), SAMPLES)
