from contextlib import suppress
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biosoc_host.files import load_profile
from firmware_protocol.declarations import parse_field
from firmware_protocol.errors import InputError
from firmware_protocol.profile import Profile, default_profile
from firmware_protocol.rates import Clocks, check_period, nominal_clocks, plan_rate

PROFILE = default_profile()
CLOCKS = nominal_clocks(PROFILE)


def test_the_profile_has_the_published_values(profile_path):
    choices = {name: field.choices for name, field in load_profile(profile_path).fields.items()}
    assert choices.items() >= {
        ("master_divider", "1 to 8"),
        ("reduction", "1 to 256"),
        ("decimation", "128 to 383"),
        ("outputs", "0 to 65535"),
        ("gain", "20, 80, 160 or 320"),
        ("bandwidth", "3000 Hz or 15000 Hz"),
        ("frontend_bias", "1 to 16"),
        ("cmrr_trim", "0 to 63"),
        ("adc_bias", "1 to 8"),
        ("dac_value", "0 to 4095"),
    }


def test_the_whole_register_map_is_marked_as_assumed():
    assert all(
        {"address", "bits", "encoding", "reset"} <= set(field.assumed) for field in PROFILE.fields.values()
    )
    assert {"full_scale", "scale_law", "filter_delay_rows", "dac_zero", "trim_centre"} <= PROFILE.assumed


def test_a_wide_field_is_spelled_out():
    registers = bytearray(b"\xf0" * 100)
    PROFILE.fields["dac_value"].write(registers, 0xABC, channel=1)
    assert registers[0x1A:0x1E].hex() == "f0fabcf0"


def test_full_scale_is_the_published_range():
    assert [PROFILE.volts_per_count(gain, 200) * 2**19 for gain in (20, 80, 320)] == pytest.approx(
        [0.08, 0.02, 0.005]
    )


def test_a_chip_that_only_shifts_is_scaled_by_its_decimation():
    shifted = Profile.parse(PROFILE.text.replace('value = "normalised"', 'value = "shifted"'))
    ratios = [shifted.volts_per_count(80, m) / PROFILE.volts_per_count(80, m) for m in (256, 200, 320)]
    assert ratios == pytest.approx([1, 2**23 / 200**3, 2**25 / 320**3])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            'bits = "1:0"',
            'bits = "2:1"',
            "bandwidth of channel 0 overlaps gain of channel 0 in bit 2 of register 0x10",
        ),
        ("address = 0x12", "address = 0x22", "cmrr_trim of channel 9 lies at address 106"),
        ('bits = "5:0"', 'bits = "4:0"', "64 codes do not fit in 5 bits"),
        ('bits = "5:0"', 'bits = "8:3"', "not in a register"),
        ("reset = 20\n", "reset = 21\n", r"\[channel.gain\]: the reset value 21"),
        ("[20, 80, 160, 320]", "[0, 20, 160, 320]", "must lie between"),
        ("[channel.gain]", "[channel.gian]", "did you mean 'gain'"),
        ("stride = 8\nvalues = [20", "values = [20", "'stride' is missing"),
        ("value = 1.6\n", "value = -1.6\n", "full_scale cannot be -1.6"),
        ("range = [0, 0xFFFF]", "range = [0, 0xFFFFFFFFFF]", "up to 4294967296"),
        ("format_version = 1", "format_version = 2", "upgrade biosoc"),
    ],
)
def test_a_faulty_profile_fails_on_load(old, new, cause):
    assert old in PROFILE.text
    with pytest.raises(InputError, match=cause):
        Profile.parse(PROFILE.text.replace(old, new))


WORDS = [
    "off",
    "on",
    "7:4",
    "3",
    "1 kHz",
    "mV",
    "read_only",
    "twos_complement",
    "sign_magnitude",
    "0x05[3]",
    "",
]
SCALARS = st.integers(-9, 9) | st.integers() | st.floats() | st.booleans() | st.sampled_from(WORDS)
KEYS = "address bits stride bit_stride locations unit values range step codes first_code encoding reset access fixed"


@settings(max_examples=150)
@given(
    st.sampled_from(["gain", "chopper", "cmrr_trim", "data_format", "bandwidth", "own"]),
    st.sampled_from([{}, {"values": [1, 0]}, {"range": [0, 3]}]),
    st.dictionaries(st.sampled_from(KEYS.split()), SCALARS | st.lists(SCALARS, max_size=3), max_size=2),
)
def test_any_table_is_refused_or_gives_a_field_that_reads_what_it_writes(name, values, entries):
    with suppress(InputError):
        field = parse_field(
            name, {"address": 1, "bits": "5:2", "stride": 1, "reset_code": 0} | values | entries, True
        )
        registers = bytearray(100)
        for value in field.values[:4] if all(0 <= part.address < 100 for part in field.parts) else ():
            field.write(registers, value, 0)
            assert field.read(registers, 0) == field.parse(field.format(value)) == value


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_from_windows_means_the_same(tmp_path, encoding):
    text = (
        PROFILE.text.replace("0x10", "10h").replace("[3000, 15000]", "[3 kHz, 15k]").replace(" = ", "\t=\t")
    )
    text = "# µ\n" + text.replace("[channel.gain]", "[Channel.GAIN]").replace("stride", "Stride").replace(
        "false", "False"
    )
    (tmp_path / "p.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    profile = load_profile(tmp_path / "p.toml")
    assert profile.constants == PROFILE.constants
    assert [(f.locations, list(f.encoding.runs())) for f in profile.fields.values()] == [
        (f.locations, list(f.encoding.runs())) for f in PROFILE.fields.values()
    ]


@pytest.mark.parametrize(
    ("rate", "dividers"),
    [
        (50_000, (1, 1, 256)),
        (200, (1, 250, 256)),
        (100, (2, 250, 256)),
        (8000, (1, 8, 200)),
        (360, (1, 176, 202)),
    ],
)
def test_dividers_prefer_an_exact_rate_and_then_decimation_256(rate, dividers):
    plan = plan_rate(rate, 1, PROFILE, CLOCKS)
    assert plan[:3] == dividers
    assert plan.rate == Fraction(12_800_000, dividers[0] * dividers[1] * dividers[2])


@pytest.mark.parametrize(
    ("rate", "chips", "cause"),
    [
        (50_000, 4, "needs a bus clock of 70.4 MHz.*choose 37... Hz or less, or at most 3 chips"),
        (10_000, 16, "choose 9[34].. Hz or less, or at most 15 chips"),
        (50_001, 1, "above the chip's limit of 50000 Hz"),
        (10, 1, "the slowest is 16.3"),
    ],
)
def test_an_impossible_rate_is_refused_with_what_would_fit(rate, chips, cause):
    with pytest.raises(InputError, match=cause):
        plan_rate(rate, chips, PROFILE, CLOCKS)


def test_the_nearest_rate_never_exceeds_the_bus():
    assert plan_rate(9410, 16, PROFILE, CLOCKS).rate * 16 * 352 <= 53e6
    with pytest.raises(InputError, match="limit of 50000 Hz"):
        check_period(128, 1, PROFILE, CLOCKS)


def test_a_board_with_a_fast_clock_still_reaches_the_top_rate():
    assert plan_rate(50_000, 1, PROFILE, Clocks(Fraction(12_801_000))).decimation == 256


@pytest.mark.parametrize("values", [[False, True], ["False", True], ["no", "ON"]])
def test_any_words_for_off_and_on_make_a_switch(values):
    field = parse_field("led", {"address": 3, "bits": "0", "values": values, "reset": "off"}, False)
    assert field.values == (False, True)
