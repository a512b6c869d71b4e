import pickle
import sys
from datetime import timedelta

import mne
import numpy as np
import pytest

from biosoc_host.errors import RecordingError
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.split import Split
from tests.export.recordings import ANNOTATIONS, content_of_raw, eventful, simple
from tests.storage.streams import START


def raw_of(path, **options):
    with open_recording(path) as recording:
        return recording.to_mne(**options)


def test_a_raw_is_lazy_and_outlives_its_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    volts = np.nan_to_num(eventful("a.h5", split=Split.parse("2s")))
    raw = raw_of("a.h5")
    monkeypatch.chdir(tmp_path.parent)
    content = content_of_raw(raw)
    assert not raw.preload
    assert np.array_equal(content.volts, volts)
    assert content.annotations == ANNOTATIONS
    assert raw.get_channel_types() == ["ecg", "eeg", "emg", "eeg"]
    assert raw.info["meas_date"] == START - timedelta(milliseconds=3)
    assert "EMULATED" in raw.info["description"]
    part = pickle.loads(pickle.dumps(raw.copy().pick(["D", "B"]).crop(2, 2.5)))
    assert np.array_equal(part.load_data().get_data().T, volts[1000:1251, [3, 1]])


def test_projections_epochs_and_saving_work_without_loading(tmp_path):
    volts = eventful(tmp_path / "a.h5")
    raw = raw_of(tmp_path / "a.h5").set_eeg_reference(projection=True)
    epochs = mne.Epochs(raw, np.array([[100, 0, 1], [1600, 0, 1]]), tmin=0, tmax=0.1, baseline=None)
    (kept,) = epochs.get_data()
    assert np.allclose(kept[1], (volts[100:151, 1] - volts[100:151, 3]) / 2, rtol=1e-6, atol=0)
    raw.save(tmp_path / "a_raw.fif")
    assert content_of_raw(mne.io.read_raw(tmp_path / "a_raw.fif")).annotations == ANNOTATIONS


def test_a_raw_takes_the_options_of_volts(tmp_path):
    eventful(tmp_path / "a.h5")
    options = {"start": 0.7, "stop": 5, "channels": ["C", 0], "mains": 50, "resample": 128}
    with open_recording(tmp_path / "a.h5") as recording:
        raw, volts = recording.to_mne(**options), recording.volts(**options)
    assert np.allclose(raw.get_data().T, np.nan_to_num(volts), rtol=0, atol=1e-12)
    assert np.array_equal(np.isnan(raw.get_data(reject_by_annotation="NaN")[0]), np.isnan(volts[:, 0]))


def test_a_raw_does_not_read_another_recording_of_the_same_name(tmp_path):
    raw = raw_of(simple(tmp_path / "a.h5"))
    simple(tmp_path / "b.h5").replace(tmp_path / "a.h5")
    with pytest.raises(RecordingError, match="no longer the recording"):
        raw.get_data()


def test_without_mne_the_error_has_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    monkeypatch.delitem(sys.modules, "biosoc_host.export.mne_raw", raising=False)
    with pytest.raises(ImportError, match=r"pip install .*\[mne\]"):
        raw_of(simple(tmp_path / "a.h5"))


def test_the_subject_and_the_filters_reach_mne_even_if_one_fact_is_unreadable(tmp_path, caplog):
    metadata = {"subject": {"id": "试验甲", "sex": "female", "birthdate": "spring"}, "mains": "60 Hz"}
    info = raw_of(simple(tmp_path / "a.h5", metadata=metadata), highpass=1, lowpass=40).info
    assert dict(info["subject_info"]) == {"his_id": "试验甲", "sex": 2}
    assert (info["highpass"], info["lowpass"], info["line_freq"]) == (1, 40, 60)
    assert "birthdate cannot be 'spring'" in caplog.text
