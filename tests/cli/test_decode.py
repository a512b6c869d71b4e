"""`biosoc decode` on captures as people save them."""

from itertools import pairwise

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import biosoc_host as biosoc
from biosoc_host.captures.forms import Unswapper
from biosoc_host.captures.interface import Hints
from biosoc_host.captures.recognition import dataport_bytes
from biosoc_host.captures.source import CaptureFile
from tests.firmware_protocol.streams import wire
from tests.ramps import check_ramp, ramp

STATED = "--rate", "500", "--gain", "80"


def packets(rows=200, chips=(0, 3), shift=0):
    samples = ramp(0, rows, [(chip, channel) for chip in chips for channel in range(10)])
    return wire(chips, samples + shift, np.full(samples.shape, 2048), counter=65_500).tobytes()


def swapped(data):
    return np.frombuffer(data, np.uint16).byteswap().tobytes()


def lines(data, width, form):
    return "".join(form(at, data[at : at + width]) for at in range(0, len(data), width))


def printable(part):
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in part)


FORMS = {
    "binary": lambda data: data,
    "swapped": swapped,
    "one line of hex": lambda data: data.hex().encode(),
    "words with CRLF": lambda data: lines(
        data, 44, lambda _, part: part.hex(" ", 2).upper() + "\r\n"
    ).encode(),
    "swapped hex": lambda data: swapped(data).hex("\n", 2).encode(),
    "0x and commas": lambda data: ", ".join(f"0x{byte:02X}" for byte in data).encode(),
    "no leading zeros": lambda data: lines(data, 2, lambda _, part: f"{int.from_bytes(part):X}h\t").encode(),
    "a title and a mark": lambda data: ("Logic export\n\n# port A\n" + data.hex("\n", 2)).encode("utf-8-sig"),
    "UTF-16": lambda data: data.hex(" ").encode("utf-16"),
    "xxd": lambda data: lines(
        data, 16, lambda at, part: f"{at:08x}: {part.hex(' ', 2):39}  {printable(part)}\n"
    ).encode(),
    "hexdump -C": lambda data: lines(
        data,
        16,
        lambda at, part: f"{at:08x}  {part[:8].hex(' ')}  {part[8:].hex(' ')}  |{printable(part)}|\n",
    ).encode(),
}


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_recording(cli, tmp_path, form, piped):
    (tmp_path / "c.bin").write_bytes(data := FORMS[form](packets()))
    result = cli("decode", "-" if piped else "c.bin", "r.h5", *STATED, stdin=data if piped else None)
    assert check_ramp("r.h5", 200) == []
    assert result.stdout.startswith("r.h5: 200 rows (0.4 s), 0 gaps")


def test_unsigned_data_are_stored_signed(cli):
    cli("decode", "-", "r.h5", *STATED, "--unsigned", stdin=packets(shift=2**19))
    assert check_ramp("r.h5", 200) == []


def test_without_a_gain_the_scale_is_marked_as_assumed(cli):
    assert "assuming 80" in cli("decode", "-", "a.h5", "--rate", "500", stdin=packets()).stderr
    assert "assum" not in cli("decode", "-", "b.h5", "--rate", "500", "--gain", "320", stdin=packets()).stderr
    assert "assumed" in cli("info", "a.h5").stdout.lower()
    with biosoc.open("a.h5") as assumed, biosoc.open("b.h5") as stated:
        assert (assumed.scale_assumed, stated.scale_assumed) == (True, False)
        assert (assumed.volts()[0, 0], stated.volts()[0, 0]) == pytest.approx((-1.6 / 80, -1.6 / 320))


def test_a_configuration_gives_rate_gains_and_labels(cli, tmp_path):
    (tmp_path / "c.toml").write_text(
        'preset = "eeg"\nrate = 250\n[chip.3.channel.1]\nlabel = "Fp1"\ngain = 20'
    )
    cli("decode", "-", "r.h5", "--config", "c.toml", "--addresses", "3", stdin=packets())
    assert check_ramp("r.h5", 200) == []
    with biosoc.open("r.h5") as recording:
        first, second = recording.channels[:2]
        assert (recording.sample_rate, len(recording.channels), second.label) == (250, 10, "Fp1")
        assert (first.volts_per_count, second.volts_per_count) == (1.6 / 320 / 2**19, 1.6 / 20 / 2**19)


def test_the_profile_gives_the_scale(cli, profile_path):
    cli(
        "decode",
        "-",
        "r.h5",
        *STATED,
        *(["--profile", profile_path] if profile_path else []),
        stdin=packets(),
    )
    with biosoc.open("r.h5") as recording:
        assert recording.volts()[0, 0] == pytest.approx(-(1.2 if profile_path else 1.6) / 80)


@pytest.mark.parametrize("form", ["binary", "swapped"])
def test_damage_becomes_gaps_and_is_reported_loudly(cli, form):
    data, at = FORMS[form](packets()), 88 * 100 + 20
    result = cli("decode", "-", "r.h5", *STATED, stdin=data[:at] + data[at + 3 :])
    gaps = check_ramp("r.h5", 200)
    assert (100, 1, 0, "damaged packet") in gaps
    assert sum(length for _, length, _, _ in gaps) <= 4
    assert "damaged packet" in result.stderr


def test_a_chip_that_begins_late_is_named_and_can_be_asked_for(cli):
    data = np.frombuffer(packets(26_000), np.uint8).reshape(-1, 2, 44)
    data = data[:25_000, 0].tobytes() + data[25_000:].tobytes()
    assert "add --addresses 0,3" in cli("decode", "-", "a.h5", *STATED, stdin=data).stderr
    cli("decode", "-", "b.h5", *STATED, "--addresses", "0,3", stdin=data)
    assert check_ramp("b.h5", 26_000) == [(0, 25_000, 3, "chip silent")]


@pytest.mark.parametrize(
    ("data", "flags", "sentence"),
    [
        (b"", STATED, "is empty"),
        (np.random.default_rng(0).bytes(9999), STATED, "no stream of dataport packets"),
        (b"time,volts\nnever,mind\n", STATED, "no hexadecimal data"),
        (packets().hex("\n", 44).encode() + b"\noops\n", STATED, "line 401"),
        (packets(), (), "--rate"),
        (packets(), ("--rate", "500", "--gain", "100"), "choose 20, 80, 160 or 320"),
        (packets(), (*STATED, "--addresses", "7"), "the chips found are 0,3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_decoded_is_refused_and_leaves_no_output(cli, tmp_path, data, flags, sentence):
    (tmp_path / "c.bin").write_bytes(data)
    assert sentence in cli("decode", "c.bin", "r.h5", *flags, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["c.bin"]


def test_nothing_is_overwritten_by_mistake(cli, tmp_path):
    (tmp_path / "c.bin").write_bytes(packets())
    h5py.File("r.h5", "w").close()
    assert "--force" in cli("decode", "c.bin", "r.h5", *STATED, status=2).stderr
    assert "not a capture" in cli("decode", "r.h5", "c.bin", *STATED, "--force", status=2).stderr
    assert "another name" in cli("decode", "c.bin", "c.bin", *STATED, "--force", status=2).stderr
    assert (tmp_path / "c.bin").read_bytes() == packets()


@given(st.lists(st.integers(0, 2000), max_size=8))
def test_where_swapped_bytes_are_cut_does_not_matter(cuts):
    data, unswapper = swapped(packets(25)), Unswapper()
    edges = [0, *sorted(cuts), len(data)]
    pieces = [unswapper.feed(data[at:end]) for at, end in pairwise(edges)]
    assert b"".join(pieces) + unswapper.feed(b"", ended=True) == packets(25)


@given(st.one_of(st.binary(), st.text("0123456789abcdefFxh :|#*\n\r").map(str.encode)))
def test_a_few_random_bytes_get_a_refusal_and_no_other_error(data):
    with pytest.raises(biosoc.InputError):
        list(dataport_bytes(CaptureFile(lambda: [data], "it"), Hints())[1])
