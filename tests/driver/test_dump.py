import json
import random
import tomllib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.driver import dump, dump_reader
from biosoc_host.errors import InputError
from firmware_protocol.profile import default_profile

PROFILE = default_profile()
IMAGES = {chip: random.Random(chip).randbytes(100) for chip in range(16)}
HEADING = 'format = "biosoc-registers"\nformat_version = 1\nprofile = "assumed"\n'


def dumped(chips, device='emu:signal=C:\\µ "x"\n'):
    return dump.Dump({chip: IMAGES[chip] for chip in chips}, PROFILE, device, emulated=True)


def contents(chips):
    return {chip: dict(enumerate(IMAGES[chip])) for chip in chips}


def test_sixteen_chips_come_back_from_either_format():
    for text in (dumped(range(16)).toml(), dumped(range(16)).json()):
        assert dump_reader.parse(text, PROFILE) == contents(range(16))


def test_the_file_is_plain_toml():
    document = tomllib.loads(dumped([3]).toml())
    assert (bytes(document["chip"]["3"].values()), document["emulated"]) == (IMAGES[3], True)


@pytest.mark.parametrize("form", ["toml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_dump_survives_a_windows_editor(tmp_path, form, encoding):
    text = getattr(dumped([2]), form)().replace("\n", "\r\n").replace("  ", "\t")
    (tmp_path / "dump").write_bytes(text.encode(encoding))
    assert dump_reader.load(tmp_path / "dump", PROFILE) == contents([2])


def test_a_dump_cut_down_and_typed_by_hand():
    text = HEADING.upper() + "[CHIP.0-1]\n0X10 = 1Fh\n17 = 0b101\n12h\t=\t7"
    assert dump_reader.parse(text, PROFILE) == {chip: {0x10: 0x1F, 0x11: 5, 0x12: 7} for chip in (0, 1)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not saved by"),
        ('preset = "eeg"', "not saved by"),
        (HEADING, "holds no registers"),
        (HEADING.replace("= 1", "= 2"), "upgrade biosoc"),
        (HEADING + "[chips.0]\n1 = 1", "did you mean 'chip'"),
        (HEADING + "[chip.16]\n1 = 1", "no chip '16'"),
        (HEADING + "[chip.0]\n0x64 = 1", "no register '0x64'"),
        (HEADING + "[chip.0]\n0x10 = 256", "0x10: 256 does not fit"),
        (HEADING + "[chip.0]\n0x10 = 1\n16 = 2", "0x10 is given twice"),
        (HEADING + "[chip.0]\n1 = 1\n[chip.0-1]\n1 = 2", "chip 0 is given twice"),
        ('{"format": ', "not valid JSON"),
        ('{"a": ' + "[" * 200_000, "nested too deeply"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_wrong_file_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        dump_reader.parse(text, PROFILE)


def test_an_edit_to_the_decoded_settings_is_not_silently_ignored():
    document = json.loads(dumped([0]).json())
    document["chip"]["0"]["settings"]["decimation"] += 1
    with pytest.raises(InputError, match="decimation disagrees with the registers"):
        dump_reader.parse(json.dumps(document), PROFILE)


def test_another_profile_is_mentioned(caplog):
    dump_reader.parse(HEADING.replace("assumed", "rev B") + "[chip.0]\n1 = 1", PROFILE)
    assert "saved under the profile 'rev B'" in caplog.text


def test_the_text_shows_settings_and_bytes():
    image = bytearray(PROFILE.reset_registers())
    image[0x28] = 0x02
    lines = [
        " ".join(line.split()) for line in dump.Dump({5: image}, PROFILE, "emu", True).text().splitlines()
    ]
    assert "(emulated)" in lines[0]
    assert {"chip 5", "decimation 256", "gain 20 20 20 160 20 20 20 20 20 20", "bandwidth all 3000 Hz"} < set(
        lines
    )
    assert "0x20 00 00 20 08 00 02 00 00 02 00 20 08 00 02 00 00" in lines


KEYS = st.sampled_from(["0", "1", "registers", "settings", "gain", ""])
VALUES = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=4) | st.just([0] * 100),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=5,
)


@given(VALUES)
def test_any_json_is_loaded_or_refused(chips):
    text = json.dumps(
        {"format": "biosoc-registers", "format_version": 1, "profile": "assumed", "chip": chips}
    )
    with suppress(InputError):
        assert all(len(values) == 100 for values in dump_reader.parse(text, PROFILE).values())
