"""The two WebSockets: exact samples for programs, and reduced traces for the live page."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from biosoc_host.client import limits, wire
from biosoc_host.daemon.averaging import AverageChoice, Averager
from biosoc_host.daemon.http.guards import PROTOCOL, RateLimit, RefusedError
from biosoc_host.daemon.http.requests import body_of, run_in
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.station import Station
from biosoc_host.daemon.status import status
from biosoc_host.daemon.viewer import Viewer
from biosoc_host.errors import InputError

log = logging.getLogger(__name__)

_FRAME_SECONDS = 0.04
_STATUS_SECONDS = 0.25
_PANEL_SECONDS = 0.5
_AVERAGE_SECONDS = 0.2


class Peer:
    """One client's socket. No operation on it waits for ever."""

    def __init__(self) -> None:
        self.socket = web.WebSocketResponse(
            protocols=(PROTOCOL,), compress=False, max_msg_size=limits.MESSAGE_BYTES
        )
        self.latest: str | None = None
        """The client's latest message. A newer one replaces it, so a flood of them makes no more work."""

    async def send(self, message: bytes | dict[str, Any]) -> None:
        """Send a binary or a JSON message."""
        async with asyncio.timeout(limits.STALL_SECONDS):
            await (
                self.socket.send_bytes(message)
                if isinstance(message, bytes)
                else self.socket.send_json(message)
            )
        await asyncio.sleep(0)  # sending does not yield while the socket has room, and others are waiting

    async def listen(self) -> None:
        """Take the client's messages until it closes."""
        limit = RateLimit(limits.MESSAGES_PER_SECOND, "messages")
        async for message in self.socket:
            limit.count()
            if message.type is WSMsgType.TEXT:
                self.latest = message.data

    async def close(self, code: int, reason: str) -> None:
        """Close with a WebSocket code. A client that does not answer is not waited for."""
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self.socket.close(code=code, message=reason.encode("ascii", "replace")[:120])


class Sockets:
    """All WebSockets of a station."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._peers: set[Peer] = set()
        # One thread draws for all viewers. Too many of them slow each other down, and nothing else.
        self._drawing = ThreadPoolExecutor(1, "biosoc views")
        # The panels have another, since their first use imports SciPy, for which no trace should wait.
        self._analysing = ThreadPoolExecutor(1, "biosoc panels")
        self._averager = Averager(station)
        self._averaging: asyncio.Task[None] | None = None

    @property
    def clients(self) -> int:
        """How many are open."""
        return len(self._peers)

    async def samples(self, request: web.Request) -> web.WebSocketResponse:
        """Serve exact blocks."""
        return await self._serve(request, partial(_send_samples, self._station.current_feed()))

    async def live(self, request: web.Request) -> web.WebSocketResponse:
        """Serve the live page."""
        viewer = Viewer(self._station, self._averager)
        senders = self._send_status, partial(self._send_frames, viewer), partial(self._send_panels, viewer)
        return await self._serve(request, *senders)

    async def choose_average(self, request: web.Request) -> web.Response:
        """Start the running average anew, or with an empty request end it."""
        body = await body_of(request, AverageChoice._fields)
        await run_in(
            self._analysing, self._averager.choose, AverageChoice.parse(body) if body.values else None
        )
        if self._averaging is None or self._averaging.done():
            self._averaging = asyncio.create_task(self._keep_averaging())
        return web.json_response({})

    async def _keep_averaging(self) -> None:
        while self._averager.active:
            try:
                await run_in(self._analysing, self._averager.advance)
            except Exception as error:
                log.exception("the running average has failed")
                self._averager.fail(f"it failed with {error!r}")
            await asyncio.sleep(_AVERAGE_SECONDS)

    async def close(self) -> None:
        """Tell every client that the daemon stops."""
        await asyncio.gather(
            *(peer.close(WSCloseCode.GOING_AWAY, "the daemon stopped") for peer in self._peers)
        )
        if self._averaging:
            self._averaging.cancel()
        for executor in (self._drawing, self._analysing):
            executor.shutdown(wait=False)

    async def _serve(
        self, request: web.Request, *senders: Callable[[Peer], Coroutine[None, None, None]]
    ) -> web.WebSocketResponse:
        async with self._admit(request) as peer:
            tasks = [asyncio.create_task(work(peer)) for work in (*senders, Peer.listen)]
            try:
                await next(asyncio.as_completed(tasks))
            except (InputError, RefusedError) as error:
                await peer.close(WSCloseCode.POLICY_VIOLATION, str(error))
            except (ConnectionError, TimeoutError):
                pass  # the client has gone, or takes nothing
            except Exception:
                log.exception("serving a WebSocket has failed")
                await peer.close(WSCloseCode.INTERNAL_ERROR, "the daemon failed unexpectedly: see its log")
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
        return peer.socket

    @asynccontextmanager
    async def _admit(self, request: web.Request) -> AsyncIterator[Peer]:
        peer = Peer()
        if not peer.socket.can_prepare(request):
            raise InputError("this route is a WebSocket")
        if len(self._peers) >= limits.CLIENTS:
            raise RefusedError(429, f"the daemon already has its {limits.CLIENTS} clients: close one")
        self._peers.add(peer)
        try:
            await peer.socket.prepare(request)
            yield peer
        finally:
            self._peers.discard(peer)
            if request.transport is not None:
                # A mere close would hold unread data for as long as the client lives.
                request.transport.abort()

    async def _send_status(self, peer: Peer) -> None:
        """It also tells the page that the daemon is alive, so it does not wait for any drawing."""
        while True:
            await peer.send(status(self._station, self.clients) | {"type": "status"})
            await asyncio.sleep(_STATUS_SECONDS)

    async def _send_frames(self, viewer: Viewer, peer: Peer) -> None:
        while True:
            started = time.monotonic()
            for message in await run_in(self._drawing, viewer.frame, peer.latest):
                await peer.send(message)
            await asyncio.sleep(started + _FRAME_SECONDS - time.monotonic())

    async def _send_panels(self, viewer: Viewer, peer: Peer) -> None:
        while True:
            await asyncio.sleep(_PANEL_SECONDS)
            for message in await run_in(self._analysing, viewer.panels):
                await peer.send(message)


async def _send_samples(feed: Feed, peer: Peer) -> None:
    loop, arrived, setup = asyncio.get_running_loop(), asyncio.Event(), None

    def wake() -> None:
        if not arrived.is_set():
            loop.call_soon_threadsafe(arrived.set)

    with feed.tap(wake) as tap:
        while not tap.ended:
            await arrived.wait()
            arrived.clear()
            while block := tap.get(timeout=0):
                if block.setup is not setup:
                    setup = block.setup
                    await peer.send(wire.encode_setup(setup))
                if len(block.samples) or block.gaps or block.events:
                    await peer.send(wire.encode_block(block, feed.unix_time(block.row)))
    await peer.close(WSCloseCode.SERVICE_RESTART, "the daemon's stream ended")
