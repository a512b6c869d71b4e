"""The HTTP server: its sockets, the page's files, and its life from start to stop."""

import asyncio
import logging
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, contextmanager
from functools import partial
from importlib import resources
from pathlib import PurePath

from aiohttp import web
from aiohttp.http import HttpProcessingError

from biosoc_host.client import limits
from biosoc_host.client.background import background_loop
from biosoc_host.client.errors import DaemonError
from biosoc_host.client.tokens import LOOPBACK, provide_token
from biosoc_host.daemon.http import guards
from biosoc_host.daemon.http.routes import Api
from biosoc_host.daemon.station import Station
from firmware_protocol.text import shown

log = logging.getLogger(__name__)
# aiohttp's complaint about a malformed request quotes it, and could quote a token.
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@contextmanager
def serve(station: Station, port: int, host: str = LOOPBACK, names: Sequence[str] = ()) -> Iterator[int]:
    """Serve the station in the background, and yield the port. Port 0 takes a free one.

    `names` are further host names by which clients may call the daemon.
    """
    with ExitStack() as stack:
        # The port comes first: until it is ours, the token, folder and device may be another daemon's.
        listeners = [stack.enter_context(_listen(host if host == "0.0.0.0" else LOOPBACK, port))]
        port = listeners[0].getsockname()[1]
        if host not in (LOOPBACK, "localhost", "0.0.0.0"):
            listeners.append(stack.enter_context(_listen(host, port)))
        application = _application(station, provide_token(port), [host, *names])
        station.folder.prepare()
        run, server = stack.enter_context(background_loop("biosoc server")), AsyncExitStack()
        stack.callback(lambda: run(server.aclose()))
        run(_start(server, application, listeners))
        yield port


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = os.strerror(error.errno).lower() if error.errno and error.errno > 0 else "unknown address"
        raise DaemonError(
            f"cannot listen on port {port} of {shown(host)}: {reason}; choose another --port or --host"
        ) from None


def _application(station: Station, token: str, hosts: Sequence[str]) -> web.Application:
    # Read once, and served by exact path: no request can name any other file.
    static = resources.files("biosoc_host.daemon") / "static"
    files = {
        f"/static/{file.name}": file for file in static.iterdir() if PurePath(file.name).suffix in _TYPES
    }
    files["/"] = files.pop("/static/index.html")
    application = web.Application(
        middlewares=[guards.explain, guards.guard(token, hosts, public=files)],
        client_max_size=limits.BODY_BYTES,
    )
    application.on_response_prepare.append(guards.add_headers)
    for path, file in files.items():
        application.router.add_get(
            path, partial(_page_file, file.read_bytes(), _TYPES[PurePath(file.name).suffix])
        )
    Api(station).add_to(application)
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
