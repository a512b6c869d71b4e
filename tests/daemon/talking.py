"""Plain HTTP for the tests, independent of the client that they also test."""

import http.client
import json
import socket
from contextlib import closing, contextmanager
from typing import NamedTuple

import h5py
import numpy as np
import psutil

from biosoc_host.files import is_being_written
from tools.daemons import until

WEBSOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def ask(daemon, method, path, body=None, headers=None):
    """A request with the right token. A header of None is left out."""
    headers = {"Authorization": f"Bearer {daemon.token}"} | (headers or {})
    headers = {name: value for name, value in headers.items() if value is not None}
    with closing(http.client.HTTPConnection("127.0.0.1", daemon.port, timeout=30)) as connection:
        connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers)
        with connection.getresponse() as response:
            return Answer(response.status, response.headers, response.read())


@contextmanager
def open_websocket(daemon, path="/api/v1/samples"):
    """A bare socket after the handshake, and the handshake's status."""
    headers = WEBSOCKET | {"Host": "localhost", "Authorization": f"Bearer {daemon.token}"}
    lines = [f"GET {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    with socket.create_connection(("127.0.0.1", daemon.port), timeout=30) as connection:
        connection.sendall("\r\n".join(lines).encode())
        yield connection, int(connection.recv(12)[-3:])


def kill(daemon, engine_too):
    """Without warning. With the engine it is like a power cut, and without it like a crash of the daemon."""
    engines = psutil.Process(daemon.process.pid).children() if engine_too else []
    for engine in engines:
        engine.suspend()
    daemon.process.kill()
    daemon.process.wait()
    for engine in engines:
        engine.kill()
    until(lambda: not (engines and any(map(is_being_written, daemon.folder.glob("*.h5")))))


def ramp(first_row, rows, columns):
    return (np.arange(first_row, first_row + rows)[:, None] + 4099 * np.arange(columns)) % 2**20 - 2**19


def read_ramp(path):
    """The root attributes of a recording, its `rows` and its `events`, after checking every sample."""
    with h5py.File(path) as file:
        samples = file["samples"][:]
        np.testing.assert_array_equal(samples, ramp(file.attrs["first_row"], *samples.shape))
        events = {event["label"].decode(): int(event["row"]) for event in file["events"][:]}
        return dict(file.attrs, rows=len(samples), events=events)
