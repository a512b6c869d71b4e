"""`biosoc sweep`."""

import csv
from pathlib import Path

import pytest

from biosoc_host.bench.rig import Rig
from biosoc_host.bench.sweep import parse_steps
from firmware_protocol.profile import default_profile

EMU = "emu:pace=free,state=state"


@pytest.fixture
def sweep(cli):
    def run(*words, device=EMU, status=0):
        result = cli("sweep", *words, "-d", device, "--duration", 0.2, status=status)
        table = Path("sweep.csv")
        return list(csv.DictReader(table.read_text().splitlines())) if table.exists() else result.stderr

    return run


def test_it_finds_the_bad_channels_gain_and_restores_the_chip(cli, sweep):
    cli("regs", "set", "gain", 160, "0x63", 9, "-d", EMU)
    before = Path("state").read_text()
    rows = sweep("gain=20,320", "--measure", "gain", device=f"{EMU},bad_channel=0.3")
    errors = [abs(float(row["measured_gain"]) / float(row["gain"]) - 1) for row in rows]
    assert [index for index, error in enumerate(errors) if error > 0.01] == [3, 13]
    assert (Path("state").read_text(), rows[0]["emulated"]) == (before, "true")
    assert Path("sweep.png").read_bytes().startswith(b"\x89PNG")


def test_one_dac_code_moves_the_offset_by_the_published_step(sweep):
    rows = sweep("dac_value=2048,2058,4000", "--measure", "offset", "--channels", 4)
    assert float(rows[0]["offset_uV"]) - float(rows[1]["offset_uV"]) == pytest.approx(3020, rel=0.01)
    assert (rows[2]["offset_uV"], rows[2]["note"]) == ("", "clipped")


def test_two_fields_and_a_rate_that_is_too_high(sweep):
    rows = sweep(
        "reduction=1,20",
        "chopper",
        "--rate",
        1000,
        "--config",
        _config(),
        "--channels",
        0,
        "--band",
        "5..100",
    )
    assert [(row["reduction"], row["chopper"], "limit" in row["note"]) for row in rows] == [
        ("1", "off", True),
        ("1", "on", True),
        ("20", "off", False),
        ("20", "on", False),
    ]
    assert float(rows[3]["noise_uVrms"]) < float(rows[2]["noise_uVrms"])


def _config():
    Path("c.toml").write_text("decimation = 128")
    return "c.toml"


def test_ctrl_c_keeps_the_points_so_far(sweep, monkeypatch):
    original = Rig.set

    def interrupted(rig, **settings):
        if settings == {"adc_bias": 2}:
            raise KeyboardInterrupt
        original(rig, **settings)

    monkeypatch.setattr(Rig, "set", interrupted)
    assert [row["adc_bias"] for row in sweep("adc_bias", status=1)] == ["1"] * 10


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Gain=80..320", [80, 160, 320]),
        ("dac_value=0x10-0x30:16", [16, 32, 48]),
        ("adc_bias=3..1,8", [3, 2, 1, 8]),
    ],
)
def test_values_as_lists_and_ranges(text, values):
    assert parse_steps(text, default_profile()).values == values


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("gian", "did you mean 'gain'"),
        ("gain=100", "choose 20, 80, 160 or 320"),
        ("gain chopper bandwidth", "one field, or two"),
        ("dac_value gain", "more than 4096 points"),
        ("power_down", "gives no samples"),
        ("gain --band 1..1k", "above half the rate"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused_and_leaves_no_file(sweep, words, message):
    assert message in sweep(*words.split(), status=2)
