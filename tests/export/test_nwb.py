from datetime import timedelta

import numpy as np
import pynwb
from nwbinspector import Importance, inspect_nwbfile

from biosoc_host.storage.split import Split
from tests.export.recordings import FINEST, ODD_RATE, eventful, exported, simple
from tests.storage.streams import SCALE, START, counts


def test_nwb_is_within_half_a_count_and_lists_events_and_gaps(tmp_path, caplog):
    volts = eventful(tmp_path / "a.h5", split=Split.parse("2s"))
    with pynwb.NWBHDF5IO(exported(tmp_path / "a.h5", ".nwb")) as io:
        file = io.read()
        series = file.acquisition["ElectricalSeries"]
        assert series.data.dtype == np.int32
        assert np.abs((series.get_data_in_units() - np.nan_to_num(volts)) / FINEST).max() < 0.5
        assert list(file.electrodes["label"][:]) == list("ABCD")
        assert file.session_start_time == START - timedelta(milliseconds=3)
        assert "EMULATED" in file.session_description
        assert file.invalid_times.to_dataframe().to_numpy().tolist() == [
            [0.0, 0.004, "BAD_clipped", "0-3"],
            [1.0, 1.2, "BAD_gap chip absent", "2-3"],
            [3.0, 4.0, "BAD_gap overflow", "0-3"],
            [5.0, 5.01, "BAD_gain_change", "0"],
        ]
        events = file.intervals["events"].to_dataframe()[["start_time", "label", "source"]]
        assert events.to_numpy().tolist() == [[0.5, "eyes closed", "marker"], [5.5, "trigger 0", "trigger"]]
    assert "ask for the subject's id, sex, age, species" in caplog.text


def test_nwbinspector_finds_nothing_critical_once_the_subject_is_given(tmp_path):
    stored = {"Subject": {"ID": "S01", "sex": "m"}, "experimenter": "Doe, J.", "room": 7}
    source = simple(tmp_path / "a.h5", rate=ODD_RATE, events=[(5, "Übung")], metadata=stored, emulated=False)
    path = exported(source, ".nwb", {"subject": {"age": 34, "species": "Homo sapiens", "sex": "F"}})
    found = inspect_nwbfile(path, importance_threshold=Importance.BEST_PRACTICE_VIOLATION)
    # The made-up start may lie ahead of this computer's clock.
    assert [message for message in found if "future" not in message.check_function_name] == []
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        series = file.acquisition["ElectricalSeries"]
        assert (file.subject.subject_id, file.subject.sex, file.subject.age) == ("S01", "F", "P34Y")
        assert (series.rate, series.conversion) == (float(ODD_RATE), SCALE)
        assert np.array_equal(series.data, counts(0, 1000, 2))
        assert '"room": 7' in file.notes
        assert "EMULATED" not in file.session_description
