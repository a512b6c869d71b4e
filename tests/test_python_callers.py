"""Python callers get what the command line gives: `~` in any path, and messages in their own words."""

from pathlib import Path

import pytest

import biosoc_host as biosoc
import firmware_protocol

FREE = "emu:pace=free"
TABLE = "fs = 10\nA (mV)\n" + "1\n2\n" * 20
PROFILE = Path(firmware_protocol.__file__).with_name("profile.toml").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for name in "home", "work":
        (tmp_path / name).mkdir()
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    (tmp_path / "home" / "p.toml").write_text(PROFILE, encoding="utf-8")
    yield tmp_path / "home"
    assert not Path("~").exists()


def test_the_home_folder_is_found_in_arguments_and_addresses(home):
    (home / "s.csv").write_text(TABLE)
    (home / "c.toml").write_text("gain = 160")
    with biosoc.connect(f"{FREE},signal=~/s.csv,state=~/state", profile="~/p.toml") as device:
        biosoc.calibrate_offset(device).save("~/offset.toml")
        device.configure(config="~/c.toml", calibrations=["~/offset.toml"])
        device.record("~/r.h5", 0.1, raw="~/r.bin")
    with biosoc.open("~/r.h5") as recording:
        assert recording.rows == 50
    assert {"state", "offset.toml", "r.h5", "r.bin"} <= {path.name for path in home.iterdir()}


def test_a_name_that_only_begins_with_a_tilde_stays():
    Path("~draft.csv").write_text(TABLE)
    with biosoc.connect(f"{FREE},signal=~draft.csv,state=~draft.state") as device:
        device.configure(gain=160)
    assert Path("~draft.state").exists()


def test_an_existing_file_is_refused_with_the_argument_that_allows_it():
    Path("r.h5").touch()
    with biosoc.connect(FREE) as device, pytest.raises(biosoc.InputError, match="overwrite=True"):
        device.record("r.h5", 0.1)


def test_a_report_goes_into_the_home_folder(home):
    with biosoc.connect(FREE) as device:
        biosoc.characterize(device, "~/report", only="registers")
    assert list((home / "report").iterdir())


def test_the_home_folder_is_found_in_a_configuration(cli, home):
    (home / "s.csv").write_text(TABLE)
    Path("c.toml").write_text(f'profile = "~/p.toml"\ndevice = "{FREE},signal=~/s.csv"')
    cli("record", home / "r.h5", "--config", Path("c.toml").absolute(), "--duration", 0.1)
    assert (home / "r.h5").exists()


def test_a_missing_device_is_asked_for_by_its_argument(monkeypatch):
    monkeypatch.delenv("BIOSOC_DEVICE", raising=False)
    monkeypatch.setattr("biosoc_host.addresses._attached", lambda: "")
    with pytest.raises(biosoc.InputError, match="device=") as caught:
        biosoc.connect()
    assert " -" not in str(caught.value)
