"""The HTTP server: its sockets, the page's files, and its life from start to stop."""

import asyncio
import errno
import logging
import os
import secrets
import socket
import threading
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, contextmanager
from functools import partial
from importlib import resources
from pathlib import PurePath
from typing import NamedTuple

from aiohttp import web
from aiohttp.http import HttpProcessingError

from biosoc_host.client import limits
from biosoc_host.client.background import background_loop
from biosoc_host.client.errors import DaemonError
from biosoc_host.client.tokens import LOOPBACK, provide_token
from biosoc_host.daemon.http import guards
from biosoc_host.daemon.http.file_routes import FileApi
from biosoc_host.daemon.http.routes import Api
from biosoc_host.daemon.http.tickets import Tickets
from biosoc_host.daemon.review.library import Library
from biosoc_host.daemon.station import Station
from firmware_protocol.text import shown

log = logging.getLogger(__name__)
# aiohttp's complaint about a malformed request quotes it, and could quote a token.
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))

_TAKEN, _NOT_OURS = "the address is already in use by another program", "this computer has no such address"
_LISTEN_FAILURES = {
    errno.EADDRINUSE: _TAKEN,
    errno.EADDRNOTAVAIL: _NOT_OURS,
    # Windows has its own numbers, for which `os.strerror` has no words.
    10013: "it is in use by another program, or Windows has reserved it",
    10048: _TAKEN,
    10049: _NOT_OURS,
    11001: "unknown address",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Server(NamedTuple):
    """A running server."""

    port: int
    token: str
    tickets: Tickets

    @property
    def url(self) -> str:
        """The page's address, with the token."""
        return f"http://{LOOPBACK}:{self.port}/#token={self.token}"

    def open_browser(self) -> None:
        """Show the page. The browser gets a ticket, since other users could read the token in its command line."""

        async def redirect(_request: web.Request) -> web.StreamResponse:
            return web.Response(status=303, headers={"Location": f"/#token={self.token}"})

        def launch(url: str) -> None:
            if not webbrowser.open(url):
                log.warning("found no browser to open the page in")

        link = f"http://{LOOPBACK}:{self.port}{self.tickets.issue(redirect)}"
        threading.Thread(target=launch, args=[link], daemon=True).start()  # some browsers do not return


@contextmanager
def serve(station: Station, port: int, host: str = LOOPBACK, names: Sequence[str] = ()) -> Iterator[Server]:
    """Serve the station in the background. Port 0 takes a free one.

    `names` are further host names by which clients may call the daemon.
    """
    with ExitStack() as stack:
        # The port comes first: until it is ours, the token, folder and device may be another daemon's.
        listeners = [stack.enter_context(_listen(host if host == "0.0.0.0" else LOOPBACK, port))]
        port = listeners[0].getsockname()[1]
        if host not in (LOOPBACK, "localhost", "0.0.0.0"):
            listeners.append(stack.enter_context(_listen(host, port)))
        server = Server(port, provide_token(port), Tickets())
        application = _application(server, [host, *names], Library(station.folder.path), live=True)
        Api(station).add_to(application)
        station.folder.prepare()
        _run(stack, application, listeners)
        yield server


@contextmanager
def serve_viewer(library: Library, port: int) -> Iterator[Server]:
    """Serve only the recordings of `library`, on loopback. The token is new, and is stored nowhere."""
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(LOOPBACK, port))
        server = Server(listener.getsockname()[1], secrets.token_urlsafe(32), Tickets())
        _run(stack, _application(server, [], library, live=False), [listener])
        yield server


def _run(stack: ExitStack, application: web.Application, listeners: Sequence[socket.socket]) -> None:
    run, running = stack.enter_context(background_loop("biosoc server")), AsyncExitStack()
    stack.callback(lambda: run(running.aclose()))
    run(_start(running, application, listeners))


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        number = error.errno or 0
        reason = _LISTEN_FAILURES.get(
            number, os.strerror(number).lower() if number > 0 else "unknown address"
        )
        raise DaemonError(
            f"cannot listen on port {port} of {shown(host)}: {reason}; choose another --port or --host"
        ) from None


def _application(server: Server, hosts: Sequence[str], library: Library, live: bool) -> web.Application:
    # Read once, and served by exact path: no request can name any other file.
    static = resources.files("biosoc_host.daemon") / "static"
    files = {
        f"/static/{file.name}": (file.read_bytes(), _TYPES[suffix])
        for file in static.iterdir()
        if (suffix := PurePath(file.name).suffix) in _TYPES
    }
    page, page_type = files.pop("/static/index.html")
    files["/"] = page if live else page.replace(b'data-mode="live"', b'data-mode="viewer"'), page_type
    application = web.Application(
        middlewares=[guards.explain, guards.guard(server.token, hosts, public=files)],
        client_max_size=limits.BODY_BYTES,
    )
    application.on_response_prepare.append(guards.add_headers)
    for path, content in files.items():
        application.router.add_get(path, partial(_page_file, *content))
    server.tickets.add_to(application)
    FileApi(library, server.tickets).add_to(application)
    return application


async def _page_file(body: bytes, content_type: str, _request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8")


async def _start(
    stack: AsyncExitStack, application: web.Application, listeners: Sequence[socket.socket]
) -> None:
    runner = web.AppRunner(
        application,
        logger=log,
        access_log=None,
        auto_decompress=False,
        keepalive_timeout=limits.IDLE_SECONDS,
        shutdown_timeout=1,
    )
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    for listener in listeners:
        server = await asyncio.get_running_loop().create_server(partial(_accept, runner), sock=listener)
        stack.callback(server.close)


def _accept(runner: web.AppRunner) -> asyncio.BaseProtocol:
    if runner.server is None or len(runner.server.connections) >= limits.CONNECTIONS:
        return _HangUp()
    return runner.server()


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
