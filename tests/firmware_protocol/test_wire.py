"""The profile's [wire] section, and the choice of the bus clock."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol.bus_clock import divider_for
from firmware_protocol.configport import BUILT_IN
from firmware_protocol.errors import InputError
from firmware_protocol.messages import Hello, Result, Shift, Transfer
from firmware_protocol.profile import default_profile
from firmware_protocol.wire import DataportFormat, Wire, parse_wire

SPI = {"write": "0 address:7 value:8", "read": "1 address:7", "read_answer": "value:8"}
HELLO = Hello(12_800_000, 1, 53_000_000, 100_000, 4096, 4)


def port(**entries):
    return parse_wire({"configport": SPI | entries}).configport


def test_the_built_in_profile_spells_out_what_a_profile_without_the_section_means():
    assert default_profile().wire == parse_wire() == Wire()
    assert not Wire().needs(53_000_000)


def test_the_built_in_request_is_spelled_out():
    assert BUILT_IN.shift(Transfer(1, 0xA, 0x13, 0x81)) == (0, 22, 12, 0b0_1_1010_0010011_10000001_0)


def test_the_built_in_frame_notices_any_flipped_bit():
    transfer, answer = Transfer(1, 3, 99, 0x5A), 0b1_0_01011010_0_1
    assert BUILT_IN.outcome(transfer, answer) == (Result.DONE, 0x5A)
    assert all(BUILT_IN.outcome(transfer, answer ^ 1 << bit).result for bit in range(1, 11))
    assert not any(BUILT_IN.write.unpack(BUILT_IN.shift(transfer).bits ^ 1 << bit)[1] for bit in range(22))


@pytest.mark.parametrize(
    ("entries", "shift"),
    [
        ({}, Shift(2, 16, 0, 0b0_0010011_11000001)),
        ({"bit_order": "LSB first"}, Shift(2, 16, 0, 0b0_1100100_10000011)),
        ({"write": "0 address:7 odd value:8 even"}, Shift(2, 18, 0, 0b0_0010011_0_11000001_1)),
        ({"write": "0 address:3 x:2 address:4 value:8"}, Shift(2, 18, 0, 0b0_001_00_0011_11000001)),
        (
            {
                "write": ["0", "value:8", "chip:2, address:8"],
                "read": "1 chip:2 address:8",
                "write_answer": "0",
            },
            Shift(0, 19, 1, 0b0_11000001_10_00010011),
        ),
    ],
)
def test_a_write_has_the_bits_that_the_profile_describes(entries, shift):
    assert port(**entries).shift(Transfer(1, 2, 0x13, 0xC1)) == shift


def test_an_answer_that_echoes_another_address_is_no_answer():
    echoing = port(read_answer="address:7 value:8")
    assert echoing.outcome(Transfer(0, 0, 0x13), 0x13_5A) == (Result.DONE, 0x5A)
    assert echoing.outcome(Transfer(0, 0, 0x13), 0x12_5A).result == Result.NO_ANSWER


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"write": "0 adress:7 value:8"}, "address"),
        ({"write": "0 address value:8"}, "needs its number of bits"),
        ({"write": "0 address:6 value:8"}, "need 7 or more"),
        ({"write": "0 address:7 value:16"}, "a register has 8"),
        ({"write": "0 address:7 value:8 parity"}, "even or odd"),
        ({"write": "0 x:30 address:7 value:8"}, "more than 40 bits"),
        ({"write": "1 address:7 value:8"}, "could not tell read from write"),
        ({"write": "0 chip:4 address:7 value:8"}, "give both the same"),
        ({"read_answer": 8}, "write it in quotes"),
        ({"select": "low"}, "active_low"),
        ({"data_lines": 3}, "data_lines cannot be"),
        ({"parity": "even"}, "parity"),
    ],
)
def test_a_frame_that_cannot_work_is_refused_with_the_remedy(entries, message):
    with pytest.raises(InputError, match=message):
        port(**entries)


@pytest.mark.parametrize(
    "line", ["framesync_delay = 16", "max_clock = 13.25", 'edge = "both"', "data_format = 1"]
)
def test_a_dataport_that_cannot_work_is_refused_by_its_key(line):
    with pytest.raises(InputError, match=line.split()[0]):
        parse_wire({"dataport": tomllib.loads(line)})


WORDS = st.sampled_from(
    ["0", "1", "x", "idle", "even", "odd", "chip:4", "address:7", "value:8", ":", "value:"]
)


@given(
    st.lists(WORDS | st.text(max_size=4), max_size=8).map(" ".join),
    st.sampled_from(["msb_first", "lsb_first"]),
)
def test_any_frame_is_refused_or_carries_its_fields(more, bit_order):
    try:
        layout = port(write=f"{SPI['write']} {more}", bit_order=bit_order).write
    except InputError:
        return
    fields = {"address": 99, "value": 0xC1}
    assert layout.unpack(layout.pack(fields)) == (fields, True)


@pytest.mark.parametrize(
    ("rate", "chips", "max_clock", "divider"),
    [
        (50_000, 3, None, 1),
        (25_000, 1, None, 3),
        (1000, 16, None, 4),
        (200, 1, None, 255),
        (200, 0, None, 1),
        (50_000, 1, 26.5e6, 2),
        (50_000, 1, 17.66e6, 3),
    ],
)
def test_the_bus_gets_the_slowest_clock_that_packets_fill_by_half_at_most(rate, chips, max_clock, divider):
    assert divider_for(HELLO, DataportFormat(max_clock=max_clock), 12_800_000 // rate, chips) == divider
