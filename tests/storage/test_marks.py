"""Offset steps, clipping, the reason for the end, and local time."""

import itertools
import re
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pytest

from biosoc_host.model import BadSpan, OffsetStep, add_steps
from biosoc_host.storage.clipping import ClipFinder
from biosoc_host.storage.reader import StoredRecording
from biosoc_host.storage.split import Split
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import MISSING, Gap
from tests.storage.streams import START, counts, make_block, make_setup, outage, record, with_gain_change

SETUP = make_setup(rate=100, per_chip=3)
RAIL = 2**19 - 1
STEPS = [
    OffsetStep(150, 1, 0.004, 0.1, 80),
    OffsetStep(590, 1, -0.01, 0.1, 80),
    OffsetStep(800, 2, 0.02, 0.2, 9),
]


def stepping_blocks():
    """As the engine makes them: a step that has settled gives way to a sum."""
    first, second, third = STEPS
    lists = {
        0: (),
        150: (first,),
        400: (OffsetStep(150, 1, 0.004, 0, 0),),
        590: (OffsetStep(150, 1, 0.004, 0, 0), second),
        800: (OffsetStep(590, 1, -0.006, 0, 0), third),
    }
    rows = [*lists, 1000]
    return [make_block(replace(SETUP, steps=lists[a]), a, b) for a, b in itertools.pairwise(rows)]


def recipe():
    text = (Path(__file__).parents[2] / "docs/reference/format.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names := {})
    return names["read_volts"]


@pytest.mark.parametrize("first_row", [0, 170, 450, 600])
@pytest.mark.parametrize("split", [None, Split(seconds=1.5), Split(seconds=2)])
def test_steps_are_added_back_as_the_blocks_had_them(tmp_path, first_row, split):
    blocks = [block for block in stepping_blocks() if block.end > first_row]
    truth = counts(0, 1000, 3) * SETUP.volts_per_count
    add_steps(truth, 0, 100, STEPS)
    record(tmp_path / "a.h5", blocks, first_row=first_row, split=split)
    with StoredRecording.open(tmp_path / "a.h5") as recording:
        assert np.allclose(recording.read_volts(0, 1000), truth[first_row:], 0, 1e-10)
        assert np.allclose(
            recording.read_volts(205, 300, [2, 1, 1]), truth[first_row:][205:300, [2, 1, 1]], 0, 1e-10
        )
        by_table = recording.counts() * SETUP.volts_per_count
        add_steps(by_table, 0, 100, recording.offset_steps)
        assert np.allclose(by_table, truth[first_row:], 0, 1e-10)
        assert np.allclose(np.vstack(list(map(recipe(), recording.paths))), truth[first_row:], 0, 1e-10)
        if not first_row:
            assert list(recording.offset_steps) == STEPS


def clipping_block():
    samples = counts(0, 1000, 3)
    samples[100:103, 0] = samples[108, 0] = RAIL
    samples[190:260, 2] = -RAIL
    samples[500, 0] = RAIL
    return make_block(SETUP, 0, 1000, [Gap(700, 10, 0, "lost")], samples)


CLIPPED = ((100, 9, 0, "clipped"), (190, 70, 2, "clipped"), (500, 1, 0, "clipped"))


@pytest.mark.parametrize("split", [None, Split(seconds=2)])
def test_clipping_is_stored_and_found_again_in_an_older_file(tmp_path, split):
    head, tail = clipping_block().split(105)
    writer = record(tmp_path / "a.h5", [head, *tail.split(230)], split=split)
    assert writer.clipped_seconds == {"0.0": 0.1, "0.2": 0.7}
    for stored in True, False:
        with StoredRecording.open(tmp_path / "a.h5") as recording:
            assert (recording.clipping_is_stored, recording.clipped) == (stored, CLIPPED)
        for path in writer.paths:
            with h5py.File(path, "r+") as file:
                file.pop("clipped", None)


def test_a_week_of_clipped_peaks_makes_few_spans_which_cover_them_all():
    finder, spans = ClipFinder(10, 1), {}
    hour = np.zeros((36_000, 1), np.int32)
    hour[::9] = RAIL
    for first in range(0, 7 * 24 * 36_000, 36_000):
        spans |= {span.row: span for span in finder.feed(first, hour)}
    assert 1000 < len(spans) < 3000
    assert [span.row for span in spans.values()] == list(range(0, 9 * len(spans), 9))
    assert max(spans.values()).row + max(spans.values()).length == 7 * 24 * 36_000 - 8


def test_bad_spans_have_all_four_causes(tmp_path):
    head, tail = clipping_block().split(900)
    later = replace(with_gain_change(SETUP, 900, 1, 2, 5), steps=(OffsetStep(950, 0, 0.01, 0.1, 80),))
    record(tmp_path / "a.h5", [head, replace(tail, setup=later)])
    with StoredRecording.open(tmp_path / "a.h5") as recording:
        assert recording.bad_spans == (
            *CLIPPED,
            *(BadSpan(700, 10, column, "gap") for column in range(3)),
            (900, 5, 1, "gain_change"),
            (950, 50, 0, "offset_step"),
        )


def test_the_reason_for_the_end_is_stored(tmp_path):
    writer = RecordingWriter(tmp_path / "a.h5", SETUP, START, split=Split(seconds=1))
    writer.write(make_block(SETUP, 0, 150))
    with StoredRecording.open(tmp_path / "a.h5") as recording:
        assert recording.end_reason is None
    writer.close("the bridge did not return – " + "ü" * 300)
    with StoredRecording.open(tmp_path / "a.h5") as recording:
        assert recording.end_reason == "the bridge did not return – " + "ü" * 112


@pytest.fixture
def set_zone(monkeypatch):
    def set_zone(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    if not hasattr(time, "tzset"):
        pytest.skip("this system cannot change its zone")
    yield set_zone
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize("zone", ["CET-1CEST,M3.5.0,M10.5.0/3", "Europe/Berlin"])
@pytest.mark.parametrize("split", [None, Split(seconds=100 * 86400)])
def test_local_time_follows_summer_time_for_a_reader_in_another_zone(tmp_path, set_zone, zone, split):
    start, rows = datetime(2026, 3, 29, 0, 59, 58, tzinfo=UTC), 250 * 86400 * 100
    set_zone(zone)
    with RecordingWriter(tmp_path / "a.h5", SETUP, start.astimezone(), split=split) as writer:
        writer.write(make_block(SETUP, 0, 300))
        writer.write(make_block(SETUP, rows, rows + 10, outage(SETUP, 300, rows)))
    set_zone("Asia/Tokyo")
    with StoredRecording.open(tmp_path / "a.h5") as recording:
        assert recording.time_zone == zone
        assert recording.local_time(200).isoformat() == "2026-03-29T03:00:00+02:00"
        for row in 0, 199, *range(200, rows, rows // 37):
            true = (start + timedelta(seconds=row / 100)).astimezone(ZoneInfo("Europe/Berlin"))
            assert recording.local_time(row).isoformat() == true.isoformat()


def test_a_path_is_fixed_when_it_is_given(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with RecordingWriter("a.h5", SETUP, START, split=Split(seconds=1)) as writer:
        monkeypatch.chdir(tmp_path.parent)
        writer.write(make_block(SETUP, 0, 150))
    with StoredRecording.open("~/a.h5") as recording:
        assert recording.paths == (tmp_path / "a.h5", tmp_path / "a.part002.h5")


@pytest.mark.parametrize("piece", [1, 2, 7, 300])
def test_the_test_ramp_is_no_clipping_but_a_rail_is_from_its_first_row(piece):
    ramp = (np.arange(300) + 2**20 - 150) % 2**20 - 2**19
    samples = np.column_stack([ramp, np.full(300, 2**19 - 1)]).astype(np.int32)
    samples[40:170, 1] = samples[60:70, 0] = MISSING
    finder = ClipFinder(100, 2)
    spans = {
        span.row: span for row in range(0, 300, piece) for span in finder.feed(row, samples[row:][:piece])
    }
    assert [span[:3] for span in spans.values()] == [(0, 40, 1), (170, 130, 1)]
