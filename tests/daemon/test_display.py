"""What the live page is sent: filters, history, envelopes and spectra."""

import numpy as np
import pytest
from scipy import signal

from biosoc_host.client import wire
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.lanes import Lanes
from biosoc_host.daemon.live import history as history_module
from biosoc_host.daemon.live.events import KEPT, EventLog
from biosoc_host.daemon.live.filters import NOTCH_WIDTH, DisplayFilter
from biosoc_host.daemon.live.history import History
from biosoc_host.daemon.live.views import View
from biosoc_host.dsp.filters import Passband
from biosoc_host.errors import InputError
from biosoc_host.model import Channel, Event

CHANNELS = (Channel("F7", 0, 0, "eeg", 1e-8), Channel("F8", 0, 1, "eeg", 1e-8))


def view_of(history, rate=1000.0, **changes):
    request = {"id": 1, "seconds": 10, "bins": 100, "page": 0, "count": 2, "selected": 0}
    fields = Fields(request | {"highpass": 0, "lowpass": 0, "mains": 0} | changes)
    return View(fields, history, rate, Lanes(fields, CHANNELS, rate, ()))


def bins_of(message):
    header, data = wire.unpack(message)
    return header["first_bin"], np.frombuffer(data, "<f4").reshape(header["bins"], -1, 3)


@pytest.mark.parametrize("rate", [250.0, 50_000.0])
def test_the_filters_equal_scipys_wherever_the_rows_are_cut(rate):
    random = np.random.default_rng(1)
    samples = random.normal(0, 100, (5000, 3))
    display = DisplayFilter(rate, Passband(0.5), mains=50)
    pieces = np.split(samples, np.sort(random.integers(0, 5000, 40)))
    filtered = np.concatenate([display.apply(piece) for piece in pieces])

    expected = signal.sosfilt(
        signal.butter(4, 0.5, "highpass", fs=rate, output="sos"), samples - samples[0], axis=0
    )
    for hz in (hz for hz in (50, 100, 150) if hz < rate / 2):
        expected = signal.lfilter(*signal.iirnotch(hz, hz / NOTCH_WIDTH, rate), expected, axis=0)
    np.testing.assert_allclose(filtered, expected, atol=1e-3)


@pytest.mark.parametrize(("highpass", "level"), [(0, 19_000), (1, 0)])
def test_neither_an_offset_nor_a_gap_makes_a_filter_ring(highpass, level):
    samples = np.full((1000, 2), 19_000.0)
    samples[:400, 0] = samples[550:650, 1] = np.nan
    display = DisplayFilter(500, Passband(highpass), mains=60)
    filtered = np.concatenate([display.apply(piece) for piece in np.split(samples, [300, 600])])
    np.testing.assert_allclose(filtered, samples - 19_000 + level, atol=1e-3)


def test_a_spike_and_a_gap_of_one_row_both_survive_in_one_bin():
    samples = np.zeros((10_000, 2))
    samples[[4321, 4322, 4323], 1] = 900, np.nan, -700
    history = History(1000, 2)
    history.append(0, samples)
    first, bins = bins_of(view_of(history).traces())
    expected = np.zeros((100, 2, 3))
    expected[43, 1] = -700, 900, 1
    assert first == 0
    np.testing.assert_array_equal(bins, expected)


def test_bins_follow_on_across_blocks_and_an_outage_shows_as_missing():
    history = History(1000, 2)
    view = view_of(history, match="f8")
    rows = np.arange(2000.0)[:, None] * [0, 1]
    history.append(0, rows[:250])
    before = bins_of(view.traces())
    assert view.traces() is None
    history.append(450, rows[450:600])
    after = bins_of(view.traces())
    assert (before[0], after[0]) == (0, 2)
    expected = [[0, 99, 0], [100, 199, 0], [200, 249, 1], [np.nan, np.nan, 1], [450, 499, 1], [500, 599, 0]]
    np.testing.assert_array_equal(np.concatenate([before[1], after[1]])[:, 0], expected)


def test_a_viewer_that_fell_behind_skips_to_the_present(monkeypatch):
    monkeypatch.setattr(history_module, "MAX_SAMPLES", 6000)
    history = History(1000, 2, first_row=2**40)
    view = view_of(history, seconds=1)
    for row in range(0, 20_000, 4000):
        history.append(2**40 + row, np.arange(row, row + 4000.0)[:, None] * [1, 1])
    first, bins = bins_of(view.traces())
    assert len(bins) == 101
    np.testing.assert_array_equal(bins[:, 0, 0], (first + np.arange(101)) * 10 - 2**40)
    assert 20_000 - 10 <= bins[-1, 0, 1] < 20_000
    assert history.read(2**40, 2**40 + 10, [0]) is None


def test_an_outage_of_days_takes_no_memory_and_hides_the_old_rows():
    history = History(1000, 2)
    history.append(0, np.ones((500, 2)))
    history.append(10**9, np.empty((0, 2)))
    assert np.isnan(history.read(history.start, history.end, [0, 1]).microvolts).all()


def test_the_spectrum_gives_noise_and_a_mains_line_their_true_heights():
    rate, density, peak = 8000, 0.05, 10.0
    noise = np.random.default_rng(2).normal(0, density * np.sqrt(rate / 2), (4 * rate, 2))
    history = History(rate, 2)
    history.append(0, noise + peak * np.sin(2 * np.pi * 50 * np.arange(4 * rate) / rate)[:, None])
    spectrum = view_of(history, rate).spectrum()
    hertz, values = np.array(spectrum["frequencies"]), np.array(spectrum["density"])
    assert hertz[values.argmax()] == pytest.approx(50, abs=1)
    assert values.max() == pytest.approx(peak / np.sqrt(2 * 1.5 * 0.5), rel=0.02)  # Hann, bins of 0.5 Hz
    assert np.sqrt(np.mean(values[hertz < 20] ** 2)) == pytest.approx(density, rel=0.25)

    history.append(4 * rate + 1, noise[:100])
    assert view_of(history, rate).spectrum()["density"] == []


@pytest.mark.parametrize(
    "change", [{"count": 0}, {"montage": 3}, {"bins": 10**6}, {"seconds": np.nan}, {"mains": "50"}]
)
def test_a_view_beyond_the_limits_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        view_of(History(1000, 2), **change)


def test_a_montage_is_drawn_and_one_that_does_not_fit_gives_way_with_a_note():
    history = History(1000, 2)
    history.append(0, np.full((1000, 2), [30.0, 10.0]))
    view = view_of(history, montage="HEOG=F7-F8")
    assert [lane["label"] for lane in view.lanes.describe()["lanes"]] == ["HEOG"]
    np.testing.assert_array_equal(bins_of(view.traces())[1], np.full((10, 1, 3), [20, 20, 0]))

    described = view_of(history, montage="12-lead", highpass=900).lanes.describe()
    assert [lane["label"] for lane in described["lanes"]] == ["F7", "F8"]
    assert "needs electrodes labelled RA" in described["notes"][0]
    assert "Not filtered" in described["notes"][1]


def test_triggers_cannot_push_a_marker_out_of_the_log():
    log, marker = EventLog(), Event(0, "eyes closed", "marker")
    log.add([marker, *(Event(row, "trigger 0", "trigger") for row in range(5 * KEPT))])
    count, events = log.since(0)
    assert (events[0], len(events), events[-1].row) == (marker, KEPT + 1, 5 * KEPT - 1)
    log.add([marker])
    assert log.since(count) == (count + 1, [marker])
