"""An engine in a process of its own, which nothing in this one can hold up.

It is a plain subprocess on two pipes. So scripts need no `__main__` guard, there is no shared memory to leak,
and the engine learns of our end however that comes.
"""

import io
import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import suppress
from typing import IO, cast

from biosoc_host.device.engine_handle import EngineHandle
from biosoc_host.engine.messages import Command
from biosoc_host.engine.pipe import NEWS_FOLLOW, receive_news, send
from biosoc_host.errors import DeviceError

_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from biosoc_host.engine.process import main; main()"
)
_PIPE_BYTES = 1 << 20
_EXIT_SECONDS = 5.0
_STDERR_SHOWN = 2000
"""Bytes from the end of what a dead engine printed."""
if sys.platform == "win32":
    _WINDOWS_FLAGS = subprocess.CREATE_NO_WINDOW | subprocess.ABOVE_NORMAL_PRIORITY_CLASS
else:
    _WINDOWS_FLAGS = 0


class EngineProcess(EngineHandle):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        # A file, because a frozen terminal would block whatever prints to it.
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = _spawn(self._stderr)
        self._commands = cast(IO[bytes], self._process.stdin)
        self._sending = threading.RLock()
        self._thread = threading.Thread(target=self._receive, name="biosoc news", daemon=True)
        self._thread.start()

    def clock(self) -> float:
        return time.perf_counter()

    def _submit(self, command: Command) -> None:
        data = pickle.dumps(command, protocol=5)
        # If the pipe is broken or closed, the engine has ended, and `_receive` reports how.
        with self._sending, suppress(OSError, ValueError):
            send(self._commands, data)

    def _brings_news(self) -> bool:
        return threading.current_thread() is self._thread

    def _receive(self) -> None:
        failure = None
        try:
            with io.BufferedReader(cast(io.RawIOBase, self._process.stdout), _PIPE_BYTES) as news:
                while (line := news.readline()) and not line.endswith(NEWS_FOLLOW):
                    pass
                for number, each in receive_news(news):
                    self._dispatch(number, each)
        except Exception:
            failure = DeviceError(f"the news of the engine could not be read:\n{traceback.format_exc()}")
        with self._sending:
            self._commands.close()  # An engine that is still there closes its files and ends.
        try:
            self._process.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
        with self._stderr:
            if (self._process.wait() or not self._closed) and not failure:
                failure = self._death()
        self._end(failure)

    def _death(self) -> DeviceError:
        self._stderr.seek(max(self._stderr.seek(0, os.SEEK_END) - _STDERR_SHOWN, 0))
        printed = self._stderr.read().decode(errors="replace").strip()
        return DeviceError(
            f"the engine process for {self.name} ended with status {self._process.returncode}: connect again"
            + (f". It printed:\n{printed}" if printed else "")
        )


def _spawn(stderr: IO[bytes]) -> subprocess.Popen[bytes]:
    # In a session of its own, neither Ctrl-C nor Ctrl-Z reaches it. BLAS threads would only compete with it.
    paths = json.dumps([str(entry) for entry in sys.path])
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOT, paths],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,
        creationflags=_WINDOWS_FLAGS,
    )
    if sys.platform == "linux" and process.stdout:
        import fcntl

        with suppress(PermissionError):  # The default size only costs some speed.
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return process
