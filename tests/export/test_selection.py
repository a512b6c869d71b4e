from dataclasses import replace

import numpy as np
import pytest

from biosoc_host.errors import InputError
from biosoc_host.reading.recording import open_recording
from tests.export.recordings import eventful, select, simple
from tests.storage.streams import SCALE, make_block, make_setup, outage, record


def annotated(selection):
    cells = np.zeros((selection.rows, len(selection.channels)), bool)
    for hole in selection.bad_intervals:
        cells[hole.first : hole.end, hole.channels] |= hole.label != "BAD_clipped"
    return cells


@pytest.mark.parametrize("resample", [None, 7, 128, 1234.5])
@pytest.mark.parametrize("choices", [{}, {"start": 1.1, "stop": 5.3, "channels": [3, 0], "mains": 60}])
def test_the_holes_are_exactly_the_missing_cells(tmp_path, resample, choices):
    eventful(tmp_path / "a.h5")
    with open_recording(tmp_path / "a.h5") as recording:
        selection = select(recording, resample=resample, **choices)
        volts = recording.volts(resample=resample, **choices)
        assert np.array_equal(selection.read(0, selection.rows), volts, equal_nan=True)
        assert np.array_equal(annotated(selection), np.isnan(volts))


def test_dc_that_a_gap_leaves_unknown_is_a_hole_too(tmp_path):
    setup = make_setup(rate=500, per_chip=2)
    blocks = [make_block(setup, 0, 500), make_block(setup, 600, 3000, outage(setup, 500, 600))]
    codes = ([2048, 2048], [2048, 2148])
    record(
        tmp_path / "a.h5",
        [replace(b, dac=b.dac * 0 + np.uint16(c)) for b, c in zip(blocks, codes, strict=True)],
    )
    with open_recording(tmp_path / "a.h5") as recording:
        selection = select(recording, dc=True)
        volts = selection.read(0, 3000)
        assert [(hole.label, hole.channels) for hole in selection.bad_intervals][1:] == [
            ("BAD_dc_unknown", (1,))
        ]
        assert np.array_equal(annotated(selection), np.isnan(volts))
        assert volts[-1] - recording.volts()[-1] == pytest.approx([0, 100 * 302e-6], abs=1e-4)


@pytest.mark.parametrize("mains", [60, "60 Hz", "auto"])
def test_the_mains_go_before_the_rate_changes(tmp_path, mains):
    time = np.arange(10_000)[:, None] / 1000
    signal = 1e-4 * np.sin(2 * np.pi * 10 * time)
    samples = np.rint((signal + 1e-3 * np.sin(2 * np.pi * 60.1 * time)) / SCALE).astype(np.int32)
    with open_recording(simple(tmp_path / "a.h5", "a", 1000, samples=samples)) as recording:
        assert np.abs(recording.volts(2, 8, mains=mains, resample=200) - signal[2000:8000:5]).max() < 1e-6


def test_without_hum_auto_says_so_and_changes_nothing(tmp_path, caplog):
    with open_recording(simple(tmp_path / "a.h5", rows=5000)) as recording:
        assert np.array_equal(recording.volts(mains="auto"), recording.volts())
    assert "found no mains hum" in caplog.text


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"mains": 55}, "choose 50, 60 or auto"),
        ({"resample": 0}, "choose from 1 to 100000 Hz"),
        ({"resample": float("nan")}, "not a number"),
        ({"start": 1, "stop": 1}, "holds no rows"),
        ({"start": 3}, "runs from 0 to 2 s"),
        ({"channels": []}, "no channel is chosen"),
    ],
)
def test_impossible_choices_are_refused(tmp_path, choices, message):
    with open_recording(simple(tmp_path / "a.h5")) as recording, pytest.raises(InputError, match=message):
        select(recording, **choices)


def test_a_time_that_is_no_number_is_named(tmp_path):
    with (
        open_recording(simple(tmp_path / "a.h5")) as recording,
        pytest.raises(InputError, match="stop cannot be '1s'"),
    ):
        recording.volts(0, "1s", lowpass=40)
