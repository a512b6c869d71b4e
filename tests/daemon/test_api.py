"""The HTTP API, through the Python client and `biosoc ctl`."""

import asyncio
import json
import re
import time
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest

from biosoc_host.client import limits
from biosoc_host.client.client import Client
from biosoc_host.client.errors import DaemonError
from biosoc_host.daemon.http.file_routes import FILE_ROUTES
from biosoc_host.daemon.http.routes import ROUTES
from biosoc_host.errors import InputError
from tests.daemon.talking import ask, open_websocket, ramp, read_ramp
from tools.daemons import until

MANUAL = (Path(__file__).parents[2] / "docs" / "reference/api.md").read_text(encoding="utf-8")


def test_ctl_starts_marks_and_stops_a_recording(daemon, cli, monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    port = ("--port", daemon.port)
    assert "run.h5" in cli("ctl", "start", "run", *port).stdout
    assert "already recording run.h5" in cli("ctl", *port, "start", "other", status=2).stderr
    until(lambda: daemon.client.status()["recording"]["rows"] > 50)
    row = int(re.search(r"\d+", cli("ctl", "mark", "eyes closed", *port).stdout)[0])
    report = cli("ctl", "status", *port).stdout
    assert re.search(r"EMULATED.*20 channels at 1000 Hz.*recording +run\.h5", report, re.DOTALL)
    summary = cli("ctl", "stop", *port).stdout

    file = read_ramp(daemon.folder / "run.h5")
    assert f"{file['rows']} rows" in summary
    assert (file["state"], file["events"]) == ("complete", {"eyes closed": row - file["first_row"]})
    assert 0 <= file["events"]["eyes closed"] < file["rows"]
    size = (daemon.folder / "run.h5").stat().st_size
    assert json.loads(cli("ctl", "status", "--json", *port).stdout)["recording"]["bytes"] == size
    assert {"file": "run.h5", "bytes": size} in daemon.client.recordings()
    assert "nothing is being recorded" in cli("ctl", "stop", *port, status=2).stderr
    assert "in no file" in cli("ctl", "mark", "late", *port).stderr


def test_ctl_explains_a_missing_daemon_and_a_wrong_token(daemon, cli, monkeypatch):
    assert cli("ctl", "url", "--port", daemon.port).stdout.strip().endswith(f"/#token={daemon.token}")
    assert "no daemon of yours has run on port 1" in cli("ctl", "status", "--port", 1, status=1).stderr
    monkeypatch.setenv("BIOSOC_TOKEN", "A" * 43)
    assert "token is wrong" in cli("ctl", "status", "--port", daemon.port, status=1).stderr


def test_a_duration_gives_exactly_its_rows(daemon):
    name = daemon.client.start(duration="150ms")["file"]
    until(lambda: daemon.client.status()["recording"]["state"] == "complete")
    assert read_ramp(daemon.folder / name)["rows"] == 150


def test_a_marker_lands_on_the_row_of_its_own_time(daemon):
    block = next(daemon.client.stream())
    assert block.time == pytest.approx(time.time(), abs=10)
    marked = [daemon.client.mark("x", block.time - ago)["row"] for ago in (0, 0.05)]
    assert marked == pytest.approx([block.row, block.row - 50], abs=3)


def test_the_client_streams_exact_rows_with_events_even_inside_an_event_loop(daemon):
    async def in_a_notebook():
        with closing(daemon.client.stream(duration=60)) as stream:
            next(stream)
            row = daemon.client.mark("cue")["row"]
            cue = next(event for block in stream for event in block.events if event.label == "cue")
        assert cue.row == row
        return list(daemon.client.stream(duration=0.5))

    blocks = asyncio.run(in_a_notebook())
    expected = ramp(blocks[0].row, 500, 20)
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), expected)
    np.testing.assert_allclose(
        np.concatenate([block.volts() for block in blocks]), expected * 1.6 / 80 / 2**19
    )


def test_a_gain_changes_while_recording_but_rate_preset_and_channels_do_not(daemon):
    client = daemon.client
    client.start("steady")
    stream = client.stream()
    before = next(stream).channels[13].volts_per_count
    settings = client.configure(chips=[1], channels=[3], gain=np.int64(320))
    assert [channel["gain"] for channel in settings["chips"][1]["channels"]] == [80, 80, 80, 320] + [80] * 6
    next(block for block in stream if block.channels[13].volts_per_count == before / 4)
    stream.close()
    for change in [
        {"rate": 500},
        {"preset": "emg"},
        {"reduction": 100},
        {"channels": [0], "power_down": True},
    ]:
        assert ask(daemon, "PATCH", "/api/v1/settings", change).status == 409, change
    assert client.settings() == settings
    client.stop()
    read_ramp(daemon.folder / "steady.h5")
    with h5py.File(daemon.folder / "steady.h5") as file:
        assert file["scale"]["column"].tolist() == [13]


def test_a_new_rate_restarts_the_stream_and_its_clients_are_told(daemon):
    stream = daemon.client.stream()
    next(stream)
    assert daemon.client.configure(rate="2k")["sample_rate"] == 2000
    with pytest.raises(DaemonError, match="stream ended"):
        list(stream)
    daemon.client.configure(chips=[1], power_down=True)
    blocks = list(daemon.client.stream(duration="50ms"))
    np.testing.assert_array_equal(np.concatenate([b.samples for b in blocks]), ramp(blocks[0].row, 100, 10))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gain": 100}, "choose 20, 80, 160 or 320"),
        ({"gian": 80}, "did you mean 'gain'"),
        ({"rate": 10**6}, "limit of 50000 Hz"),
        ({"preset": "eeg", "gain": [1]}, "gain"),
        ({"chips": [5], "gain": 20}, "no chip 5"),
        ({"channels": [1], "rate": 500}, "every chip"),
        ({"power_down": True}, "powered"),
    ],
)
def test_a_setting_that_cannot_be_had_changes_nothing(daemon, change, words):
    before = daemon.client.settings()
    with pytest.raises(InputError, match=words):
        daemon.client.configure(**change)
    assert daemon.client.settings() == before
    daemon.wait_for("streaming")


def test_a_wrong_value_is_named_as_such_and_ends_no_stream(daemon):
    client = daemon.client
    stream = client.status()["stream"]
    for then in (client.start, client.stop):
        with pytest.raises(InputError, match="choose 20, 80, 160 or 320"):
            client.configure(gain=100)
        then()
    assert client.status()["stream"] == stream


def test_registers_are_read_and_written_through_the_daemon(daemon):
    bank = Client(daemon.port).register_bank()
    assert (bank.chips, bank.labels[1, 9]) == ((0, 1), "chip1_ch9")
    address = bank.profile.fields["outputs"].parts[-1].address
    bank.write([(1, address, 0xA5)])
    assert bank.read([(1, address), (0, address)]) == [0xA5, 0]
    assert daemon.client.settings()["chips"][1]["outputs"] == 0xA5
    for write in [(2, 0, 0), (0, 100, 0), (0, 0, 256), (0, 0)]:
        with pytest.raises(InputError):
            bank.write([write])


def test_metrics_follow_the_recording(daemon):
    def metrics():
        lines = ask(daemon, "GET", "/metrics").body.decode().splitlines()
        return {line.split()[0]: float(line.split()[1]) for line in lines if not line.startswith("#")}

    daemon.client.start()
    assert metrics()["biosoc_recording"] == metrics()["biosoc_emulated"] == 1
    until(lambda: metrics()["biosoc_recording_rows"])
    rows = daemon.client.stop()["rows"]
    assert (metrics()["biosoc_recording"], metrics()["biosoc_recording_rows"]) == (0, rows)


def test_rude_clients_do_not_disturb_a_recording(daemon):
    daemon.client.start("rude")
    with open_websocket(daemon):
        for path in ("/live", "/api/v1/samples"):
            for frame in (
                b"",
                b"\xff" * 100,
                b"\x81\x82\0\0\0\0{]",
                b"\x81\xfe\xff\xff\0\0\0\0" + b"x" * 65535,
            ):
                with open_websocket(daemon, path) as (connection, _):
                    connection.sendall(frame)
                    connection.recv(4096)
        assert daemon.client.stop()["gaps"] == 0
    assert read_ramp(daemon.folder / "rude.h5")["rows"]
    until(lambda: daemon.client.status()["clients"] == 0)


def test_the_manual_lists_every_route_field_and_metric_and_the_true_limits(daemon):
    assert set(re.findall(r"^\| `([A-Z]+) (/\S+)`", MANUAL, re.MULTILINE)) == {*ROUTES, *FILE_ROUTES}
    fields = [*daemon.client.start(), *daemon.client.mark("x"), *(status := daemon.client.status())]
    listed = ask(daemon, "GET", "/api/v1/files").json["files"][0]
    metrics = re.findall(r"# TYPE (\S+)", ask(daemon, "GET", "/metrics").body.decode())
    assert not [
        name for name in (*fields, *status["channels"][0], *listed, *metrics) if f"`{name}`" not in MANUAL
    ]
    stated = set(re.findall(r"\d+", MANUAL.partition("## Limits")[2]))
    assert {f"{value:g}" for name, value in vars(limits).items() if name.isupper()} <= stated


def test_the_manuals_example_runs(daemon, capsys):
    example = re.search(r"```py\n(.*?)```", MANUAL, re.DOTALL)[1]
    exec(example.replace("Client()", f"Client({daemon.port})").replace('"run"', '"example"'), {})
    file = read_ramp(daemon.folder / "example.h5")
    assert list(file["events"]) == ["eyes closed", "gain raised"]
    assert capsys.readouterr().out.endswith(f"\n{file['rows']}\n")
