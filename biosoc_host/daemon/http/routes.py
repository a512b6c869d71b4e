"""The routes. Each checks its request, calls the station and words the reply. docs/reference/api.md describes them."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

from aiohttp import web

from biosoc_host.client import limits, wall_clock
from biosoc_host.daemon import settings
from biosoc_host.daemon.fields import Fields
from biosoc_host.daemon.http import metrics
from biosoc_host.daemon.http.guards import RateLimit
from biosoc_host.daemon.http.requests import body_of, run_in
from biosoc_host.daemon.http.sockets import Sockets
from biosoc_host.daemon.policy import StartOptions
from biosoc_host.daemon.station import Station
from biosoc_host.daemon.status import choices, describe_plan, status
from biosoc_host.driver.configuration import checked_metadata
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.quantities import parse_duration

_CHANNELS = MAX_CHIPS * CHANNELS
_PER_SESSION = ("subject", "session")
"""Metadata that a saved configuration leaves out, so that it cannot reach the files of the next subject."""


class Api:
    """The handlers of `ROUTES`, for one station."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._sockets = Sockets(station)
        # Two queues, so that a start or a stop never waits behind a crowd of register requests.
        self._for_files = ThreadPoolExecutor(1, "biosoc recordings")
        self._for_chips = ThreadPoolExecutor(1, "biosoc settings")
        self._markers = RateLimit(limits.MARKERS_PER_SECOND, "markers")
        self._starts = RateLimit(limits.STARTS_PER_SECOND, "requests to record")

    def add_to(self, application: web.Application) -> None:
        """Register the routes, and those that only the page uses."""
        application.router.add_get("/page/choices", self._get_choices)
        application.router.add_post("/page/average", self._sockets.choose_average)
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

    async def _get_choices(self, _request: web.Request) -> web.Response:
        return web.json_response(choices(self._station))

    async def get_settings(self, _request: web.Request) -> web.Response:
        return web.json_response(self._station.describe_settings())

    async def change_settings(self, request: web.Request) -> web.Response:
        change = (await body_of(request)).values
        return web.json_response(await run_in(self._for_chips, self._station.change_settings, change))

    async def preview_settings(self, request: web.Request) -> web.Response:
        change = (await body_of(request)).values
        return web.json_response({"changes": await run_in(self._for_chips, self._station.preview, change)})

    async def get_configuration(self, _request: web.Request) -> web.Response:
        station = self._station
        lasting = {
            key: value for key, value in station.scheduler.metadata.items() if key.lower() not in _PER_SESSION
        }
        text = station.current_settings().as_configuration(station.preset, lasting)
        return web.json_response({"text": text})

    async def rezero(self, request: web.Request) -> web.Response:
        body = await body_of(request, ("channels",))
        wanted = body.values.get("channels")
        channels = (
            wanted if wanted is None or type(wanted) in (str, int) else body.items("channels", _CHANNELS)
        )

        def rezero() -> list[str]:
            with self._station.device() as device:
                return device.rezero(channels)

        return web.json_response({"channels": await run_in(self._for_chips, rezero)})

    async def get_registers(self, request: web.Request) -> web.Response:
        query = Fields(dict(request.query), ("chips", "addresses")).values

        def read() -> list[tuple[int, int, int]]:
            with self._station.device() as device:
                return settings.read_registers(device, **query)

        return web.json_response({"registers": await run_in(self._for_chips, read)})

    async def change_registers(self, request: web.Request) -> web.Response:
        writes = (await body_of(request, ("registers",))).items("registers", limits.WRITES)
        await run_in(self._for_chips, self._station.change, partial(settings.write_registers, writes))
        return web.json_response({"written": len(writes)})

    async def get_recordings(self, _request: web.Request) -> web.Response:
        return web.json_response({"recordings": await run_in(self._for_files, self._station.folder.listing)})

    async def start_recording(self, request: web.Request) -> web.Response:
        options = _start_options(
            await body_of(request, ("name", "duration", "pre_trigger", "metadata", "at"))
        )
        self._starts.count()
        station = self._station
        if options.at is not None:
            plan = await run_in(
                self._for_files, station.locked, station.scheduler.schedule, options, options.at
            )
            return web.json_response(describe_plan(plan), status=202)
        job = await run_in(self._for_files, station.start_recording, options)
        return web.json_response(job.describe(), status=201)

    async def stop_recording(self, request: web.Request) -> web.Response:
        await body_of(request, ())
        job = await run_in(self._for_files, self._station.locked, self._station.scheduler.stop)
        return web.json_response(job.describe())

    async def resume_recording(self, request: web.Request) -> web.Response:
        await body_of(request, ())
        return web.json_response((await run_in(self._for_files, self._station.resume_recording)).describe())

    async def cancel_recording(self, request: web.Request) -> web.Response:
        await body_of(request, ())
        plan = await run_in(self._for_files, self._station.locked, self._station.scheduler.cancel)
        return web.json_response(describe_plan(plan))

    async def add_marker(self, request: web.Request) -> web.Response:
        arrival = wall_clock.now()
        body = await body_of(request, ("label", "time"))
        now = wall_clock.now()
        moment = body.number("time", now - limits.MARKER_AGE, now + 1) if "time" in body else arrival
        self._markers.count()
        event, job = (
            self._station.current_feed().mark(body.label("label"), moment),
            self._station.scheduler.job,
        )
        file = job.describe()["file"] if job and job.running else None
        return web.json_response(event._asdict() | {"file": file}, status=201)


ROUTES = {
    ("GET", "/api/v1/status"): Api.get_status,
    ("GET", "/api/v1/recordings"): Api.get_recordings,
    ("POST", "/api/v1/recordings"): Api.start_recording,
    ("POST", "/api/v1/recordings/stop"): Api.stop_recording,
    ("POST", "/api/v1/recordings/resume"): Api.resume_recording,
    ("POST", "/api/v1/recordings/cancel"): Api.cancel_recording,
    ("POST", "/api/v1/rezero"): Api.rezero,
    ("POST", "/api/v1/markers"): Api.add_marker,
    ("GET", "/api/v1/settings"): Api.get_settings,
    ("PATCH", "/api/v1/settings"): Api.change_settings,
    ("POST", "/api/v1/settings/preview"): Api.preview_settings,
    ("GET", "/api/v1/configuration"): Api.get_configuration,
    ("GET", "/api/v1/registers"): Api.get_registers,
    ("PATCH", "/api/v1/registers"): Api.change_registers,
    ("GET", "/api/v1/profile"): Api.get_profile,
    ("GET", "/api/v1/samples"): Api.get_samples,
    ("GET", "/metrics"): Api.get_metrics,
}
"""The public ones, with `file_routes.FILE_ROUTES`. `/live` and `/page` belong to the page, and change with it."""


def _start_options(body: Fields) -> StartOptions:
    duration, pre_trigger = (
        parse_duration(body.values[key]) if key in body else None for key in ("duration", "pre_trigger")
    )
    return StartOptions(
        body.text("name") if "name" in body else None,
        duration,
        pre_trigger,
        checked_metadata(body.values.get("metadata", {})),
        wall_clock.parse_moment(body.values["at"]) if "at" in body else None,
    )
