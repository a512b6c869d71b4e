"""A full bus in real time, through pyusb and the virtual FT232H, while the user's own thread spins.

The emulator runs inside the reader process here, so these are figures of the host and not of any USB link.
"""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import numpy as np

import biosoc_host as biosoc
from biosoc_host.device.reader_port import ReaderPort
from firmware_protocol.messages import RECORD_BYTES
from tools.benchmarks.measuring import Result

CHIPS = 3
RATE = 50_000


def measure(seconds: float) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "usb.h5")
        with biosoc.connect(f"emu:usb=1,chips={CHIPS},signal=ramp") as device:
            device.configure("ecg", rate=RATE)
            with (
                _spinning_thread(),
                device.start_recording(path, seconds) as recorder,
                device.acquire() as stream,
            ):
                started = time.perf_counter()
                recorder.wait()
                late = max(time.perf_counter() - started - seconds, 0)
                peak = stream.status.fifo_peak
            pause = cast(ReaderPort, device.port).longest_pause
            cover = device.bridge.hello.fifo_bytes / (CHIPS * RATE * RECORD_BYTES)
        exact, wanted = _exact_rows(path), round(seconds * RATE)
    yield Result(
        f"virtual USB, {CHIPS} chips at 50 kHz in real time beside a spinning thread",
        f"{exact:,} of {wanted:,} rows bit-exact",
        "all",
        exact == wanted,
    )
    # The buffers would hide a host that is too slow, until they are full.
    yield Result("how late that recording ended", f"{late:.2f} s", "under 1 s", late < 1)
    yield Result(
        "longest pause between reads in that run",
        f"{pause * 1e3:.1f} ms, and the FIFO was at most {peak:.0%} full",
        f"under the {cover * 1e3:.0f} ms that the FIFO holds",
        pause < cover,
    )


@contextmanager
def _spinning_thread() -> Iterator[None]:
    done = threading.Event()

    def spin() -> None:
        while not done.is_set():
            pass

    thread = threading.Thread(target=spin)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _exact_rows(path: Path) -> int:
    exact = 0
    with biosoc.open(path) as recording:
        for row in range(0, recording.rows, RATE):
            counts = recording.read_counts(row, min(row + RATE, recording.rows))
            ramp = (np.arange(row, row + len(counts))[:, None] + 4099 * np.arange(10 * CHIPS)) % 2**20 - 2**19
            exact += int((counts == ramp).all(axis=1).sum())
    return exact
