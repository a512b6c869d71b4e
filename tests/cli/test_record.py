import os
import subprocess
import sys
from contextlib import suppress

import h5py
import pytest

import biosoc_host as biosoc
from tests.ramps import check_ramp
from tools.daemons import until

RAMP = "emu:signal=ramp,pace=free"


@pytest.mark.parametrize(
    ("preset", "rate", "gain", "bandwidth", "bias"),
    [
        ("ecg", 500, 80, 3000, 1),
        ("eeg", 500, 320, 3000, 16),
        ("emg", 25e3, 160, 15e3, 16),
        ("EP", 25e3, 320, 15e3, 16),
    ],
)
def test_the_presets(cli, profile_path, preset, rate, gain, bandwidth, bias):
    profile = ["--profile", profile_path] if profile_path else []
    cli("record", "r.h5", "-d", RAMP, "--preset", preset, "--duration", "0.1s", *profile)
    assert check_ramp("r.h5", rate / 10) == []
    with biosoc.open("r.h5") as recording:
        names = ("gain", "bandwidth", "frontend_bias", "chopper", "data_format")
        stored = [recording.profile.read(recording.registers[0], name, 9) for name in names]
        assert stored == [gain, bandwidth, bias, True, "signed"]
        assert (recording.sample_rate, len(recording.channels), recording.emulated) == (rate, 10, True)
        assert recording.volts()[0, 0] == pytest.approx(-(1.2 if profile else 1.6) / gain)


def test_flags_override_the_file_which_overrides_the_preset(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("BIOSOC_DEVICE", f"{RAMP},chips=3")
    (tmp_path / "c.toml").write_text(f'device = "{RAMP},chips=2"\npreset = "emg"\nrate = 250\ngain = 20')
    cli("record", "r.h5", "--config", "c.toml", "--rate", "1 kHz", "--duration", "1")
    with biosoc.open("r.h5") as recording:
        assert (recording.rows, len(recording.channels), recording.channels[0].kind) == (1000, 20, "emg")
        assert recording.channels[0].volts_per_count == 1.6 / 20 / 2**19


def test_keep_records_with_the_chips_present_settings(cli):
    device = f"{RAMP},state=chips.json"
    with biosoc.connect(device) as chips:
        chips.configure(rate=200, gain=320)
    cli("record", "r.h5", "-d", device, "--keep", "--duration", "1")
    with biosoc.open("r.h5") as recording:
        assert (recording.rows, recording.channels[0].volts_per_count) == (200, 1.6 / 320 / 2**19)


def test_an_inexact_rate_is_announced_and_the_true_one_is_stored(cli):
    result = cli("record", "r.h5", "-d", RAMP, "--rate", "360", "--duration", "10")
    assert "no setting gives exactly 360 Hz: using 360.036" in result.stderr
    with h5py.File("r.h5") as file:
        assert (file.attrs["sample_rate"], len(file["samples"])) == (12.8e6 / (176 * 202), 3600)


def test_gaps_are_reported_loudly_and_are_no_failure(cli):
    result = cli("record", "r.h5", "-d", f"{RAMP},chips=2,dropout=1", "--duration", "3")
    assert "2 × chip silent" in result.stderr
    assert result.stdout.startswith("r.h5: 1500 rows (3 s), 2 gaps")


def test_parts_follow_each_other_without_a_seam(cli):
    cli("record", "r.h5", "-d", RAMP, "--duration", "2.5", "--split", "1s")
    with biosoc.open("r.h5") as recording:
        assert [
            check_ramp(path, rows) for path, rows in zip(recording.paths, (500, 500, 250), strict=True)
        ] == [[]] * 3
        assert recording.counts()[:, 0].tolist() == list(range(-(2**19), 1250 - 2**19))


@pytest.mark.skipif(sys.platform == "win32", reason="terminate() leaves no time for a summary on Windows")
def test_the_summary_counts_parts_that_were_taken_away(tmp_path):
    command = [
        sys.executable,
        "-m",
        "biosoc_host",
        "record",
        "r.h5",
        "-d",
        "emu:signal=ramp",
        "--split",
        "1s",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            until((tmp_path / "r.part003.h5").exists)
            (tmp_path / "r.h5").unlink()
        finally:
            process.terminate()
        assert process.stdout.read().endswith(" parts, of which 1 is no longer there\n")


@pytest.mark.parametrize(
    ("arguments", "sentence"),
    [
        ([], "--device emu"),
        (["-d", RAMP, "--gain", "100"], "choose 20, 80, 160 or 320"),
        (["-d", RAMP, "--rate", "60k"], "50000 Hz"),
        (["-d", f"{RAMP},chips=16", "--rate", "25k"], "bus"),
        (["-d", RAMP, "--preset", "ekg"], "no preset"),
        (["-d", RAMP, "--duration", "soon"], "is not a duration"),
        (["-d", RAMP, "--duration", "0"], "out of range"),
        (["-d", RAMP, "--addresses", "16"], "0 to 15"),
        (["-d", RAMP, "--keep", "--preset", "ecg"], "exclude each other"),
        (["-d", RAMP, "--pre-trigger", "1s"], "add --on-trigger"),
        (["-d", RAMP, "--config", "none.toml"], "cannot read"),
        (["-d", RAMP, "--raw", "r.h5"], "its own name"),
    ],
)
def test_wrong_usage_gets_a_sentence_and_leaves_no_file(cli, tmp_path, arguments, sentence):
    assert sentence in cli("record", "r.h5", *arguments, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_only_force_overwrites_and_not_before_there_is_something_to_record(cli, tmp_path):
    (tmp_path / "r.h5").write_text("precious")
    assert "--force" in cli("record", "r.h5", "-d", RAMP, "--duration", "1", status=2).stderr
    cli("record", "r.h5", "-d", f"{RAMP},version=9", "--duration", "1", "--force", status=1)
    assert (tmp_path / "r.h5").read_text() == "precious"
    cli("record", "r.h5", "-d", RAMP, "--duration", "1", "--force")
    assert check_ramp("r.h5", 500) == []


def test_a_terminal_shows_progress_with_gaps_and_their_cause(tmp_path):
    pty = pytest.importorskip("pty", reason="needs a POSIX terminal")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "biosoc_host", "record", "r.h5", "--duration", "2"]
    device = ["-d", "emu:signal=ramp,chips=2,dropout=0.3,outage=5"]
    shown = b""
    with subprocess.Popen(
        [*command, *device], cwd=tmp_path, stderr=theirs, env={**os.environ, "COLUMNS": "120"}
    ):
        os.close(theirs)
        with open(ours, "rb", 0) as terminal, suppress(OSError):  # noqa: PTH123
            while piece := terminal.read(4096):
                shown += piece
    lines = shown.decode().split("\r\x1b[K")
    assert any(
        all(part in line for part in ("0:00:0", "rows", "1 GAP", "B |", "disk", "chip silent"))
        for line in lines
    )
