"""The daemon without its server: it keeps a device streaming, and makes every change, one at a time."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from biosoc_host.client.errors import ConflictError
from biosoc_host.daemon.folder import Folder
from biosoc_host.daemon.jobs import RecordingJob
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.policy import Policy
from biosoc_host.daemon.settings import Settings
from biosoc_host.device.device import Device
from biosoc_host.device.stream import Stream
from biosoc_host.engine.history import history_rows
from biosoc_host.engine.request import RecordingRequest
from biosoc_host.errors import BiosocError, DeviceError, InputError, StreamingError
from firmware_protocol.rates import format_rate

log = logging.getLogger(__name__)

Publisher = Callable[[Stream], AbstractContextManager[Callable[[], str | None]]]
"""Passes a stream on while its context lasts. It yields a function that says how it has failed, if it has."""

_TICK_SECONDS = 0.05
_RETRY_SECONDS = 1.0
_STARTING = ("starting", "the stream is starting, which takes a while if offsets have to settle")
_TROUBLE = {
    "silent": "the device has fallen silent: check its power and cables",
    "disconnected": "the device is disconnected: the daemon waits for it, and a recording stays open",
    "failed": "the stream has failed: the daemon is opening the device again",
    "stopped": "the stream has stopped",
}


def no_publisher(_: Stream) -> AbstractContextManager[Callable[[], str | None]]:
    return nullcontext(lambda: None)


class Station:
    """Any thread may call it. Its public attributes can be read without waiting."""

    def __init__(
        self,
        address: str,
        open_device: Callable[[], Device],
        preset: str | None,
        folder: Folder,
        policy: Policy,
    ) -> None:
        """`open_device` connects to `address` and applies `preset` and the rest of the user's settings."""
        self.address, self.folder, self.policy = address, folder, policy
        self.feed: Feed | None = None
        self.job: RecordingJob | None = None
        self.settings: Settings | None = None
        self.preset = preset
        """The one that was applied last."""
        self.free_bytes: int | None = None
        self._recorded_in = 0
        """The id of the feed that `job` came from."""
        self._open_device, self._first_preset = open_device, preset
        self._publish: Publisher = no_publisher
        self._publisher_failure: Callable[[], str | None] = lambda: None
        self._device: Device | None = None
        self._streaming = ExitStack()
        self._idle_state = _STARTING
        self._lock = threading.Lock()
        self._stopping = False

    @property
    def state(self) -> tuple[str, str | None]:
        """A word, and a sentence unless all is well."""
        if (feed := self.feed) is None:
            return self._idle_state
        if failure := feed.failure or self._publisher_failure():
            return "degraded", failure
        state = feed.stream.status.state
        return state, _TROUBLE.get(state)

    def run(self, publish: Publisher = no_publisher) -> None:
        """Return after `stop`, with the file closed. Raises if the user's settings do not fit the device."""
        self._publish, next_attempt = publish, 0.0
        try:
            while not self._stopping:
                with self._lock:
                    if self._device and self.feed and not self.feed.stream.error:
                        self._start_triggered_recording(self._device, self.feed)
                    elif time.monotonic() >= next_attempt:
                        self._reopen()
                        next_attempt = time.monotonic() + _RETRY_SECONDS
                self.free_bytes = self.folder.free_bytes()
                time.sleep(_TICK_SECONDS)
        finally:
            with self._lock:
                self._idle_state = "stopped", "the daemon is stopping"
                self._close()

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True

    def current_feed(self) -> Feed:
        if (feed := self.feed) is None:
            raise DeviceError(f"the daemon has no stream: {self._idle_state[1]}")
        return feed

    def describe_settings(self) -> dict[str, Any]:
        if self.feed is None or (settings := self.settings) is None:
            raise DeviceError(f"the daemon has no stream: {self._idle_state[1]}")
        return {"preset": self.preset} | settings.describe()

    @contextmanager
    def device(self) -> Iterator[Device]:
        """The streaming device, for one user at a time."""
        with self._lock:
            if self._device is None or self.feed is None or self.feed.stream.status.state != "streaming":
                raise DeviceError(self.state[1])
            yield self._device

    def start_recording(
        self, name: str | None, duration: float | None, pre_trigger: float | None
    ) -> RecordingJob:
        lead = self.policy.lead(pre_trigger)
        with self.device() as device:
            if job := self._running_job():
                raise ConflictError(f"the daemon is already recording {job.path.name}: stop that first")
            seconds = self.policy.duration if duration is None else duration
            return self._record(
                device, self.folder.new_path(name), self.current_feed().stream.row, seconds, lead
            )

    def stop_recording(self) -> RecordingJob:
        with self._lock:
            if not (job := self._running_job()):
                failure = self.job and self.job.describe()["error"]
                raise ConflictError(
                    "nothing is being recorded" + (f", since this failed: {failure}" if failure else "")
                )
            job.stop()
            return job

    def change(self, action: Callable[[Device], None], preset: str | None = None) -> None:
        """Make a change in mid-stream if possible, else around a restart. A preset always restarts."""
        with self.device() as device:
            job = self._running_job()
            if not (job and preset):
                with suppress(StreamingError):
                    action(device)
                    if not preset:
                        self.settings = Settings.of(device, self.current_feed().stream.setup)
                        return
            if job:
                raise ConflictError(
                    "the preset, rate, powered channels, data format, labels and held offsets "
                    f"cannot change while {job.path.name} is being recorded: stop it first"
                )
            self._restart(device, action, preset)

    def _restart(self, device: Device, action: Callable[[Device], None], preset: str | None) -> None:
        before = self.settings
        self._idle_state = _STARTING
        self._end_stream()
        try:
            action(device)
            self._begin_stream(device, preset or self.preset)
        except InputError:
            if before:
                before.restore(device)
            self._begin_stream(device, self.preset)
            raise

    def _running_job(self) -> RecordingJob | None:
        if self.job:
            self.job.check()
        return self.job if self.job and self.job.running else None

    def _record(
        self, device: Device, path: Path, row: int, duration: float | None, lead: float
    ) -> RecordingJob:
        first_row = max(row - history_rows(self.current_feed().stream.setup, lead), 0)
        request = RecordingRequest(path, duration, split=self.policy.split, pre_trigger=lead, from_row=row)
        self.job = RecordingJob(path, first_row, device.start_request(request, foreground=True))
        self._recorded_in = self.current_feed().id
        log.info("recording %s", path.name)
        return self.job

    def _start_triggered_recording(self, device: Device, feed: Feed) -> None:
        if self._running_job():
            return
        # Triggers are judged by row, so that one that came while the last file was closing is not missed.
        free_from = self.job.end_row if self.job and self._recorded_in == feed.id else 0
        while feed.triggers and feed.triggers[0] < free_from:
            feed.triggers.popleft()
        if feed.triggers and feed.triggers[0] <= feed.stream.row:
            row, path = feed.triggers.popleft(), self.folder.new_path(None, "trigger_")
            try:
                self._record(device, path, row, self.policy.duration, self.policy.pre_trigger)
            except (BiosocError, OSError) as error:
                log.warning("a trigger could not start a recording: %s", error)
                self.job = RecordingJob(path, row, None, str(error))

    def _reopen(self) -> None:
        if self.feed:
            log.warning("the stream failed: %s", self.feed.stream.error)
            self._idle_state = "waiting", _TROUBLE["failed"]
        self._close()
        told = self._idle_state
        try:
            self._device = device = self._open_device()
            self._idle_state = _STARTING
            if self.settings and self.settings.setup.registers.keys() == device.chips.keys():
                self.settings.restore(device)
            elif self.settings:
                log.warning("other chips have come back, so they get the settings of the command line")
                self.preset = self._first_preset
            self.policy.check(device)
            self._begin_stream(device, self.preset)
        except (BiosocError, OSError) as error:
            if self.settings is None and not isinstance(error, DeviceError):
                raise
            self._idle_state = "waiting", f"waiting for the device: {error}"
            if self._idle_state != told:
                log.warning("%s", self._idle_state[1])
            self._close()

    def _begin_stream(self, device: Device, preset: str | None) -> None:
        with ExitStack() as stack:
            stream = stack.enter_context(device.joined())
            self._publisher_failure = stack.enter_context(self._publish(stream))
            number, triggers = self.policy.on_trigger, device.trigger_settings
            feed = Feed(stream, lambda event: number is not None and triggers.comes_from(event, number))
            stack.callback(feed.close)
            stream.release(self.policy.history)
            self.settings, self.preset = Settings.of(device, stream.setup), preset
            self.feed, self._streaming = feed, stack.pop_all()
        source = self.address + " (EMULATED)" * device.emulated
        log.info(
            "streaming %d channels at %s from %s", len(stream.setup.channels), format_rate(feed.rate), source
        )

    def _end_stream(self) -> None:
        self.feed = None
        self._streaming.close()

    def _close(self) -> None:
        if self.job:
            self.job.stop()
        device, self._device = self._device, None
        try:
            with ExitStack() as stack:
                if device:
                    stack.callback(device.close)
                self._end_stream()
        except DeviceError as error:
            log.warning("the device did not close in order: %s", error)
