from datetime import timedelta

import numpy as np
import pytest

from biosoc_host.errors import InputError, RecordingError
from biosoc_host.model import ClockPoint, Event
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import MISSING, Gap
from tests.storage.streams import (
    START,
    commit_every_block,
    counts,
    make_block,
    make_setup,
    outage,
    record,
    with_gain_change,
)

SETUP = make_setup(rate=100, per_chip=3)
SECOND = Split(seconds=1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def names(path):
    return sorted(file.name for file in path.parent.iterdir())


@pytest.mark.parametrize(
    ("text", "split"),
    [
        ("1h", Split(seconds=3600)),
        ("1:30:00", Split(seconds=5400)),
        ("2GB", Split(size=2 * 10**9)),
        ("1 mib ", Split(size=2**20)),
    ],
)
def test_a_split_is_a_duration_or_a_size(text, split):
    assert Split.parse(text) == split


@pytest.mark.parametrize("text", ["", "soon", "0s", "-1h", "1ms", "10kB", "nan"])
def test_other_splits_are_refused(text):
    with pytest.raises(InputError, match="split at"):
        Split.parse(text)


def test_parts_read_as_one_and_each_alone(path):
    changed = with_gain_change(SETUP, 95, 1, 2, uncertain_rows=10)
    again = with_gain_change(changed, 400, 2, 4, uncertain_rows=0)
    events = (Event(101, "ahead", "a"), Event(97, "late", "b"), Event(500, "past the end", "c"))
    blocks = [
        make_block(SETUP, 0, 95, clock=(ClockPoint(0, 0.0),)),
        make_block(changed, 95, 100, events=events[:1]),
        make_block(changed, 100, 150),
        make_block(
            changed, 320, 400, outage(SETUP, 150, 320), events=events[1:], clock=(ClockPoint(350, 3.5),)
        ),
        make_block(again, 400, 500),
    ]
    writer = record(path, blocks, split=SECOND)
    assert names(path) == ["run.h5", *(f"run.part00{number}.h5" for number in range(2, 6))]
    assert writer.bytes_written == sum(part.stat().st_size for part in writer.paths)
    volts = np.full((500, 3), np.nan)
    for block in blocks:
        volts[block.row : block.end] = block.volts()
    with open_recording(path) as whole:
        np.testing.assert_array_equal(whole.volts(), volts)
        assert whole.gaps == (Gap(150, 170, 0, "outage"),)
        assert whole.events == tuple(sorted(events))
        assert whole.scale_changes == again.rescales
        assert whole.writes == changed.writes + again.writes
        assert whole.clock == ((0, 0), (350, 3.5))
        assert whole.quality[0]["judged"] == pytest.approx(3.3)
    for index, file in enumerate(writer.paths):
        with open_recording(file, parts=index > 0) as part:
            assert (part.first_row, part.start_time) == (100 * index, START + timedelta(seconds=index))
            np.testing.assert_array_equal(part.volts(), volts[100 * index : 100 * index + 100])


@pytest.mark.parametrize("block_rows", [97, 5000])
def test_no_part_exceeds_the_size(path, monkeypatch, block_rows):
    commit_every_block(monkeypatch)
    setup = make_setup(chips=range(3))
    blocks = [make_block(setup, row, min(row + block_rows, 5000)) for row in range(0, 5000, block_rows)]
    sizes = [part.stat().st_size for part in record(path, blocks, split=Split(size=200_000)).paths]
    assert 100_000 < min(sizes[:-1]) <= max(sizes) <= 200_000
    with open_recording(path) as recording:
        assert np.array_equal(recording.counts(), counts(0, 5000, 30))


def test_no_part_overwrites_another_file(path):
    other = path.with_name("run.part002.h5")
    with RecordingWriter(path, SETUP, START, split=SECOND) as writer:
        other.write_text("precious")
        writer.write(make_block(SETUP, 0, 250))
    with pytest.raises(InputError, match=r"run\.part002\.h5 has a name that the parts need"):
        RecordingWriter(path, SETUP, START, overwrite=True, split=SECOND)
    assert other.read_text() == "precious"
    with open_recording(path) as recording:
        assert np.array_equal(recording.counts(), counts(0, 250, 3))


def test_a_replaced_recording_never_lends_its_parts_to_the_new_one(path):
    record(path, [make_block(SETUP, 0, 350)], split=SECOND)
    record(path, [make_block(SETUP, 0, 150)], split=SECOND, overwrite=True)
    assert names(path) == ["run.h5", "run.part002.h5"]
    with RecordingWriter(path, SETUP, START, overwrite=True), open_recording(path) as recording:
        assert recording.paths == (path,)


def test_a_part_that_is_replaced_under_a_reader_is_noticed(path):
    record(path, [make_block(SETUP, 0, 150)], split=SECOND)
    with open_recording(path) as recording:
        record(path.with_name("run.part002.h5"), [make_block(SETUP, 0, 50)], overwrite=True)
        with pytest.raises(RecordingError, match="was replaced"):
            recording.counts()


def test_a_missing_part_is_a_gap_and_a_warning(path, caplog):
    record(path, [make_block(SETUP, 0, 250)], split=SECOND)
    path.with_name("run.part002.h5").unlink()
    with open_recording(path) as recording:
        assert recording.gaps == (Gap(100, 100, 0, "missing part"),)
        assert (recording.read_counts(100, 200) == MISSING).all()
        assert np.array_equal(recording.read_counts(200, 250), counts(200, 250, 3))
    assert [problem.rows for problem in verify(path)] == [range(100, 200)]
    path.with_name("run.part003.h5").unlink()
    open_recording(path).close()
    assert caplog.text.count("is missing") == 2
    assert "after this one is missing" in verify(path)[0].text
