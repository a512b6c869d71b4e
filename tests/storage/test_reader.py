import json
from fractions import Fraction

import h5py
import numpy as np
import pytest

from biosoc_host.errors import InputError, RecordingError
from biosoc_host.model import ClockPoint
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.disk import DiskFile
from biosoc_host.storage.recovery import recover
from firmware_protocol.blocks import Gap
from firmware_protocol.profile import Profile, default_profile
from tests.storage.streams import SCALE, START, counts, make_block, make_setup, outage, record

SETUP = make_setup(chips=(0, 5))


@pytest.fixture
def path(tmp_path):
    record(tmp_path / "run.h5", [make_block(SETUP, 0, 5000, [Gap(2500, 10, 5, "bad")])])
    return tmp_path / "run.h5"


def test_volts_are_counts_times_scale_and_nan_where_missing(path):
    expected = counts(2000, 4000, 20) * SCALE
    expected[500:510, 10:] = np.nan
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.volts(start=2.0, stop=4.0), expected)
        np.testing.assert_array_equal(recording.volts(2, 4, ["5.3", 4, "5.3"]), expected[:, [13, 4, 13]])
        assert recording.volts(4.9, 99, "0.1").shape == (100, 1)
        assert np.array_equal(recording.counts(1, 2, [3, 1]), counts(1000, 2000, 20)[:, [3, 1]])
        assert np.array_equal(recording.dac(1, 2, [3, 1]), counts(1000, 2000, 20)[:, [3, 1]] & 3)
        assert recording.volts(5).shape == (0, 20)
        assert recording.volts(channels=[]).shape == (5000, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": -1}, "runs from 0 to 5 s"),
        ({"start": 6}, "runs from 0 to 5 s"),
        ({"start": 2, "stop": 1}, "from 2 s to 1 s"),
        ({"stop": float("nan")}, "cannot read"),
        ({"channels": 20}, "from 0 to 19"),
        ({"channels": "5.33"}, "did you mean '5.3'"),
    ],
)
def test_a_span_or_channel_that_is_not_there_is_refused(path, arguments, message):
    with open_recording(path) as recording, pytest.raises(InputError, match=message):
        recording.volts(**arguments)


def test_a_closed_recording_says_so(path):
    recording = open_recording(path)
    recording.close()
    with pytest.raises(InputError, match="is closed"):
        recording.volts()


def test_a_recording_keeps_its_exact_rate_profile_and_metadata(tmp_path):
    profile = Profile.parse(default_profile().text + "\n# Größe µV\n")
    metadata = {"subject": {"name": "Zoë", "age": 31}, "notes": ["a", 1.5]}
    rate = Fraction(12_800_000, 176 * 202)
    setup = make_setup(
        rate=rate, profile=profile, metadata=metadata, calibrations=("one", "two µ"), scale_assumed=True
    )
    record(tmp_path / "run.h5", [make_block(setup, 0, 10)])
    with open_recording(tmp_path / "run.h5") as recording:
        assert (recording.rate, recording.sample_rate) == (rate, float(rate))
        assert (recording.profile.text, recording.metadata) == (profile.text, metadata)
        assert (recording.calibrations, recording.channels) == (setup.calibrations, setup.channels)
        assert (recording.start_time.isoformat(), recording.filter_delay) == (
            START.isoformat(),
            setup.filter_delay,
        )
        assert (recording.state, recording.emulated, recording.scale_assumed) == ("complete", True, True)
        assert json.loads(json.dumps(recording.attributes))["device"] == "emu"


def test_a_format_from_the_future_is_refused_and_left_alone(path):
    with h5py.File(path, "r+") as file:
        file.attrs.update(format_version=2, state="recording")
        del file["samples"]
    before = path.read_bytes()
    for use in open_recording, recover:
        with pytest.raises(
            InputError, match="format version 2, and this biosoc reads only version 1: upgrade"
        ):
            use(path)
    assert path.read_bytes() == before


def test_foreign_files_are_refused(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    (tmp_path / "empty.h5").touch()
    messages = {
        "other.h5": "but not a biosoc",
        "empty.h5": "no HDF5",
        "absent.h5": "cannot read",
        ".": "regular",
    }
    for name, message in messages.items():
        with pytest.raises(InputError, match=message):
            open_recording(tmp_path / name)


def test_a_file_that_was_cut_short_is_called_damaged(path):
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(RecordingError, match="copied in full"):
        open_recording(path)


def test_one_second_of_a_day_long_file_takes_no_more_reading_than_of_a_short_one(tmp_path, monkeypatch):
    original, sizes, totals = DiskFile.read, [], []
    for seconds in 60, 86_400:
        last = (seconds - 4) * 1000
        clock = tuple(ClockPoint(1000 * second, second) for second in range(seconds))
        record(
            tmp_path / f"{seconds}.h5",
            [make_block(SETUP, last, last + 4000, outage(SETUP, 0, last), clock=clock)],
        )
        with monkeypatch.context() as patch:
            patch.setattr(
                DiskFile, "read", lambda *arguments: sizes.append(arguments[2]) or original(*arguments)
            )
            with open_recording(tmp_path / f"{seconds}.h5") as recording:
                assert not np.isnan(recording.volts(seconds - 2, seconds - 1)).any()
        totals.append(sum(sizes))
        sizes.clear()
    assert totals[1] < 1.3 * totals[0]
