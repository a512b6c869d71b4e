"""A program's way to a running daemon. Only `stream` needs more than the core install."""

import http.client
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

from biosoc_host.client import wall_clock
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

    Replies are the JSON objects of docs/reference/api.md, and a refusal is raised with the daemon's sentence.
    Every call waits for its reply. Any thread may use a client.

    Args:
        port: The daemon's port.
        token: Its token. None takes BIOSOC_TOKEN, else that in the daemon's own file.
        timeout: The most seconds to wait for a reply.
    """

    def __init__(self, port: int = DEFAULT_PORT, *, token: str | None = None, timeout: float = 60.0) -> None:
        self.port = port
        """The daemon's TCP port on this machine."""
        self._timeout = timeout
        self._given_token = (token or os.environ.get("BIOSOC_TOKEN", "")).strip()
        if self._given_token and not TOKEN.fullmatch(self._given_token):
            raise InputError("that is not a daemon's token: give the line in its token file")

    @property
    def url(self) -> str:
        """The live page's address. It holds the token, so keep it to yourself."""
        return f"http://{LOOPBACK}:{self.port}/#token={self._token()}"

    def status(self) -> Reply:
        """The state of the device, of each channel's contact, and of the recording."""
        return self._request("GET", "status")

    def start(
        self,
        name: str | None = None,
        *,
        duration: float | str | None = None,
        pre_trigger: float | str | None = None,
        metadata: Mapping[str, Any] | None = None,
        at: datetime | float | str | None = None,
    ) -> Reply:
        """Begin a recording in the daemon's folder. It returns when the file exists, or is scheduled.

        Args:
            name: The file's name, without a folder. None takes the date and time.
            duration: Seconds, or text like `"90min"`. None takes the daemon's `--duration`.
            pre_trigger: How many seconds from before the start to keep. None takes the daemon's.
            metadata: JSON values for this recording alone, like `{"subject": "S01", "task": "rest"}`.
            at: When to start: a `datetime`, a Unix time, or text like `"22:00"` on the daemon's clock.
                None is now.
        """
        moment = at.timestamp() if isinstance(at, datetime) else at
        times = {"duration": duration, "pre_trigger": pre_trigger, "at": moment}
        return self._request("POST", "recordings", {"name": name, "metadata": metadata, **times})

    def resume(self) -> Reply:
        """Go on with the recording that a crash interrupted, in its next part. The outage is a gap."""
        return self._request("POST", "recordings/resume")

    def cancel(self) -> Reply:
        """Drop the recording that was scheduled with `at` or, without one, give up resuming the interrupted one."""
        return self._request("POST", "recordings/cancel")

    def stop(self) -> Reply:
        """End the recording. Its file is closed when this returns."""
        return self._request("POST", "recordings/stop")

    def recordings(self) -> list[Reply]:
        """The files in the daemon's folder."""
        return list(self._request("GET", "recordings")["recordings"])

    def mark(self, label: str | int, time: float | None = None) -> Reply:
        """Put a marker into the stream and the recording.

        Args:
            label: One line of up to 256 characters, or a whole number, which is stored as its digits.
            time: The moment to mark, as a Unix time on the daemon's clock. None is now.
        """
        if time is None and not self._given_token:
            # The daemon's own token file means its own clock. From elsewhere, arrival is the safer guess.
            time = wall_clock.now()
        return self._request("POST", "markers", {"label": label, "time": time})

    def rezero(self, channels: int | str | Iterable[int | str] | None = None) -> list[str]:
        """Bring channels to the middle of their range, and return their labels. The steps follow in seconds.

        Args:
            channels: Labels, patterns like `"Fp*"`, or positions among the powered channels. None is all.
        """
        return list(self._request("POST", "rezero", {"channels": _listed(channels)})["channels"])

    def settings(self) -> Reply:
        """The settings of every chip and channel."""
        return self._request("GET", "settings")

    def configure(
        self,
        preset: str | None = None,
        *,
        chips: Iterable[int] | str | None = None,
        channels: Iterable[int] | str | None = None,
        **settings: object,
    ) -> Reply:
        """Change settings by name, and return them all. A wrong value changes nothing.

        Args:
            preset: `"ecg"`, `"eeg"`, `"emg"` or `"ep"`, applied first. None applies none.
            chips: The addresses to change, as a list or as text like `"0-3,7"`. None is all.
            channels: Their channels, in the same way.
            **settings: `rate` in Hz, and any setting of a chip or channel.
        """
        where = {"chips": _listed(chips), "channels": _listed(channels)}
        return self._request("PATCH", "settings", {"preset": preset, **where, **settings})

    def register_bank(self) -> "RemoteBank":
        """The chips' raw registers, for `biosoc regs`. Not public."""
        from biosoc_host.client.remote_bank import RemoteBank

        return RemoteBank(self._request)

    def stream(self, duration: float | str | None = None) -> "Iterator[TimedBlock]":
        """Exact blocks from now on, like a device's. Rows that this program was too slow for become a gap.

        Args:
            duration: Seconds, or text like `"90min"`. None goes on for as long as the daemon's stream.
        """
        require("aiohttp", "daemon")
        from biosoc_host.client.receiving import receive_blocks

        seconds = None if duration is None else parse_duration(duration)
        return receive_blocks(self.port, self._token(), self._timeout, seconds)

    def _token(self) -> str:
        return self._given_token or read_token(self.port)

    def _request(self, method: str, route: str, body: Reply | None = None) -> Reply:
        headers = {"Authorization": f"Bearer {self._token()}", "Content-Type": "application/json"}
        text = None if body is None else json.dumps(body, default=_json_value)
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


def _listed(indices: object) -> object:
    return list(indices) if isinstance(indices, Iterable) and not isinstance(indices, str) else indices


def _json_value(value: Any) -> object:
    """NumPy's scalars, dates and mappings, which JSON does not know."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return dict(value)
    if not hasattr(value, "item"):
        raise InputError(f"a {type(value).__name__} cannot be sent to the daemon: give a number or text")
    return value.item()
