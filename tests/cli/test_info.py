import json
from dataclasses import replace

import pytest

from biosoc_host.model import ClockPoint, Event
from biosoc_host.storage.writer import RecordingWriter
from tests.storage.streams import START, counts, make_block, make_setup, outage, record

SETUP = make_setup(chips=(0, 1), per_chip=2)


@pytest.fixture
def _run(tmp_path):
    samples = counts(0, 3000, 4) >> 8
    samples[:, 2] = 0
    clock = tuple(ClockPoint(row, row / 1000.05) for row in (0, 1000, 2000))
    events = tuple(Event(100 * number, f"beat {number}", "marker") for number in range(12))
    record(
        tmp_path / "run.h5",
        [make_block(SETUP, 0, 3000, outage(SETUP, 500, 600), samples, events=events, clock=clock)],
    )


@pytest.mark.usefixtures("_run")
def test_json_has_the_root_attributes_and_the_tables(cli):
    info = json.loads(cli("info", "run.h5", "--json").stdout)
    expected = {"format": "biosoc", "format_version": 1, "sample_rate": 1000, "start_time": START.isoformat()}
    expected |= {
        "state": "complete",
        "emulated": True,
        "device": "emu",
        "first_row": 0,
        "filter_delay": 0.0015,
    }
    expected |= {"rows": 3000, "duration": 3, "missing_rows": 100, "flags": {"1.0": ["flat"]}}
    assert {name: info[name] for name in expected} == expected
    assert (info["measured_rate"], info["drift_ppm"]) == pytest.approx((1000.05, 50))
    assert info["gaps"][1] == {"row": 500, "length": 100, "chip": 1, "cause": "outage"}
    assert (len(info["events"]), info["channels"][3]["label"]) == (12, "1.1")


@pytest.mark.usefixtures("_run")
def test_text_counts_a_shared_gap_once(cli):
    text = " ".join(cli("info", "run.h5").stdout.split())
    for words in (
        "gaps 1, in 100 rows",
        "chip 0-1 outage",
        "+50.0 ppm",
        "flat (3 s)",
        "emulated",
        "and 2 more",
    ):
        assert words in text


@pytest.mark.parametrize("options", [(), ("--json",)])
def test_users_text_cannot_steer_the_terminal(cli, tmp_path, options):
    nasty = "a\x1b[2J\nb\u202e\x9b"
    setup = make_setup(per_chip=1, device=nasty, metadata={nasty: nasty, "list": [nasty]})
    setup = replace(setup, channels=(setup.channels[0]._replace(label=nasty),))
    record(tmp_path / "run.h5", [make_block(setup, 0, 5, events=(Event(0, nasty, nasty),))])
    text = cli("info", "run.h5", *options).stdout
    assert text.count("[2J\\nb") == 7
    assert text.replace("\n", "").isprintable()


def test_a_recording_in_progress_is_described(cli, tmp_path):
    with RecordingWriter(tmp_path / "run.h5", SETUP, START):
        assert "still being written" in cli("info", "run.h5").stdout


@pytest.mark.parametrize("command", ["info", "verify", "recover"])
def test_a_foreign_or_absent_file_is_a_sentence_and_status_2(cli, tmp_path, command):
    (tmp_path / "notes.txt").write_text("notes")
    assert "not a biosoc recording" in cli(command, "notes.txt", status=2).stderr
    assert "cannot read absent.h5" in cli(command, "absent.h5", status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
