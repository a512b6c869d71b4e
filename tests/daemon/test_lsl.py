"""The LSL outlets, as real pylsl inlets see them. lsl_api.cfg keeps all of it on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pylsl
import pytest

import biosoc_host as biosoc
from biosoc_host import clocks
from biosoc_host.files import is_being_written
from biosoc_host.lsl.outlets import Stamps, publish
from tests.ramps import MISSING
from tools.daemons import until

TIMEOUT = 60
MICROVOLTS_PER_COUNT = 1.6e6 / 80 / 2**19


class Inlet:
    """Gathers all that one outlet sends."""

    def __init__(self, suffix):
        name = f"biosoc-{socket.gethostname()}{suffix}"
        (found,) = pylsl.resolve_byprop("name", name, timeout=TIMEOUT)
        self.inlet = pylsl.StreamInlet(found, recover=False)
        self.info = self.inlet.info(TIMEOUT)
        self.inlet.open_stream(TIMEOUT)
        self._values, self._stamps = [], []

    def take(self, count):
        """Everything so far, once that is at least `count` samples."""

        def enough():
            values, stamps = self.inlet.pull_chunk(max_samples=10_000)
            self._values += values
            self._stamps += stamps
            return len(self._stamps) >= count

        until(enough)
        return np.array(self._values), np.array(self._stamps)


@pytest.fixture
def open_inlet():
    assert Path(os.environ["LSLAPICFG"]).samefile(Path(__file__).with_name("lsl_api.cfg"))
    with ExitStack() as stack:

        def opened(suffix):
            inlet = Inlet(suffix)
            stack.callback(inlet.inlet.close_stream)
            assert inlet.info.session_id() == "biosoc-tests"
            return inlet

        yield opened


def rows_of(microvolts):
    """Each sample's row in the stream, from whichever of its channels shows the ramp."""
    counts = np.round(microvolts / MICROVOLTS_PER_COUNT) + 2**19 - 4099 * np.arange(microvolts.shape[1])
    return np.nanmax(counts % 2**20, axis=1).astype(int)


def microvolts_in(path):
    """The file's rows as float32, NaN where missing, and the stream's row of the first."""
    with h5py.File(path) as file:
        counts, scale = file["samples"][:], file["channels"]["volts_per_count"]
        microvolts = np.where(counts == MISSING, np.nan, counts * scale * 1e6)
        return microvolts.astype(np.float32), int(file.attrs["first_row"])


def test_an_inlet_gets_the_files_values_and_stamps_that_stay_right_across_gaps(open_inlet, tmp_path):
    faults = "unplug=1,outage=0.7,lose_packets=0.01,drift=100"
    with biosoc.connect(f"emu:chips=2,signal=ramp,pace=free,{faults}") as device:
        device.configure("ecg", rate=1000)
        with device.joined() as stream, publish(stream, "-gaps"):
            inlet = open_inlet("-gaps")
            device.record(tmp_path / "run.h5", duration=4)
            stored, _ = microvolts_in(tmp_path / "run.h5")
            present = np.flatnonzero(~np.isnan(stored).all(axis=1))
            values, stamps = inlet.take(len(stored))

    kept = ~np.isnan(values).all(axis=1)
    values, stamps = values[kept][: len(present)], stamps[kept][: len(present)]
    np.testing.assert_array_equal(values, stored[present])
    assert np.isnan(values).any()
    assert np.diff(present).max() > 600
    np.testing.assert_allclose(stamps - stamps[0], (present - present[0]) / 1000.1, atol=0.001)
    np.testing.assert_allclose(np.diff(stamps), np.diff(present) / 1000, rtol=0.0021)


def test_the_channels_are_described_and_labels_stay_text(open_inlet):
    with biosoc.connect("emu:chips=2,pace=free") as device:
        device.configure("ecg", rate=250)
        device.select(chips=0).set(power_down=True)
        device.select(chips=1, channels=2).set(label="<Fp1 & µ>", kind="eeg")
        with device.joined() as stream, publish(stream, "-described"):
            info = open_inlet("-described").info

    assert (info.type(), info.channel_count(), info.nominal_srate()) == ("ExG", 10, 250)
    description = ElementTree.fromstring(info.as_xml()).find("desc")
    channels = [{fact.tag: fact.text for fact in channel} for channel in description.find("channels")]
    assert [channel["type"] for channel in channels] == ["ECG", "ECG", "EEG"] + ["ECG"] * 7
    assert channels[2] == {
        "label": "<Fp1 & µ>",
        "unit": "microvolts",
        "type": "EEG",
        "chip": "1",
        "chip_channel": "2",
    }
    assert description.findtext("acquisition/emulated") == "true"
    assert description.findtext("synchronization/can_drop_samples") == "true"


def test_two_daemons_join_one_experiment_on_one_time_axis(daemon, start_daemon, open_inlet):
    other = start_daemon("-d", "emu:signal=ramp", "--rate", "2k", "--lsl")
    until(lambda: (other.client.status()["row"] or 0) > 1000)
    rates = {daemon.port: 1000, other.port: 2000}
    inlets = {port: (open_inlet(f"-{port}"), open_inlet(f"-{port}-markers")) for port in rates}
    for samples, _ in inlets.values():
        samples.take(1)

    moment = time.time()
    on_lsl = moment + clocks.offset(time.time, pylsl.local_clock)
    marked = {each.port: each.client.mark("cue µ", moment)["row"] for each in (daemon, other)}

    for port, (samples, markers) in inlets.items():
        labels, (marker_stamp,) = markers.take(1)
        assert labels.tolist() == [["cue µ"]]
        assert marker_stamp == pytest.approx(on_lsl, abs=0.005)
        values, stamps = samples.take(1)
        values, stamps = samples.take(marked[port] - rows_of(values)[0] + 200)
        rows = rows_of(values)
        assert (np.diff(rows) == 1).all()
        np.testing.assert_allclose(np.diff(stamps), 1 / rates[port], rtol=0.0021)
        assert abs(rows[abs(stamps - marker_stamp).argmin()] - marked[port]) <= 1


def test_record_publishes_what_it_stores(open_inlet, tmp_path):
    path = tmp_path / "run.h5"
    command = [sys.executable, "-m", "biosoc_host", "record", path, "-d", "emu:signal=ramp", "--lsl"]
    with subprocess.Popen(command) as process:
        try:
            values, stamps = open_inlet("").take(100)
        finally:
            process.terminate()
    # On Windows, terminate() kills the command, and its engine then closes the file.
    assert process.returncode == (sys.platform == "win32")
    until(lambda: not is_being_written(path))
    np.testing.assert_array_equal(values, microvolts_in(path)[0][rows_of(values)])
    assert np.median(np.diff(stamps)) == pytest.approx(1 / 500, rel=0.0021)


def test_stamps_follow_a_drifting_and_wavering_fit_without_a_jump():
    stamps, wavering = Stamps(1000), np.random.default_rng(0).uniform(-0.001, 0.001, 600).repeat(100)
    true = np.arange(600_000) / 1000.1
    taken = [stamps.take(row, 10, true[row] + wavering[row // 10]) for row in range(0, len(true), 10)]
    np.testing.assert_allclose(np.concatenate(taken), true, atol=0.0011, rtol=0)
    np.testing.assert_allclose(np.diff(np.concatenate(taken)), 0.001, rtol=0.00201)


def test_stamps_jump_when_the_fit_is_far_off():
    stamps = Stamps(1000)
    stamps.take(0, 10, 5.0)
    assert stamps.take(10, 10, 5.11)[0] == 5.11
