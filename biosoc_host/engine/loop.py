"""The one loop that reads the link, writes registers and decides what a row means.

Others reach it only through `submit`. So no lock guards a register, and no write can race a restore.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from biosoc_host.addresses import open_port
from biosoc_host.captures.declared import DeclaredSettings
from biosoc_host.driver.bank import Cell, Images, Write
from biosoc_host.driver.settings import Values
from biosoc_host.engine.acquisition import Acquisition
from biosoc_host.engine.chips import ChipControl
from biosoc_host.engine.listen_source import ListenSource
from biosoc_host.engine.messages import BridgeFacts, Command, Outcome, PortFacts, Post, StreamPlan
from biosoc_host.engine.recording_task import RecordingTask
from biosoc_host.engine.request import RecordingRequest
from biosoc_host.engine.source import Source
from biosoc_host.engine.states import Input, StateMachine
from biosoc_host.engine.writer_thread import WriterThread
from biosoc_host.errors import DeviceError
from biosoc_host.model import Event, Setup
from biosoc_host.storage.layout import STOPPED
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile

log = logging.getLogger(__name__)

_UNWATCHED_SECONDS = 0.01
"""The pause between reads of simulated time that nobody consumes, which would otherwise take a whole core."""
_WAIT_SECONDS = 0.1


class Engine:
    """Its methods from `open` on are the commands, and only `run` calls them.

    News leave through `post`. In simulated time, the engine waits while `consumers_lag` is true. That is given
    whether a recording is waiting too.
    """

    def __init__(self, post: Post, consumers_lag: Callable[[bool], bool] = lambda _: False) -> None:
        self._post, self._consumers_lag = post, consumers_lag
        self._machine = StateMachine()
        self._commands: deque[Command] = deque()
        """Bounded by the senders, who wait for their outcomes."""
        self._woken = threading.Event()
        self._port: Port | None = None
        self._chips: ChipControl
        self._acquisition: Acquisition | None = None
        self._stream_cleanup = ExitStack()
        self._tasks: dict[int, RecordingTask] = {}
        """The recordings whose files are not closed yet."""
        self._closing = False

    def submit(self, command: Command) -> None:
        """Queue a command. Any thread may call this."""
        self._commands.append(command)
        self.wake()
        if self._port and self._acquisition:
            self._port.wake()

    def wake(self) -> None:
        """End a wait for commands, consumers or the disk. Any thread may call this."""
        self._woken.set()

    def close_files(self, reason: str) -> None:
        """Close every recording with the rows that it has, and wait for that. Any thread may call this."""
        writers = [task.writer for task in list(self._tasks.values())]
        for writer in writers:
            writer.finish(reason)
        for writer in writers:
            writer.join()

    def run(self) -> None:
        """Return after `close`, with every file and the port closed."""
        try:
            while not (self._closing and not self._tasks):
                self._woken.clear()
                while self._commands:
                    self._obey(self._commands.popleft())
                self._step()
            self._end_stream(None)
            self._machine.handle(Input.CLOSE)
        finally:
            self.close_files("a failure of the engine")
            if self._port:
                self._port.close()

    def _obey(self, command: Command) -> None:
        try:
            if self._closing:
                raise DeviceError("the device is closed: connect again")
            outcome = Outcome(command.method(self, *command.arguments))
        except Exception as error:
            outcome = Outcome(error=error)
        if command.reply_to is not None:
            self._check_stream()
            self._post(command.reply_to, outcome)
        elif outcome.error:
            log.warning("the command %s failed: %s", command.method.__name__, outcome.error)

    def _step(self) -> None:
        self._check_stream()
        self._report_closed_files()
        if not (acquisition := self._acquisition):
            if not self._closing or self._tasks:
                self._woken.wait()
        elif self._must_wait(acquisition):
            self._woken.wait(_WAIT_SECONDS)
        else:
            self._advance(acquisition.advance)
            if not (acquisition.source.port.realtime or acquisition.recordings or acquisition.live_latency):
                self._woken.wait(_UNWATCHED_SECONDS)

    def _must_wait(self, acquisition: Acquisition) -> bool:
        if any(task.writer.full for task in acquisition.recordings):
            return True
        if acquisition.source.port.realtime or any(task.stopping for task in acquisition.recordings):
            return False
        return not acquisition.released or self._consumers_lag(bool(acquisition.recordings))

    def _advance(self, read: Callable[[], None]) -> None:
        try:
            read()
        except Exception as error:  # It reaches every user of the stream.
            self._end_stream(error)

    def _check_stream(self) -> None:
        if acquisition := self._acquisition:
            acquisition.publish_events()
            acquisition.check()
            if not acquisition.wanted:
                self._end_stream(None)

    def _end_stream(self, error: Exception | None) -> None:
        if acquisition := self._acquisition:
            self._acquisition = None
            acquisition.end(error)
            self._stream_cleanup.close()
            self._machine.handle(Input.STOP)
            self._post(acquisition.number, Outcome(error=error))

    def _report_closed_files(self) -> None:
        """After the stream's end, so that whoever waits for a recording finds the device idle."""
        running = self._acquisition.recordings if self._acquisition else []
        for number, task in list(self._tasks.items()):
            if task.writer.outcome and task not in running:
                del self._tasks[number]
                self._post(number, task.writer.outcome)

    def _stream(self, number: int) -> Acquisition | None:
        """The stream of this number, unless it has ended."""
        return self._acquisition if self._acquisition and self._acquisition.number == number else None

    def _caught_up(self, number: int) -> Acquisition | None:
        if acquisition := self._stream(number):
            self._advance(acquisition.catch_up)
        return self._stream(number)

    def _check_cancelled(self, user: int | None = None) -> None:
        for _, method, arguments in self._commands.copy():
            if method is Engine.close or (method is Engine.leave and arguments == (user,)):
                raise DeviceError("the start of the stream was cancelled")

    def _start_source(self, user: int, plan: StreamPlan | DeclaredSettings) -> Source:
        if isinstance(plan, StreamPlan):
            return self._stream_cleanup.enter_context(
                self._chips.streaming(plan, self._machine, lambda: self._check_cancelled(user))
            )
        source = ListenSource(self._open_port, plan, self._reconnect_timeout, self._machine)
        return self._stream_cleanup.enter_context(closing(source))

    @property
    def _open_port(self) -> Port:
        if self._port is None:
            raise DeviceError("no device is open")
        return self._port

    def open(self, device: str | Port, profile: Profile, reconnect_timeout: float) -> PortFacts:
        """Open the port at an address, or take over one that is open."""
        self._port = port = open_port(device, profile) if isinstance(device, str) else device
        self._profile, self._reconnect_timeout = profile, reconnect_timeout
        return PortFacts(port.name, port.emulated, port.notes)

    def greet(self, timeout: float, retries: int) -> BridgeFacts:
        """Find the bridge and its chips."""
        self._chips = ChipControl(self._open_port, self._profile, timeout, retries, self._reconnect_timeout)
        return self._chips.facts

    def read_registers(self, cells: Sequence[Cell]) -> list[int]:
        return self._chips.bank.read(cells)

    def write_registers(self, writes: Sequence[Write]) -> None:
        self._chips.write(writes)

    def write_fields(self, values: Values) -> None:
        self._chips.chipset.write_fields(values)

    def write_images(self, images: Images) -> None:
        self._chips.chipset.write_images(images)

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        self._open_port.stimulate(stimulus)

    def rezero(self, plan: StreamPlan, places: Sequence[tuple[int, int]]) -> None:
        self._chips.rezero(plan, places, self._check_cancelled)

    def set_automatic(self, places: Sequence[tuple[int, int]]) -> None:
        self._chips.set_automatic(places)

    def join(self, user: int, plan: StreamPlan | DeclaredSettings) -> int:
        """Keep a stream running until `leave`, and return its number. A new one gets the number of `user`."""
        if not self._acquisition:
            self._machine.handle(Input.START)
            try:
                self._acquisition = Acquisition(user, self._start_source(user, plan), self._post)
            finally:
                self._machine.handle(Input.SETTLED if self._acquisition else Input.STOP)
        self._acquisition.users.add(user)
        return self._acquisition.number

    def leave(self, user: int) -> None:
        if self._acquisition:
            self._acquisition.users.discard(user)

    def release(self, stream: int, history: float) -> None:
        """Begin to hand out blocks, and keep `history` seconds of them."""
        if acquisition := self._stream(stream):
            acquisition.keep_history(history)
            acquisition.release()

    def watch(self, stream: int, latency: float | None) -> tuple[int, Setup] | None:
        """Post blocks within `latency` seconds, or no more for None. Returns the next row, and its setup."""
        if not (acquisition := self._stream(stream) if latency is None else self._caught_up(stream)):
            return None
        acquisition.live_latency = latency
        return acquisition.row, acquisition.setup

    def mark(self, stream: int, event: Event) -> None:
        if not (acquisition := self._stream(stream)):
            raise DeviceError(f"the stream ended before the marker {event.label!r} could be stored")
        acquisition.source.events.append(event)

    def record(self, stream: int, number: int, request: RecordingRequest) -> None:
        """Start a recording, whose news go to `number`."""
        if not (acquisition := self._caught_up(stream)):
            raise DeviceError("the stream ended before the recording could start")
        task = RecordingTask(request, acquisition.source, acquisition.row)
        task.writer = WriterThread(number, request, acquisition.source.port.realtime, self._post, self.wake)
        self._tasks[number] = task
        acquisition.add_recording(task)

    def stop_recording(self, number: int) -> None:
        if self._acquisition and self._tasks.get(number) in self._acquisition.recordings:
            self._acquisition.stop_recordings([self._tasks[number]], STOPPED)

    def close(self, reason: str) -> None:
        """Stop every recording for `reason`, and then end."""
        self._closing = True
        if acquisition := self._acquisition:
            acquisition.users.clear()
            acquisition.stop_recordings(acquisition.recordings, reason)
