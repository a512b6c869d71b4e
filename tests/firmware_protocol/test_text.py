import datetime
import tomllib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol import quantities as q
from firmware_protocol.errors import InputError
from firmware_protocol.text import MAX_TEXT, decode_text, parse_toml, printable, shown


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(encoding, line_end):
    text = 'label = "5 µV – Ä"\ngain = 80\n'
    assert decode_text(text.replace("\n", line_end).encode(encoding), "it") == text


def test_a_binary_file_is_no_text():
    with pytest.raises(InputError, match="not text"):
        decode_text(b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08\0", "it")


def test_a_mixture_of_encodings_is_refused():
    with pytest.raises(InputError, match="mixes UTF-8 with another encoding in line 2"):
        decode_text("a = 'ü'\n".encode() + "b = 'ü'".encode("cp1252"), "it")


def test_no_break_spaces_count_as_spaces_outside_of_quotes():
    assert parse_toml("a\xa0=\xa0'x\xa0y'\xa0\nb = 2", "it") == {"a": "x\xa0y", "b": 2}


def test_values_may_stand_without_quotes():
    text = "a = 1 kHz  # fast\nb = [1Fh, 0x20,\n 3 kHz]\nc = { d = 1:30:00, e.f = 90min }\n[g.0-3]\nh = True"
    assert parse_toml(text, "it") == {
        "a": "1 kHz",
        "b": ["1Fh", 32, "3 kHz"],
        "c": {"d": "1:30:00", "e": {"f": "90min"}},
        "g": {"0-3": {"h": "True"}},
    }


def test_toml_takes_verilog_numbers_and_comments():
    text = """// it's a/b
a = 8'h1F // don't
b = [4'b10_01, //x
"c // d"] // e = [
f = ftdi://ftdi:232h/1
g = //server/share/p.toml
[h] // i
bits = [5:0]
"""
    assert parse_toml(text, "it") == {
        "a": "8'h1F",
        "b": ["4'b10_01", "c // d"],
        "f": "ftdi://ftdi:232h/1",
        "g": "//server/share/p.toml",
        "h": {"bits": ["5:0"]},
    }


@pytest.mark.parametrize("typed", ["8'h1F", "8'H1f", "'h1F", "5'b1_1111", "8'd31", "6'o37", "8’h1F"])
def test_integers_as_verilog_has_them(typed):
    assert q.parse_integer(typed) == 31


@pytest.mark.parametrize("typed", ["4'h1F", "8'b12", "8'hxz", "8'h"])
def test_a_verilog_number_that_overflows_or_has_wrong_digits_is_refused(typed):
    with pytest.raises(InputError):
        q.parse_integer(typed)


@pytest.mark.parametrize("typed", ["1kSPS", "1 ksps", "1000 S/s", "1kS/s", "1 kSa/s", "1000 samples/s"])
def test_rates_as_data_sheets_have_them(typed):
    assert q.parse_number(typed, "Hz") == 1000


@pytest.mark.parametrize("typed", ["100 us", "100µs", "100 μs", "100000ns", "0.1 ms"])
def test_short_durations(typed):
    assert q.parse_duration(typed) == 1e-4


def test_a_bus_range_runs_from_high_to_low():
    assert q.parse_indices("[5:3],9", 10, "channel") == (3, 4, 5, 9)
    with pytest.raises(InputError):
        q.parse_indices("[0:4]", 10, "channel")


def test_valid_toml_keeps_its_meaning():
    text = '''a = "x = [ # \\" 1Fh"\nb = """\nk = 1 kHz\n""""\nc = 'it"s'\n'''
    text += '[[d]]\n"e.f" = 2026-01-02 03:04:05\ng = [[1], {}]\n'
    assert parse_toml(text, "it") == tomllib.loads(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = " + "[" * 100_000, "nested too deeply: the limit is 16"),
        ("a = " + "{b = " * 1000, "nested too deeply"),
        ("a." * 50_000 + "b = 1", "nested too deeply"),
        ("#" * (MAX_TEXT + 1), "too long"),
        ("a = 1\nb = “ecg”", "line 2 has typographic quotes"),
        ("label = C#4", "line 1"),
        ("rate = 1,5", "line 1.*rate = 1,5"),
        ('a = "' + '\\"' * 50_000, "not valid TOML"),
    ],
    ids=range(8),
)
def test_unusable_toml_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_toml(text, "it")


@given(st.text("ab1.= \n\"'[]{},#\\-:/", max_size=30))
def test_any_text_parses_as_toml_would_or_is_refused(text):
    try:
        expected = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        with suppress(InputError):
            assert isinstance(parse_toml(text, "it"), dict)
    else:
        assert parse_toml(text, "it") == expected


@pytest.mark.parametrize(
    "typed", [31, 31.0, "31", "0x1F", "0X1f", "1Fh", "1fH", "0b11111", " 3_1 ", "0.031k"]
)
def test_integers_as_people_type_them(typed):
    assert q.parse_integer(typed) == 31


@pytest.mark.parametrize("typed", [50_000, "50k", "50K", "50 kHz", "50KHZ", "5e4", "0.05 MHz", "50\u00a0kHz"])
def test_rates_as_people_type_them(typed):
    assert q.parse_number(typed, "Hz") == 50_000


@pytest.mark.parametrize(
    "typed", [5400, "5400s", "90min", "90 MIN", "1.5h", "1h30m", "1:30:00", "90:00", datetime.time(1, 30)]
)
def test_durations_as_people_type_them(typed):
    assert q.parse_duration(typed) == 5400


@pytest.mark.parametrize(
    ("typed", "size"), [("2GB", 2 * 10**9), ("256 KiB", 2**18), (4096, 4096), ("16e6", 16 * 10**6)]
)
def test_sizes_as_people_type_them(typed, size):
    assert q.parse_size(typed) == size


@pytest.mark.parametrize("parse", [q.parse_number, q.parse_integer, q.parse_duration, q.parse_size])
@pytest.mark.parametrize(
    "typed", ["", "nan", float("inf"), "1e999", "1,5", True, [1], "ten", "9" * 5000], ids=range(9)
)
def test_what_is_no_quantity_is_refused(parse, typed):
    with pytest.raises(InputError):
        parse(typed)


@given(st.text("0123456789.:_-+ xXbhekMmins", max_size=10))
def test_a_quantity_is_finite_or_refused(typed):
    for parse in (q.parse_number, q.parse_integer, q.parse_duration, q.parse_size):
        with suppress(InputError):
            assert abs(parse(typed)) < 1e301


@given(st.sets(st.integers(0, 15), min_size=1))
def test_a_list_of_addresses_reads_back(addresses):
    assert q.parse_indices(q.format_indices(addresses), 16, "chip") == tuple(sorted(addresses))


@pytest.mark.parametrize("typed", ["16", "3-1", "0-99999999999", "", "1,,2", "-1"])
def test_a_bad_list_of_addresses_is_refused(typed):
    with pytest.raises(InputError, match="0 to 15"):
        q.parse_indices(typed, 16, "chip")


def test_users_text_cannot_steer_the_terminal():
    assert printable("a\x1b[2J\u202eµ") == "a\\x1b[2J\\u202eµ"
    assert len(shown("x" * 1000)) < 70
