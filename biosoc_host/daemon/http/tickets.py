"""Links that work once and need no token, for where a browser cannot send a header."""

import secrets
import time

from aiohttp import web
from aiohttp.typedefs import Handler

from biosoc_host.client import limits
from biosoc_host.daemon.http.guards import TICKET_ROUTE, RefusedError


class Tickets:
    """Only what already has the token can issue one."""

    def __init__(self) -> None:
        self._open: dict[str, tuple[float, Handler]] = {}

    def add_to(self, application: web.Application) -> None:
        """Register the route that takes them."""
        application.router.add_get("/ticket/{secret}", self._redeem, name=TICKET_ROUTE, allow_head=False)

    def issue(self, handler: Handler) -> str:
        """A path that leads to `handler` once, within `limits.TICKET_SECONDS`."""
        now, secret = time.monotonic(), secrets.token_urlsafe(32)
        self._open = {key: entry for key, entry in self._open.items() if entry[0] > now}
        self._open[secret] = now + limits.TICKET_SECONDS, handler
        return f"/ticket/{secret}"

    async def _redeem(self, request: web.Request) -> web.StreamResponse:
        expiry, handler = self._open.pop(request.match_info["secret"], (0.0, None))
        if handler is None or expiry < time.monotonic():
            raise RefusedError(
                401, "this link has been used or has expired: `biosoc ctl url` prints a lasting one"
            )
        return await handler(request)
