import subprocess
import sys
from dataclasses import replace

import h5py
import pytest

from biosoc_host.errors import InputError, RecordingError
from biosoc_host.model import ClockPoint, Event, OffsetStep
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage import layout
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from firmware_protocol.blocks import MISSING, Gap
from tests.storage.streams import make_block, make_setup, record, with_gain_change

SETUP = make_setup(chips=(0, 5), metadata={"who": "me"}, calibrations=("trim",))
CHANGED = replace(with_gain_change(SETUP, 3000, 1, 2, 4), steps=(OffsetStep(3000, 0, 0.01, 0.1, 50),))
BLOCKS = [
    make_block(
        SETUP, 0, 3000, [Gap(100, 10, 5, "bad")], events=(Event(1, "go", "x"),), clock=(ClockPoint(0, 0),)
    ),
    make_block(CHANGED, 3000, 5000),
]
BLOCKS[1].samples[7, 7] = 2**19 - 1


@pytest.fixture
def path(tmp_path):
    record(tmp_path / "run.h5", BLOCKS)
    return tmp_path / "run.h5"


def flip(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 0x01
    path.write_bytes(content)


def flip_in_chunk(path, name, index):
    with h5py.File(path) as file:
        chunk = file[name].id.get_chunk_info(index)
    flip(path, chunk.byte_offset + chunk.size // 2)


def found(path):
    return [(problem.text, problem.rows) for problem in verify(path)]


def test_a_flipped_sample_byte_names_its_rows_and_the_others_still_read(path):
    flip_in_chunk(path, "samples", 3)
    assert found(path) == [("/samples is damaged", range(2000, 4000))]
    with open_recording(path) as recording:
        assert recording.volts(0, 2).shape == (2000, 20)
        with pytest.raises(RecordingError, match=r"between rows 1000 and 2999.*biosoc verify"):
            recording.volts(1, 3)


def test_rows_are_counted_through_all_parts(tmp_path):
    record(tmp_path / "run.h5", BLOCKS, split=Split(seconds=3))
    flip_in_chunk(tmp_path / "run.part002.h5", "dac", 0)
    assert verify(tmp_path / "run.h5") == [
        (tmp_path / "run.part002.h5", "/dac is damaged", range(3000, 5000))
    ]


@pytest.mark.parametrize(
    "name",
    [
        *layout.LOGS,
        "channels",
        "quality",
        "settings/registers",
        "metadata",
        "settings/profile",
        "settings/calibrations",
    ],
)
def test_a_flipped_byte_in_any_table_is_found(path, name):
    flip_in_chunk(path, name, 0)
    assert found(path) == [(f"/{name} is damaged", None)]


@pytest.mark.parametrize(
    "text", [b"2026-03-01", b"emu\0", b"complete", b"sample_rate", b"volts_per_count", b"EAIB"]
)
def test_a_flipped_byte_in_an_attribute_header_or_index_is_found(path, text):
    flip(path, path.read_bytes().rindex(text) + 2)
    assert verify(path)


def test_a_flipped_length_of_a_text_attribute_does_not_hang_hdf5(path):
    """In a process of its own, since nothing can interrupt that loop."""
    flip(path, path.read_bytes().rindex(b"complete") - 7)
    command = [sys.executable, "-m", "biosoc_host", "verify", path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode, "the header is damaged" in result.stdout) == (1, True)


def test_a_recording_that_is_no_longer_one_is_refused(path):
    flip(path, 1)
    with pytest.raises(InputError, match="not a biosoc recording"):
        verify(path)


def test_gaps_must_be_exactly_the_missing_cells(path):
    with h5py.File(path, "r+") as file:
        file["samples"][4000, 3] = MISSING
        file["dac"][105:107, 12] = 7
    assert found(path) == [
        ("chip 0 lacks cells that /gaps does not list", range(4000, 4001)),
        ("/gaps lists cells of chip 5 that are not missing", range(105, 107)),
    ]
