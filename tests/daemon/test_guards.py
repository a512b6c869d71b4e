"""Who gets in, and how much they may ask."""

import http.client
import json
import os
import socket
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.client import limits
from biosoc_host.client.errors import DaemonError
from biosoc_host.client.tokens import provide_token, read_token, token_path
from biosoc_host.daemon.folder import file_name
from biosoc_host.daemon.http.guards import RateLimit, RefusedError
from biosoc_host.daemon.http.routes import ROUTES
from biosoc_host.errors import InputError
from tests.daemon.talking import WEBSOCKET, ask, open_websocket, read_ramp
from tools.daemons import until

STATUS, RECORDINGS, MARKERS = "/api/v1/status", "/api/v1/recordings", "/api/v1/markers"


@pytest.mark.parametrize("authorization", [None, "Bearer", "Bearer " + "A" * 43, "Bearer é", "Basic {token}"])
def test_every_route_refuses_no_token_and_a_wrong_one(daemon, authorization):
    headers = {"Authorization": authorization and authorization.format(token=daemon.token)}
    for method, path in ROUTES:
        answer = ask(daemon, method, path, {"name": "intruder"} if method != "GET" else None, headers)
        assert (answer.status, "token" in answer.json["error"]) == (401, True), path
    assert not (daemon.folder / "intruder.h5").exists()


@pytest.mark.parametrize("path", ["/api/v1/samples", "/live"])
@pytest.mark.parametrize(
    ("offer", "origin", "status"),
    [
        ("biosoc, token.{token}", None, 101),
        ("biosoc, token.wrong", None, 401),
        ("biosoc", None, 401),
        ("token.{token}", None, 400),
        ("biosoc, token.{token}", "http://other.test", 403),
    ],
)
def test_a_websocket_needs_the_token_and_the_right_origin(daemon, path, offer, origin, status):
    offered = {
        "Sec-WebSocket-Protocol": offer.format(token=daemon.token),
        "Authorization": None,
        "Origin": origin,
    }
    assert ask(daemon, "GET", path, headers=WEBSOCKET | offered).status == status


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://127.0.0.1:{port}"}, 200),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
        ({"Host": "[::1]:{port}"}, 200),
        ({"Host": "LAB.test", "Origin": "https://lab.test"}, 200),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "http://127.0.0.1:{port}.other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "other.test:{port}", "Origin": "http://other.test:{port}"}, 403),
        ({"Host": "localhost.other.test"}, 403),
        ({"Host": "127.0.0.2"}, 403),
    ],
)
def test_a_foreign_origin_or_host_is_refused_even_with_the_token(daemon, headers, status):
    headers = {name: value.format(port=daemon.port) for name, value in headers.items()}
    for path in ("/", STATUS):
        answer = ask(daemon, "GET", path, headers=headers)
        assert answer.status == status
        assert "Access-Control-Allow-Origin" not in answer.headers


def test_only_the_pages_own_files_need_no_token(daemon):
    def status_of(path):
        return ask(daemon, "GET", path, headers={"Authorization": None}).status

    assert status_of("/") == status_of("/static/main.js") == 200
    assert status_of("/static/../tokens.py") == status_of("/static/") == 401
    assert ask(daemon, "GET", "/static/../tokens.py").status == 404
    assert "default-src 'self'" in ask(daemon, "GET", "/").headers["Content-Security-Policy"]


def test_a_name_that_would_leave_the_folder_is_refused(daemon):
    home = daemon.folder.parent
    before = set(home.rglob("*"))
    for name in [
        "../out",
        "..",
        "a/../../out",
        "..\\out",
        str(home / "out"),
        "C:out",
        "a\0",
        "",
        "x" * 101,
        7,
    ]:
        assert ask(daemon, "POST", RECORDINGS, {"name": name}).status == 400, name
    assert set(home.rglob("*")) == before


@given(st.text() | st.text("./\\:aCON .h5"))
def test_any_name_is_refused_or_a_plain_visible_file_name(name):
    with suppress(InputError):
        file = file_name(name)
        assert not set(file) & set('/\\:*?"<>|')
        assert file.isprintable()
        assert file[0] not in ".- "
        assert file.split(".")[0].strip().upper() != "CON"


def test_ordinary_names_are_taken_as_typed():
    names = ["run", "run.h5", "RUN.H5", "Müller 2 (rest)", "sub-01_v1.2"]
    assert list(map(file_name, names)) == [
        "run.h5",
        "run.h5",
        "RUN.h5",
        "Müller 2 (rest).h5",
        "sub-01_v1.2.h5",
    ]


def test_nothing_is_overwritten(daemon):
    (daemon.folder / "precious.h5").write_text("mine")
    assert ask(daemon, "POST", RECORDINGS, {"name": "precious"}).status == 409
    assert (daemon.folder / "precious.h5").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="few users may make links there")
def test_nothing_is_written_through_a_link(daemon, tmp_path):
    (daemon.folder / "link.h5").symlink_to(tmp_path / "elsewhere.h5")
    assert ask(daemon, "POST", RECORDINGS, {"name": "link"}).status == 409
    assert not (tmp_path / "elsewhere.h5").exists()


def test_of_simultaneous_starts_exactly_one_records(daemon):
    names = ["race1", "race2", "race2", "race3"]
    with ThreadPoolExecutor(len(names)) as pool:
        answers = list(pool.map(lambda name: ask(daemon, "POST", RECORDINGS, {"name": name}), names))
    assert sorted(answer.status for answer in answers) == [201, 409, 409, 409]
    until(lambda: daemon.client.status()["recording"]["rows"])
    daemon.client.stop()
    (file,) = daemon.folder.glob("race*")
    assert read_ramp(file)["state"] == "complete"


def test_an_oversized_body_is_refused_whether_or_not_its_length_is_declared(daemon):
    body = json.dumps({"label": "x"}).ljust(limits.BODY_BYTES).encode()
    assert ask(daemon, "POST", MARKERS, body).status == 201
    assert ask(daemon, "POST", MARKERS, body + b" ").status == 413
    assert ask(daemon, "POST", MARKERS, iter([body, b" "])).status == 413
    assert ask(daemon, "POST", MARKERS, headers={"Content-Length": str(10**12)}).status == 413


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"label=x", "not valid JSON"),
        (b"\xff\x00\xfe", "not valid JSON"),
        pytest.param(b"[" * 60_000, "not valid JSON", id="nested"),
        (b"[]", "JSON object"),
        ({}, "label is missing"),
        ({"lable": "x"}, "did you mean 'label'"),
        ({"label": ["x"]}, "must be text"),
        ({"label": "\ud800"}, "must be text"),
        ({"label": "x" * 257}, "256"),
        ({"label": "x", "time": float("nan")}, "time must be"),
        ({"label": "x", "time": 5}, "time must be"),
    ],
)
def test_a_malformed_request_gets_a_sentence(daemon, body, words):
    answer = ask(daemon, "POST", MARKERS, body)
    assert answer.status == 400
    assert words in answer.json["error"]


def test_a_request_that_is_not_http_does_not_get_its_token_logged(daemon):
    with socket.create_connection(("127.0.0.1", daemon.port)) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {daemon.token}\r\n\r\n".encode())
        assert b"400" in connection.recv(20)
    assert daemon.token not in daemon.log.read_text()


def test_clients_beyond_the_limit_are_refused_and_places_come_free(daemon):
    until(lambda: daemon.client.status()["clients"] == 0)
    with ExitStack() as stack:
        statuses = [
            stack.enter_context(open_websocket(daemon, "/live"))[1] for _ in range(limits.CLIENTS + 1)
        ]
        assert statuses == [101] * limits.CLIENTS + [429]
        with pytest.raises(DaemonError, match="already has its 32 clients"):
            next(daemon.client.stream())
    until(lambda: daemon.client.status()["clients"] == 0)


def test_connections_beyond_the_limit_are_closed(daemon):
    def answered(connection):
        with suppress(ConnectionError):
            connection.request("HEAD", "/")
            return connection.getresponse().read() == b""

    with ExitStack() as stack:
        connections = [
            http.client.HTTPConnection("127.0.0.1", daemon.port) for _ in range(limits.CONNECTIONS + 2)
        ]
        served = [answered(stack.enter_context(closing(connection))) for connection in connections]
        assert all(served[:100])
        assert not any(served[limits.CONNECTIONS :])
    until(lambda: answered_again(daemon))


def answered_again(daemon):
    with suppress(DaemonError):
        return daemon.client.status()


def test_a_rate_limit_refuses_and_admits_again_with_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("biosoc_host.daemon.http.guards.monotonic", lambda: now[0])
    limit = RateLimit(10, "markers")
    for pause, granted in [(100, 10), (0.25, 2)]:
        now[0] += pause
        for _ in range(granted):
            limit.count()
        with pytest.raises(RefusedError, match="at most 10 markers a second"):
            limit.count()


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_each_port_keeps_a_private_token_until_it_is_exposed_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    first = provide_token(1)
    assert provide_token(1) == read_token(1) == first != provide_token(2)
    token_path(1).chmod(0o644)
    assert provide_token(1) != first
    assert stat.S_IMODE(token_path(1).stat().st_mode) == 0o600
    token_path(1).write_text("")
    assert len(provide_token(1)) >= 32
