"""Automatic offset control over a day, what it costs, and the health plot of a week."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np

import biosoc_host as biosoc
from biosoc_host.engine.offsets import OffsetControl
from biosoc_host.export.health import plot_health
from biosoc_host.storage.health import HealthLog
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.dataport import FULL_SCALE
from tools.benchmarks.measuring import Result, tree_memory
from tools.offset_loop import OffsetLoop

_WANDERING = "chips=10,signal=short,noise=0,wander=150mV,capacitor=1.2uF,dac_error=1%"
_HOURS, _DAY_RATE = 24, 50
"""The control looks at tenths of a second, so a low rate spares only the emulator's time."""
_WEEK = 7 * 86400


def _day(hours: int) -> Iterator[Result]:
    loop, peak, memory = OffsetLoop(_WANDERING, block_rows=12, rate=_DAY_RATE), 0, []
    for _ in range(hours):
        peak = max(peak, max(int(np.abs(block.samples).max()) for block in loop.run(3600)))
        memory.append(tree_memory())
    name, share, growth = f"{hours} h of 100 wandering offsets", peak / FULL_SCALE, memory[-1] - memory[0]
    yield Result(name, f"{loop.writes} steps, at most {share:.0%} of the range", "under 98%", share < 0.98)
    yield Result(
        f"{name}, memory", f"{growth / 1e6:+.1f} MB after the first hour", "under 5 MB", growth < 5e6
    )


def _cost(rows: int) -> Result:
    """Against the contact figures, which every recording computes as well."""
    loop = OffsetLoop("chips=10,signal=eeg", block_rows=rows)
    blocks, seconds = list(loop.run(20)), []
    for work in OffsetControl(loop.setup, loop.places).follow, HealthLog(loop.setup).feed:
        started = time.process_time()
        for block in blocks:
            work(block)
        seconds.append(time.process_time() - started)
    control, contact = seconds
    figure = f"{control / 20:.2%} of a core, {control / contact:.1f} × the contact figures"
    return Result(
        f"offset control, 100 channels in blocks of {rows}", figure, "under 2 ×", control < 2 * contact
    )


def _week_plot() -> Result:
    """The samples are one long gap in the file, since the plot reads only the tables."""
    loop = OffsetLoop("chips=10,signal=eeg")
    (block,), random = loop.run(0.1), np.random.default_rng(0)
    entries = np.zeros((_WEEK // 60, 100), HealthLog.dtype)
    entries["row"], entries["length"] = 30_000 * np.arange(len(entries))[:, None], 30_000
    entries["column"], entries["usable"] = np.arange(100), 1
    for name in "offset", "drift", "hum", "noise":
        entries[name] = random.uniform(0, 1e-4, entries.shape)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "week.h5")
        with RecordingWriter(path, block.setup, datetime.now(UTC)) as writer:
            writer.write(block)
            writer.write(replace(block, row=_WEEK * 500))
        with h5py.File(path, "r+") as file:
            file["health"].resize((entries.size,))
            file["health"][:] = entries.ravel()
        started = time.process_time()
        with biosoc.open(path) as recording:
            plot_health(recording, path.with_suffix(".png"))
        took = time.process_time() - started
    return Result("health plot of a week of 100 channels", f"{took:.1f} s of CPU", "under 10 s", took < 10)


def measure(seconds: float) -> Iterator[Result]:
    """A whole day is simulated if real-time runs last ten minutes, and less in proportion."""
    yield from map(_cost, (1, 50))
    yield _week_plot()
    yield from _day(min(max(round(_HOURS * seconds / 600), 2), _HOURS))
