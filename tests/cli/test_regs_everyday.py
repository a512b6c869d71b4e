"""`regs diff`, `regs reset`, address ranges, CSV tables, and dumps from another map."""

import json
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.driver import dump_reader
from biosoc_host.errors import InputError
from firmware_protocol.profile import default_profile

EMU = "emu:pace=free,chips=2,signal=ramp,state=state"
PROFILE = default_profile()


@pytest.fixture
def regs(cli):
    return lambda *words, status=0: cli("regs", *words, "-d", EMU, status=status)


def stored(chip):
    return bytes.fromhex(json.loads(Path("state").read_text())["chips"][str(chip)])


def differences(result):
    return [tuple(entry.values()) for entry in json.loads(result.stdout)]


def test_diff_names_settings_and_shows_other_bits_as_bytes(regs):
    regs("dump", "a.toml")
    assert "no differences on chip 0-1" in regs("diff", "a.toml", "--exit-code").stdout
    regs("set", "gain", 160, "--chip", 1, "--channels", "2-3")
    regs("set", "0x62-0x63", 7, "--chip", 0)
    assert differences(regs("diff", "a.toml", "--json", "--exit-code", status=1)) == [
        (0, [], "register 0x62", "0x00", "0x07"),
        (0, [], "register 0x63", "0x00", "0x07"),
        (1, [2, 3], "gain", "20", "160"),
    ]


def test_diff_reads_a_recording_under_its_own_map(cli, regs):
    moved = PROFILE.text.replace("[20, 80, 160, 320]", "[320, 160, 80, 20]")
    Path("p.toml").write_text(moved, encoding="utf-8")
    record = ("-d", "emu:pace=free,signal=ramp", "--duration", 0.05)
    cli("record", "a.h5", *record)
    cli("record", "b.h5", *record, "--profile", "p.toml", "--rate", 1000)
    result = cli("regs", "diff", "a.h5", "b.h5", "--json")
    assert differences(result) == [(0, [], "reduction", "100", "50")]
    assert "different register maps" in result.stderr


def test_reset_reaches_what_is_selected(regs):
    regs("set", "gain", 320, "chopper", "on", "0x63", 1)
    regs("reset", "gain", "--channel", 0)
    regs("reset", "--channel", 1)
    assert list(stored(1)[0x10:0x28:8]) == [0x08, 0x00, 0x0B]
    regs("reset", "--chip", 0)
    assert (stored(0), stored(1)[0x63]) == (PROFILE.reset_registers(), 1)


@pytest.mark.parametrize("words", [["0x10-0x12"], ["16..18"], ["10h", "-", "12h"], ["0x12:0x10"]])
def test_a_range_of_addresses(regs, words):
    found = json.loads(regs("get", *words, "--chip", 0, "--json").stdout)
    assert [entry["address"] for entry in found] == [16, 17, 18]


def test_some_bits_of_a_register_are_not_taken_for_a_range(cli):
    assert "is only some bits" in cli("regs", "set", "0x12[5:0]", "3", "-d", EMU, status=2).stderr


def test_a_table_without_chips_goes_to_all_and_a_csv_dump_comes_back(regs):
    Path("t.csv").write_text("0x10,0x1F\n0x63,7\n")
    assert "4 of 4 registers changed" in regs("load", "t.csv").stdout
    regs("dump", "d.csv")
    regs("reset")
    assert regs("load", "d.csv", "--chip", 1).stderr == ""
    assert (stored(0)[0x10], stored(1)[0x10], stored(1)[0x63]) == (0, 0x1F, 7)


@pytest.mark.parametrize(
    "text",
    [
        "address,value\n16,31\n99,7",
        'sep=;\n"Addr";"Name";"Value"\n10h;"a, b";0b11111\n\n;;\n0x63;;7',
        "# bring-up\nValue (hex)\tAddress (hex)\n1F\t10\n07\t63",
        "8'h10, 8'h1F, // gain\n0x63, 0x07 # spare",
    ],
)
def test_a_table_in_any_usual_form(text):
    assert dump_reader.parse(text, PROFILE) == {dump_reader.EVERY_CHIP: {0x10: 0x1F, 0x63: 7}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10,03\n11,20", "may not be decimal"),
        ("0,0x10,0x1F", "columns are unclear"),
        ("address,value\n1,2\n1,3", "line 3: register 0x01 is given twice"),
        ("address,value\n1,", "line 2"),
        ("address,value\n1,2\n#REF!,3", "line 3"),
        ("address,value\n", "holds no registers"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        dump_reader.parse(text, PROFILE)


@given(st.lists(st.sampled_from([*',;\t\n"#0179-', "0x", "address", "value", "chip", "(hex)", "\0", "²"])))
def test_any_table_is_loaded_or_refused(pieces):
    with suppress(InputError):
        contents = dump_reader.parse("address,value\n" * (len(pieces) % 2) + "".join(pieces), PROFILE)
        assert all(0 <= at < 100 and 0 <= byte < 256 for own in contents.values() for at, byte in own.items())


@pytest.mark.parametrize("name", ["d.toml", "d.json", "d.csv", "first-release.toml"])
def test_another_map_is_recognised_by_its_content_and_not_its_name(regs, name):
    regs("dump", name)
    if name.startswith("first"):
        Path(name).write_text(re.sub("register_map.*", "", Path(name).read_text()))
    Path("p.toml").write_text(
        PROFILE.text.replace("[20, 80, 160, 320]", "[320, 160, 80, 20]"), encoding="utf-8"
    )
    assert "another register map" in regs("load", name, "--profile", "p.toml").stderr
    if not name.startswith("first"):
        Path("p.toml").write_text(PROFILE.text.replace('name = "assumed"', 'name = "mine"'), encoding="utf-8")
        assert regs("load", name, "--profile", "p.toml").stderr == ""
