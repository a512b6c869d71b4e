"""Clipping and offset steps, in every export and through every filter."""

import csv
from dataclasses import replace

import numpy as np
import pynwb
import pytest

from biosoc_host.export import overview
from biosoc_host.export.plot import PlotOptions, draw
from biosoc_host.model import OffsetStep
from biosoc_host.reading.recording import open_recording
from tests.export.recordings import content_of_raw, exported, read_with_edfio, select
from tests.storage.streams import SCALE, make_block, make_setup, record

TIME = np.arange(10_000)[:, None] / 500
INPUT = 1e-4 * np.sin(2 * np.pi * 7 * TIME + [0, 1]) + TIME * [1.5e-3, 0]
"""Column 0 drifts to 30 mV, beyond the range of 20."""
MARKS = [(4, 0.1, "BAD_clipped@@0.1"), (10, 1, "BAD_offset_step@@0.0")]


def stepped(path, rail=2**19 - 1, error=0.0):
    """Column 1 clips at 4 s. Column 0 steps at 10 s, and is off by `error` volts while that settles."""
    setup = make_setup(rate=500, per_chip=2)
    volts = INPUT.copy()
    volts[5000:, 0] -= 0.025 * -np.expm1(-np.arange(5000) / 50)
    volts[5000:5500, 0] += error
    samples = np.rint(volts / SCALE).astype(np.int32)
    samples[2000:2050, 1] = rail
    samples[[1999, 2050], 1] = 0.9 * rail  # on the way there and back
    later = replace(setup, steps=(OffsetStep(5000, 0, 0.025, 0.1, 500),))
    record(
        path,
        [make_block(setup, 0, 5000, (), samples[:5000]), make_block(later, 5000, 10_000, (), samples[5000:])],
    )
    return path


def test_every_export_is_continuous_across_a_step_and_marks_it_and_the_clipping(tmp_path):
    source = stepped(tmp_path / "a.h5")
    with open_recording(source) as recording:
        contents = [content_of_raw(recording.to_mne())]
    contents += [read_with_edfio(exported(source, suffix)) for suffix in (".bdf", ".edf")]
    assert [content.annotations for content in contents] == [MARKS] * 3
    traces = [content.volts[:, 0] for content in contents]
    with pynwb.NWBHDF5IO(exported(source, ".nwb")) as nwb:
        file = nwb.read()
        traces.append(file.acquisition["ElectricalSeries"].get_data_in_units()[:, 0])
        assert list(file.invalid_times["label"][:]) == ["BAD_clipped", "BAD_offset_step"]
    _, *lines = csv.reader(exported(source, ".csv").read_text().splitlines())
    traces.append([float(line[1]) * 1e-6 for line in lines])
    assert (lines[2000][-1], lines[5000][-1]) == (
        "BAD_clipped (0.1 s) in 0.1",
        "BAD_offset_step (1 s) in 0.0",
    )
    assert np.abs(np.array(traces) - INPUT[:, 0]).max() < 3e-7


@pytest.mark.parametrize(
    "options",
    [
        {"highpass": 0.5},
        {"lowpass": 30},
        {"mains": 50},
        {"resample": 128},
        {"montage": "average", "mains": 60, "resample": 20, "highpass": 1},
    ],
)
def test_no_unmarked_row_depends_on_a_clipped_or_stepping_one(tmp_path, options):
    results = []
    for path in stepped(tmp_path / "a.h5"), stepped(tmp_path / "b.h5", -(2**19), 2e-3):
        with open_recording(path) as recording:
            view = recording.view(**options)
            results.append(view.volts())
            marked = view.read_bad(0, view.rows)
    assert np.isfinite(results).all()
    assert np.array_equal(results[0] != results[1], marked)
    assert 0 < marked.mean() <= 0.06  # 1.1 s of 20, and at 20 Hz a row on each side of the clipping


def test_plots_shade_each_cause_and_spectra_leave_them_out(tmp_path):
    with open_recording(stepped(tmp_path / "a.h5")) as recording:
        axes = draw(select(recording), PlotOptions("traces"), lambda done: None).axes[0]
        spectrum, _ = overview.spectrum(select(recording), lambda done: None)
    boxes = [
        path.get_extents().extents
        for shade in axes.collections
        if not shade.zorder
        for path in shade.get_paths()
    ]
    assert np.allclose(boxes, [[10, -0.5, 11, 0.5], [4, 0.5, 4.1, 1.5]])
    assert "blue: offset step  ·  orange: clipped" in axes.get_xlabel()
    assert spectrum.rms(1, 250)[1] == pytest.approx(1e-4 / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize("options", [PlotOptions("traces"), PlotOptions(ecg_grid=True)])
def test_marked_samples_neither_set_the_scale_of_a_plot_nor_leave_their_lane(tmp_path, options):
    with open_recording(stepped(tmp_path / "a.h5")) as recording:
        axes = draw(select(recording, 2, 6, channels=1), options, lambda done: None).axes[0]
    seconds, lanes = axes.lines[0].get_data()
    assert lanes.min() == -0.5
    # The sine of 0.2 mV fills its lane, or 2 mm of the lowest lane on the grid.
    assert np.ptp(lanes[seconds < 3.99]) == pytest.approx(0.1 if options.ecg_grid else 0.88, rel=0.01)
