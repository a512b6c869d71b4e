"""The reader process. It does nothing but keep the bridge's FIFO empty, whatever its parent is busy with."""

import gc
import os
import queue
import signal
import sys
import threading
import time
import traceback
from collections import deque
from contextlib import suppress
from typing import IO, Any

from biosoc_host.addresses import open_port
from biosoc_host.device.pipe import Message, Receiver, Topic, send
from biosoc_host.errors import BiosocError
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile

BUFFER_BYTES = 160 * 10**6
"""Over 20 s of a full 53 MHz bus. Beyond it the bridge's FIFO overflows, which makes an exact gap."""
_READ_SECONDS = 0.005
_PIECE_BYTES = 1 << 20
_TURN_SECONDS = 0.0002
_MOST_WAITING = 4


class _Outbox:
    """Messages on their way to the parent. Posting never waits for it."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._queue: deque[bytes] = deque()
        self._posted = self._sent = 0
        self._wake = threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def full(self) -> bool:
        return self._posted - self._sent > BUFFER_BYTES

    def post(self, message: Message) -> None:
        self._queue.append(data := message.encode())
        self._posted += len(data)
        self._wake.set()
        if len(self._queue) > _MOST_WAITING:
            # Reads that return at once can keep the interpreter lock from the sender for seconds.
            time.sleep(_TURN_SECONDS)

    def _run(self) -> None:
        with suppress(OSError):
            while self._wake.wait():
                self._wake.clear()
                while self._queue:
                    piece = bytearray()
                    while self._queue and len(piece) < _PIECE_BYTES:
                        piece += self._queue.popleft()
                    send(self._pipe, bytes(piece))
                    self._sent += len(piece)


class _Reader:
    def __init__(self, commands: IO[bytes], output: IO[bytes]) -> None:
        self._outbox = _Outbox(output)
        self._commands: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._port: Port | None = None
        self._working = False
        self._running = True
        self._parent = os.getppid()
        self._longest_pause = 0.0
        self._read_ended: float | None = None
        threading.Thread(target=self._listen, args=(Receiver(commands),), daemon=True).start()

    def _listen(self, receiver: Receiver) -> None:
        with suppress(OSError):
            while (messages := receiver.receive()) is not None:
                for message in messages:
                    self._commands.put(message)
        self._running = False

    def run(self) -> None:
        # A child that the parent forked can keep the pipe open after the parent has died.
        while self._running and os.getppid() == self._parent:
            port = self._port if self._working and not self._outbox.full else None
            try:
                self._obey(self._commands.get(block=not port, timeout=_READ_SECONDS))
            except queue.Empty:
                if port:
                    self._guarded(self._read, port)
        if self._port:
            self._port.close()

    def _read(self, port: Port) -> None:
        if self._read_ended is not None:
            self._longest_pause = max(self._longest_pause, time.perf_counter() - self._read_ended)
        data = port.read(_READ_SECONDS)
        self._read_ended = time.perf_counter()
        if data:
            self._outbox.post(Message(Topic.BYTES, data, port.arrival(), self._longest_pause))

    def _guarded(self, action: Any, argument: object) -> None:
        try:
            action(argument)
        except Exception as error:
            self._working, self._read_ended = False, None
            self._outbox.post(Message.of(Topic.FAILURE, _described(error)))

    def _obey(self, message: Message) -> None:
        if message.topic == Topic.BYTES:
            if self._port and self._working:
                self._guarded(self._port.write, message.body)
            return
        try:
            result = self._call(*message.value)
        except Exception as error:
            result = _described(error)
        self._read_ended = None
        self._outbox.post(Message.of(Topic.RESULT, result))

    def _call(self, name: str, *arguments: Any) -> dict[str, Any]:
        if self._port is None:
            address, profile = arguments
            self._port = open_port(address, Profile.parse(profile))
            gc.freeze()  # or a collection would walk every module, and pause the reading
        elif name == "close":
            self._running = False
        else:
            getattr(self._port, name)(*arguments)
        self._working |= name in ("open", "reopen")
        return {"name": self._port.name, "emulated": self._port.emulated, "notes": self._port.notes}


def _described(error: Exception) -> dict[str, str]:
    if isinstance(error, BiosocError):
        return {"error": type(error).__name__, "message": str(error)}
    if isinstance(error, OSError):
        return {"error": "DeviceError", "message": str(error)}
    return {"error": "DeviceError", "message": f"the reader process failed:\n{traceback.format_exc()}"}


def main() -> None:
    # The parent ends us by closing the pipe, once it has taken the last rows.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError, AttributeError):
        os.nice(-10)  # where that is allowed
    commands, output = os.fdopen(os.dup(0), "rb", 0), os.fdopen(os.dup(1), "wb", 0)
    with suppress(OSError):
        os.dup2(2, 1)  # A stray print must not land in the pipe.
    sys.setswitchinterval(0.001)
    _Reader(commands, output).run()
    os._exit(0)
