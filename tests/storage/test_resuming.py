"""A recording that goes on after a crash."""

import shutil
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from biosoc_host.errors import InputError
from biosoc_host.model import ClockPoint, Event, OffsetStep
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.verification import verify
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import Gap
from tests.storage.streams import START, commit_every_block, make_block, make_setup, record, with_gain_change

SETUP = make_setup(rate=100, per_chip=2, metadata={"subject": "S01"})


@pytest.fixture
def path(tmp_path, monkeypatch):
    commit_every_block(monkeypatch)
    (tmp_path / "live").mkdir()
    return tmp_path / "live" / "run.h5"


def crash_after(path, block, seconds):
    """Resumes so long after `START`, stores one block, and leaves the files as a kill would."""
    start, left = START + timedelta(seconds=seconds), path.parent.with_name("left")
    with RecordingWriter(path, block.setup, start, block.row, resume=True) as writer:
        writer.write(block)
        assert writer.committed_rows == writer.rows
        shutil.copytree(path.parent, left)
    shutil.rmtree(path.parent)
    left.rename(path.parent)


def test_three_crashes_leave_one_recording_with_three_gaps_and_every_row_at_its_time(path):
    stepped = replace(SETUP, steps=(OffsetStep(20, 0, 0.01, 0.05, 10),))
    regained = replace(with_gain_change(SETUP, 0, 1, 2, 0), writes=(), rescales=(), metadata={})
    runs = {
        0: make_block(stepped, 7, 207),
        10: make_block(regained, 500, 700, events=(Event(510, "go", "test"),), clock=(ClockPoint(500, 5.0),)),
        3600: make_block(stepped, 0, 200, [Gap(50, 1, 0, "bad")]),
    }
    for seconds, block in runs.items():
        crash_after(path, block, seconds)
    runs[4000] = make_block(SETUP, 0, 200)
    with RecordingWriter(path, SETUP, START + timedelta(seconds=4000), resume=True) as writer:
        assert writer.rows == 400_000
        writer.write(runs[4000])
    assert verify(path) == []
    assert sorted(path.parent.iterdir()) == writer.paths
    with open_recording(path) as recording:
        outages = [(gap.row, gap.length) for gap in recording.gaps if gap.cause == "recording interrupted"]
        assert outages == [(200, 800), (1200, 358_800), (360_200, 39_800)]
        assert (recording.rows, recording.end_reason) == (400_200, "stopped")
        for seconds, block in runs.items():
            np.testing.assert_allclose(recording.volts(seconds, seconds + 2), block.volts(), atol=1e-10)
        assert recording.events == (Event(1010, "go", "test"),)
        assert [(change.row, change.column) for change in recording.scale_changes] == [
            (1000, 1),
            (360_000, 1),
        ]
        assert [write.row for write in recording.writes] == [1000, 360_000]
    with open_recording(writer.paths[1]) as part:
        assert (part.start_time, part.metadata) == (START + timedelta(seconds=2), SETUP.metadata)


def test_a_clock_that_went_back_still_gives_a_gap_and_says_so(path, caplog):
    crash_after(path, make_block(SETUP, 0, 200), 0)
    crash_after(path, make_block(SETUP, 0, 200), -86_400)
    with open_recording(path) as recording:
        (gap,) = recording.gaps
        assert (gap.row, recording.rows) == (200, 401)
        assert "length is unknown" in gap.cause
    assert "wrong times" in caplog.text


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        (make_setup(rate=200, per_chip=2), "its rate is 100 Hz"),
        (make_setup(rate=100, per_chip=3), "other channels"),
        (replace(SETUP, emulated=False), "mix emulated"),
    ],
)
def test_another_setup_is_refused_and_nothing_is_changed(path, setup, message):
    crash_after(path, make_block(SETUP, 0, 200), 0)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(InputError, match=message):
        RecordingWriter(path, setup, START, resume=True)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def test_a_live_or_finished_recording_is_refused(path):
    with RecordingWriter(path, SETUP, START), pytest.raises(InputError, match="still being written"):
        RecordingWriter(path, SETUP, START, resume=True)
    record(path, [make_block(SETUP, 0, 10)], overwrite=True)
    with pytest.raises(InputError, match="was not interrupted"):
        RecordingWriter(path, SETUP, START, resume=True)


def test_a_file_that_a_failure_closed_in_order_is_resumed(path, caplog):
    with RecordingWriter(path, SETUP, START) as writer:
        writer.write(make_block(SETUP, 0, 200))
        writer.close("the device did not return")
    crash_after(path, make_block(SETUP, 0, 200), 5)
    with open_recording(path) as recording:
        assert (recording.rows, len(recording.gaps)) == (700, 1)
    assert verify(path) == []
    assert not caplog.records


def test_crashes_before_any_commit_hide_no_later_part(path, monkeypatch):
    monkeypatch.setattr("biosoc_host.storage.writer.COMMIT_SECONDS", 60)
    for seconds in (0, 5):
        with RecordingWriter(path, SETUP, START + timedelta(seconds=seconds), resume=True):
            left = {file: file.read_bytes() for file in path.parent.iterdir() if file.suffix == ".h5"}
        for file, content in left.items():
            file.write_bytes(content)
    with RecordingWriter(path, SETUP, START + timedelta(seconds=9), resume=True) as writer:
        writer.write(block := make_block(SETUP, 0, 200))
    with open_recording(path) as recording:
        assert len(recording.paths) == 3
        assert np.array_equal(recording.counts(9), block.samples)
