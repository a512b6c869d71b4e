"""A port that is read by a process of its own, which shares no interpreter lock with us.

It is a plain subprocess on two pipes. So scripts need no `__main__` guard, there is no shared memory to leak,
and the reader ends when we do, however that happens.
"""

import json
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any, cast

from biosoc_host import errors
from biosoc_host.device.pipe import Message, Receiver, Topic, send
from biosoc_host.errors import BiosocError, DeviceError
from biosoc_host.transport.port import Port
from firmware_protocol.profile import Profile

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from biosoc_host.device.reader_main import main; main()"
)
_INBOX_BYTES = 2 << 20
_CALL_SECONDS = 120.0
_EXIT_SECONDS = 2.0


class ReaderPort(Port):
    def __init__(self, address: str, profile: Profile) -> None:
        self.name = address
        self.longest_pause = 0.0
        """The longest time that the reader has spent between two reads, in seconds."""
        self._process = _spawn()
        self._commands, self._output = (
            cast(IO[bytes], self._process.stdin),
            cast(IO[bytes], self._process.stdout),
        )
        self._changed = threading.Condition()
        self._inbox: deque[Message] = deque()
        self._inbox_bytes = 0
        self._result: Any = None
        self._calling = self._ended = False
        self._sending = threading.RLock()
        self._arrival = self.clock()
        self._thread = threading.Thread(target=self._receive, name="biosoc pipe", daemon=True)
        self._thread.start()
        try:
            opened = self._call("open", address, profile.text)
        except BaseException:
            self.close()
            raise
        self.name, self.emulated, self.notes = opened["name"], opened["emulated"], tuple(opened["notes"])

    def _receive(self) -> None:
        receiver = Receiver(self._output)
        try:
            while (messages := receiver.receive()) is not None:
                with self._changed:
                    for message in messages:
                        self._file(message)
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._inbox_bytes < _INBOX_BYTES or self._calling)
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()

    def _file(self, message: Message) -> None:
        if message.topic == Topic.RESULT:
            self._result = message.value
        else:
            self._inbox.append(message)
            self._inbox_bytes += len(message.body)

    def read(self, timeout: float) -> bytes:
        with self._changed:
            if not self._changed.wait_for(lambda: self._inbox or self._ended, timeout):
                self._arrival = self.clock()
                return b""
            pieces = []
            while self._inbox and self._inbox[0].topic == Topic.BYTES:
                _, body, self._arrival, self.longest_pause = self._inbox.popleft()
                pieces.append(body)
                self._inbox_bytes -= len(body)
            if not pieces:  # A failure stays in the inbox until the port is reopened.
                raise _error(self._inbox[0].value) if self._inbox else self._died()
            self._changed.notify_all()
        return b"".join(pieces)

    def arrival(self) -> float:
        return self._arrival

    def write(self, data: bytes) -> None:
        self._send(Message(Topic.BYTES, data))

    def _send(self, message: Message) -> None:
        with self._sending:
            if self._commands.closed:
                raise DeviceError(f"{self.name} is closed")
            try:
                send(self._commands, message.encode())
            except OSError:
                raise self._died() from None

    def _call(self, name: str, *arguments: object) -> Any:
        with self._sending, self._changed:
            self._result, self._calling = None, True
            self._changed.notify_all()
            try:
                self._send(Message.of(Topic.CALL, [name, *arguments]))
                self._changed.wait_for(lambda: self._result or self._ended, _CALL_SECONDS)
            finally:
                self._calling = False
            if not self._result:
                raise self._died()
            if "error" in self._result:
                raise _error(self._result)
            return self._result

    def reopen(self) -> None:
        with self._changed:
            stale = [message for message in self._inbox if message.topic == Topic.FAILURE]
        self._call("reopen")
        with self._changed:
            for message in stale:
                self._inbox.remove(message)
                self._inbox_bytes -= len(message.body)

    def stimulate(self, stimulus: Mapping[str, Any]) -> None:
        self._call("stimulate", dict(stimulus))

    def _died(self) -> DeviceError:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.2)
        status = self._process.returncode
        fate = "does not answer" if status is None else f"ended with status {status}"
        return DeviceError(f"the reader process for {self.name} {fate}: connect again")

    def close(self) -> None:
        with self._changed:
            self._calling = True
            self._changed.notify_all()
        with suppress(BiosocError):
            self._send(Message.of(Topic.CALL, ["close"]))
        self._commands.close()
        try:
            self._process.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._thread.join()
        self._output.close()


def _spawn() -> subprocess.Popen[bytes]:
    # In a group of its own, Ctrl-C does not reach it. BLAS threads would only compete with its one job.
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOT, json.dumps([str(entry) for entry in sys.path])],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    if sys.platform == "linux" and process.stdout:
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, 1 << 20)
    return process


def _error(described: Mapping[str, str]) -> BiosocError:
    kind: type[BiosocError] = getattr(errors, described["error"], DeviceError)
    return kind(described["message"])
