"""An engine in a thread, for ports that exist only in this process or that wait for their reader."""

import threading
import traceback

from biosoc_host.device.engine_handle import EngineHandle
from biosoc_host.engine.logs import Worker
from biosoc_host.engine.loop import Engine
from biosoc_host.engine.messages import Command
from biosoc_host.errors import DeviceError
from biosoc_host.transport.port import Port


class EngineThread(EngineHandle):
    def __init__(self, port: Port) -> None:
        super().__init__(port.name)
        self.port = port
        self._engine = Engine(self._dispatch, lambda recording: self.consumers_lag(recording))
        Worker("engine", self._run, self._dispatch).start()

    def clock(self) -> float:
        return self.port.clock()

    def wake(self) -> None:
        self._engine.wake()

    def _submit(self, command: Command) -> None:
        self._engine.submit(command)

    def _brings_news(self) -> bool:
        return isinstance(threading.current_thread(), Worker)

    def _run(self) -> None:
        failure = None
        try:
            self._engine.run()
        except BaseException:
            failure = DeviceError(f"the engine for {self.name} failed:\n{traceback.format_exc()}")
        self._end(failure)
