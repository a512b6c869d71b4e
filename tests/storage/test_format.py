"""Format 1 as docs/reference/format.md has it, seen only through plain HDF5."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest

from biosoc_host.model import Event
from biosoc_host.reading.recording import open_recording
from biosoc_host.reading.summary import summarize
from biosoc_host.storage.recovery import recover
from biosoc_host.storage.verification import verify
from tests.storage.streams import counts, make_block, make_setup, record

TABLES = {
    "channels": ("label", "chip", "channel", "kind", "volts_per_count"),
    "scale": ("row", "column", "volts_per_count", "uncertain_rows"),
    "gaps": ("row", "length", "chip", "cause"),
    "events": ("row", "label", "source"),
    "clock": ("row", "time"),
    "settings/registers": ("chip", "address", "value"),
    "settings/writes": ("row", "chip", "address", "value"),
}


def build_format_1(path, text, state="complete"):
    def table(name, formats, entries):
        file[name] = np.array(entries, list(zip(TABLES[name], formats, strict=True)))

    with h5py.File(path, "w") as file:
        file.attrs.update(format="biosoc", format_version=1, sample_rate=12.8e6 / 176 / 202, state=state)
        file.attrs.update(start_time="2026-03-01T15:04:05+01:00", first_row=7, filter_delay=0.004)
        file.attrs.update(device="ftdi://ftdi:232h/1", emulated=False, software_version="1.0.0")
        file["samples"] = np.array([[1, -1], [2, -(2**31)], [3, 5], [4, 6]], "<i4")
        file["dac"] = np.array([[9, 9], [9, 65535], [9, 9], [9, 9]], "<u2")
        table(
            "channels",
            (text, "u1", "u1", text, "f8"),
            [(b"I", 0, 0, b"ecg", 0.5), ("µ".encode(), 3, 9, b"eeg", 2)],
        )
        table("scale", ("i8", "i4", "f8", "i8"), [(2, 0, 10, 1)])
        table("gaps", ("i8", "i8", "u1", text), [(1, 1, 3, b"overflow")])
        table("events", ("i8", text, text), [(3, b"go", b"marker")])
        table("clock", ("i8", "f8"), [(0, 0)])
        table("settings/registers", ("i4",) * 3, [(0, 0, 17), (0, 1, 18)])
        table("settings/writes", ("i8", "i4", "i4", "i4"), [(2, 0, 1, 19)])


@pytest.mark.parametrize("text", ["S16", h5py.string_dtype()])
def test_format_1_stays_readable(tmp_path, text):
    build_format_1(tmp_path / "old.h5", text)
    with open_recording(tmp_path / "old.h5") as recording:
        np.testing.assert_array_equal(recording.volts(), [[0.5, -2], [1, np.nan], [np.nan, 10], [40, 12]])
        assert recording.channels[1] == ("µ", 3, 9, "eeg", 2)
        assert (recording.gaps, recording.events) == (((1, 1, 3, "overflow"),), ((3, "go", "marker"),))
        assert (recording.registers, recording.writes) == ({0: bytes([17, 18])}, ((2, 0, 1, 19),))
        assert (recording.rate * 176 * 202, recording.first_row, recording.metadata) == (12_800_000, 7, {})
        assert summarize(recording)["rows"] == 4
    assert verify(tmp_path / "old.h5") == []


def test_a_plain_file_that_was_left_open_recovers(tmp_path):
    build_format_1(tmp_path / "old.h5", "S16", state="recording")
    assert recover(tmp_path / "old.h5")
    with h5py.File(tmp_path / "old.h5") as file:
        assert file.attrs["state"] == "recovered"


@pytest.fixture
def path(tmp_path):
    record(tmp_path / "run.h5", [make_block(make_setup(), 0, 3000, events=(Event(5, "go", "marker"),))])
    return tmp_path / "run.h5"


def test_what_we_write_is_format_1_with_built_in_filters_only(path):
    with h5py.File(path) as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("biosoc", 1)
        assert (file.attrs["state"], file.attrs["start_time"]) == (
            "complete",
            "2026-03-01T15:04:05.250000+01:00",
        )
        assert {name: file[name].dtype.names for name in TABLES} == TABLES
        assert {file[name].dtype["row"] for name in TABLES if "row" in TABLES[name]} == {np.dtype("<i8")}
        for name, dtype, fill in ("samples", "<i4", -(2**31)), ("dac", "<u2", 65535):
            properties = file[name].id.get_create_plist()
            filters = [properties.get_filter(index)[3] for index in range(properties.get_nfilters())]
            assert filters == [b"shuffle", b"deflate", b"fletcher32"]
            assert (file[name].dtype, file[name].fillvalue, file[name].shape) == (dtype, fill, (3000, 10))


@pytest.mark.skipif(not shutil.which("h5dump"), reason="h5dump is not installed")
def test_h5dump_reads_it(path):
    dump = subprocess.run(["h5dump", path], capture_output=True, text=True, check=True).stdout
    assert '"go",' in dump
    assert f"(2999,0): {counts(2999, 3000, 10)[0, 0]}," in dump
