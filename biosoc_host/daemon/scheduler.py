"""Starts recordings: on request, on a trigger, at a planned time, and again after a crash."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from biosoc_host.client import wall_clock
from biosoc_host.client.errors import ConflictError
from biosoc_host.daemon.folder import Folder
from biosoc_host.daemon.jobs import RecordingJob, as_stored
from biosoc_host.daemon.live.feed import Feed
from biosoc_host.daemon.plans import RecordingPlan, saved_plans
from biosoc_host.daemon.policy import TRIGGER_MARGIN, Policy, StartOptions
from biosoc_host.daemon.settings import Settings
from biosoc_host.device.device import Device
from biosoc_host.driver.configuration import checked_metadata
from biosoc_host.engine.messages import Progress
from biosoc_host.engine.request import MAX_SECONDS, RecordingRequest, rows_in
from biosoc_host.errors import BiosocError, InputError
from biosoc_host.files import is_being_written
from biosoc_host.storage.layout import DURATION_REACHED, STOPPED
from biosoc_host.storage.part import all_parts
from biosoc_host.storage.split import later_parts

log = logging.getLogger(__name__)

_CLOSING_SECONDS = 10.0
"""How long to wait for the engine of a killed daemon to close its file."""
_LATE_SECONDS = 0.5
"""A recording that starts later than this keeps its planned end, and not its duration."""
_PAST_SECONDS = 60.0
"""A start that is no further in the past than this means now."""
_SAFE = "its rows up to then are safe"


class Scheduler:
    """The recordings of the device at `address`. The station's lock guards every method."""

    def __init__(self, address: str, folder: Folder, policy: Policy, metadata: Mapping[str, Any]) -> None:
        self.job: RecordingJob | None = None
        """The running recording, or the latest."""
        self.scheduled: RecordingPlan | None = None
        self.resumable: RecordingPlan | None = None
        """An interrupted recording that can go on."""
        self.resume_due = False
        self.settings_due: RecordingPlan | None = None
        """A scheduled recording of an earlier daemon, until the device has the settings that it had then."""
        self.metadata = metadata
        """The configuration's, which every recording gets."""
        self._address, self._folder, self._policy = address, folder, policy
        self._first_recording = policy.first_recording
        self._settings: dict[str, Any] = {}
        self._job_feed = 0
        """The id of the feed that `job` came from."""

    def find_interrupted(self) -> None:
        """Look for what an earlier daemon left unfinished in the folder."""
        for plan in sorted(saved_plans(self._folder.path), key=lambda plan: plan.start):
            ours = plan.device == self._address
            if _still_written(plan.path, _CLOSING_SECONDS if ours else 0):
                continue  # by another daemon that shares the folder
            if _ended_as_planned(plan.path):
                plan.discard()
            elif plan.path.exists() and ours:
                self._note_interruption(plan)
            elif ours and self._policy.resume and not plan.begun:
                self.scheduled, self._first_recording = plan, None
                self.settings_due = plan if plan.configuration else None
            elif ours:
                log.warning("%s was planned, but does not exist: it is not started again", plan.path.name)
                plan.discard()
        if self.resume_due:
            self._first_recording = None
        if self._folder.recovered and not self.job:
            self.job = RecordingJob.interrupted(RecordingPlan(self._folder.recovered[-1], "", 0), _SAFE)

    def stream_failed(self) -> None:
        """End the recording. It can go on when the device is back."""
        if job := self.job:
            job.stop()
            if job.error and job.path.exists() and self._job_feed:
                self.resumable, self.resume_due = job.plan, self._policy.resume
        self._job_feed = 0

    def take_settings(self, settings: Settings) -> None:
        """Note the settings in force, which a running or scheduled recording must have again after a crash."""
        registers = {str(chip): image.hex() for chip, image in settings.setup.registers.items()}
        self._settings = {"configuration": settings.as_configuration(None, {}), "registers": registers}
        if job := self.running_job():
            job.plan = replace(job.plan, **self._settings)
            job.plan.save()
        if self.scheduled and not self.settings_due:
            self.scheduled = replace(self.scheduled, **self._settings)
            self.scheduled.save()

    def has_settings_of(self, plan: RecordingPlan) -> bool:
        """Whether the device is set up as it was for `plan`."""
        return bool(plan.configuration == self._settings["configuration"])

    def running_job(self) -> RecordingJob | None:
        """The recording in progress, if there is one."""
        if self.job:
            self.job.check()
        return self.job if self.job and self.job.running else None

    def refuse_if_recording(self) -> None:
        """Raise `ConflictError` while a recording is in progress."""
        if job := self.running_job():
            raise ConflictError(f"the daemon is already recording {job.path.name}: stop that first")

    def start(self, device: Device, feed: Feed, options: StartOptions) -> RecordingJob:
        """Record from now on."""
        self.refuse_if_recording()
        path, row = self._folder.new_path(options.name), feed.stream.row
        if self.scheduled and path == self.scheduled.path:
            raise ConflictError(f"{path.name} is the name of the scheduled recording: choose another")
        return self._record(device, feed, self._plan(path, feed.unix_time(row), options), row)

    def schedule(self, options: StartOptions, at: float) -> RecordingPlan:
        """Record from the Unix time `at` on. It needs no device yet."""
        if plan := self.scheduled:
            raise ConflictError(f"{plan.path.name} is already scheduled: cancel that first")
        if not -_PAST_SECONDS <= at - wall_clock.now() <= MAX_SECONDS:
            raise InputError(
                f"cannot start at {wall_clock.format_moment(at)}: give a time in the next 10 years"
            )
        plan = self._plan(self._folder.new_path(options.name, moment=at), at, options)
        if plan.duration is not None and not 0 < plan.duration <= MAX_SECONDS:
            raise InputError(f"a duration of {plan.duration:g} s is out of range: choose up to 10 years")
        self.scheduled = plan = replace(plan, **self._settings)
        plan.save()
        log.info("%s will start at %s", plan.path.name, wall_clock.format_moment(at))
        return plan

    def cancel(self) -> RecordingPlan:
        """Drop the scheduled recording or, without one, give up resuming the interrupted one."""
        if plan := self.scheduled:
            self.scheduled = self.settings_due = None
        elif plan := self.resumable:
            self.resumable, self.resume_due = None, False
            self.job = RecordingJob.interrupted(plan, f"it will not go on, and {_SAFE}")
        else:
            raise ConflictError("no recording is scheduled, or waits to be resumed")
        plan.discard()
        return plan

    def stop(self) -> RecordingJob:
        """End the recording in progress, and close its file."""
        if not (job := self.running_job()):
            failure = self.job and self.job.error
            raise ConflictError(
                "nothing is being recorded" + (f", since this failed: {failure}" if failure else "")
            )
        job.stop()
        return job

    def resume(self, device: Device, feed: Feed, plan: RecordingPlan) -> RecordingJob:
        """Go on with an interrupted recording, in its next part."""
        row = feed.stream.row
        request = RecordingRequest(
            plan.path, _time_left(plan, feed, row), split=self._policy.split, from_row=row, resume=True
        )
        before = as_stored(Progress(), plan.path)
        job = self._begin(device, feed, plan, request)
        job.count_earlier_losses(before, row)
        return job

    def fail(self, plan: RecordingPlan, error: Exception) -> None:
        """Show that a recording which nobody was waiting for could not start."""
        if plan is self.resumable:
            self.job = RecordingJob.interrupted(plan, f"it could not be resumed, as {error}")
        else:
            log.warning("%s could not start: %s", plan.path.name, error)
            self.job = RecordingJob(plan, None, str(error))
            plan.discard()
        self._job_feed = 0

    def plan_first_recording(self) -> None:
        """Schedule the recording of the command line, if that has a time."""
        if (options := self._first_recording) and options.at is not None:
            self._first_recording = None
            self.schedule(replace(options, name=self._folder.free_name(options.name)), options.at)

    def start_if_due(self, device: Device, feed: Feed) -> None:
        """Start the first, the scheduled or a triggered recording, if its time has come."""
        if self.running_job():
            return
        if first := self._first_recording:
            self._first_recording, row = None, feed.stream.row
            path = self._folder.new_path(self._folder.free_name(first.name))
            plan = self._plan(path, feed.unix_time(row), first)
        elif self.scheduled and (due := feed.row_at(self.scheduled.start)) <= feed.stream.row:
            plan, self.scheduled = self.scheduled, None
            row = max(due, feed.stream.row - round(TRIGGER_MARGIN / 2 * feed.rate), 0)
        elif (trigger := self._next_trigger(feed)) is not None:
            row = trigger
            plan = self._plan(self._folder.new_path(None, "trigger_"), feed.unix_time(row), StartOptions())
        else:
            return
        try:
            self._record(device, feed, plan, row)
        except (BiosocError, OSError) as error:
            self.fail(plan, error)

    def _next_trigger(self, feed: Feed) -> int | None:
        """Triggers are judged by row, so that one that came while the last file was closing is not missed."""
        free_from = self.job.end_row if self.job and self._job_feed == feed.id else 0
        while feed.triggers and feed.triggers[0] < free_from:
            feed.triggers.popleft()
        return feed.triggers.popleft() if feed.triggers and feed.triggers[0] <= feed.stream.row else None

    def _plan(self, path: Path, start: float, options: StartOptions) -> RecordingPlan:
        return RecordingPlan(
            path,
            self._address,
            start,
            self._policy.duration if options.duration is None else options.duration,
            self._policy.checked_pre_trigger(options.pre_trigger),
            checked_metadata({**self.metadata, **options.metadata}),
        )

    def _record(self, device: Device, feed: Feed, plan: RecordingPlan, row: int) -> RecordingJob:
        self._folder.make_again_if_gone()
        late = feed.unix_time(row) - plan.start > _LATE_SECONDS
        duration = _time_left(plan, feed, row) if late else plan.duration
        request = RecordingRequest(
            plan.path,
            duration,
            split=self._policy.split,
            pre_trigger=plan.pre_trigger,
            from_row=row,
            metadata=plan.metadata,
        )
        return self._begin(device, feed, plan, request)

    def _begin(
        self, device: Device, feed: Feed, plan: RecordingPlan, request: RecordingRequest
    ) -> RecordingJob:
        rows_in(request.duration, feed.rate)
        recorder = device.start_request(request, foreground=True)
        if self.job and self.job.path != plan.path:
            self.job.plan.discard()
        plan = replace(plan, **self._settings, begun=True)
        plan.save()  # first, so that a recording which the status shows can be resumed
        self.job, self._job_feed = RecordingJob(plan, recorder), feed.id
        self.resumable, self.resume_due, self.settings_due = None, False, None
        log.info("recording %s", plan.path.name)
        return self.job

    def _note_interruption(self, plan: RecordingPlan) -> None:
        if self.resumable:
            self.resumable.discard()
        in_time = plan.seconds_left(wall_clock.now()) > 0
        self.resumable, self.resume_due = plan if in_time else None, in_time and self._policy.resume
        if not in_time:
            remedy = f"its planned end has passed, and {_SAFE}"
            plan.discard()
        elif self.resume_due:
            remedy = "it goes on as soon as the device streams"
        else:
            remedy = "to go on with it, press Resume under Record, or run `biosoc ctl resume`"
        self.job = RecordingJob.interrupted(plan, remedy)


def _time_left(plan: RecordingPlan, feed: Feed, row: int) -> float | None:
    left = plan.seconds_left(feed.unix_time(row))
    if left * feed.rate < 1:
        raise ConflictError(f"the planned end of {plan.path.name} has passed")
    return None if left == math.inf else left


def _ended_as_planned(path: Path) -> bool:
    """A note outlives such an end if the daemon died just after it."""
    try:
        return all_parts(path)[-1].attributes.get("end_reason") in (STOPPED, DURATION_REACHED)
    except BiosocError:
        return False  # `RecordingJob.interrupted` says what is wrong with the file


def _still_written(path: Path, timeout: float) -> bool:
    deadline = time.monotonic() + timeout
    while any(map(is_being_written, [path, *later_parts(path)])):
        if time.monotonic() >= deadline:
            return True
        time.sleep(0.05)
    return False
