import json
import re
from html.parser import HTMLParser
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

import biosoc_host as biosoc
from firmware_protocol.profile import Profile
from tests.bench.boards import Board, Wired, emulator

PAPER = {
    "bad_register_bits": (0, 0),
    **{f"gain_{gain}": (0.99 * gain, 1.01 * gain) for gain in (20, 80, 160, 320)},
    "gain_mismatch": (0.1, 1),
    "bandwidth_3000": (2.9, 3.1),
    "bandwidth_15000": (14.5, 15.5),
    "offset_low_power": (-34, 34),
    "offset_low_noise": (-12, 12),
    "cmrr": (80, 130),
    "step_clipped": (1, 10),
    "step_time_constant": (0.8, 1.2),
    "noise_ecg": (1.13, 1.74),
    "noise_ecg_unchopped": (3.1, 3.6),
    "noise_eeg": (0.2, 0.68),
    "noise_emg": (1, 3.9),
    "noise_ep": (1, 3.2),
    "noise_eeg_rms": (25, 50),
    "peak_sndr": (73.5, 77),
    "enob": (11.9, 12.5),
    "enob_eeg": (15.2, 17),
    "crosstalk": (-90, -60),
}
"""The paper's table. Where it gives only one bound, the other keeps a silent channel from passing."""


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.source = Path(folder, "report.html").read_text("utf-8")
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data

    def row(self, name):
        return re.search(f"<tr><td>{name}.*?</tr>", self.source)[0]


def results(folder):
    return json.loads(Path(folder, "results.json").read_text("utf-8"), parse_constant=pytest.fail)


def values(figure):
    return np.array([entry["value"] for entry in figure["values"]], float)


def culprits(figure):
    return [(entry["chip"], entry["channel"]) for entry in figure["values"] if not entry["passed"]]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder of a whole run."""
    folder, shares = tmp_path_factory.mktemp("whole"), []
    with emulator() as device:
        device.configure("emg", cmrr_trim=30)
        before = device.snapshot()
        assert biosoc.characterize(device, folder, progress=shares.append).passed
        assert device.snapshot() == before
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)
    assert np.diff(shares).max() < 0.05
    return folder


@pytest.mark.parametrize("key", PAPER)
def test_the_emulator_agrees_with_the_paper(whole, key):
    figure, (low, high) = results(whole)["figures"][key], PAPER[key]
    assert low <= values(figure).min() <= values(figure).max() <= high
    assert figure["published"]


def test_the_json_says_what_it_is_and_how_long_hardware_would_take(whole):
    document = results(whole)
    assert (document["format"], document["format_version"]) == ("biosoc-characterization", 1)
    assert (document["emulated"], document["passed"], document["left_out"]) == (True, True, [])
    assert 900 < document["hardware_seconds"] < 1200
    (curves,) = document["charts"]["cmrr"][0]["curves"]
    assert np.argmax(curves["y"], axis=1).tolist() == values(document["figures"]["cmrr_trim"]).tolist()


def test_the_report_owns_up_to_the_emulator_figure_by_figure(whole):
    page = Page(whole)
    assert "Nothing here was measured on silicon" in page.text
    assert "read back" in page.row("Peak SNDR")
    assert "<td>75 dB</td>" in page.row("Peak SNDR")
    assert "read back" not in page.row("Register bits")


def test_the_report_needs_nothing_outside_itself(whole):
    page = Page(whole)
    assert page.tags.count("svg") >= 12
    assert not {"script", "link", "img"} & set(page.tags)
    ids = {f"#{value}" for name, value in page.attributes if name == "id"}
    assert {value for name, value in page.attributes if name in ("href", "src")} == ids
    assert not re.search(r"url\(|@import|\bnan\b|\binf\b", page.source)


def test_a_chip_with_a_bad_channel_fails_and_that_channel_is_named(cli):
    device = "emu:pace=free,chips=2,bad_channel=1.3"
    result = cli("characterize", "-d", device, "--only", "Gain, cmrr", "--out", "out", status=1)
    assert "figures fail on the emulator, the first on chip 1, channel 3" in result.stderr
    assert "Hardware would take" in result.stdout
    figures = results("out")["figures"]
    assert culprits(figures["gain_80"]) == culprits(figures["cmrr"]) == [(1, 3)]
    assert culprits(figures["gain_mismatch"]) == [(1, None)]
    assert "failing channel" in Page("out").text


def test_hardware_is_measured_through_its_generator_and_its_name_stays_text(tmp_path):
    name = '</title><script>alert("x")</script> & µ\udcff'
    board = Board(name=name)
    with biosoc.connect(board) as device:
        assert biosoc.characterize(device, tmp_path, only=["offset"], generator=Wired(board)).passed
    page, document = Page(tmp_path), results(tmp_path)
    assert "script" not in page.tags
    assert name[:-1] in page.text
    assert "emulator" not in page.text
    assert "read back" not in page.text
    assert document["device"] == name
    assert not any(figure["read_back"] for figure in document["figures"].values())


def test_the_second_profile_passes(cli):
    profile = Path(__file__).parents[1] / "second_profile.toml"
    only = "registers,gain,decimation,offset,suppression,crosstalk"
    assert (
        "14 of 14 figures pass"
        in cli("characterize", "-d", "emu:pace=free", "--profile", profile, "--only", only).stdout
    )


def test_a_chip_that_scales_otherwise_than_the_profile_assumes_is_found_out(tmp_path):
    text = files("firmware_protocol").joinpath("profile.toml").read_text("utf-8")
    board = Board(profile=Profile.parse(text.replace('value = "normalised"', 'value = "shifted"'), "profile"))
    with biosoc.connect(board) as device:
        assert not biosoc.characterize(device, tmp_path, only="decimation", generator=Wired(board)).passed
    assert "scale_law, normalised, does not fit" in results(tmp_path)["figures"]["decimation_error"]["note"]


def test_a_silent_generator_fails_all_that_needs_a_signal(tmp_path):
    board = Board()
    silent = Wired(board, lambda wanted: {"amplitude": 0})
    with biosoc.connect(board) as device:
        biosoc.characterize(device, tmp_path, only="gain,decimation,suppression,crosstalk", generator=silent)
    figures = results(tmp_path)["figures"]
    assert [key for key, figure in figures.items() if figure["verdict"] == "pass"] == []


def test_a_stuck_register_is_named(cli):
    result = cli("characterize", "-d", "emu:pace=free,stuck=20", "--only", "registers", status=1)
    assert "register 0x14: bit 0 is stuck at 0" in result.stdout


def test_an_experiment_that_breaks_off_fails_and_leaves_the_others(cli):
    cli(
        "characterize",
        "-d",
        "emu:pace=free,lose_packets=0.1",
        "--only",
        "registers,offset",
        "--out",
        "out",
        status=1,
    )
    verdicts = {key: figure["verdict"] for key, figure in results("out")["figures"].items()}
    assert verdicts == {"bad_register_bits": "pass", "offset_finished": "fail"}


def test_what_a_slow_bus_cannot_carry_is_not_measured(cli):
    result = cli("characterize", "-d", "emu:pace=free,bus=5e6", "--only", "gain", "--out", "out")
    assert "1 could not be measured" in result.stdout
    assert results("out")["figures"]["bandwidth_15000"]["verdict"] == "not measured"


@pytest.mark.parametrize("corner", [0.01, 0.05, 1])
def test_the_external_high_pass_is_noticed_before_it_fails_a_good_chip(cli, tmp_path, corner):
    result = cli("characterize", "-d", f"emu:pace=free,highpass={corner}", status=1)
    assert "short it, or run with --only registers,gain,decimation,cmrr,crosstalk" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_bad_input_is_refused_and_an_old_report_is_kept(cli, tmp_path):
    command = ("characterize", "-d", "emu:pace=free", "--only")
    assert "noise" in cli(*command, "nosie", status=2).stderr
    (tmp_path / "results.json").write_text("mine")
    assert "--force" in cli(*command, "registers", "--out", ".", status=2).stderr
    assert "cannot make the folder" in cli(*command, "registers", "--out", "results.json/x", status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    cli(*command, "registers", "--out", ".", "--force")
    assert results(".")["passed"]
