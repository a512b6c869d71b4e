"""Every format gives the samples that were sent, or a refusal that names the cause."""

import shutil
import subprocess
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import biosoc_host as biosoc
from biosoc_host.captures import source
from biosoc_host.captures.formats import sigrok_session
from biosoc_host.captures.recognition import FORMATS, format_of
from firmware_protocol import MISSING
from tests.captures import files
from tests.captures.files import PIN_FILES, WORD_FILES, decoded, pins, stream

SAMPLES, PACKETS = stream()
FEW_SAMPLES, FEW = stream(rows=5, chips=(2,))
STATED = "--rate", "500", "--gain", "80"


@cache
def example(name):
    content = PIN_FILES[name](pins(FEW)) if name in PIN_FILES else WORD_FILES[name](PACKETS)
    return content.encode() if isinstance(content, str) else content


@pytest.mark.parametrize("name", PIN_FILES | WORD_FILES)
def test_each_format_gives_the_samples_wherever_it_is_cut(name, monkeypatch):
    expected = FEW_SAMPLES if name in PIN_FILES else SAMPLES
    assert np.array_equal(decoded(example(name)), expected)
    monkeypatch.setattr(source, "_TEXT_PIECE", 9000 if "backwards" in name else 1500)
    assert np.array_equal(decoded(example(name), piece=1501), expected)


def test_every_format_has_an_example():
    contents = [*map(example, PIN_FILES | WORD_FILES), files.saleae_channel(np.zeros(9, int))]
    assert {format_of(source.CaptureFile(lambda data=data: [data], "it")) for data in contents} == set(
        FORMATS
    )


@pytest.mark.parametrize("name", ["VCD", "Logic 2 SPI", "ILA with stalls", "xxd -i", "010 Editor"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_from_windows_is_read(name, encoding):
    content = example(name).decode().replace("\n", "\r\n").encode(encoding)
    assert np.array_equal(decoded(content), FEW_SAMPLES if name in PIN_FILES else SAMPLES)


@pytest.mark.parametrize("version", [0, 1])
def test_saleae_channels_are_found_beside_each_other(cli, tmp_path, version):
    (tmp_path / "export").mkdir()
    for number, level in enumerate(pins(PACKETS).values()):
        (tmp_path / "export" / f"digital_{number}.bin").write_bytes(files.saleae_channel(level, version))
    result = cli("decode", "export/digital_0.bin" if version else "export", "r.h5", *STATED)
    assert "data digital_1 at the falling edge of clock digital_3" in result.stderr
    with biosoc.open("r.h5") as recording:
        assert np.array_equal(recording.counts(), SAMPLES)


@pytest.mark.parametrize("name", ["sigrok session", "VCD", "Logic 2 SPI"])
def test_a_pipe_serves_as_well_as_a_file(cli, name):
    cli("decode", "-", "r.h5", *STATED, stdin=example(name))
    with biosoc.open("r.h5") as recording:
        assert np.array_equal(recording.counts(), FEW_SAMPLES if name in PIN_FILES else SAMPLES)


@pytest.mark.skipif(not shutil.which("sigrok-cli"), reason="needs sigrok-cli")
@pytest.mark.parametrize(
    "output",
    [
        "-O srzip",
        "-O vcd",
        "-O csv",
        "-O bits",
        "-O hex",
        "-O binary",
        "-P spi:clk=sclk:mosi=led:miso=sdo:cpha=1",
    ],
)
def test_what_sigrok_makes_of_the_pins_is_decoded(tmp_path, output):
    (tmp_path / "in.vcd").write_text(files.vcd(pins(FEW)) + "#36400\n")
    saved = ["-o", "out"] * ("srzip" in output)
    command = ["sigrok-cli", "-I", "vcd:downsample=5", "-i", "in.vcd", *output.split(), *saved]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout
    assert np.array_equal(decoded(printed or (tmp_path / "out").read_bytes()), FEW_SAMPLES)


def test_the_colours_of_a_terminal_are_ignored():
    assert np.array_equal(decoded(files.dump(PACKETS, "{:08x}: \x1b[1;32m{:47}\x1b[0m  {}\n")), SAMPLES)


def test_a_word_with_unknown_bits_is_a_gap():
    words = PACKETS.tobytes().hex(" ", 2).split()
    words[22 * 8 + 5] = "00x0"
    found = decoded("\n".join(words))
    assert (found[4, :10] == MISSING).all()
    assert np.array_equal(found[found != MISSING], SAMPLES[found != MISSING])


def test_the_last_line_of_a_dump_ends_where_its_characters_begin():
    packets = PACKETS[:-1].copy()
    packets[-1, -4:] = list(b"AB C")
    text = files.dump(packets, "{:08x}  {:47}  {}\n")
    _, pieces = files.dataport_bytes(source.CaptureFile(lambda: [text.encode()], "it"), files.Hints())
    assert b"".join(pieces) == packets.tobytes()


def test_a_second_line_with_packets_is_named_and_can_be_chosen(caplog):
    other_samples, other = stream(seed=1)
    pairs = zip(other.ravel(), PACKETS.ravel(), strict=True)
    text = files.LOGIC_1 + "".join(f"0,0,{mosi:#x},{miso:#x}\n" for mosi, miso in pairs)
    assert np.array_equal(decoded(text), SAMPLES)
    assert "MOSI also has packets" in caplog.text
    assert np.array_equal(decoded(text, data="mosi"), other_samples)


@pytest.mark.parametrize(
    ("content", "sentence"),
    [
        (files.vcd(pins(FEW * 0)), r"is a VCD, but .* Tried the pins top.led, top.sdo, .* both edges"),
        (
            WORD_FILES["Logic 1 SPI"](FEW * 0),
            "is a table of words from Saleae Logic, but .* Tried MISO, MOSI, in every",
        ),
        (files.saleae_channel(np.zeros(9, int)), "a file each"),
        (files.LOGIC_1 + "0,0,'255',A\n", "set the radix to hexadecimal"),
        (example("VCD") + b"#7\n", "'#7' in place of a value or a later time"),
        (example("VCD")[:150], r"ends before \$enddefinitions"),
        (b"$scope module m $end\n" * 65 + b"$enddefinitions $end\n", "the limit is 64 levels"),
        (example("Logic 2 CSV") + b"0,1,1,1,1\n", "no time later than the one before"),
        (example("Logic 2 CSV") + b"9,1,2,1,1\n", r"line \d+ of it, '2', is no level"),
        (example("Intel HEX").replace(b":2c0000", b":2c0001"), "line 2 .* checksum"),
        (example("xxd -i").replace(b"\n}", b"\nTEN}"), "line 3 of it, 'TEN', is no number"),
        (example("readmemh with addresses") + b"@3 0\n", "repeats an address"),
        (example("sigrok session")[:-30], "damaged sigrok session"),
        (b"\x1f\x8b\x08\0" + bytes(99), "zcat"),
    ],
    ids=lambda value: value if len(value) < 60 and isinstance(value, str) and "\n" not in value else "",
)
def test_a_refusal_names_the_format_or_the_cause(content, sentence):
    with pytest.raises(biosoc.InputError, match=sentence):
        decoded(content)


def test_a_session_over_the_limit_is_refused_before_it_is_unpacked(monkeypatch):
    monkeypatch.setattr(sigrok_session, "MAX_SAMPLE_BYTES", 10_000)
    with pytest.raises(biosoc.InputError, match="the limit is 10"):
        decoded(example("sigrok session"))


def test_a_flag_that_does_not_apply_is_refused():
    with pytest.raises(biosoc.InputError, match="is a C array, to which --clock does not apply"):
        decoded(example("xxd -i"), clock="sclk")


FRAGMENTS = st.one_of(
    st.binary(max_size=8),
    st.text("01xzbr#$@*/,;:\"'{}[]()-_.e \n\t\u00b2", max_size=8).map(str.encode),
    st.sampled_from(
        [b"$end", b"$comment ", b"9" * 5000, b"nan", b"1e999", b"\xff" * 8, b"\n*\n", b"[9999:0]"]
    ),
)
EDITS = st.lists(
    st.tuples(st.integers(-300, 300) | st.integers(0, 9999), st.integers(0, 9), FRAGMENTS),
    min_size=1,
    max_size=4,
)


def edited(data, edits):
    data = bytearray(data)
    for at, removed, inserted in edits:
        at %= len(data)
        data[at : at + removed] = inserted
    return bytes(data)


def decode_or_refuse(content, path=None):
    """The answer is samples or an `InputError`. The rows are not laid out, since a false counter can make many."""
    with suppress(biosoc.InputError):
        file = source.CaptureFile(lambda: [content], "it", path)
        found, pieces = files.dataport_bytes(file, files.Hints())
        assert len(b"".join(pieces)) >= 44 * found.packets > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", PIN_FILES | WORD_FILES)
@settings(max_examples=15)
@given(edits=EDITS, end=st.none() | st.integers(1, 3000))
def test_no_damage_to_a_file_ends_in_a_traceback(name, edits, end):
    decode_or_refuse(edited(example(name), edits)[:end])


@pytest.mark.slow
@settings(max_examples=30)
@given(edits=EDITS, version=st.integers(0, 1))
def test_no_damage_to_a_saleae_channel_ends_in_a_traceback(tmp_path_factory, edits, version):
    folder = tmp_path_factory.mktemp("export")
    for number, level in enumerate(pins(FEW).values()):
        (path := folder / f"digital_{number}.bin").write_bytes(data := files.saleae_channel(level, version))
    path.write_bytes(data := edited(data, edits))
    decode_or_refuse(data, path)
