"""Recordings that start by themselves, and that go on after a crash."""

import sys
import time
from datetime import datetime, timedelta

import numpy as np
import psutil
import pytest

import biosoc_host as biosoc
from biosoc_host.client import wall_clock
from biosoc_host.client.wall_clock import parse_moment
from tests.daemon.talking import kill, read_ramp
from tools.daemons import until

RAMP = ("-d", "emu:signal=ramp", "--rate", "1k")


def recording_in(daemon, state):
    return until(lambda: (now := daemon.client.status()["recording"]) and now["state"] == state and now)


def committed_block(daemon, path):
    """A live block, with the time that the daemon gives it, once it is safe in the file."""
    recording_in(daemon, "recording")
    block = list(daemon.client.stream(0.2))[-1]

    def is_stored():
        with biosoc.open(path) as recording:
            return recording.start_time.timestamp() + recording.duration > block.time + 0.3

    until(is_stored)
    return block


@pytest.mark.slow
def test_three_kills_give_one_recording_with_three_gaps_and_true_times(start_daemon):
    daemon = start_daemon(*RAMP, "--resume")
    daemon.wait_for("streaming")
    daemon.client.configure(chips=[0], channels=[0], label="Cz")
    planned_end = daemon.client.start("week", duration="7d", metadata={"subject": "S01"})["planned_end"]
    daemon.client.configure(chips=[0], channels=[1], gain=320)
    path, blocks = daemon.folder / "week.h5", []
    for engine_too in (True, False, True):
        blocks.append(committed_block(daemon, path))
        kill(daemon, engine_too)
        daemon = start_daemon(*RAMP, "--resume", "--record", "other")
    blocks.append(committed_block(daemon, path))
    assert daemon.client.status()["channels"][1]["gain"] == 320
    end = daemon.client.stop()

    with biosoc.open(path) as recording:
        assert (len(recording.paths), len(recording.gaps), recording.state != "recording") == (4, 3, True)
        assert (recording.metadata, recording.channels[0].label) == ({"subject": "S01"}, "Cz")
        lost = sum(gap.length for gap in recording.gaps)
        assert (end["planned_end"], end["gaps"], end["lost_rows"]) == (planned_end, 3, lost)
        ramp = recording.counts(channels=[0])[:, 0]
        for block in blocks:
            row = round((block.time + recording.filter_delay - recording.start_time.timestamp()) * 1000)
            assert block.samples[0, 0] in ramp[row - 20 : row + 20]
    assert sorted(daemon.folder.iterdir()) == list(recording.paths)


def test_without_resume_the_status_says_so_and_ctl_goes_on_to_the_planned_end(start_daemon, cli, monkeypatch):
    daemon = start_daemon(*RAMP, "--record", "night", "--duration", "1h")
    path = daemon.folder / "night.h5"
    committed_block(daemon, path)
    kill(daemon, engine_too=False)

    daemon = start_daemon(*RAMP)
    monkeypatch.setenv("BIOSOC_TOKEN", daemon.token)
    interrupted = recording_in(daemon, "failed")
    assert (interrupted["end_reason"], interrupted["rows"] > 200) == ("interrupted", True)
    daemon.wait_for("streaming")
    assert "night.h5: it was interrupted at" in cli("ctl", "status", "--port", daemon.port).stdout
    assert "night.part002.h5" in cli("ctl", "resume", "--port", daemon.port).stdout
    until(
        lambda: (
            (now := daemon.client.status()["recording"])["rows"] > interrupted["rows"] and now["gaps"] == 1
        )
    )
    assert daemon.client.stop()["planned_end"] == pytest.approx(interrupted["planned_start"] + 3600)
    assert "ended      stopped" in cli("ctl", "status", "--port", daemon.port).stdout
    assert "no interrupted recording" in cli("ctl", "resume", "--port", daemon.port, status=2).stderr


def test_an_engine_that_dies_before_the_first_commit_is_resumed_until_the_user_gives_up(start_daemon):
    daemon = start_daemon(*RAMP, "--resume")
    daemon.wait_for("streaming")
    (engine,) = psutil.Process(daemon.process.pid).children()
    daemon.client.start("week")
    engine.kill()
    until(lambda: daemon.client.status()["recording"]["file"] == "week.part002.h5")
    kill(daemon, engine_too=True)

    daemon = start_daemon(*RAMP)
    recording_in(daemon, "failed")
    assert daemon.log.read_text().count("it was interrupted") == 1
    assert daemon.client.cancel()["file"] == "week.h5"
    status = daemon.client.status()
    assert (status["resumable"], "will not go on" in status["recording"]["error"]) == (False, True)
    assert sorted(path.name for path in daemon.folder.iterdir()) == ["week.h5", "week.part002.h5"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows lets nobody move an open recording")
@pytest.mark.parametrize(("fate", "parts"), [("renamed", 1), ("deleted", 2)])
def test_a_recording_that_has_a_new_name_is_resumed_under_it(start_daemon, fate, parts):
    daemon = start_daemon(*RAMP, "--resume", "--record", "week")
    old = daemon.folder / "week.h5"
    committed_block(daemon, old)
    new = old.rename(old.with_name("moved.h5")) if fate == "renamed" else old.with_name("week.rescued.h5")
    old.unlink(missing_ok=True)
    until(lambda: new.exists() and new.with_name(f".{new.name}.plan").exists())

    (engine,) = psutil.Process(daemon.process.pid).children()
    engine.kill()
    until(lambda: daemon.client.status()["recording"]["parts"] == parts + 1)
    committed_block(daemon, new)
    kill(daemon, engine_too=True)
    daemon = start_daemon(*RAMP, "--resume")
    committed_block(daemon, new)
    daemon.client.stop()
    with biosoc.open(new) as recording:
        assert (len(recording.paths), len(recording.gaps)) == (parts + 2, 2)
        assert sorted(daemon.folder.iterdir()) == list(recording.paths)


def test_a_scheduled_recording_keeps_its_subject_and_the_latest_settings_through_a_crash(start_daemon):
    daemon = start_daemon(*RAMP)
    daemon.wait_for("streaming")
    daemon.client.start("night", at=wall_clock.now() + 3600, metadata={"subject": "S01"})
    daemon.client.configure(chips=[0], channels=[0], label="Cz", gain=320)
    kill(daemon, engine_too=True)

    client = start_daemon(*RAMP, "--resume").client
    first = until(lambda: [each for each in client.status()["channels"] if each["label"] == "Cz"])[0]
    assert (first["gain"], client.status()["scheduled"]["metadata"]) == (320, {"subject": "S01"})


def test_a_recording_starts_at_its_time_unless_it_is_cancelled(daemon, cli):
    client, port = daemon.client, ("--port", daemon.port)
    tomorrow = f"{datetime.now() + timedelta(days=1):%Y-%m-%d %H:%M}"
    assert f"from {tomorrow}" in cli("ctl", "start", "never", "--at", tomorrow, *port).stdout
    assert f"never.h5 at {tomorrow}" in cli("ctl", "status", *port).stdout
    with pytest.raises(biosoc.InputError, match="already scheduled"):
        client.start(at=time.time() + 5)
    cli("ctl", "cancel", *port)
    with pytest.raises(biosoc.InputError, match="cannot start at 2001"):
        client.start(at="2001-01-01 10:00")

    at = wall_clock.now() + 1
    assert client.start("planned", at=at, duration=0.6)["state"] == "scheduled"
    until(
        lambda: (
            (now := client.status()["recording"])
            and (now["file"], now["state"]) == ("planned.h5", "complete")
        )
    )
    file = read_ramp(daemon.folder / "planned.h5")
    start = datetime.fromisoformat(file["start_time"]).timestamp() - file["filter_delay"]
    assert (file["rows"], start) == (600, pytest.approx(at, abs=0.02))
    assert not list(daemon.folder.glob("*never*")) + list(daemon.folder.glob(".*"))


def test_a_time_of_day_is_the_next_one():
    for hours in (-1, 1):
        moment = (datetime.now() + timedelta(hours=hours)).replace(second=0, microsecond=0)
        expected = moment + timedelta(days=hours < 0)
        assert parse_moment(f"{moment.hour}:{moment:%M}") == expected.timestamp()
    assert parse_moment("2030-01-01T00:00Z") == 1_893_456_000
    for wrong in ("25:00", "soon", "2030-01-01", True, np.nan, 1e30, [], ":"):
        with pytest.raises(biosoc.InputError, match="no time to start at"):
            parse_moment(wrong)
