"""The daemon without its server: it keeps a device streaming, and makes every change, one at a time."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from biosoc_host.client.errors import ConflictError
from biosoc_host.daemon.changes import SettingsChange
from biosoc_host.daemon.folder import Folder
from biosoc_host.daemon.jobs import RecordingJob
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.plans import RecordingPlan
from biosoc_host.daemon.policy import Policy, StartOptions
from biosoc_host.daemon.scheduler import Scheduler
from biosoc_host.daemon.settings import Settings
from biosoc_host.device.device import Device
from biosoc_host.device.stream import Stream
from biosoc_host.errors import BiosocError, DeviceError, InputError, StreamingError
from firmware_protocol.rates import format_rate

log = logging.getLogger(__name__)

T = TypeVar("T")
StreamService = Callable[[Stream], AbstractContextManager[Callable[[], str | None]]]
"""Runs beside a stream while its context lasts, as LSL does. It yields a function that names its failure."""

_TICK_SECONDS = 0.05
_RETRY_SECONDS = 1.0
_STARTING = ("starting", "the stream is starting, which takes a while if offsets have to settle")
_TROUBLE = {
    "silent": "the device has fallen silent: check its power and cables",
    "disconnected": "the device is disconnected: the daemon waits for it, and a recording stays open",
    "failed": "the stream has failed: the daemon is opening the device again",
    "stopped": "the stream has stopped",
}


class Station:
    """Any thread may call it. Its public attributes can be read without waiting."""

    def __init__(
        self,
        address: str,
        open_device: Callable[[], Device],
        preset: str | None,
        folder: Folder,
        policy: Policy,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """`open_device` connects to `address` and applies `preset` and the rest of the user's settings.

        `metadata` is the configuration's. The device must not have it, since another configuration replaces it.
        """
        self.address, self.folder, self.policy = address, folder, policy
        self.feed: Feed | None = None
        self.scheduler = Scheduler(address, folder, policy, metadata or {})
        self.settings: Settings | None = None
        self.preset = preset
        """The one that was applied last."""
        self.free_bytes: int | None = None
        self._open_device, self._first_preset = open_device, preset
        self._services: Sequence[StreamService] = ()
        self._service_checks: list[Callable[[], str | None]] = []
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
        state = feed.stream.status.state
        failures = [
            failure for failure in (feed.failure, *(ask() for ask in self._service_checks)) if failure
        ]
        if failures and state == "streaming":
            return "degraded", "; ".join(failures)
        return state, _TROUBLE.get(state)

    def run(self, services: Sequence[StreamService] = ()) -> None:
        """Return after `stop`, with the file closed. Raises if the user's settings do not fit the device."""
        self._services, next_attempt = services, 0.0
        try:
            with self._lock:
                self.scheduler.find_interrupted()
                self.scheduler.plan_first_recording()
            while not self._stopping:
                with self._lock:
                    if self._device and self.feed and not self.feed.stream.error:
                        self._start_what_is_due(self._device, self.feed)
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
        """Make `run` return. Safe in a signal handler."""
        self._stopping = True

    def current_feed(self) -> Feed:
        """That of the running stream. Raises `DeviceError` without one."""
        if (feed := self.feed) is None:
            raise DeviceError(f"the daemon has no stream: {self._idle_state[1]}")
        return feed

    def current_settings(self) -> Settings:
        """Those of the running stream. Raises `DeviceError` without one."""
        if self.feed is None or (settings := self.settings) is None:
            raise DeviceError(f"the daemon has no stream: {self._idle_state[1]}")
        return settings

    @contextmanager
    def device(self) -> Iterator[Device]:
        """The streaming device, for one user at a time."""
        with self._lock:
            if self._device is None or self.feed is None or self.feed.stream.status.state != "streaming":
                raise DeviceError(self.state[1])
            yield self._device

    def start_recording(self, options: StartOptions) -> RecordingJob:
        """Record from now on. It returns when the file exists."""
        with self.device() as device:
            return self.scheduler.start(device, self.current_feed(), options)

    def resume_recording(self) -> RecordingJob:
        """Go on with the interrupted recording, with the settings that it had."""
        with self.device() as device:
            self.scheduler.refuse_if_recording()
            if not (plan := self.scheduler.resumable):
                raise ConflictError("there is no interrupted recording that could go on")
            return self._resume(device, plan)

    def locked(self, action: Callable[..., T], *arguments: Any) -> T:
        """Call a method of the scheduler that needs no device."""
        with self._lock:
            return action(*arguments)

    def describe_settings(self) -> dict[str, Any]:
        """As the API gives them. Raises `DeviceError` without a stream."""
        return {"preset": self.preset} | self.current_settings().describe()

    def change_settings(self, request: object) -> dict[str, Any]:
        """Apply a client's request after any restart in progress, and describe the settings that result."""
        with self.device() as device:
            change = SettingsChange(request, device.profile, tuple(device.chips))
            self._change(device, change.apply, change.preset)
            if change.metadata is not None:
                self.scheduler.metadata = change.metadata
            return self.describe_settings()

    def preview(self, request: object) -> list[dict[str, Any]]:
        """What a client's request would change."""
        with self.device() as device:
            change = SettingsChange(request, device.profile, tuple(device.chips))
            return change.preview(device, self.current_settings(), self.scheduler.metadata)

    def change(self, action: Callable[[Device], None]) -> None:
        """Make a change in mid-stream if possible, else around a restart."""
        with self.device() as device:
            self._change(device, action, None)

    def _change(self, device: Device, action: Callable[[Device], None], preset: str | None) -> None:
        """A preset always restarts the stream."""
        job = self.scheduler.running_job()
        if not (job and preset) and _fits_in_mid_stream(action, device) and not preset:
            self._note_settings(device, self.current_feed().stream)
        elif job:
            raise ConflictError(
                "the preset, rate, powered channels, data format, labels and held offsets "
                f"cannot change while {job.path.name} is being recorded: stop it first"
            )
        else:
            self._restart(device, action, preset)

    def _note_settings(self, device: Device, stream: Stream) -> None:
        # The stream's setup learns of a write only with the next rows.
        self.settings = Settings.of(device, replace(stream.setup, registers=device.snapshot()))
        self.scheduler.take_settings(self.settings)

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

    def _resume(self, device: Device, plan: RecordingPlan) -> RecordingJob:
        if not self.scheduler.has_settings_of(plan):
            self._restart(device, plan.restore, None)
        return self.scheduler.resume(device, self.current_feed(), plan)

    def _start_what_is_due(self, device: Device, feed: Feed) -> None:
        scheduler = self.scheduler
        if feed.stream.status.state != "streaming":
            scheduler.running_job()
        elif scheduler.resume_due and (plan := scheduler.resumable):
            try:
                self._resume(device, plan)
            except (BiosocError, OSError) as error:
                scheduler.resume_due = isinstance(error, DeviceError)
                scheduler.fail(plan, error)
        elif plan := scheduler.settings_due:
            self._restore_for_scheduled(device, plan)
        else:
            scheduler.start_if_due(device, feed)

    def _restore_for_scheduled(self, device: Device, plan: RecordingPlan) -> None:
        try:
            if not self.scheduler.has_settings_of(plan):
                self._restart(device, plan.restore, None)
        except DeviceError:
            return  # It is tried again when the device is back.
        except (BiosocError, OSError) as error:
            log.warning("%s will not have the settings that it was scheduled with: %s", plan.path.name, error)
        self.scheduler.settings_due = None

    def _reopen(self) -> None:
        if self.feed:
            log.warning("the stream failed: %s", self.feed.stream.error)
            self._idle_state = "waiting", _TROUBLE["failed"]
            self.scheduler.stream_failed()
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
            self._service_checks = [stack.enter_context(service(stream)) for service in self._services]
            number, triggers = self.policy.on_trigger, device.trigger_settings
            feed = Feed(stream, lambda event: number is not None and triggers.comes_from(event, number))
            stack.callback(feed.close)
            stream.release(self.policy.history)
            self._note_settings(device, stream)
            self.preset = preset
            self.feed, self._streaming = feed, stack.pop_all()
        source = self.address + " (EMULATED)" * device.emulated
        log.info(
            "streaming %d channels at %s from %s", len(stream.setup.channels), format_rate(feed.rate), source
        )

    def _end_stream(self) -> None:
        self.feed = None
        self._streaming.close()

    def _close(self) -> None:
        if job := self.scheduler.job:
            job.stop()
        device, self._device = self._device, None
        try:
            with ExitStack() as stack:
                if device:
                    stack.callback(device.close)
                self._end_stream()
        except DeviceError as error:
            log.warning("the device did not close in order: %s", error)


def _fits_in_mid_stream(action: Callable[[Device], None], device: Device) -> bool:
    """Try a change. A wrong value is refused here, before any stream is ended for it."""
    try:
        action(device)
    except StreamingError:
        return False
    return True
