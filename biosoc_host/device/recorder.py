"""A recording in progress, as the user's process sees it."""

import logging
import math
import threading
from dataclasses import replace
from typing import Self

from biosoc_host.device.engine_handle import EngineHandle, wait_for
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import LogEntry, News, Outcome, Progress
from biosoc_host.engine.request import RecordingRequest
from biosoc_host.errors import BiosocError, DeviceError
from biosoc_host.storage.reader import StoredRecording
from biosoc_host.storage.recovery import recover


class Recorder:
    """Made by `Device.start_recording`. Use it in a `with` block, or call `stop` or `wait`.

    They raise what made the recording fail. A failure is also logged when it happens, and `Device.close` raises
    one that nobody has seen.
    """

    def __init__(
        self, engine: EngineHandle, stream: int, request: RecordingRequest, foreground: bool
    ) -> None:
        self.progress = Progress()
        """How far the recording has come. It is renewed about ten times a second."""
        self._engine, self._number, self._path = engine, engine.new_number(), request.path
        self._error: BaseException | None = None
        self._outcome_was_seen = False
        self._logs_failure = not foreground
        self._begun, self._done = threading.Event(), threading.Event()
        if request.on_trigger is not None:
            self._begun.set()
        engine.listen(self._number, self._hear)
        try:
            engine.call(Engine.record, stream, self._number, request)
            wait_for(self._begun)
        except BaseException:
            engine.forget(self._number)
            engine.send(Engine.stop_recording, self._number)
            raise
        if not self.progress.paths:
            self.wait(0)  # Raises if the file could not be created.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._outcome_was_seen:
            self.stop()

    @property
    def running(self) -> bool:
        """Whether it is still going, or waiting for its trigger."""
        return not self._done.is_set()

    @property
    def needs_attention(self) -> bool:
        """Whether it is running, or has failed without anyone seeing the error."""
        return self.running or (self._error is not None and not self._outcome_was_seen)

    def stop(self) -> Progress:
        """Store all rows up to this moment, and wait until the file is closed. Returns the final progress.

        If the device is disconnected or silent, the time up to this moment is stored as a gap.
        """
        if self.running:
            self._engine.send(Engine.stop_recording, self._number)
        return self.wait()

    def wait(self, timeout: float | None = None) -> Progress:
        """Wait until the recording has ended, and return its progress.

        Args:
            timeout: The most seconds to wait. None waits without limit.
        """
        if wait_for(self._done, math.inf if timeout is None else timeout):
            self._outcome_was_seen = True
            self._engine.logs.flush()
            if self._error:
                raise self._error
        return self.progress

    def _hear(self, news: News) -> None:
        if isinstance(news, Progress):
            self.progress = news
        elif isinstance(news, Outcome):
            self._error = news.error
            if news.value:
                self.progress = news.value
            elif news.error:
                self._error = self._recover(news.error)
            if self._error and self._logs_failure and self._begun.is_set():
                text = f"the recording {self._path} failed: {self._error}"
                self._engine.logs.put(LogEntry(__name__, logging.ERROR, text))
            self._done.set()
        self._begun.set()

    def _recover(self, death: BaseException) -> BaseException:
        """Close the file that a dead engine left open. Returns the error, with what became of the file."""
        self.progress = replace(self.progress, end_reason=str(death))
        if not self.progress.paths:
            return death
        path = self.progress.paths[0]
        try:
            recover(path)
            with StoredRecording.open(path) as stored:
                self.progress = replace(self.progress, rows=stored.rows, seconds=stored.duration)
        except (BiosocError, OSError) as error:
            return DeviceError(f"{death}\n{path} is left open ({error}): run `biosoc recover` on it")
        return DeviceError(f"{death}\n{path} was recovered, and has every row up to its last commit")
