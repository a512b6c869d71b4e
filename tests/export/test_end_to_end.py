"""From the emulated chips, through the driver and the writer, into the field's readers."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile

import biosoc_host as biosoc
from tests.export.recordings import READERS, content_of_raw
from tests.test_docs import ROOT, python_of

RATE = 1000
TROUBLED = "emu:chips=2,signal=ep,pace=free,dropout=1.3,unplug=2.2,outage=0.2"
SUBJECT = {"id": "S01", "sex": "F", "age": 34, "species": "Homo sapiens"}


def record_with_everything(path, profile):
    """Gaps of one chip and of both, triggers, a marker, parts, and two changes of one channel's gain."""
    with biosoc.connect(TROUBLED, profile=profile) as device:
        device.configure("ecg", rate=RATE, metadata={"subject": SUBJECT})
        channel = device.chips[0].channels[3]
        steps = [
            (300, lambda: setattr(channel, "gain", 320)),
            (700, lambda: device.mark("Augen öffnen")),
            (3000, lambda: setattr(channel, "gain", 20)),
        ]
        with device.start_recording(path, split="1s"):
            for block in device.stream():
                if steps and block.end >= steps[0][0]:
                    steps.pop(0)[1]()
                elif block.channels[3].volts_per_count > block.channels[0].volts_per_count:
                    break


def plain_volts(paths):
    """By the function that docs/reference/format.md gives to plain readers."""
    names = {}
    exec(python_of((ROOT / "docs" / "reference/format.md").read_text("utf-8")), names)
    return np.concatenate([names["read_volts"](path) for path in paths])


def marked_bad(content, shape):
    bad = np.zeros(shape, bool)
    for onset, duration, text in content.annotations:
        if text.startswith("BAD_"):
            columns = content.labels.index(text.split("@@")[1]) if "@@" in text else slice(None)
            bad[round(onset * RATE) : round((onset + duration) * RATE), columns] = True
    return bad


def test_every_reader_finds_the_same_volts_holes_and_events(cli, profile_path):
    record_with_everything("run.h5", profile_path)
    with biosoc.open("run.h5") as recording:
        volts, raw = plain_volts(recording.paths), recording.to_mne()
        np.testing.assert_array_equal(recording.volts(), volts)
        assert len(recording.paths) > 3
        assert len(recording.scale_changes) == 2
        assert {gap.cause for gap in recording.gaps} == {"chip silent", "link disconnected"}
        events = [(row / RATE, 0, label) for row, label, _ in recording.events if row < len(volts)]
        assert {label for *_, label in events} >= {"trigger 0", "Augen öffnen"}
        count = np.array([channel.volts_per_count for channel in recording.channels])
        count[3] /= 4
        start = recording.start_time - timedelta(seconds=recording.filter_delay)
    cli("verify", "run.h5")
    cli("export", "run.h5", "run.bdf")
    cli("export", "run.h5", "run.nwb")

    for content in (content_of_raw(raw), *(read(Path("run.bdf")) for read in READERS)):
        assert np.nanmax(np.abs(content.volts[: len(volts)] - volts) / count) < 0.5
        bad = marked_bad(content, content.volts.shape)
        assert np.array_equal(bad[: len(volts)], np.isnan(volts))
        assert bad[len(volts) :].all()
        assert set(events) <= set(content.annotations)

    with pynwb.NWBHDF5IO("run.nwb") as io:
        file = io.read()
        stored = file.acquisition["ElectricalSeries"].get_data_in_units()
        assert np.nanmax(np.abs(stored - volts) / count) < 0.5
        assert file.session_start_time == start
        assert file.intervals["events"]["start_time"][: len(events)] == pytest.approx([e[0] for e in events])
    found = inspect_nwbfile("run.nwb", importance_threshold=Importance.CRITICAL)
    assert list(found) == []
