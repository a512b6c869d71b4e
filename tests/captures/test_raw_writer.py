"""What the notes of a raw capture carry through `decode`, and what becomes of the files that it replaces."""

import shutil
import sys
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.captures import raw_writer
from biosoc_host.captures.declared import DeclaredSettings
from biosoc_host.captures.raw_writer import RawWriter
from biosoc_host.model import Block, OffsetStep
from firmware_protocol.profile import default_profile
from tests.firmware_protocol.streams import wire

START = datetime(2024, 3, 1, tzinfo=UTC)
SETUP = DeclaredSettings(default_profile(), flags={"rate": 500, "gain": 80}).setup([0, 1], "a board")
STEP = OffsetStep(row=50, column=13, volts=0.01, time_constant=0.01, uncertain_rows=20)


def write(writer, row, setup=SETUP):
    samples, dac = np.arange(1000, dtype=np.int32).reshape(50, 20), np.full((50, 20), row, np.uint16)
    writer.packets(wire([0, 1], samples, dac, counter=row).tobytes())
    writer.write(block := Block(row, samples, dac, (), setup))
    return block.volts()


@pytest.fixture
def old_files(tmp_path):
    for name in "c.bin", "c.bin.jsonl":
        (tmp_path / name).write_text("old")
    return lambda: {path.name: path.read_bytes()[:3] for path in tmp_path.iterdir()}


def test_offset_steps_and_the_end_reason_survive(cli, tmp_path):
    writer = RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=False)
    volts = np.vstack([write(writer, 0), write(writer, 50, replace(SETUP, steps=(STEP,)))])
    writer.close("the battery ran low")
    cli("decode", "c.bin", "all.h5")
    cli("decode", "c.bin", "one.h5", "--addresses", "1")
    with biosoc.open("all.h5") as both, biosoc.open("one.h5") as one:
        assert np.allclose(both.volts(), volts, rtol=0, atol=1e-12)
        assert np.allclose(one.volts(), volts[:, 10:], rtol=0, atol=1e-12)
        assert (list(both.offset_steps), both.end_reason) == ([STEP], "the battery ran low")


def test_old_files_come_back_unless_a_row_was_written(tmp_path, old_files):
    before = old_files()
    RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=True).abandon()
    RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=True).close(remove_if_empty=True)
    assert old_files() == before
    writer = RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=True)
    write(writer, 0)
    writer.close(remove_if_empty=True)
    assert old_files() == {"c.bin": b"\xff\x90\0", "c.bin.jsonl": b'{"f'}


def test_the_capture_stays_if_its_notes_cannot_be_made(tmp_path):
    (tmp_path / "c.bin").write_text("old")
    (tmp_path / "c.bin.jsonl").mkdir()
    with pytest.raises(biosoc.InputError, match="is a folder"):
        RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=True)
    assert (tmp_path / "c.bin").read_text() == "old"


def test_a_live_capture_is_not_replaced(tmp_path):
    writer = RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=False)
    write(writer, 0)
    with pytest.raises(biosoc.InputError, match=r"still being written|open in another program"):
        RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=True)
    writer.close()
    assert (tmp_path / "c.bin").stat().st_size == 50 * 88


@pytest.mark.skipif(sys.platform == "win32", reason="Windows deletes no open file")
@pytest.mark.parametrize(
    ("gone", "rescued"),
    [("out/c.bin", "out/c.rescued.bin"), ("out/c.bin.jsonl", "out/c.rescued.bin"), ("out", "c.rescued.bin")],
)
def test_a_deleted_capture_is_noticed_and_saved(cli, tmp_path, monkeypatch, caplog, gone, rescued):
    monkeypatch.setattr(raw_writer, "NOTE_SECONDS", 0)
    (tmp_path / "out").mkdir()
    writer = RawWriter(tmp_path / "out/c.bin", SETUP, START, overwrite=False)
    first = write(writer, 0)
    shutil.rmtree(tmp_path / gone) if gone == "out" else (tmp_path / gone).unlink()
    second = write(writer, 50)
    assert "was deleted or replaced" in caplog.text
    writer.close()
    assert str(tmp_path / rescued) in caplog.text
    cli("decode", rescued, "all.h5")
    with biosoc.open("all.h5") as recording:
        np.testing.assert_allclose(recording.volts(), np.vstack([first, second]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["c.bin", "c.bin.jsonl"])
def test_an_emptied_capture_is_no_success(tmp_path, monkeypatch, caplog, name):
    monkeypatch.setattr(raw_writer, "NOTE_SECONDS", 0)
    writer = RawWriter(tmp_path / "c.bin", SETUP, START, overwrite=False)
    write(writer, 0)
    (tmp_path / name).write_bytes(b"")
    write(writer, 50)
    assert f"has overwritten {tmp_path / name}" in caplog.text
    with pytest.raises(biosoc.RecordingError, match="overwrote the raw capture"):
        writer.close()
