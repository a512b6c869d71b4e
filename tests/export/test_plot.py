from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from biosoc_host.export import overview
from biosoc_host.export.plot import PlotOptions, draw
from biosoc_host.reading.recording import open_recording
from firmware_protocol.blocks import Gap
from tests.export.recordings import eventful, select, simple
from tests.storage.streams import SCALE, make_block, make_setup, record


def ignore(done):
    pass


@pytest.fixture
def spiky(tmp_path):
    """Ten minutes of silence, but for one row."""
    samples = np.zeros((300_000, 10), np.int32)
    samples[123_456, 1] = 1000
    with open_recording(simple(tmp_path / "a.h5", "abcdefghij", samples=samples)) as recording:
        yield select(recording)


def test_a_spike_of_one_row_shows_in_its_bin(spiky):
    edges, lows, highs, share = overview.envelope(spiky, ignore)
    ((index, channel),) = np.argwhere(highs)
    assert edges[index] <= 123_456 < edges[index + 1]
    assert (channel, highs[index, channel], lows.any(), share) == (1, 1000 * SCALE, False, 1)


def test_a_span_over_the_budget_is_drawn_from_excerpts_and_says_so(spiky, monkeypatch):
    monkeypatch.setattr(overview, "BUDGET", 300_000)
    monkeypatch.setattr(overview, "_EXCERPT_SAMPLES", 5000)
    assert "excerpts, 10 % of the rows" in draw(spiky, PlotOptions("traces"), ignore).axes[0].get_xlabel()
    assert "excerpts" not in draw(spiky, PlotOptions("traces", exact=True), ignore).axes[0].get_xlabel()


def test_the_spectrum_is_welchs(tmp_path):
    with open_recording(simple(tmp_path / "a.h5", rows=10_000)) as recording:
        spectrum, share = overview.spectrum(select(recording), ignore)
        frequencies, density = scipy.signal.welch(recording.volts(), 500, nperseg=2000, axis=0)
    assert np.allclose(spectrum.frequencies, frequencies)
    assert np.allclose(spectrum.density / density, 1, rtol=0.02)
    assert share == 1


def test_a_channel_with_a_gap_in_every_segment_still_has_a_spectrum(tmp_path):
    setup = make_setup(chips=(0, 1), rate=500, per_chip=1)
    gaps = [Gap(row, 1, 1, "damaged packet") for row in range(0, 20_000, 1500)]
    record(tmp_path / "a.h5", [make_block(setup, 0, 20_000, gaps)])
    with open_recording(tmp_path / "a.h5") as recording:
        spectrum, _ = overview.spectrum(select(recording), ignore)
        white = recording.volts(channels=0).var() / 250
    assert spectrum.frequencies[1] == 0.25
    assert spectrum.density[4:].mean(axis=0) == pytest.approx([white, white], rel=0.05, abs=0)


def test_gaps_are_shaded_on_their_own_channels_and_events_are_named(tmp_path):
    eventful(tmp_path / "a.h5")
    with open_recording(tmp_path / "a.h5") as recording:
        figure = draw(select(recording, start=0.4, stop=2.4), PlotOptions(), ignore)
    traces, spectra = figure.axes
    boxes = [
        path.get_extents().extents
        for shade in traces.collections
        if not shade.zorder
        for path in shade.get_paths()
    ]
    assert np.allclose(boxes, [[1, 1.5, 1.2, 2.5], [1, 2.5, 1.2, 3.5]])
    events = traces.child_axes[-1].get_xticklabels()
    assert [(label.get_position()[0], label.get_text()) for label in events] == [(0.5, "eyes closed")]
    assert len(spectra.lines) == 4
    assert "EMULATED" in figure.get_suptitle()


def test_one_scale_keeps_the_channels_in_proportion(tmp_path):
    samples = np.int32([[0, 0], [1000, 250]] * 10)
    with open_recording(simple(tmp_path / "a.h5", samples=samples)) as recording:
        for same_scale, ratio in (False, 1), (True, 4):
            large, small = (
                draw(select(recording), PlotOptions("traces", same_scale=same_scale), ignore).axes[0].lines
            )
            assert np.ptp(large.get_ydata()) / np.ptp(small.get_ydata()) == pytest.approx(ratio)


def test_ticks_by_time_of_day_stand_on_round_times(tmp_path):
    with open_recording(simple(tmp_path / "a.h5", "a", rate=Fraction(1, 20), rows=2000)) as recording:
        axes = draw(select(recording), PlotOptions("traces", time_of_day=True), ignore).axes[0]
    ticks = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}
    assert list(ticks)[7:10] == ["23:00", "00:00\n2026-03-02", "01:00"]
    assert ticks["16:00"] == pytest.approx(55 * 60 + 54.75 + recording.filter_delay)


@pytest.mark.parametrize("rate", [250, 2000])
def test_the_ecg_grid_is_25_mm_a_second_and_10_mm_a_millivolt_on_paper(tmp_path, rate):
    samples = np.full((12 * rate, 2), 99_999, np.int32)
    samples[rate + 1 :: 10 * rate, 0] += round(1e-3 / SCALE)
    with open_recording(simple(tmp_path / "a.h5", rate=rate, samples=samples)) as recording:
        figure = draw(select(recording), PlotOptions(ecg_grid=True), ignore)
    assert len(figure.axes) == 2
    for axes in figure.axes:
        x, y = (axes.transData.transform(axes.lines[0].get_xydata()) / figure.dpi * 25.4).T
        assert (x[y.argmax()] - x[0], y.max() - y[0]) == pytest.approx((25, 10), abs=0.11)


def test_the_ecg_grid_takes_ten_seconds_and_refuses_what_no_page_holds(cli):
    simple("a.h5", rate=100, rows=70_000)
    cli("plot", "a.h5", "a.svg", "--ecg-grid", "--start", "695s")
    assert (
        "120 traces of 10 s, not 140"
        in cli("plot", "a.h5", "b.svg", "--ecg-grid", "--stop", "1h", status=2).stderr
    )


def test_health_takes_channels_and_a_span_but_no_filter(cli):
    eventful("a.h5")
    cli("plot", "a.h5", "a.svg", "--show", "health", "--channels", "D,A", "--start", "1s")
    assert [f"<!-- {label} -->" in Path("a.svg").read_text(encoding="utf-8") for label in "ABD"] == [
        True,
        False,
        True,
    ]
    assert (
        "leave out --mains"
        in cli("plot", "a.h5", "b.svg", "--show", "health", "--mains", 50, status=2).stderr
    )
