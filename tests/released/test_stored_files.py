"""Whatever users stored with the first release opens whole."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import biosoc_host as biosoc
from tests.released.observing import read_chips, read_recording

HERE = Path(__file__).parent
CLOSED = ["run", "night", "night.part002", "held", "tracked", "second-profile", "bare", "recovered"]
CRASHED = ["crashed", "torn"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_copies(tmp_path, monkeypatch):
    shutil.copytree(HERE / "files", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def released(name):
    return json.loads((HERE / "read" / f"{name}.json").read_text(encoding="utf-8"))


def released_settings(name):
    """As released, but a DC suppression that came from a preset is now "auto"."""
    expected = released("settings")[name]
    if name not in ("lab.toml", "offset.toml"):
        for channel in expected["channels"]:
            channel[2] = "auto"
    return expected


def without_additions(found, expected):
    """`found`, less the keys that were added since `expected` was written."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return {key: without_additions(found[key], expected[key]) for key in expected if key in found}
    if isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
        return [without_additions(*pair) for pair in zip(found, expected, strict=True)]
    return found


def assert_reads_as_released(name, **changed):
    facts, arrays = read_recording(f"{name}.h5")
    assert facts == released(name)["recording"] | changed
    with np.load(HERE / "read" / f"{name}.npz") as expected:
        np.testing.assert_array_equal(arrays["counts"], expected["counts"], strict=True)
        np.testing.assert_array_equal(arrays["dac"], expected["dac"], strict=True)
        np.testing.assert_allclose(arrays["volts"], expected["volts"], rtol=1e-12, strict=True)


@pytest.mark.parametrize("name", CLOSED + CRASHED)
def test_a_recording_reads_as_it_did_and_is_not_changed_by_that(name):
    assert_reads_as_released(name)
    assert Path(f"{name}.h5").read_bytes() == (HERE / "files" / f"{name}.h5").read_bytes()


@pytest.mark.parametrize("name", ["held", "tracked"])
def test_the_suppressed_dc_comes_back_as_it_did(name):
    with biosoc.open(f"{name}.h5") as recording, np.load(HERE / "read" / f"{name}.npz") as expected:
        np.testing.assert_allclose(recording.volts(dc=True), expected["volts_with_dc"], atol=1e-8)


@pytest.mark.parametrize("name", CLOSED + CRASHED)
def test_info_gives_every_key_that_it_gave(cli, name):
    expected = released(name)["info"]
    found = json.loads(cli("info", f"{name}.h5", "--json").stdout)
    found["files"] = [Path(path).name for path in found["files"]]
    for estimate in ("measured_rate", "drift_ppm", "flags"):  # A later release may judge these better.
        expected[estimate] = found[estimate]
    assert without_additions(found, expected) == expected


@pytest.mark.parametrize("name", CLOSED)
def test_a_recording_verifies(cli, name):
    cli("verify", f"{name}.h5")


@pytest.mark.parametrize("name", CRASHED)
def test_a_crashed_recording_recovers_with_every_row(cli, name):
    cli("recover", f"{name}.h5")
    assert not Path(f"{name}.h5-journal").exists()
    assert_reads_as_released(name, state="recovered")
    cli("verify", f"{name}.h5")
    with h5py.File(f"{name}.h5") as file:
        assert len(file["samples"]) == released(name)["recording"]["rows"]


@pytest.mark.parametrize("name", ["run", "night", "torn"])
def test_a_recording_exports_with_every_row(cli, name):
    cli("export", f"{name}.h5", "out.bdf")
    cli("export", f"{name}.h5", "out.csv")
    lines = Path("out.csv").read_text(encoding="utf-8-sig").splitlines()
    assert sum(line[0].isdigit() for line in lines) == released(name)["recording"]["rows"]


def test_a_capture_with_its_notes_decodes_as_it_did(cli):
    cli("decode", "run.bin", "decoded.h5")
    assert_reads_as_released("decoded")


def test_a_bare_capture_decodes_as_it_did(cli):
    cli("decode", "bare.bin", "again.h5", "--rate", 250)
    with biosoc.open("again.h5") as again, np.load(HERE / "read" / "bare.npz") as expected:
        np.testing.assert_allclose(again.volts(), expected["volts"], rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "chips"), [("ecg.toml", 1), ("eeg.toml", 10), ("emg.toml", 1), ("ep.toml", 1), ("lab.toml", 2)]
)
def test_a_configuration_sets_what_it_did(name, chips):
    with biosoc.connect(f"emu:chips={chips},pace=free") as device:
        device.configure(config=name)
        assert read_chips(device) == released_settings(name)


def test_a_configuration_names_its_device_profile_and_metadata(cli):
    cli("record", "new.h5", "--config", "lab.toml", "--duration", "0.1")
    with biosoc.open("new.h5") as recording:
        assert recording.metadata["room"] == {"number": 3, "shielded": True}
        assert [channel.label for channel in recording.channels[:4]] == ["Fp1", "Fp2", "µ-Ä", "Фз"]


@pytest.mark.parametrize("name", ["profile.toml", "second-profile.toml"])
def test_a_profile_gives_the_registers_that_it_did(name):
    with biosoc.connect("emu:pace=free", profile=name) as device:
        device.configure("emg")
        assert read_chips(device) == released_settings(name)


@pytest.mark.parametrize("profile", [None, "profile.toml"], ids=["built-in", "copy"])
@pytest.mark.parametrize("name", ["cmrr.toml", "offset.toml"])
def test_a_calibration_sets_what_it_did(name, profile):
    with biosoc.connect("emu:pace=free", profile=profile) as device:
        device.configure("ecg", calibrations=[name])
        assert read_chips(device) == released_settings(name)


@pytest.mark.parametrize(
    ("command", "name"), [("load", "dump.toml"), ("load", "dump.json"), ("run", "bring-up.regs")]
)
def test_a_dump_or_script_sets_what_it_did(cli, command, name):
    cli("regs", command, name, "-d", "emu:chips=2,state=new.state")
    with biosoc.connect("emu:chips=2,state=new.state") as device:
        assert read_chips(device) == released("settings")[name]


def test_the_emulator_starts_from_its_state():
    with biosoc.connect("emu:chips=2,state=regs.state") as device:
        assert read_chips(device) == released("settings")["regs.state"]
