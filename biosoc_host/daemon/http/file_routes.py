"""The routes to stored recordings. The daemon and `biosoc view` both have them."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from urllib.parse import quote

from aiohttp import web

from biosoc_host.client import limits
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.http.guards import RefusedError
from biosoc_host.daemon.http.requests import body_of, run_in
from biosoc_host.daemon.http.tickets import Tickets
from biosoc_host.daemon.review import downloads
from biosoc_host.daemon.review.downloads import Download
from biosoc_host.daemon.review.library import Library


class FileApi:
    """The handlers of `FILE_ROUTES`, and of the page's viewer."""

    def __init__(self, library: Library, tickets: Tickets) -> None:
        self._library, self._tickets = library, tickets
        # One thread each, so that any number of viewers leaves the other cores to the recording.
        self._reading = ThreadPoolExecutor(1, "biosoc review")
        self._sending = ThreadPoolExecutor(1, "biosoc downloads")
        self._downloads: set[Download] = set()

    def add_to(self, application: web.Application) -> None:
        """Register the routes."""
        for (method, path), handler in FILE_ROUTES.items():
            application.router.add_route(method, path, partial(handler, self))
        application.router.add_post("/page/open", self._open)
        application.router.add_post("/page/picture", self._picture)
        application.router.add_post("/page/download", self._ticket)
        application.on_cleanup.append(self._close)

    async def get_files(self, _request: web.Request) -> web.Response:
        return web.json_response(await run_in(self._reading, self._library.listing))

    async def get_file(self, request: web.Request) -> web.StreamResponse:
        form = Fields(dict(request.query), ("format",)).text("format", "h5")
        return await self._send(await self._prepare(request.match_info["file"], form), request)

    async def _open(self, request: web.Request) -> web.Response:
        name = (await body_of(request, ("file",))).text("file")
        return web.json_response(await run_in(self._reading, lambda: self._library.open(name).describe()))

    async def _picture(self, request: web.Request) -> web.Response:
        body = await body_of(request)
        message = await run_in(self._reading, lambda: self._library.opened(body.text("file")).picture(body))
        return web.Response(body=message, content_type="application/octet-stream")

    async def _ticket(self, request: web.Request) -> web.Response:
        body = await body_of(request, ("file", "format"))
        download = await self._prepare(body.text("file"), body.text("format"))
        asyncio.get_running_loop().call_later(limits.TICKET_SECONDS + 1, self._drop_if_unsent, download)
        return web.json_response({"url": self._tickets.issue(partial(self._send, download))})

    async def _prepare(self, name: str, form: str) -> Download:
        paths = await run_in(self._reading, self._library.paths, name)
        if len(self._downloads) >= limits.DOWNLOADS:
            raise RefusedError(429, f"{limits.DOWNLOADS} downloads are under way: wait for one to end")
        self._downloads.add(download := Download())
        try:
            await downloads.prepare(download, paths, form)
        except BaseException:
            self._drop(download)
            raise
        return download

    async def _send(self, download: Download, request: web.Request) -> web.StreamResponse:
        disposition = f"attachment; filename*=UTF-8''{quote(download.name, safe='', errors='replace')}"
        response = web.StreamResponse(headers={"Content-Disposition": disposition})
        response.content_length, download.begun = download.size, True
        try:
            with closing(download.pieces()) as pieces:
                piece = await run_in(self._sending, next, pieces, None)  # may still be refused
                await response.prepare(request)
                while piece is not None:
                    async with asyncio.timeout(limits.STALL_SECONDS):
                        await response.write(piece)
                    piece = await run_in(self._sending, next, pieces, None)
        except OSError:
            if not response.prepared:
                raise
            if request.transport:
                request.transport.abort()  # so that the client cannot take a piece of the file for all of it
        finally:
            self._drop(download)
        return response

    def _drop_if_unsent(self, download: Download) -> None:
        if not download.begun:
            self._drop(download)

    def _drop(self, download: Download) -> None:
        self._downloads.discard(download)
        download.close()

    async def _close(self, _application: web.Application) -> None:
        for download in list(self._downloads):
            self._drop(download)
        self._reading.submit(self._library.close)
        for executor in (self._reading, self._sending):
            executor.shutdown(wait=False)


FILE_ROUTES = {
    ("GET", "/api/v1/files"): FileApi.get_files,
    ("GET", "/api/v1/files/{file}"): FileApi.get_file,
}
