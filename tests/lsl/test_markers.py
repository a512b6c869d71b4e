"""Markers from real pylsl outlets. tests/daemon/lsl_api.cfg keeps all of it on loopback."""

import logging
import socket
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest

import biosoc_host as biosoc
from biosoc_host.addresses import open_port
from biosoc_host.lsl import markers
from biosoc_host.lsl.markers import follow
from firmware_protocol.profile import default_profile
from tools.daemons import run_daemon, until


def outlet(name, kind="string", source=""):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, kind, source))


def stream_that_lists(marked):
    return SimpleNamespace(
        ended=False,
        clock=pylsl.local_clock,
        time_of=lambda _: -1e9,
        mark=lambda *marker: marked.append(marker),
    )


def test_markers_land_by_their_stamps_and_survive_a_restart_of_the_sender(tmp_path, caplog):
    caplog.set_level(logging.INFO, "biosoc_host")
    sender, port = outlet("it's PsychoPy"), open_port("emu:signal=ramp,fifo=8MB", default_profile())
    with biosoc.connect(port) as device:
        device.configure("ecg", rate=1000)
        with (
            device.start_recording(tmp_path / "r.h5"),
            device.joined() as stream,
            follow(stream, "it's PsychoPy"),
            stream.subscribe(60) as blocks,
        ):
            until(lambda: stream.row > 2000)
            # All are sent late, and in one burst.
            started = port.emulator.bridge.started + pylsl.local_clock() - time.perf_counter()
            moments = np.random.default_rng(0).uniform(0, 2, 200)
            for number, moment in enumerate(moments):
                sender.push_sample([f"cue\n{number}"], started + moment)
            seen = []
            while len(seen) < 200:
                seen += blocks.get(60).events
            del sender
            sender = outlet("it's PsychoPy", "int32")
            assert sender.wait_for_consumers(60)
            sender.push_sample([7], 1e9)
            next(block for block in blocks if block.events)
    with biosoc.open(tmp_path / "r.h5") as recording:
        rows = {event.label: event.row for event in recording.events}
    errors = [rows.pop(f"cue\\n{number}") for number in range(200)] - (moments * 1000 + 1.5)
    assert abs(errors).max() <= 1
    assert list(rows) == ["7"]
    assert "has gone" in caplog.text
    assert "placed by their arrival" in caplog.text


@pytest.mark.parametrize("outcome", ["measured", "never measured", "sender gone", "stream closed"])
def test_no_marker_is_lost_while_the_clock_of_another_machine_is_unknown(monkeypatch, caplog, outcome):
    measured, pulled, pull = threading.Event(), threading.Event(), pylsl.StreamInlet.pull_sample

    def time_correction(_inlet, _timeout):
        if not measured.is_set():
            raise pylsl.util.TimeoutError
        return -100.0

    def pull_sample(inlet, timeout):
        values, stamp = pull(inlet, timeout)
        if values:
            pulled.set()
        return values, stamp

    monkeypatch.setattr(pylsl.StreamInlet, "time_correction", time_correction)
    monkeypatch.setattr(pylsl.StreamInlet, "pull_sample", pull_sample)
    monkeypatch.setattr(socket, "gethostname", lambda: "another machine")
    monkeypatch.setattr(markers, "_CLOCK_SECONDS", 0.1 if outcome == "never measured" else 1000)
    marked, name = [], f"clock {outcome}"
    sender = outlet(name)
    with follow(stream_that_lists(marked), name):
        assert sender.wait_for_consumers(60)
        sent = pylsl.local_clock()
        sender.push_sample(["cue"], sent + 70)
        assert pulled.wait(60)
        if outcome == "measured":
            measured.set()
        elif outcome == "sender gone":
            del sender
        until(lambda: marked or outcome == "stream closed")
    ((label, at),) = marked
    assert (label, "placed by their arrival" in caplog.text) == ("cue", outcome != "measured")
    assert at == pytest.approx(sent - 30, abs=1) if outcome == "measured" else sent - 1 < at < sent + 60


def test_a_clock_that_was_given_up_on_holds_back_no_later_marker(monkeypatch):
    """One that waited could miss the end of its recording."""
    monkeypatch.setattr(markers._MarkerInlet, "measure_clock", lambda *_: None)
    monkeypatch.setattr(markers, "_CLOCK_SECONDS", 0.1)
    marked, sender = [], outlet("unmeasured")
    with follow(stream_that_lists(marked), "unmeasured"):
        assert sender.wait_for_consumers(60)
        sender.push_sample(["first"])
        until(lambda: marked)
        monkeypatch.setattr(markers, "_CLOCK_SECONDS", 1000)
        sender.push_sample(["second"])
        until(lambda: len(marked) == 2, 20)
    assert [label for label, _ in marked] == ["first", "second"]


def test_the_daemon_takes_markers_again_after_its_stream_has_restarted(tmp_path):
    sender = outlet("task")
    with run_daemon(tmp_path, "-d", "emu:signal=ramp", "--markers-from", "task") as daemon:
        until(lambda: "storing the markers" in daemon.log.read_text())
        daemon.client.configure(rate=1000)
        path = daemon.client.start()["path"]
        with closing(daemon.client.stream(60)) as blocks:
            next(blocks)
            until(lambda: daemon.log.read_text().count("storing the markers") > 1)
            sender.push_sample(["cue"])
            marked = next(block.events[0] for block in blocks if block.events)
            until(lambda: daemon.client.status()["row"] > marked.row)
        first_row = daemon.client.stop()["first_row"]
    with biosoc.open(path) as recording:
        assert [(event.label, event.row) for event in recording.events] == [("cue", marked.row - first_row)]


def test_a_missing_sender_is_waited_for_and_a_bad_name_refused(cli):
    record = ("record", "r.h5", "-d", "emu:pace=free", "--duration", "1s", "--markers-from")
    assert "no name of an LSL stream" in cli(*record, " ", status=2).stderr
    assert "no LSL stream called 'nobody' yet" in cli(*record, "nobody").stderr
