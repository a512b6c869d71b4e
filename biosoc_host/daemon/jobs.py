"""One recording that the daemon was asked for, and what became of it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from biosoc_host.daemon.plans import RecordingPlan
from biosoc_host.device.recorder import Recorder
from biosoc_host.engine.messages import Progress
from biosoc_host.errors import BiosocError
from biosoc_host.storage.gaps import spans
from biosoc_host.storage.layout import INTERRUPTED
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)


class RecordingJob:
    """It outlives its `recorder`, so that a failure stays in view until the next recording starts."""

    def __init__(self, plan: RecordingPlan, recorder: Recorder | None, error: str | None = None) -> None:
        self.plan = plan
        self._recorder = recorder
        self._outcome = Progress(), error
        self._earlier_gaps = self._earlier_lost_rows = 0

    def count_earlier_losses(self, before: Progress, row: int) -> None:
        """Add what the recorder of a resumed recording never saw: the gaps `before`, and the outage up to `row`."""
        self._earlier_gaps = before.gaps + 1
        self._earlier_lost_rows = before.lost_rows + row - self.progress.first_row - before.rows

    @classmethod
    def interrupted(cls, plan: RecordingPlan, remedy: str) -> Self:
        """A recording that an earlier daemon did not finish, with the figures of its files."""
        job, progress, what = cls(plan, None), Progress(end_reason=INTERRUPTED), "it was interrupted"
        try:
            progress = as_stored(progress, plan.path)
            with StoredRecording.open(plan.path) as stored:
                what += f" at {stored.local_time(stored.rows):%Y-%m-%d %H:%M:%S}"
                plan = replace(plan, metadata=stored.metadata)
        except (BiosocError, OSError) as error:
            what += f", and cannot be read ({error})"
        job.plan, job._outcome = plan, (progress, f"{what}: {remedy}")
        log.warning("%s: %s", plan.path.name, job.error)
        return job

    @property
    def path(self) -> Path:
        """Its first file, as of the last `check`."""
        return self.plan.path

    @property
    def running(self) -> bool:
        """Whether it was still going at the last `check`."""
        return self._recorder is not None

    @property
    def error(self) -> str | None:
        """Why it failed, if it has."""
        return self._outcome[1]

    @property
    def progress(self) -> Progress:
        """How far it has come, or how it ended."""
        if (recorder := self._recorder) is None:
            return self._outcome[0]
        now = recorder.progress
        return replace(
            now, gaps=now.gaps + self._earlier_gaps, lost_rows=now.lost_rows + self._earlier_lost_rows
        )

    @property
    def end_row(self) -> int:
        """The stream's row after the last one stored."""
        progress = self.progress
        return progress.first_row + progress.rows

    def check(self) -> None:
        """Notice a new name, or an end that nobody asked for: the duration is over, or something failed."""
        if self._recorder and not self._recorder.running:
            self._conclude(self._recorder, self._recorder.wait)
        elif self._recorder:
            self._follow_file(self._recorder.progress)

    def stop(self) -> None:
        """End it, and wait until its file is closed."""
        if self._recorder:
            self._conclude(self._recorder, self._recorder.stop)

    def describe(self) -> dict[str, Any]:
        """As the API gives it."""
        running, progress, error = self.running, self.progress, self.error
        path = progress.paths[-1 if running else 0] if progress.paths else self.path
        return {
            "state": "recording" if running else "failed" if error else "complete",
            "file": path.name,
            "path": str(path),
            "parts": len(progress.paths),
            "first_row": progress.first_row,
            "rows": progress.rows,
            "seconds": progress.seconds,
            "bytes": progress.size,
            "gaps": progress.gaps,
            "lost_rows": progress.lost_rows,
            "clipped": progress.clipped,
            "metadata": self.plan.metadata,
            "planned_start": self.plan.start,
            "planned_end": self.plan.end,
            "end_reason": progress.end_reason,
            "error": error,
        }

    def _follow_file(self, progress: Progress) -> None:
        """The note moves with a file that was moved or rescued, so that the recording can still be resumed."""
        if progress.paths and progress.paths[0] != self.path:
            self.plan.discard()
            self.plan = replace(self.plan, path=progress.paths[0])
            self.plan.save()

    def _conclude(self, recorder: Recorder, end: Callable[[], Progress]) -> None:
        error = None
        try:
            end()
        except (BiosocError, OSError) as failure:
            error = str(failure)
        except Exception as failure:
            log.exception("the recorder failed unexpectedly")
            error = f"an unexpected {type(failure).__name__}: the daemon's log has the details"
        progress = self.progress
        self._follow_file(progress)
        if error and progress.paths:
            try:  # the last report can be older or newer than the last commit
                progress = as_stored(progress, progress.paths[0])
            except (BiosocError, OSError) as failure:
                log.warning("the status may misstate the length of %s: %s", self.path.name, failure)
        if not (error or progress.rows):
            error = "it ended before its first row, so there is no file"
        if not (error and self.path.exists()):
            self.plan.discard()
        self._outcome, self._recorder = (progress, error), None
        if error:
            log.warning("the recording %s failed: %s", self.path.name, error)
        else:
            log.info(
                "closed %s: %d rows, %s", self.path.name, progress.rows, format_duration(progress.seconds)
            )
        if progress.gaps:
            log.warning("%s has gaps: %d, in %d rows", self.path.name, progress.gaps, progress.lost_rows)


def as_stored(progress: Progress, path: Path) -> Progress:
    """`progress` with the length and the losses of the recording at `path`."""
    with StoredRecording.open(path) as stored:
        lost = spans(stored.gaps)
        return replace(
            progress,
            paths=stored.paths,
            rows=stored.rows,
            seconds=stored.duration,
            size=sum(part.stat().st_size for part in stored.paths),
            gaps=len(lost),
            lost_rows=sum(map(len, lost)),
        )
