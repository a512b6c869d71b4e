import json

import mne
import numpy as np
import pytest

from biosoc_host.dsp.average import RunningAverage, peak_to_peak_limits
from biosoc_host.errors import InputError
from biosoc_host.reading.recording import open_recording
from tests.export.recordings import eventful, simple
from tests.storage.streams import SCALE

ROWS = range(500, 20_500, 500)
RESPONSE = 20e-6 * np.exp(-(((np.arange(-50, 201) / 250 - 0.3) / 0.05) ** 2))


def responses():
    """Counts of three channels at 250 Hz: an offset, 10 µV of noise, and 1, -1 and 0 times the response."""
    volts = np.random.default_rng(0).normal(1e-3, 10e-6, (21_000, 3))
    for row in ROWS:
        volts[row - 50 : row + 201] += RESPONSE[:, None] * [1, -1, 0]
    return np.rint(volts / SCALE).astype(np.int32)


def session(path, samples=None, more_events=(), **fields):
    events = sorted([*((row, "tone") for row in ROWS), *more_events])
    samples = responses() if samples is None else samples
    return simple(path, ["Cz", "=Pz", "Oz"], 250, samples=samples, events=events, **fields)


def mne_average(raw, label):
    events, codes = mne.events_from_annotations(raw, verbose="error")
    return mne.Epochs(raw, events, codes[label], -0.2, 0.8, verbose="error").average("all")


@pytest.mark.parametrize("options", [{}, {"montage": "average", "lowpass": 30, "resample": 125}])
def test_the_average_is_mnes(tmp_path, options):
    with open_recording(session(tmp_path / "a.h5")) as recording:
        ours = recording.average("tone", "200ms", 0.8, **options)
        theirs = mne_average(recording.to_mne(**options), "tone")
    assert (ours.count, ours.left_out) == (theirs.nave, {})
    assert ours.times == pytest.approx(theirs.times)
    assert np.abs(ours.volts - theirs.data.T).max() < 1e-12


def test_the_residual_noise_is_what_is_left_beside_the_response(tmp_path):
    with open_recording(session(tmp_path / "a.h5")) as recording:
        average = recording.average("tone")
    assert average.noise == pytest.approx([10e-6 / np.sqrt(40)] * 3, rel=0.04)
    assert average.noise == pytest.approx(
        (average.volts - RESPONSE[:, None] * [1, -1, 0]).std(axis=0), rel=0.12
    )


def test_a_live_average_equals_the_files(tmp_path):
    with open_recording(session(tmp_path / "a.h5")) as recording:
        volts, stored = recording.volts(), recording.average("tone")
    live = RunningAverage(250, peak_to_peak_limits(["eeg"] * 3))
    assert np.isnan(live.volts).all()
    assert live.add(np.full((251, 3), np.nan)) == "marked"
    for row in ROWS:
        assert live.add(volts[live.rows(row)]) is None
    assert np.array_equal(live.volts, stored.volts)
    assert np.array_equal(live.noise, stored.noise)


def spoiled():
    samples = responses()
    samples[1200, 2] = 2**19 - 1  # the last row of an epoch
    samples[1701, 2] = 2**19 - 1  # one row after another
    samples[3000, 2] += round(2e-3 / SCALE)
    return samples


def test_marked_oversized_and_incomplete_epochs_are_left_out_and_counted(tmp_path):
    with open_recording(session(tmp_path / "a.h5", spoiled(), [(49, "tone"), (20_800, "tone")])) as recording:
        average = recording.average("tone")
        assert (average.count, average.rejections) == (38, {"Oz": 2})
        assert average.left_out == {"incomplete": 2, "clipped": 1, "oversized": 1}
        assert np.abs(average.volts[:, 2]).max() < 6e-6
        assert recording.average("tone", reject=None).count == 39
        assert recording.average("tone", channels="Cz").count == 40
        assert recording.average("tone", montage="Cz-Oz=Cz-Oz").count == 38
        assert recording.average("tone", start=20, stop=30).count == 5


def test_gaps_and_changes_of_gain_are_told_apart(tmp_path):
    eventful(tmp_path / "a.h5")
    with open_recording(tmp_path / "a.h5") as recording:
        with pytest.raises(InputError, match=r"no epoch is left to average \(1 gap\)"):
            recording.average("eyes closed", 0.1, 0.6, reject=None)
        with pytest.raises(InputError, match=r"\(1 gain change\): leave out the channel A"):
            recording.average("trigger 0", 0.6, 0.1, reject=None)


def test_a_bad_channel_costs_no_epoch_and_hides_no_mark(tmp_path, caplog):
    with open_recording(session(tmp_path / "a.h5", spoiled(), metadata={"bad_channels": "Oz"})) as recording:
        average = recording.average("tone")
    assert average.count == 40
    assert np.argwhere(np.isnan(average.volts)).tolist() == [[250, 2]]
    assert "Oz is marked bad" in caplog.text


def test_labels_may_be_numbers_and_are_pooled(tmp_path):
    with open_recording(session(tmp_path / "a.h5", more_events=[(500, "7"), (750, "7")])) as recording:
        assert (recording.average(7).count, recording.average(["tone", 7]).count) == (2, 41)


def test_the_command_writes_csv_and_a_plot_and_overwrites_neither(cli, tmp_path):
    path = session(tmp_path / "a.h5", spoiled())
    output = cli("average", path, "a.csv", "--event", "tone", "--before", "200ms", "--after", "800ms").stdout
    assert "38 of 40 epochs around tone (left out: 1 clipped, 1 oversized)" in output
    assert (tmp_path / "a.csv").read_text().startswith("time (s),Cz (uV),'=Pz (uV),Oz (uV)\n-0.2000000,")
    with open_recording(path) as recording:
        average = recording.average("tone")
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    assert table == pytest.approx(np.column_stack([average.times, average.volts * 1e6]), abs=1e-4)
    assert "--force" in cli("average", path, "a.csv", "--event", "tone", status=2).stderr

    report = json.loads(cli("average", path, "a.svg", "--event", "tone", "--reject", "3mV", "--json").stdout)
    assert (report["count"], report["left_out"]) == (39, {"clipped": 1})
    assert report["channels"][1]["peak_uv"] == pytest.approx(-20, abs=5)
    assert "39 of 40 epochs" in (tmp_path / "a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv --event Tone", "tone"),
        ("a.txt --event tone", ".csv"),
        ("a.csv --event tone --reject 150", "like 150uV"),
        ("a.csv --event tone --reject 1µV", "(40 oversized): raise the limit with --reject"),
        ("a.csv --event tone --before 200", "(40 incomplete): shorten the epoch"),
        ("a.csv --event tone --after 0", "at least one row"),
        ("a.csv --event tone --after 100h", "shorten it"),
        ("a.csv --event tone --stop 1s", "no event to average"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_file(cli, tmp_path, arguments, message):
    path = session(tmp_path / "a.h5")
    assert message in cli("average", path, *arguments.split(), status=2).stderr
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_the_eeglab_tutorial_through_the_emulator_averages_to_mnes_result(cli, data):
    source = data / "eeglab_tutorial.edf"
    device = f"emu:signal={source},chips=4,pace=free"
    cli("record", "a.h5", "-d", device, "--preset", "eeg", "--duration", "238s")
    assert "80 of 80 epochs" in cli("average", "a.h5", "a.csv", "--event", "square").stdout
    ours = np.loadtxt("a.csv", delimiter=",", skiprows=1)[:, 1:33]
    raw = mne.io.read_raw_edf(source, preload=True, verbose="error").resample(500, verbose="error")
    assert np.abs(ours - 1e6 * mne_average(raw, "square").data.T).max() < 1
