"""The routes. Each checks its request, calls the station and words the reply. docs/api.md describes them."""

import asyncio
import time
from collections.abc import Callable, Collection
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from aiohttp import web

from biosoc_host.client import limits
from biosoc_host.daemon import settings
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.http import metrics
from biosoc_host.daemon.http.guards import Allowance, RefusedError
from biosoc_host.daemon.http.sockets import Sockets
from biosoc_host.daemon.station import Station
from biosoc_host.daemon.status import status
from biosoc_host.driver.presets import preset_name
from firmware_protocol.quantities import parse_duration

T = TypeVar("T")


class Api:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._sockets = Sockets(station)
        # Two queues, so that a start or a stop never waits behind a crowd of register requests.
        self._for_files = ThreadPoolExecutor(1, "biosoc recordings")
        self._for_chips = ThreadPoolExecutor(1, "biosoc settings")
        self._markers = Allowance(limits.MARKERS_PER_SECOND, "markers")
        self._starts = Allowance(limits.STARTS_PER_SECOND, "requests to record")

    def add_to(self, application: web.Application) -> None:
        for (method, path), handler in ROUTES.items():
            application.router.add_route(method, path, partial(handler, self))
        application.router.add_get("/live", self._sockets.live, allow_head=False)
        application.on_shutdown.append(self._close)

    async def _close(self, _application: web.Application) -> None:
        await self._sockets.close()
        for executor in (self._for_files, self._for_chips):
            executor.shutdown(wait=False)

    async def get_status(self, _request: web.Request) -> web.Response:
        return web.json_response(status(self._station, self._sockets.clients))

    async def get_metrics(self, _request: web.Request) -> web.Response:
        text = metrics.render(status(self._station, self._sockets.clients))
        return web.Response(body=text.encode(), headers={"Content-Type": metrics.CONTENT_TYPE})

    async def get_samples(self, request: web.Request) -> web.StreamResponse:
        return await self._sockets.samples(request)

    async def get_profile(self, _request: web.Request) -> web.Response:
        profile = self._station.current_feed().stream.setup.profile
        return web.json_response({"name": profile.name, "text": profile.text})

    async def get_settings(self, _request: web.Request) -> web.Response:
        return web.json_response(self._station.describe_settings())

    async def change_settings(self, request: web.Request) -> web.Response:
        values = (await _body(request, settings.FIELDS)).values
        preset = preset_name(values["preset"]) if "preset" in values else None
        await _in(self._for_chips, self._station.change, partial(settings.change, values), preset)
        return await self.get_settings(request)

    async def get_registers(self, request: web.Request) -> web.Response:
        query = Fields(dict(request.query), ("chips", "addresses")).values

        def read() -> list[tuple[int, int, int]]:
            with self._station.device() as device:
                return settings.read_registers(device, **query)

        return web.json_response({"registers": await _in(self._for_chips, read)})

    async def change_registers(self, request: web.Request) -> web.Response:
        writes = (await _body(request, ("registers",))).items("registers", limits.WRITES)
        await _in(self._for_chips, self._station.change, partial(settings.write_registers, writes))
        return web.json_response({"written": len(writes)})

    async def get_recordings(self, _request: web.Request) -> web.Response:
        return web.json_response({"recordings": await _in(self._for_files, self._station.folder.listing)})

    async def start_recording(self, request: web.Request) -> web.Response:
        body = await _body(request, ("name", "duration", "pre_trigger"))
        name = body.text("name") if "name" in body else None
        times = [
            parse_duration(body.values[key]) if key in body else None for key in ("duration", "pre_trigger")
        ]
        self._starts.spend()
        job = await _in(self._for_files, self._station.start_recording, name, *times)
        return web.json_response(job.describe(), status=201)

    async def stop_recording(self, request: web.Request) -> web.Response:
        await _body(request, ())
        return web.json_response((await _in(self._for_files, self._station.stop_recording)).describe())

    async def add_marker(self, request: web.Request) -> web.Response:
        arrival = time.time()
        body = await _body(request, ("label", "time"))
        now = time.time()
        moment = body.number("time", now - limits.MARKER_AGE, now + 1) if "time" in body else arrival
        self._markers.spend()
        event, job = self._station.current_feed().mark(body.text("label"), moment), self._station.job
        file = job.describe()["file"] if job and job.running else None
        return web.json_response(event._asdict() | {"file": file}, status=201)


ROUTES = {
    ("GET", "/api/v1/status"): Api.get_status,
    ("GET", "/api/v1/recordings"): Api.get_recordings,
    ("POST", "/api/v1/recordings"): Api.start_recording,
    ("POST", "/api/v1/recordings/stop"): Api.stop_recording,
    ("POST", "/api/v1/markers"): Api.add_marker,
    ("GET", "/api/v1/settings"): Api.get_settings,
    ("PATCH", "/api/v1/settings"): Api.change_settings,
    ("GET", "/api/v1/registers"): Api.get_registers,
    ("PATCH", "/api/v1/registers"): Api.change_registers,
    ("GET", "/api/v1/profile"): Api.get_profile,
    ("GET", "/api/v1/samples"): Api.get_samples,
    ("GET", "/metrics"): Api.get_metrics,
}
"""The public ones. `/live` belongs to the page, and changes with it."""


async def _body(request: web.Request, known: Collection[str]) -> Fields:
    try:
        async with asyncio.timeout(limits.BODY_SECONDS):
            return Fields.parse(await request.read(), known)
    except TimeoutError:
        raise RefusedError(
            408, f"the request's body did not arrive within {limits.BODY_SECONDS:g} s"
        ) from None


async def _in(executor: Executor, function: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(executor, function, *arguments)
