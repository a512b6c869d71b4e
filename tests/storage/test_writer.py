import time
import tracemalloc
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biosoc_host.errors import InputError, RecordingError
from biosoc_host.model import MAX_EVENT_LABEL, Event, RegisterWrite, ScaleChange
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.split import Split
from biosoc_host.storage.verification import verify
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import MISSING, Gap
from tests.storage.streams import (
    SCALE,
    START,
    commit_every_block,
    counts,
    dac_codes,
    expected_counts,
    make_block,
    make_setup,
    outage,
    record,
    with_gain_change,
)

SETUP = make_setup(chips=(0, 5), per_chip=7)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def stored(path, name):
    with h5py.File(path) as file:
        return file[name][:]


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0, 1, 900, 2048]), st.sampled_from([0, 1, 124, 1023, 1024, 1100])),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([None, Split(seconds=20.48), Split(size=100_000)]),
    st.booleans(),
)
def test_rows_keep_their_place_however_blocks_and_holes_fall(tmp_path_factory, steps, split, commit):
    setup, blocks, end = make_setup(chips=(0, 5, 6), rate=100, per_chip=1 if split else 7), [], 0
    for hole, rows in steps:
        gaps = outage(setup, end, end + hole) if hole else ()
        blocks.append(make_block(setup, end + hole, end := end + hole + rows, gaps))
    path = tmp_path_factory.mktemp("run") / "run.h5"
    with pytest.MonkeyPatch.context() as patch:
        if commit:
            commit_every_block(patch)
        writer = record(path, blocks, split=split)
    for name, expected in ("samples", expected_counts(blocks)), ("dac", dac_codes(expected_counts(blocks))):
        assert np.array_equal(np.concatenate([stored(part, name) for part in writer.paths]), expected)
    assert verify(path) == []


def test_rows_past_two_to_the_32_work_and_a_hole_takes_no_room(path):
    setup, far = make_setup(rate=50_000), 2**32 + 5
    record(
        path,
        [
            make_block(setup, 0, 10),
            make_block(setup, far, far + 10, outage(setup, 10, far), events=(Event(far, "x", "y"),)),
        ],
    )
    assert path.stat().st_size < 200_000
    assert verify(path) == []
    with open_recording(path) as recording:
        assert (recording.rows, recording.events[0].row) == (far + 10, far)
        assert recording.gaps == (Gap(10, far - 10, 0, "outage"),)
        assert np.array_equal(recording.counts(far / 50_000), counts(far, far + 10, 10))
        assert np.isnan(recording.read_volts(2**31 - 1, 2**31 + 1)).all()


def test_a_file_stores_rows_from_first_row(path):
    first = 2**40
    block = make_block(
        SETUP, first - 10, first + 20, [Gap(first - 2, 5, 5, "bad")], events=(Event(first - 3, "early", "x"),)
    )
    record(path, [block], first_row=first)
    with open_recording(path) as recording:
        assert (recording.first_row, recording.gaps) == (first, (Gap(0, 3, 5, "bad"),))
        assert recording.events == (Event(-3, "early", "x"),)
        assert np.array_equal(recording.counts(), block.samples[10:])


def test_adjoining_gaps_of_one_chip_and_cause_are_one_entry(path, monkeypatch):
    """Chip 5 stays away for so long that its entry has left the table's last chunk."""
    commit_every_block(monkeypatch)
    brief = [[Gap(row, 1, 0, "bad") for row in range(first, first + 400, 2)] for first in (0, 400, 800)]
    blocks = [
        make_block(SETUP, 400 * n, 400 * n + 400, [Gap(400 * n, 400, 5, "absent"), *brief[n]])
        for n in range(3)
    ]
    record(path, [*blocks, make_block(SETUP, 1200, 1210, [Gap(1200, 3, 5, "other")])])
    gaps = stored(path, "gaps")
    assert gaps[gaps["chip"] == 5].tolist() == [(0, 1200, 5, b"absent"), (1200, 3, 5, b"other")]
    assert len(gaps) == 602


def test_rows_that_a_block_skips_without_a_word_are_still_a_gap(path):
    record(
        path,
        [make_block(SETUP, 0, 10), make_block(SETUP, 30, 40, [Gap(10, 5, 0, "bad"), Gap(10, 20, 9, "off")])],
    )
    assert stored(path, "gaps").tolist() == [
        (10, 5, 0, b"bad"),
        (10, 20, 5, b"unknown"),
        (15, 15, 0, b"unknown"),
    ]


def test_rows_that_come_twice_and_a_change_of_shape_are_refused(path):
    with RecordingWriter(path, SETUP, START) as writer:
        writer.write(make_block(SETUP, 0, 10))
        with pytest.raises(RecordingError, match="row 9 came again"):
            writer.write(make_block(SETUP, 9, 20))
        for other in replace(SETUP, rate=Fraction(500)), make_setup(chips=(0, 6), per_chip=7):
            with pytest.raises(InputError, match="cannot change"):
                writer.write(make_block(other, 10, 20))
    assert np.array_equal(stored(path, "samples"), counts(0, 10, 14))


def test_events_are_kept_whole_wherever_their_rows_lie(path):
    events = (
        Event(99, "after the end", "a"),
        Event(-1, "🫀" * MAX_EVENT_LABEL, "b"),
        Event(3, "", "trigger"),
    )
    record(path, [make_block(SETUP, 0, 5, events=events[:1]), make_block(SETUP, 2, 2, events=events[1:])])
    with open_recording(path) as recording:
        assert recording.events == tuple(sorted(events))


def test_a_row_is_committed_within_a_second_even_if_no_other_follows(path, monkeypatch):
    clock = SimpleNamespace(now=time.monotonic())
    monkeypatch.setattr("biosoc_host.storage.writer.time", SimpleNamespace(monotonic=lambda: clock.now))
    with RecordingWriter(path, SETUP, START) as writer:
        for row in range(3):
            writer.write(make_block(SETUP, row, row + 1))
            assert len(stored(path, "samples")) == row
            clock.now += 0.6
            writer.tick()
            assert np.array_equal(stored(path, "samples"), counts(0, row + 1, 14))


def test_frequent_commits_do_not_bloat_a_slow_recording(tmp_path, monkeypatch):
    setup = make_setup(rate=200)
    record(tmp_path / "once.h5", [make_block(setup, 0, 10_000)])
    commit_every_block(monkeypatch)
    record(tmp_path / "often.h5", [make_block(setup, row, row + 100) for row in range(0, 10_000, 100)])
    assert (tmp_path / "often.h5").stat().st_size < 1.1 * (tmp_path / "once.h5").stat().st_size


def test_slow_signals_with_noise_take_under_two_bytes_a_sample_and_memory_stays_flat(path):
    setup, random = make_setup(chips=range(16), rate=8000), np.random.default_rng(0)
    phases = 2 * np.pi * np.arange(8000)[:, None] / 8000 * random.integers(1, 10, 160)
    samples = (20_000 * np.sin(phases) + random.normal(0, 60, phases.shape)).astype(np.int32)
    block, used = (
        replace(make_block(setup, 0, 0), samples=samples, dac=np.full(samples.shape, 2048, np.uint16)),
        [],
    )
    with RecordingWriter(path, setup, START) as writer:
        tracemalloc.start()
        for second in range(12):
            writer.write(replace(block, row=8000 * second))
            used.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        assert writer.seconds_left > 0
    assert max(used) < samples.nbytes
    assert writer.bytes_written == path.stat().st_size < 2 * 12 * samples.size


def test_each_change_of_settings_is_logged_once_and_scales_its_stretch(path):
    second = with_gain_change(SETUP, 100, 3, 0.5, uncertain_rows=30)
    third = with_gain_change(second, 110, 8, 4, uncertain_rows=2)
    blocks = [
        make_block(SETUP, 0, 100),
        make_block(second, 100, 105),
        make_block(second, 105, 110),
        make_block(third, 110, 200),
    ]
    record(path, blocks)
    with open_recording(path) as recording:
        assert recording.scale_changes == (
            ScaleChange(100, 3, SCALE / 2, 30),
            ScaleChange(110, 8, SCALE * 4, 2),
        )
        assert recording.writes == second.writes + third.writes
        assert recording.registers == SETUP.registers
        live = np.concatenate([block.volts() for block in blocks])
        assert np.isnan(live).sum() == 32
        for first, end in (0, 200), (99, 101), (100, 110), (111, 140), (130, 200):
            np.testing.assert_array_equal(
                recording.read_volts(first, end, [8, 3, 0]), live[first:end, [8, 3, 0]]
            )


@pytest.mark.parametrize("opened_with_new_setup", [True, False])
@pytest.mark.parametrize("first_row", [100, 120, 150])
def test_a_file_that_starts_after_a_gain_change_has_its_scale_and_uncertain_rows(
    path, first_row, opened_with_new_setup
):
    changed = with_gain_change(SETUP, 100, 3, 0.5, uncertain_rows=30)
    block = make_block(changed, first_row, 200)
    with RecordingWriter(path, changed if opened_with_new_setup else SETUP, START, first_row) as writer:
        writer.write(block)
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.volts(), block.volts())


def test_a_setup_that_does_not_say_what_changed_is_logged_all_the_same(path):
    changed = with_gain_change(SETUP, 10, 3, 2, 0)
    record(path, [make_block(SETUP, 0, 10), make_block(replace(changed, writes=(), rescales=()), 10, 20)])
    with open_recording(path) as recording:
        assert recording.scale_changes == (ScaleChange(10, 3, 2 * SCALE, 0),)
        assert recording.writes == (RegisterWrite(10, 0, 20, changed.registers[0][20]),)


def test_flags_are_known_while_recording_and_stored(path):
    samples = counts(0, 1500, 14) >> 8
    samples[:, 1], samples[700, 2], samples[1400, 3], samples[:, 7:] = 5, 2**19 - 1, -(2**19), MISSING
    with RecordingWriter(path, SETUP, START) as writer:
        writer.write(make_block(SETUP, 0, 1500, [Gap(0, 1500, 5, "absent")], samples))
        assert writer.flags == {"0.1": ("flat",), "0.2": ("clipped",)}
    quality = stored(path, "quality")
    quality = quality[["judged", "clipped", "flat", "hum"]]
    assert quality[:4].tolist() == [(1.5, 0, 0, 0), (1.5, 0, 1.5, 0), (1.5, 1, 0, 0), (1.5, 0.5, 0, 0)]


def test_an_existing_file_is_replaced_only_on_request(path):
    path.write_text("precious")
    with pytest.raises(InputError, match="overwrite=True"):
        RecordingWriter(path, SETUP, START)
    assert [file.read_text() for file in path.parent.iterdir()] == ["precious"]
    record(path, [make_block(SETUP, 0, 3)], overwrite=True)
    assert len(stored(path, "samples")) == 3


@pytest.mark.parametrize("rows", [0, 1])
def test_only_a_recording_without_rows_is_abandoned(path, rows):
    writer = RecordingWriter(path, SETUP, START)
    writer.write(make_block(SETUP, 0, rows))
    writer.close(remove_if_empty=True)
    assert list(path.parent.iterdir()) == [path] * rows
