"""Clients that cannot keep up. The daemon runs in this process, in simulated time, so that queues fill at once."""

import threading
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.client import limits
from biosoc_host.daemon.folder import Folder
from biosoc_host.daemon.http.server import serve
from biosoc_host.daemon.policy import Policy
from biosoc_host.daemon.station import Station
from tests.daemon.talking import open_websocket, ramp, read_ramp
from tools.daemons import until


@pytest.fixture
def racing(tmp_path, monkeypatch):
    def open_device():
        device = biosoc.connect("emu:chips=4,signal=ramp,pace=free")
        device.configure("ecg", rate=25_000)
        return device

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(limits, "BACKLOG_SECONDS", 0.5)
    station = Station("emu", open_device, "ecg", Folder(tmp_path), Policy())
    thread = threading.Thread(target=station.run)
    with serve(station, 0) as server:
        thread.start()
        try:
            until(lambda: station.feed)
            port, token = server.port, server.token
            yield SimpleNamespace(port=port, token=token, client=biosoc.Client(port, token=token))
        finally:
            station.stop()
            thread.join()


def test_a_slow_client_is_told_exactly_what_it_missed_and_the_file_misses_nothing(racing, tmp_path):
    stream = racing.client.stream()
    previous = next(stream)
    racing.client.start("run", duration=6)  # 36 MB for the client, more than its socket can hold
    until(lambda: racing.client.status()["recording"]["state"] == "complete")
    assert read_ramp(tmp_path / "run.h5")["rows"] == 150_000

    for block in islice(stream, 10_000):
        np.testing.assert_array_equal(block.samples, ramp(block.row, len(block.samples), 40))
        if block.row != previous.end:
            break
        previous = block
    stream.close()
    missed = (previous.end, block.row - previous.end)
    assert block.gaps == tuple((*missed, chip, "the consumer fell behind") for chip in range(4))


def test_a_client_that_never_reads_is_dropped(racing, monkeypatch):
    monkeypatch.setattr(limits, "STALL_SECONDS", 0.1)
    with open_websocket(racing) as (_, status):
        assert status == 101
        until(lambda: racing.client.status()["clients"] == 0)
