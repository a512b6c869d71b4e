"""Metadata, settings, re-zeroing and failing threads. The daemon runs in this process."""

import errno
import socket
import threading
import time
import tomllib
import webbrowser
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from queue import Queue
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.client.errors import DaemonError
from biosoc_host.daemon.folder import Folder
from biosoc_host.daemon.http import routes
from biosoc_host.daemon.http.server import serve
from biosoc_host.daemon.policy import Policy
from biosoc_host.daemon.station import Station
from tests.daemon.talking import ask
from tools.daemons import until

UNLIKE = Path(__file__).parents[1] / "unlike_profile.toml"
LAB = """
preset = "eeg"
rate = 250
[chip.0]
labels = ["Fp1", "é \\"x\\""]
[chip.0.channel.1]
gain = 20
dc_suppression = "track"
[chip.0.channel.5-9]
power_down = true
[trigger.0]
name = "tone"
[metadata]
subject = {id = "S02", sex = "F"}
mains = 50
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))

    def start(address="emu:signal=eeg", profile=None, metadata=None, services=(), **settings):
        def open_device():
            device = biosoc.connect(address, profile=profile)
            device.configure("eeg", **settings)
            return device

        station = Station(address, open_device, "eeg", Folder(tmp_path), Policy(), metadata)
        server = stack.enter_context(serve(station, 0))
        thread = threading.Thread(target=station.run, args=[services])
        thread.start()
        stack.callback(thread.join)
        stack.callback(station.stop)
        until(lambda: station.feed)
        return SimpleNamespace(
            **server._asdict(), server=server, station=station, client=biosoc.Client(server.port)
        )

    with ExitStack() as stack:
        yield start


def metadata_of(daemon, **options):
    path = daemon.client.start(duration=0.02, **options)["path"]
    until(lambda: daemon.client.status()["recording"]["state"] == "complete")
    with biosoc.open(path) as recording:
        return recording.metadata


def test_what_one_request_gave_never_reaches_the_next_file(start, cli):
    configured = {"subject": {"id": "S00", "birthdate": "1990-01-01"}, "lab": "A"}
    daemon = start(metadata=configured)
    assert metadata_of(daemon, metadata={"subject": "S01", "task": "rest"}) == {
        "subject": "S01",
        "task": "rest",
        "lab": "A",
    }
    assert metadata_of(daemon) == daemon.client.status()["metadata"] == configured
    with pytest.raises(biosoc.InputError, match="must be a table"):
        daemon.client.start(metadata="S01")

    assert "the subject is S00" in cli("ctl", "start", "--session", 2, "--port", daemon.port).stderr
    assert daemon.client.mark(np.int64(42))["label"] == "42"
    assert daemon.client.stop()["metadata"] == configured | {"session": "2"}


def test_a_configuration_is_previewed_loaded_and_saved_without_its_subject(start, tmp_path):
    daemon = start(metadata={"subject": "S00", "lab": "A"})
    before = daemon.client.settings()
    changes = ask(daemon, "POST", "/api/v1/settings/preview", {"config": LAB}).json["changes"]
    assert {"setting": "gain", "before": "320", "after": "20", "channels": ["chip0_ch1"]} in changes
    named = {
        "rate",
        "label",
        "gain",
        "dc_suppression",
        "power_down",
        "trigger inputs",
        "subject",
        "lab",
        "mains",
    }
    assert {change["setting"] for change in changes} == named
    assert daemon.client.settings() == before

    assert ask(daemon, "PATCH", "/api/v1/settings", {"config": LAB}).status == 200
    assert metadata_of(daemon) == {"subject": {"id": "S02", "sex": "F"}, "mains": 50}
    saved = ask(daemon, "GET", "/api/v1/configuration").json["text"]
    assert tomllib.loads(saved)["metadata"] == {"mains": 50}
    states = []
    for text in (LAB, saved):
        (tmp_path / "lab.toml").write_text(text, encoding="utf-8")
        with biosoc.connect("emu:pace=free") as device:
            device.configure(config=tmp_path / "lab.toml")
            states.append((device.snapshot(), device.select().get("label"), device.trigger_settings))
    assert states[0] == states[1]

    for change, words in [
        ({"config": 'addresses = "0-6"'}, "needs chip 1-6"),
        ({"config": "rate = = 1"}, "configuration"),
        ({"each": [{"chip": 0, "channel": 3, "label": "Fp1"}]}, "its own label"),
        ({"each": [{"chip": 0, "channel": 3, "reduction": 4}]}, "no setting of one channel"),
    ]:
        for method, route in (("POST", "settings/preview"), ("PATCH", "settings")):
            answer = ask(daemon, method, f"/api/v1/{route}", change)
            assert (answer.status, words in answer.json["error"]) == (400, True), answer.json


@pytest.mark.parametrize(("method", "route"), [("PATCH", "settings"), ("POST", "settings/preview")])
def test_a_change_waits_for_the_restart_that_an_earlier_one_caused(start, monkeypatch, method, route):
    starts, may_start, queued, run_in = Queue(), threading.Semaphore(), Queue(), routes.run_in

    @contextmanager
    def service(_stream):
        starts.put(True)
        assert may_start.acquire(timeout=60)
        yield lambda: None

    monkeypatch.setattr(routes, "run_in", lambda *call: queued.put(True) or run_in(*call))
    daemon = start("emu:signal=short", services=[service], dc_suppression="off")
    with ThreadPoolExecutor() as clients:
        first = clients.submit(daemon.client.configure, rate=250)
        until(lambda: starts.qsize() == 2)
        second = clients.submit(ask, daemon, method, f"/api/v1/{route}", {"rate": 1000})
        until(lambda: queued.qsize() == 2 or second.done())
        may_start.release(2)
    assert (first.result()["sample_rate"], second.result().status) == (250, 200)
    change = {"setting": "rate", "before": "250 Hz", "after": "1000 Hz", "channels": []}
    expected = (
        daemon.client.settings() | {"sample_rate": 1000} if method == "PATCH" else {"changes": [change]}
    )
    assert second.result().json == expected


def test_a_chips_own_fields_are_described_set_and_saved(start):
    daemon = start(f"emu:signal=short,profile={UNLIKE}", UNLIKE)
    profile = daemon.station.settings.setup.profile
    value = profile.fields["lead_off"].values[-1]
    chip = daemon.client.configure(lead_off=value)["chips"][0]
    assert (chip | chip["channels"][0])["lead_off"] == value != profile.fields["lead_off"].reset
    assert {*chip, *chip["channels"][0]} & {*profile.fields} == {*profile.declared}
    saved = ask(daemon, "GET", "/api/v1/configuration").json["text"]
    assert "lead_off" in tomllib.loads(saved)
    assert ask(daemon, "POST", "/api/v1/settings/preview", {"config": saved}).json == {"changes": []}


def test_a_re_zeroed_channel_stays_continuous_for_a_client_and_the_page(start, cli):
    # Settling against such a drift would take twenty seconds.
    daemon = start("emu:signal=short,offset_drift=1mV/s", gain=20, dc_suppression="off")
    until(lambda: daemon.client.status()["row"] > 600)
    stream = daemon.client.stream()
    blocks = [next(stream)]
    assert (
        cli("ctl", "rezero", "chip0_ch1,3", "--port", daemon.port).stdout
        == "re-zeroing chip0_ch1, chip0_ch3\n"
    )
    while not blocks[-1].setup.steps or blocks[-1].end < blocks[-1].setup.steps[0].row + 600:
        blocks.append(next(stream))
    stream.close()
    assert {step.column for step in blocks[-1].setup.steps} >= {1, 3}
    # 1 mV/s is 2 µV a row, and the step that was added back is over 1000 µV.
    assert np.abs(np.diff(np.concatenate([block.volts() for block in blocks]), axis=0)).max() < 50e-6
    shown = daemon.station.feed.history.read(blocks[0].row, blocks[-1].row, [1])
    assert (np.abs(np.diff(shown.microvolts, axis=0)).max() < 50, shown.marks.any()) == (True, True)
    contact = daemon.client.status()["channels"][1]
    assert contact["drift"] == pytest.approx(1e-3, rel=0.2)
    with pytest.raises(biosoc.InputError, match="no channel is labelled"):
        daemon.client.rezero("Cz")


def test_the_status_shows_a_failure_of_any_thread_and_recording_still_works(start, monkeypatch):
    failures = []

    @contextmanager
    def service(_stream):
        yield lambda: "; ".join(failures) or None

    daemon = start(services=[service])
    assert daemon.client.status()["state"] == "streaming"
    failures.append("the LSL outlets have failed")
    assert [daemon.client.status()[key] for key in ("state", "message")] == ["degraded", failures[0]]

    def fail(*_):
        raise biosoc.InputError("one of our own errors")

    monkeypatch.setattr(daemon.station.feed.history, "append", fail)
    until(lambda: "detection of triggers have failed" in daemon.client.status()["message"])
    assert b"\nbiosoc_streaming 0\n" in ask(daemon, "GET", "/metrics").body
    assert metadata_of(daemon) == {}


def test_markers_do_not_follow_a_coarse_system_clock_and_the_browser_gets_no_token(start, monkeypatch):
    daemon, true_time, links = start(), time.time, Queue()
    monkeypatch.setattr(time, "time", lambda: true_time() // 10 * 10 - 10)
    row = daemon.client.status()["row"]
    assert daemon.client.mark("x")["row"] >= row - 5

    monkeypatch.setattr(webbrowser, "open", lambda url: links.put(url) or True)
    daemon.server.open_browser()
    link = links.get(timeout=30)
    answers = [ask(daemon, "GET", urlsplit(link).path, headers={"Authorization": None}) for _ in range(2)]
    assert daemon.token not in link
    assert (answers[0].headers["Location"], answers[1].status) == (f"/#token={daemon.token}", 401)


@pytest.mark.parametrize("number", [errno.EADDRINUSE, 10048, 10013])
def test_a_taken_port_is_named_as_such_on_every_system(tmp_path, monkeypatch, number):
    def refuse(*_, **__):
        raise OSError(number, "in the system's language")

    monkeypatch.setattr(socket, "create_server", refuse)
    station = Station("emu", None, None, Folder(tmp_path), Policy())
    with pytest.raises(DaemonError, match="in use by another program"), serve(station, 0):
        pass


def test_a_folder_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Folder(Path("~no such user")).path == tmp_path.resolve() / "~no such user"
