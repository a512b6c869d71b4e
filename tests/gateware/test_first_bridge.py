"""Today's host records from the gateware of release c062781, simulated by that release's own code."""

import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.driver.bridge import Bridge
from biosoc_host.transport.port import Port

RELEASE = "c062781"
ROOT = Path(__file__).parents[2]
SERVER = """
import pickle, sys
from tools.gateware.simulation.port import SimulatedPort

port = SimulatedPort(addresses=[3], stalls=0)
port.chips.triggers = lambda: port.chips.counter == 1
while request := pickle.load(sys.stdin.buffer):
    pickle.dump((getattr(port, request[0])(request[1]), port.clock()), sys.stdout.buffer)
    sys.stdout.flush()
"""


class ReleasedBridge(Port):
    name, emulated, realtime = "the first release's gateware", True, False

    def __init__(self, process):
        self._process, self._now = process, 0.0

    def call(self, request):
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        result, self._now = pickle.load(self._process.stdout)
        return result

    def read(self, timeout):
        return self.call(("read", timeout))

    def write(self, data):
        self.call(("write", data))

    def clock(self):
        return self._now

    def close(self):
        """As with a board, another host may follow."""


@pytest.fixture
def port(tmp_path):
    archive = tmp_path / "release.tar"
    packages = ("biosoc_host", "firmware_protocol", "tools")
    if subprocess.run(["git", "archive", "-o", archive, RELEASE, *packages], cwd=ROOT).returncode:
        pytest.skip(f"this checkout's history lacks {RELEASE}")
    with tarfile.open(archive) as tar:
        tar.extractall(tmp_path, filter="data")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=tmp_path, **pipes) as process:
        yield ReleasedBridge(process)
        pickle.dump(None, process.stdin)


@pytest.mark.slow
def test_registers_samples_and_triggers_work_as_they_did(port, tmp_path):
    assert Bridge(port).version == (1, 0)
    with biosoc.connect(port) as device:
        device.configure(reduction=1, gain=160)
        device.record(tmp_path / "run.h5", duration=6 / 250)
    with biosoc.open(tmp_path / "run.h5") as recording:
        assert np.array_equal(recording.counts(), np.arange(6)[:, None] + 4099 * np.arange(30, 40) - 2**19)
        assert recording.channels[0].volts_per_count == pytest.approx(1.6 / 160 / 2**19)
        assert [(event.row, event.label) for event in recording.events] == [(3, "trigger 0")]
