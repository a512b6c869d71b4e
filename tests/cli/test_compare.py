"""`biosoc compare`."""

import json

import numpy as np
import pytest

from biosoc_host.comparison.fidelity import MARGIN, RATE, Excerpt


@pytest.fixture
def compared(cli):
    def run(*arguments, seconds=1):
        result = json.loads(cli("compare", *arguments, "--duration", seconds, "--json").stdout)
        return result, {entry["name"].split()[0]: entry for entry in result["front_ends"]}

    return run


def test_a_real_ecg_goes_through_all_five(cli, data):
    result = cli("compare", data / "100.hea", "--channel", "v5", "--duration", 2)
    assert result.stderr == ""
    lines = result.stdout.splitlines()
    assert "channel V5: 2 s" in lines[0]
    assert [line.split()[0] for line in lines[4:9]] == ["Tomasik", "Bronskowski", "Ng", "Yan", "Brindha"]
    for line, power in zip(lines[4:9], ["28.7 mW", " 1 mW", "1.455 mW", "0.04 mW", "none"], strict=True):
        assert power in line
        assert " no " in line
    assert "models" in lines[10]


def test_hum_gets_through_as_the_published_cmrr_says(compared):
    result, ends = compared("eeg", "--mains", 60, "--hum", "500mV", seconds=3)
    assert (result["mains"], result["hum"], result["emulated"]) == (60, 0.5, True)
    rms = 0.5 / 2**0.5
    assert ends["Bronskowski"]["hum"] == pytest.approx(rms / 10 ** (60 / 20), rel=0.05)
    assert ends["Ng"]["hum"] == pytest.approx(rms / 10 ** (117 / 20), rel=0.2)
    assert ends["Yan"]["hum"] < rms / 10 ** (99 / 20)
    assert ends["Tomasik"]["hum"] < rms / 10 ** (80 / 20)
    assert ends["Brindha"]["hum"] < ends["Bronskowski"]["hum"] / 100, "the same CMRR, but with a notch"


@pytest.mark.parametrize(
    ("offset", "clipping"),
    [
        ("40mV", {"Yan"}),
        ("-200mV", {"Yan", "Brindha"}),
        ("900mV", {"Yan", "Brindha", "Bronskowski"}),
        ("2V", {"Yan", "Brindha", "Bronskowski", "Ng", "Tomasik"}),
    ],
)
def test_an_offset_clips_those_that_cannot_bear_it(compared, offset, clipping):
    result, ends = compared("ecg", "--offset", offset)
    assert {name for name, entry in ends.items() if entry["clipped"]} == clipping
    for name, entry in ends.items():
        share = entry["error"] / result["rms"]
        assert share == pytest.approx(1, abs=0.01) if name in clipping else share < 0.15
    assert ("high-pass" in ends["Tomasik"]["remark"]) == (offset in ("900mV", "2V"))


def test_a_large_signal_gets_a_lower_gain_and_a_quiet_mode_less_error(compared, tmp_path):
    times = np.arange(1000) / 500
    rows = np.column_stack([times, *[np.zeros(1000)] * 11, 8 * np.sin(2 * np.pi * 10 * times)])
    header = "time (s)," + ",".join(f"c{column} (mV)" for column in range(12))
    np.savetxt(tmp_path / "large.csv", rows, delimiter=",", header=header, comments="")
    result, ends = compared("large.csv", "--channel", 11)
    assert result["rms"] == pytest.approx(8e-3 / 2**0.5, rel=0.01)
    assert [ends[name]["gain"] for name in ("Tomasik", "Bronskowski", "Ng")] == [160, 148, 40]
    assert ends["Tomasik"]["error"] < 0.015 * result["rms"], "gain error, and distortion at 0.8 of full scale"

    frugal, quiet = (compared("large.csv", *flag)[1] for flag in ([], ["--low-noise"]))
    for name, powers in ("Tomasik", [28.7e-3, 209.8e-3]), ("Bronskowski", [1e-3, 12.8e-3]):
        assert [frugal[name]["power"], quiet[name]["power"]] == powers
        assert quiet[name]["error"] < 0.7 * frugal[name]["error"]


def test_the_error_is_what_was_added_and_a_delay_is_none():
    excerpt = Excerpt.load("ecg", None, 4)
    longer = Excerpt.load("ecg", None, 4.1).volts
    late = longer[32 : 32 + len(excerpt.volts) : 16]
    times = MARGIN + np.arange(len(late)) * 16 / RATE
    assert excerpt.error_of(late + 0.2, 50)[0] < 0.01 * excerpt.rms
    added = 2**0.5 * (30e-6 * np.sin(2 * np.pi * 50 * times) + 40e-6 * np.sin(2 * np.pi * 80 * times))
    assert excerpt.error_of(late + added, 50) == pytest.approx((50e-6, 30e-6), rel=0.02)


def test_measuring_tells_published_figures_from_assumed_ones(cli):
    lines = cli("compare", "--measure").stdout.splitlines()[1:-2]
    assert all(line.endswith("agrees") for line in lines)
    assumed = [line.split()[0] for line in lines if "(" in line]
    assert assumed == ["Bronskowski", *["Yan"] * 3, *["Brindha"] * 7]


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("", "name a SIGNAL"),
        ("ecg --measure", "no option but --json"),
        ("--measure --hum 1V", "no option but --json"),
        ("ekg", "neither a file nor a signal"),
        ("ecg --channel 10", "its numbers are 0 to 9"),
        ("ecg --mains 55", "choose 50 or 60"),
        ("ecg --offset 200", "like 200mV"),
        ("ecg --hum -1", "choose 0 to 10 V"),
        ("ecg --duration 1h", "choose 0.5 to 120 s"),
    ],
)
def test_what_cannot_be_compared_is_refused_with_a_remedy(cli, arguments, remedy):
    assert remedy in cli("compare", *arguments.split(), status=2).stderr
