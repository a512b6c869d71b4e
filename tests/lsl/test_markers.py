"""Markers from real pylsl outlets. tests/daemon/lsl_api.cfg keeps all of it on loopback."""

import logging
import time
from contextlib import closing

import numpy as np
import pylsl

import biosoc_host as biosoc
from biosoc_host.addresses import open_port
from biosoc_host.lsl.markers import follow
from firmware_protocol.profile import default_profile
from tools.daemons import run_daemon, until


def outlet(name, kind="string", source=""):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, kind, source))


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
