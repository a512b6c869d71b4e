"""One recording that the daemon was asked for, and what became of it."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from biosoc_host.device.recorder import Recorder
from biosoc_host.engine.messages import Progress
from biosoc_host.errors import BiosocError
from firmware_protocol.quantities import format_duration

log = logging.getLogger(__name__)


class RecordingJob:
    """It outlives its recorder, so that a failure stays in view until the next recording starts."""

    def __init__(
        self, path: Path, first_row: int, recorder: Recorder | None, error: str | None = None
    ) -> None:
        self.path = path
        self._first_row = first_row
        self._recorder = recorder
        self._outcome = Progress(), error

    @property
    def running(self) -> bool:
        return self._recorder is not None

    @property
    def progress(self) -> Progress:
        return recorder.progress if (recorder := self._recorder) else self._outcome[0]

    @property
    def end_row(self) -> int:
        """The stream's row after the last one stored."""
        return self._first_row + self.progress.rows

    def check(self) -> None:
        """Notice an end that nobody asked for: the duration is over, or something failed."""
        if self._recorder and not self._recorder.running:
            self._conclude(self._recorder, self._recorder.wait)

    def stop(self) -> None:
        if self._recorder:
            self._conclude(self._recorder, self._recorder.stop)

    def describe(self) -> dict[str, Any]:
        running, progress, error = self.running, self.progress, self._outcome[1]
        path = progress.paths[-1] if running and progress.paths else self.path
        return {
            "state": "recording" if running else "failed" if error else "complete",
            "file": path.name,
            "path": str(path),
            "parts": len(progress.paths),
            "first_row": self._first_row,
            "rows": progress.rows,
            "seconds": progress.seconds,
            "bytes": progress.size,
            "gaps": progress.gaps,
            "lost_rows": progress.lost_rows,
            "clipped": progress.clipped,
            "end_reason": progress.end_reason,
            "error": error,
        }

    def _conclude(self, recorder: Recorder, end: Callable[[], Progress]) -> None:
        error = None
        try:
            end()
        except (BiosocError, OSError) as failure:
            error = str(failure)
        except Exception as failure:
            log.exception("the recorder failed unexpectedly")
            error = f"an unexpected {type(failure).__name__}: the daemon's log has the details"
        progress = recorder.progress
        if not (error or progress.rows):
            error = "it ended before its first row, so there is no file"
        self._outcome, self._recorder = (progress, error), None
        if error:
            log.warning("the recording %s failed: %s", self.path.name, error)
        else:
            log.info(
                "closed %s: %d rows, %s", self.path.name, progress.rows, format_duration(progress.seconds)
            )
        if progress.gaps:
            log.warning("%s has gaps: %d, in %d rows", self.path.name, progress.gaps, progress.lost_rows)
