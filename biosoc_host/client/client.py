"""A program's way to a running daemon. Only `stream` needs more than the core install."""

import http.client
import json
import os
import time as clock
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from biosoc_host.client.errors import DaemonError, error_for
from biosoc_host.client.tokens import DEFAULT_PORT, LOOPBACK, TOKEN, read_token
from biosoc_host.errors import InputError
from biosoc_host.extras import require
from firmware_protocol.quantities import parse_duration

if TYPE_CHECKING:
    from biosoc_host.client.remote_bank import RemoteBank
    from biosoc_host.client.wire import TimedBlock

Reply = dict[str, Any]


class Client:
    """The daemon on a port of this machine, or at the far end of a tunnel from it.

    The token is `token`, else BIOSOC_TOKEN, else that in the daemon's own file. Replies are the JSON
    objects of docs/api.md, and a refusal is raised with the daemon's sentence. Any thread may use a client.
    """

    def __init__(self, port: int = DEFAULT_PORT, *, token: str | None = None, timeout: float = 60.0) -> None:
        self.port = port
        self._timeout = timeout
        self._given_token = (token or os.environ.get("BIOSOC_TOKEN", "")).strip()
        if self._given_token and not TOKEN.fullmatch(self._given_token):
            raise InputError("that is not a daemon's token: give the line in its token file")

    @property
    def url(self) -> str:
        """The live page's address. It holds the token, so keep it to yourself."""
        return f"http://{LOOPBACK}:{self.port}/#token={self._token()}"

    def status(self) -> Reply:
        return self._request("GET", "status")

    def start(
        self,
        name: str | None = None,
        *,
        duration: float | str | None = None,
        pre_trigger: float | str | None = None,
    ) -> Reply:
        """Begin recording into `name`.h5 in the daemon's folder. Times are seconds, or text like "90min"."""
        return self._request(
            "POST", "recordings", {"name": name, "duration": duration, "pre_trigger": pre_trigger}
        )

    def stop(self) -> Reply:
        """End the recording. Its file is closed when this returns."""
        return self._request("POST", "recordings/stop")

    def recordings(self) -> list[Reply]:
        """The files in the daemon's folder."""
        return list(self._request("GET", "recordings")["recordings"])

    def mark(self, label: str, time: float | None = None) -> Reply:
        """Mark this moment, or the Unix time `time` on the daemon's clock."""
        if time is None and not self._given_token:
            # The daemon's own token file means its own clock. From elsewhere, arrival is the safer guess.
            time = clock.time()
        return self._request("POST", "markers", {"label": label, "time": time})

    def settings(self) -> Reply:
        return self._request("GET", "settings")

    def configure(
        self,
        preset: str | None = None,
        *,
        chips: Iterable[int] | str | None = None,
        channels: Iterable[int] | str | None = None,
        **settings: object,
    ) -> Reply:
        """Change settings by name, everywhere or for some chips and channels, and return them all."""
        where = {"chips": _listed(chips), "channels": _listed(channels)}
        return self._request("PATCH", "settings", {"preset": preset, **where, **settings})

    def register_bank(self) -> "RemoteBank":
        """The chips' raw registers, for `biosoc regs`. Not public."""
        from biosoc_host.client.remote_bank import RemoteBank

        return RemoteBank(self._request)

    def stream(self, duration: float | str | None = None) -> "Iterator[TimedBlock]":
        """Exact blocks from now on, like a device's. Rows that this program was too slow for become a gap."""
        require("aiohttp", "daemon")
        from biosoc_host.client.receiving import receive_blocks

        seconds = None if duration is None else parse_duration(duration)
        return receive_blocks(self.port, self._token(), self._timeout, seconds)

    def _token(self) -> str:
        return self._given_token or read_token(self.port)

    def _request(self, method: str, route: str, body: Reply | None = None) -> Reply:
        headers = {"Authorization": f"Bearer {self._token()}", "Content-Type": "application/json"}
        text = None if body is None else json.dumps(body, default=_plain_number)
        # Unlike urllib, http.client knows no proxies and follows no redirects: the token goes nowhere else.
        connection = http.client.HTTPConnection(LOOPBACK, self.port, timeout=self._timeout)
        try:
            connection.request(method, f"/api/v1/{route}", text, headers)
            response = connection.getresponse()
            reply: Reply = dict(json.load(response))
            failure = None if response.status < 300 else error_for(response.status, reply["error"])
        except OSError as error:
            raise DaemonError.unreachable(self.port, error) from None
        except (http.client.HTTPException, ValueError, TypeError, KeyError):
            raise DaemonError(
                f"what answers on port {self.port} is not a biosoc daemon: check the port"
            ) from None
        finally:
            connection.close()
        if failure:
            raise failure
        return reply


def _listed(indices: Iterable[int] | str | None) -> object:
    return list(indices) if isinstance(indices, Iterable) and not isinstance(indices, str) else indices


def _plain_number(value: Any) -> object:
    """NumPy's scalars, which JSON does not know."""
    if not hasattr(value, "item"):
        raise InputError(f"a {type(value).__name__} cannot be sent to the daemon: give a number or text")
    return value.item()
