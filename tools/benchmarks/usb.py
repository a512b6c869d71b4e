"""A full bus in real time, through pyusb and the virtual FT232H, behind a FIFO of 16 KiB.

The virtual chip and the queued reads are a model, so these are figures of the host and not of any USB link.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import biosoc_host as biosoc
from biosoc_host.addresses import open_port
from biosoc_host.driver.bridge import Bridge
from firmware_protocol.blocks import MISSING
from firmware_protocol.messages import PacketSource
from firmware_protocol.profile import default_profile
from tools.benchmarks.measuring import Result

CHIPS, RATE, FIFO_BYTES = 3, 50_000, 16384
ADDRESS = f"emu:usb=1,chips={CHIPS},signal=ramp,fifo={FIFO_BYTES}"
SHORT_STOP, LONG_STOP = 0.15, 20.0


class Tally(NamedTuple):
    rows: int
    exact: int
    """Rows that equal the ramp."""
    wrong: int
    """Rows that differ from the ramp outside the listed gaps, or are not marked as missing within them."""
    stops: list[float]
    """How many seconds each lasted."""


def measure(seconds: float) -> Iterator[Result]:
    run = _record(ADDRESS, seconds, SHORT_STOP, repeat=True)
    yield Result(
        f"{CHIPS} chips at 50 kHz, FIFO of 16 KiB, all processes stopped for 150 ms {len(run.stops)} times",
        f"{run.exact:,} of {run.rows:,} rows bit-exact",
        "all",
        run.exact == round(seconds * RATE) and bool(run.stops),
    )
    run = _record(f"{ADDRESS},usb_delay=10ms", min(seconds, 60))
    yield Result(
        "the same stream, with completions 10 ms late",
        f"{run.exact:,} of {run.rows:,} rows bit-exact",
        "all",
        run.exact == round(min(seconds, 60) * RATE),
    )
    run = _record(ADDRESS, LONG_STOP + 6, LONG_STOP)
    kept = sum(run.stops) - (run.rows - run.exact) / RATE
    yield Result(
        "the same stream, stopped for 20 s",
        f"{kept:.2f} s of them kept, and {run.wrong} rows wrong or missing outside a gap",
        "0.5 s or more, and none",
        0.5 <= kept < LONG_STOP and not run.wrong and run.rows == (LONG_STOP + 6) * RATE,
    )
    for flush in (0.1, 0.001):
        high_water, share = _pause_the_reader(flush)
        yield Result(
            f"highest fill of that FIFO in pauses of 500 ms, flushing every {flush * 1000:g} ms",
            f"{high_water / FIFO_BYTES:.0%}, with {share:.0%} of a core for emulator, transport and framing",
            "under 50%",
            high_water < FIFO_BYTES / 2,
        )


def _record(address: str, seconds: float, stop: float = 0.0, repeat: bool = False) -> Tally:
    """Run `biosoc record`, and stop all its processes for `stop` seconds, once or after each second."""
    with tempfile.TemporaryDirectory() as folder:
        path, stops = Path(folder, "usb.h5"), list[float]()
        options = ["-d", address, "--rate", str(RATE), "--duration", str(seconds)]
        command = [sys.executable, "-m", "biosoc_host", "record", str(path), *options]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                started = path.exists()
                time.sleep(1)
                if started and stop and (repeat or not stops) and process.poll() is None:
                    stops.append(_stop(process.pid, stop))
        return _compare(path, stops)


def _stop(pid: int, seconds: float) -> float:
    parent = psutil.Process(pid)
    tree = [parent, *parent.children(recursive=True)]
    try:
        for process in tree:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        stopped = time.perf_counter()
        time.sleep(seconds)
        return time.perf_counter() - stopped
    finally:
        for process in tree:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def _compare(path: Path, stops: list[float]) -> Tally:
    exact = wrong = 0
    with biosoc.open(path) as recording:
        for row in range(0, recording.rows, RATE):
            counts = recording.read_counts(row, min(row + RATE, recording.rows))
            ramp = (np.arange(row, row + len(counts))[:, None] + 4099 * np.arange(10 * CHIPS)) % 2**20 - 2**19
            exact += int((counts == ramp).all(axis=1).sum())
            for gap in recording.gaps:
                rows = slice(max(gap.row - row, 0), max(gap.row + gap.length - row, 0))
                ramp[rows, 10 * gap.chip : 10 * gap.chip + 10] = MISSING
            wrong += int((counts != ramp).any(axis=1).sum())
        return Tally(recording.rows, exact, wrong, stops)


def _pause_the_reader(flush: float) -> tuple[int, float]:
    """The FIFO's high-water mark in bytes, and the share of a core that reading took."""
    with closing(open_port(ADDRESS, default_profile())) as port:
        bridge = Bridge(port)
        bridge.set_flush(flush)
        started = bridge.start(round(bridge.hello.main_clock / RATE), PacketSource.RAMP, CHIPS).time
        used = time.process_time()
        for _ in range(3):
            time.sleep(0.5)
            end = port.clock() + 1.5
            while port.clock() < end:
                bridge.poll(0.2)
                bridge.take()
        return bridge.stop().high_water, (time.process_time() - used) / (port.clock() - started)
