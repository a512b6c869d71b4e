"""The time from a sample to a Python loop, and to a client of the daemon, while one chip is recorded at 1 kHz.

It counts from each sample's moment at the input, by the fitted clock, so it includes the chip's filter delay.
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import biosoc_host as biosoc
from tools.benchmarks.measuring import Result
from tools.daemons import run_daemon

DEVICE, RATE = "emu:signal=ramp", 1000
_LONGEST_RUN = 60.0
_TARGET_MS = 5


def _result(name: str, ages: Sequence[NDArray[np.float64]]) -> Result:
    median, high, worst = np.percentile(np.concatenate(ages), [50, 99, 100]) * 1000
    figure = f"{high:.1f} ms at the 99th percentile, {median:.1f} ms median, {worst:.1f} ms at worst"
    return Result(name, figure, f"{_TARGET_MS} ms or less at the 99th percentile", bool(high <= _TARGET_MS))


def _to_a_loop(folder: Path, seconds: float) -> Result:
    with biosoc.connect(DEVICE) as device:
        device.configure("ecg", rate=RATE)
        with device.start_recording(folder / "run.h5"), device.joined() as stream:
            ages = [
                device.clock() - stream.time_of(block.row) - np.arange(len(block.samples)) / RATE
                for block in device.stream(seconds)
            ]
    return _result("from a sample to a loop over Device.stream", ages)


def _to_a_client(folder: Path, seconds: float) -> Result:
    with run_daemon(folder, "--device", DEVICE, "--rate", str(RATE)) as daemon:
        daemon.wait_for("streaming")
        daemon.client.start()
        ages = [
            time.time() - block.time - np.arange(len(block.samples)) / RATE
            for block in daemon.client.stream(seconds)
        ]
    return _result("from a sample to a Python client of the daemon", ages)


def measure(seconds: float) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        yield _to_a_loop(Path(folder), min(seconds, _LONGEST_RUN))
        yield _to_a_client(Path(folder), min(seconds, _LONGEST_RUN))
