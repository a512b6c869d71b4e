"""What every request passes before it reaches a route, and how a refusal is worded."""

import hmac
import logging
import re
from collections.abc import Collection, Iterable
from time import monotonic

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler, Middleware

from biosoc_host.client import limits
from biosoc_host.client.errors import status_for
from biosoc_host.errors import BiosocError

log = logging.getLogger(__name__)

PROTOCOL = "biosoc"
"""A browser cannot give a WebSocket a header, so it offers the subprotocols `biosoc` and `token.TOKEN`."""

TICKET_ROUTE = "ticket"
"""The name of the route whose paths hold a secret of their own."""

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::\d{1,5})?")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class RefusedError(Exception):
    """A request is turned away with this HTTP status."""

    def __init__(self, status: int, sentence: str) -> None:
        super().__init__(sentence)
        self.status = status


class RateLimit:
    """Lets a second's worth of requests through at once, and no more than that on average."""

    def __init__(self, per_second: int, what: str) -> None:
        self._rate = per_second
        self._what = what
        self._left = float(per_second)
        self._since = monotonic()

    def count(self) -> None:
        """Count one request, or refuse it."""
        now = monotonic()
        self._left = min(self._left + (now - self._since) * self._rate, self._rate)
        self._since = now
        if self._left < 1:
            raise RefusedError(429, f"the daemon takes at most {self._rate} {self._what} a second: slow down")
        self._left -= 1


def guard(token: str, hosts: Iterable[str], public: Collection[str]) -> Middleware:
    """Checks Host, Origin, token and size. The page's own files, which are `public`, and tickets need no token."""
    allowed = {*_LOOPBACK, *(host.lower() for host in hosts)}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        _check_host(request, allowed)
        _check_origin(request)
        if request.path not in public and request.match_info.route.name != TICKET_ROUTE:
            _check_token(request, token)
        if (request.content_length or 0) > limits.BODY_BYTES:
            raise web.HTTPRequestEntityTooLarge(limits.BODY_BYTES, request.content_length or 0)
        return await handler(request)

    return check


def _check_host(request: web.Request, allowed: Collection[str]) -> None:
    # A foreign page can point its own name at this machine, and is then its own origin.
    # Only Host gives it away. The port is left out, because a tunnel may use any.
    match = _HOST.fullmatch(request.headers.get(hdrs.HOST, "").lower())
    host = match and (match["address"] or match["name"])
    own_address = request.get_extra_info("sockname", ("",))[0]
    if not host or (host not in allowed and host != own_address):
        raise RefusedError(
            403, "the Host header does not name this daemon: use 127.0.0.1, or see --allow-host"
        )


def _check_origin(request: web.Request) -> None:
    host = request.headers[hdrs.HOST].lower()
    for origin in request.headers.getall(hdrs.ORIGIN, ()):
        if origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise RefusedError(
                403, "the request comes from another web page, and only the daemon's own may ask"
            )


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, given = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    given = given.strip() if scheme.lower() == "bearer" else ""
    if hdrs.SEC_WEBSOCKET_PROTOCOL in request.headers:
        offered = [word.strip() for word in request.headers[hdrs.SEC_WEBSOCKET_PROTOCOL].split(",")]
        if PROTOCOL not in offered:  # aiohttp would log the whole offer, token and all
            raise RefusedError(400, f"a WebSocket that offers subprotocols must offer {PROTOCOL} among them")
        given = next((word.removeprefix("token.") for word in offered if word.startswith("token.")), given)
    if not given:
        raise RefusedError(401, "the request has no token: send the header Authorization: Bearer TOKEN")
    if not hmac.compare_digest(given.encode("ascii", "replace"), token.encode()):
        raise RefusedError(
            401, "the token is wrong: biosoc ctl url, on the daemon's machine, shows the right one"
        )


@web.middleware
async def explain(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turns every failure into a status and `{"error": sentence}`."""
    try:
        return await handler(request)
    except RefusedError as error:
        return _refusal(error.status, str(error))
    except web.HTTPRequestEntityTooLarge:
        return _refusal(413, f"a request's body can have at most {limits.BODY_BYTES} bytes")
    except web.HTTPMethodNotAllowed as error:
        methods = ", ".join(sorted(error.allowed_methods))
        return _refusal(405, f"this route takes only {methods}", {hdrs.ALLOW: methods})
    except web.HTTPNotFound:
        return _refusal(404, "there is no such route: the API is under /api/v1")
    except web.HTTPException as error:
        return _refusal(error.status, error.reason.lower())
    except ConnectionError:
        return _refusal(400, "the request broke off")
    except (BiosocError, OSError) as error:
        return _refusal(status_for(error), str(error))
    except Exception:
        log.exception("a request failed unexpectedly")
        return _refusal(500, "the daemon failed unexpectedly: its log has the details")


def _refusal(status: int, sentence: str, headers: dict[str, str] | None = None) -> web.Response:
    if status == 401:
        headers = {hdrs.WWW_AUTHENTICATE: "Bearer"}
    return web.json_response({"error": sentence}, status=status, headers=headers)


async def add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    """Give every response the headers that keep other pages out."""
    response.headers.update(_HEADERS)
