"""`biosoc config profile --from` and `biosoc regs map --systemrdl`."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import biosoc_host as biosoc
from biosoc_host.files import load_profile
from biosoc_host.register_maps import rdl_reader, spreadsheet
from biosoc_host.register_maps.matching import convert
from biosoc_host.register_maps.rdl_writer import systemrdl
from firmware_protocol.profile import Profile, default_profile

HERE = Path(__file__).parent
DATASHEET, DESIGNER = HERE / "datasheet.csv", HERE / "designer.rdl"
MATCHES = ["osr=decimation,PGA=gain", "ch_en=not_power_down"]


def from_csv(text, *matches):
    return Profile.parse(convert(spreadsheet.read(text), "map", matches).text)


def bits(profile, name, channel=0):
    return " ".join(map(str, profile.fields[name].locate(channel)))


def content(profile):
    fields = {
        name: (f.meaning, f.locations, f.reset_codes, f.unit, f.access, f.volatile, f.assumed, f.absent)
        for name, f in profile.fields.items()
    }
    rest = profile.constants, profile.scale_law, profile.assumed, profile.wire, profile.unused_bits
    return profile.name, profile.map_digest, fields, rest


@pytest.mark.parametrize("name", [None, "unlike_profile.toml"])
def test_the_round_trip_through_systemrdl_loses_nothing(cli, name):
    path = name and HERE.parent / name
    Path("m.rdl").write_bytes(
        cli("regs", "map", "--systemrdl", *["--profile", path] * bool(name)).stdout_bytes
    )
    assert "warning" not in cli("config", "profile", "p.toml", "--from", "m.rdl").stderr
    assert content(load_profile("p.toml")) == content(load_profile(path))


def test_a_profiles_words_stay_words_and_an_edit_in_systemrdl_counts():
    hostile = r"meaning = '''<% die %> `include \"x\" <b>µ\'''"
    profile = Profile.parse(default_profile().text.replace('meaning = "Divides the main clock"', hostile))
    text = systemrdl(profile)
    assert "<%" not in text
    edited = text.replace("R02 @ 0x02", "R02 @ 0x09").replace('name = "160"', 'name = "150"')
    back = Profile.parse(convert(rdl_reader.read(edited, HERE), "").text)
    assert back.fields["master_divider"].meaning == profile.fields["master_divider"].meaning
    assert (bits(back, "decimation"), back.fields["gain"].values) == ("0x09[7:0]", (20, 80, 150, 320))


def test_a_spreadsheet_says_what_is_unmatched_and_then_records(cli):
    told = cli("config", "profile", "p.toml", "--from", DATASHEET).stderr
    assert "own names: revision, osr, soft_rst, ch_en, pga, lead_off" in told
    assert "--match osr=decimation,pga=gain" in told
    record = ("record", "r.h5", "-d", "emu:pace=free,signal=ramp", "--duration", 0.1, "--profile", "p.toml")
    assert "no scale or rate without the gain" in cli(*record, status=2).stderr

    cli(
        "config",
        "profile",
        "p.toml",
        "--force",
        "--from",
        DATASHEET,
        "--match",
        MATCHES[0],
        "--match",
        MATCHES[1],
    )
    assert (
        load_profile("p.toml").reset_registers()[:0x17].hex() == "b283630100" + "00" * 11 + "10080000100800"
    )
    cli(*record, "--gain", 40)
    with biosoc.open("r.h5") as recording:
        assert (recording.rate, recording.channels[9].volts_per_count) == (500, 1.6 / 40 / 2**19)
        assert recording.registers[0][3:5] == b"\xff\x03"


def test_a_designers_systemrdl_gives_channels_parts_and_access():
    result = convert(rdl_reader.read(DESIGNER.read_text(), HERE), "afe", ["pd=power_down"])
    profile = Profile.parse(result.text)
    assert [bits(profile, name, 9) for name in ("gain", "dac_value", "power_down")] == [
        "0x44[1:0]",
        "0x45[3:0] 0x46[7:0]",
        "0x05[1]",
    ]
    assert profile.fields["gain"].encoding.meanings == {0: 12.5, 1: 50, 3: 200}
    assert profile.fields["bandwidth"].values == (3000, 15000)
    assert [profile.fields[name].access for name in ("rev", "start")] == ["read_only", "self_clearing"]
    assert "values" in profile.fields["decimation"].assumed
    assert any("assumed to mean 128 to 383" in note for note in result.notes)


@pytest.mark.parametrize(
    "row",
    [
        "{address},CH{n}_SET,GAIN",
        "{address},CH{n1}SET,GAIN",
        "{address},CFG{n},Gain",
        "{address},R{address},GAIN{n}",
        "{address},,gain[{n}]",
        "{address},,ch{n}.gain",
    ],
)
def test_channels_are_found_in_any_usual_name(row):
    rows = (row.format(address=20 + n, n=n, n1=n + 1) + ",03:02,01,20/40/80" for n in range(10))
    profile = from_csv("\n".join(["addr,register,field,bits,default,values", *rows]))
    assert (bits(profile, "gain", 9), profile.fields["gain"].reset) == ("0x1D[3:2]", 40)


def test_a_table_with_a_column_for_each_bit():
    profile = from_csv(
        "Address (hex);Name;Reset;Bit 7;Bit 6;Bit 5;Bit 4;Bit 3;Bit 2;Bit 1;Bit 0\n"
        "1A;CONFIG;0x95;CHOPPER;0;MODE[2:0];;;;TRIM[1];TRIM[0]\n"
    )
    found = {name: (bits(profile, name), field.reset) for name, field in profile.declared.items()}
    assert found == {"chopper": ("0x1A[7]", True), "mode": ("0x1A[5:3]", 2), "trim": ("0x1A[1:0]", 1)}


@pytest.mark.parametrize(
    ("labels", "down", "assumed"),
    [
        ("0 = powered down, 1 = running", 0, False),
        ("0: Normal operation; 1: Channel power-down", 1, False),
        ("0 = power-down active, 1 = normal", 1, True),
        ("0 = not powered down, 1 = not running", 1, True),
        ("0 = off, 1 = on", 1, True),
    ],
)
def test_clear_labels_settle_which_code_powers_down(labels, down, assumed):
    field = from_csv(f'address,field,bits,values\n1,power_down,0,"{labels}"').fields["power_down"]
    assert (field.encoding.code(True), "values" in field.assumed) == (down, assumed)


@pytest.mark.parametrize(
    ("listed", "gains"),
    [
        ("000 = 6; 001 = 12; 01x = 24; 1xx = 96", [6, 12, 24, 24, 96, 96, 96, 96]),
        ("0 = 6 (default), 1 = 12, 2-3 = 24, 4 to 7 = reserved", [6, 12, 24, 24]),
        ("Gain (0: 6, 1..2: 12, others: 24)", [6, 12, 12, 24, 24, 24, 24, 24]),
        ("00 = 6, 01 = 12, 10 = 24", [6, 12, 24]),
    ],
)
def test_lists_of_codes_are_read_as_datasheets_write_them(listed, gains):
    profile = from_csv(f'address,field,bits,description\n1,gain,2:0,"{listed}"')
    assert profile.fields["gain"].encoding.meanings == dict(enumerate(gains))


def test_a_decimal_comma_never_makes_a_larger_number():
    result = convert(spreadsheet.read('address,field,bits,values\n1,vref,0,"1,5; 2,5"'), "map")
    assert Profile.parse(result.text).fields["vref"].values == (False, True)
    assert "'1,5' is no plain number" in result.notes[0]


@pytest.mark.parametrize(
    ("titles", "cells"),
    [("msb,width", "6,3"), ("offset,width", "4,3"), ("start bit,length", "4,3"), ("mask", "0x70")],
)
def test_each_way_to_give_the_bits(titles, cells):
    assert bits(from_csv(f"address,field,{titles}\n1,mode,{cells}"), "mode") == "0x01[6:4]"


def test_a_registers_own_row_gives_the_resets_of_its_fields():
    profile = from_csv("offset,register,field,bits,reset\n0,CTRL,,,0x82\n,,en,7,\n,,mode,1:0,")
    assert (profile.fields["en"].reset, profile.fields["mode"].reset) == (True, 2)


def test_a_quantity_in_the_description_of_an_enum_is_its_value():
    text = """enum e { LOW = 0 {desc = "3 kHz";}; HIGH = 1 {desc = "15 kHz";}; };
        addrmap a { reg { regwidth = 8; field {encode = e;} bandwidth = 0; } c; };"""
    profile = Profile.parse(convert(rdl_reader.read(text, HERE), "m").text)
    assert profile.fields["bandwidth"].values == (3000, 15000)


@pytest.mark.parametrize("values", ["0=20dB,1=40dB", "0=low,1=high", "0=G12_5,1=G25_0", "12,5; 25", "1/2, 1"])
def test_an_unclear_gain_is_never_guessed(values):
    result = convert(spreadsheet.read(f'address,field,bits,values\n1,gain,0,"{values}"'), "map")
    assert ("gain" in result.missing, result.own) == (True, ["gain_field"])
    assert "gain cannot be gain" in result.notes[0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.csv", "a,b\n1,2", "no row of titles"),
        ("m.csv", "address,field,bits\n1,dac,11:0", "line 2: bits '11:0' are not in a register"),
        ("m.csv", "address,field,bits\n1,a,3:0\n1,b,3", "overlaps"),
        ("m.csv", "address,field,bits\n08,a,0\n10,b,0", "may not be decimal"),
        ("m.csv", "address,field,bits,reset\n1,a,1:0,0x20", "does not fit in 2 bits"),
        ("m.csv", "address,field,bit,width\n1,mode,4,3", "bit '4' has a width of '3'"),
        ("m.csv", "address,field,reset\n1,a,08\n2,b,80", "the reset '08' may not be decimal"),
        ("m.rdl", "addrmap a {\nreg { field {} f } r; };", "not valid SystemRDL: line 2"),
        ("m.rdl", "addrmap a { reg { field {} f; } x[1000000000]; };", "the chip has 100"),
        ("m.rdl", "<% print 1 %>", "Perl"),
    ],
    ids=range(10),
)
def test_a_faulty_map_is_explained_and_nothing_is_written(cli, name, text, message):
    Path(name).write_text(text)
    assert message in cli("config", "profile", "p.toml", "--from", name, status=2).stderr
    assert [path.name for path in Path().iterdir()] == [name]


def test_a_wrong_match_names_the_nearest():
    with pytest.raises(biosoc.InputError, match="did you mean 'gain'"):
        from_csv(DATASHEET.read_text(), "pga=gian")


def damaged(text):
    """`text` with a few runs of characters replaced by others of its own, or by any."""
    pieces = st.sampled_from(text.replace(",", " , ").split()) | st.text(max_size=3)
    edits = st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 8), pieces), min_size=1, max_size=3)

    def apply(edits):
        result = text
        for at, length, piece in edits:
            result = result[:at] + piece + result[at + length :]
        return result

    return edits.map(apply)


@settings(max_examples=60)
@given(damaged(DATASHEET.read_text()))
def test_any_csv_gives_a_valid_profile_or_is_refused(text):
    with suppress(biosoc.InputError):
        assert len(from_csv(text).reset_registers()) == 100


@settings(max_examples=25)
@given(damaged(DESIGNER.read_text()))
def test_any_systemrdl_gives_a_valid_profile_or_is_refused(text):
    with suppress(biosoc.InputError):
        assert len(Profile.parse(convert(rdl_reader.read(text, HERE), "m").text).reset_registers()) == 100
