"""The device's end of an engine: commands go in, and news are passed to whoever listens for them."""

import itertools
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from biosoc_host.device.log_relay import LogRelay
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import Command, LogEntry, News, Outcome
from biosoc_host.errors import DeviceError
from biosoc_host.storage.layout import STOPPED

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Listener = Callable[[News], None]

_STEP_SECONDS = 0.1


def wait_for(event: threading.Event, timeout: float = float("inf")) -> bool:
    """Like `event.wait`, in short steps, since Ctrl-C cannot interrupt a long one on Windows."""
    deadline = time.monotonic() + timeout
    while not event.wait(min(deadline - time.monotonic(), _STEP_SECONDS)):
        if time.monotonic() >= deadline:
            return False
    return True


class EngineHandle(ABC):
    """Any thread may use it. Listeners are called by the thread that brings the news, and must not wait."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.logs = LogRelay()
        self.consumers_lag: Callable[[bool], bool] = lambda _: False
        """Whether simulated time should wait. It is given whether a recording is waiting too."""
        self._numbers = itertools.count(1)
        self._listeners: dict[int, Listener] = {}
        self._ended = threading.Event()
        self._failure: DeviceError | None = None
        self._closed = False

    @abstractmethod
    def clock(self) -> float:
        """The port's time in seconds."""

    def wake(self) -> None:  # noqa: B027
        """Tell an engine in simulated time that a consumer has caught up."""

    @abstractmethod
    def _submit(self, command: Command) -> None: ...

    @abstractmethod
    def _brings_news(self) -> bool:
        """Whether the calling thread is one that the engine's answers depend on."""

    def new_number(self) -> int:
        return next(self._numbers)

    def listen(self, number: int, listener: Listener) -> None:
        """Have the news for `number` passed to `listener`, up to its `Outcome` or until `forget`."""
        self._listeners[number] = listener
        if self._ended.is_set():
            self._dispatch(number, Outcome(error=self._failure or self._closed_error()))

    def forget(self, number: int) -> None:
        self._listeners.pop(number, None)

    def call(
        self,
        method: Callable[Concatenate[Engine, Arguments], Result],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Result:
        """Run a command in the engine's loop, and return its result or raise its error."""
        if self._closed:
            raise self._closed_error()
        outcomes: list[Outcome] = []
        answered, number = threading.Event(), self.new_number()

        def hear(news: News) -> None:
            outcomes.append(cast(Outcome, news))
            answered.set()

        self.listen(number, hear)
        self._submit(Command(number, method, arguments))
        wait_for(answered)
        self.logs.flush()
        if error := outcomes[0].error:
            raise error
        return cast(Result, outcomes[0].value)

    def send(
        self,
        method: Callable[Concatenate[Engine, Arguments], Any],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> None:
        """Queue a command without waiting for it. If it fails, that is logged."""
        if not self._closed:
            self._submit(Command(None, method, arguments))

    def clean_up(
        self,
        method: Callable[Concatenate[Engine, Arguments], Any],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> None:
        """Run a command that gives something up. An engine that has ended has nothing left to give up."""
        if self._brings_news():  # The garbage collector can close a forgotten loop in any thread.
            self.send(method, *arguments, **keywords)
            return
        try:
            self.call(method, *arguments, **keywords)
        except DeviceError:
            if not (self._closed or self._ended.is_set()):
                raise

    def close(self) -> None:
        """Stop every recording, and wait until the engine has closed its files and the port."""
        if not self._closed:
            self._closed = True
            self._submit(Command(None, Engine.close, (STOPPED,)))
        wait_for(self._ended)
        self.logs.close()

    def _dispatch(self, number: int, news: News) -> None:
        if isinstance(news, LogEntry):
            self.logs.put(news)
        elif listener := (self._listeners.pop if isinstance(news, Outcome) else self._listeners.get)(
            number, None
        ):
            listener(news)

    def _end(self, failure: DeviceError | None) -> None:
        """The engine has ended, in order or by `failure`. All who still listen get an error."""
        self._failure = failure
        for _ in range(2):  # Again, for those who began to listen meanwhile.
            for number in list(self._listeners):
                self._dispatch(number, Outcome(error=failure or self._closed_error()))
            self._ended.set()

    def _closed_error(self) -> DeviceError:
        return DeviceError(f"{self.name} is closed: connect again")
