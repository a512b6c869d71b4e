"""`biosoc contact`."""

import json
import re

import numpy as np
import pytest

from biosoc_host.cli import contact
from biosoc_host.dsp.quality import Contact
from biosoc_host.model import Channel


@pytest.fixture
def device(tmp_path):
    """Channel 1 is noisy, 2 and 3 are bridged, and 4 has an offset, a drift and hum."""
    seconds, random = np.arange(4000) / 500, np.random.default_rng(0)
    microvolts = random.normal(0, 15, (4000, 5))
    microvolts[:, 1] *= 40
    microvolts[:, 3] = microvolts[:, 2]
    microvolts[:, 4] += 8000 + 100 * seconds + 200 * np.sqrt(2) * np.sin(2 * np.pi * 50 * seconds)
    header = ",".join(["time (s)", *(f"e{k} (uV)" for k in range(5))])
    np.savetxt(
        tmp_path / "s.csv", np.column_stack([seconds, microvolts]), "%.3f", ",", header=header, comments=""
    )
    return f"emu:pace=free,signal={tmp_path / 's.csv'}"


def test_json_has_the_figures_and_names_bad_contacts(cli, device):
    found = json.loads(cli("contact", "-d", device, "--json", "--duration", 3).stdout)
    channels = found["channels"]
    assert found["emulated"] is True
    assert [each["flags"] for each in channels[:6]] == [
        [],
        ["noisy"],
        ["bridged"],
        ["bridged"],
        ["hum"],
        ["flat"],
    ]
    assert channels[2]["bridged_to"] == "chip0_ch3"
    assert [channels[4][name] for name in ("offset", "drift", "hum")] == pytest.approx(
        [8.25e-3, 1e-4, 2e-4], rel=0.08
    )


def test_without_a_terminal_the_table_is_printed_once(cli, device):
    lines = cli("contact", "-d", device).stdout.splitlines()
    assert len(lines) == 12
    assert re.fullmatch(r"chip0_ch2 +ecg( +-?\d+\.\d){4}  bridged to chip0_ch3", lines[3])
    assert "No impedance" in lines[-1]


def test_a_duration_too_short_to_judge_is_refused(cli):
    assert "at least 1s" in cli("contact", "-d", "emu", "--duration", "0.2s", status=2).stderr


def test_a_table_too_long_for_the_terminal_begins_with_the_bad_contacts():
    channels = [Channel(f"e{k}\x1b", 0, k, "eeg", 1.0) for k in range(5)]
    contacts = [Contact(0, 0, 0, 0, (), None)] * 4 + [Contact(None, None, None, None, ("clipped",), None)]
    lines = contact._table(channels, contacts, 2)
    assert lines[1].startswith("e4")
    assert lines[3] == "and 3 more, 0 of them flagged"
    assert "\x1b" not in "".join(lines)
