"""Recording in real time, with the emulator on the same machine: no loss, flat memory, and little CPU."""

import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import biosoc_host as biosoc
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from firmware_protocol.dataport import ramp
from firmware_protocol.profile import default_profile
from tools.benchmarks.measuring import Result, tree_memory

_FAST_BUS = ",bus=300e6,fifo=16000000"
"""No real link carries 16 chips at 50 kHz, so that case measures the host alone."""
CASES = {
    "1 chip at 500 Hz": (1, 500, "", 0.06),
    "3 chips at 50 kHz": (3, 50_000, "", 0.35),
    "16 chips at 8 kHz": (16, 8000, "", None),
    "16 chips at 50 kHz": (16, 50_000, _FAST_BUS, None),
}
"""Chips, rate, further keys of the emulator, and the share of a core that is allowed."""
_WARM_UP_SECONDS = 15.0
_MOST_MEMORY = 400e6
_ROWS_AT_ONCE = 50_000


def _record(path: Path, device: str, rate: int, seconds: float) -> tuple[list[int], float]:
    """The memory of all its processes four times a second, and their share of a core once they record."""
    arguments = ["record", str(path), "-d", device, "--rate", str(rate), "--duration", str(seconds)]
    memory, work = [], []
    with subprocess.Popen(
        [sys.executable, "-m", "biosoc_host", *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:
        parent = psutil.Process(process.pid)
        while process.poll() is None:
            if path.exists():
                memory.append(tree_memory(process.pid))
                with suppress(psutil.NoSuchProcess):
                    times = [each.cpu_times() for each in (parent, *parent.children(recursive=True))]
                    work.append((time.monotonic(), sum(each.user + each.system for each in times)))
            time.sleep(0.25)
    steady = [point for point in work if _WARM_UP_SECONDS < point[0] - work[0][0] < seconds - 1]
    if process.returncode:
        raise RuntimeError(f"biosoc record ended with status {process.returncode}")
    return memory, (steady[-1][1] - steady[0][1]) / (steady[-1][0] - steady[0][0])


def _wrong_cells(path: Path, chips: int, rows: int) -> int:
    """Missing ones count too."""
    with biosoc.open(path) as recording:
        wrong = abs(rows - recording.rows) * 10 * chips
        for first in range(0, recording.rows, _ROWS_AT_ONCE):
            counts = recording.read_counts(first, min(first + _ROWS_AT_ONCE, recording.rows))
            wrong += int((counts != ramp(range(chips), first, len(counts))).sum())
    return wrong


def _beside_a_spinning_thread(seconds: float) -> Result:
    done = threading.Event()

    def spin() -> None:
        while not done.is_set():
            pass

    with tempfile.TemporaryDirectory() as folder:
        with biosoc.connect(f"emu:chips=16,signal=ramp{_FAST_BUS}") as device:
            device.configure("ecg", rate=50_000)
            threading.Thread(target=spin).start()
            try:
                causes = device.record(path := Path(folder, "run.h5"), seconds).causes
            finally:
                done.set()
        wrong = _wrong_cells(path, 16, round(seconds * 50_000))
    name = f"16 chips at 50 kHz for {seconds:g} s, beside a spinning thread"
    return Result(name, ", ".join([f"{wrong} samples lost or wrong", *causes]), "0", wrong == 0)


def _markers(seconds: float) -> Result:
    """The emulator knows when its stream began. Its engine is a thread here, so that we can ask."""
    port, errors = EmulatorPort(Options.parse("emu:signal=ramp,drift=100"), default_profile()), []
    with tempfile.TemporaryDirectory() as folder, biosoc.connect(port) as device:
        device.configure("ecg", rate=1000)
        with device.start_recording(Path(folder, "run.h5")) as recorder:
            for pause in np.random.default_rng(0).uniform(0, 0.05, 10**4):
                if recorder.wait(pause).seconds > min(seconds, 60):
                    break
                now = device.clock()
                true_row = (now - port.emulator.bridge.started) * 1000.1 + 1.5
                errors.append(abs(device.mark("now", now).row - true_row))
    name = f"{len(errors)} markers at 1 kHz, with a crystal 100 ppm fast"
    figure = f"{np.median(errors):.2f} rows off in the median, {max(errors):.2f} at worst"
    return Result(name, figure, "within 1 row", max(errors) <= 1)


def measure(seconds: float) -> Iterator[Result]:
    seconds = max(seconds, 2 * _WARM_UP_SECONDS)
    yield _beside_a_spinning_thread(seconds)
    yield _markers(seconds)
    for name, (chips, rate, keys, allowed) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.h5")
            memory, share = _record(path, f"emu:chips={chips},signal=ramp{keys}", rate, seconds)
            wrong = _wrong_cells(path, chips, round(seconds * rate))
        yield Result(f"{name} for {seconds:g} s", f"{wrong} samples lost or wrong", "0", wrong == 0)
        yield Result(
            f"{name}, all processes with the emulator",
            f"{share:.1%} of a core",
            f"{allowed:.0%} or less" if allowed else "none",
            share <= (allowed or share),
        )
        early, late = (
            float(np.median(half)) for half in np.array_split(memory[round(4 * _WARM_UP_SECONDS) : -2], 2)
        )
        yield Result(
            f"{name}, memory",
            f"{early / 1e6:.0f} MB in the first half, {late / 1e6:.0f} MB in the second, "
            f"{max(memory) / 1e6:.0f} MB at most",
            "the same within 10 %, and under 400 MB",
            late <= 1.1 * early and max(memory) < _MOST_MEMORY,
        )
