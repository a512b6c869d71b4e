"""Exports take the same memory however long they are, and reading does not slow down with a file's length."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

import numpy as np
import psutil

from biosoc_host.dsp.rows import Signal
from biosoc_host.model import Block, Channel, ClockPoint, Event, Setup
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.profile import default_profile
from tools.benchmarks.measuring import Result, best_time, tree_memory

RATE = 500
EXPORTS = ("out.bdf", "out.edf", "out.nwb", "out.csv", "out.bdf --mains 50 --resample 200")


def measure(seconds: float) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short, long = write_recording(folder, 10), write_recording(folder, 100)
        for arguments in EXPORTS:
            (small, _), (large, taken) = (run_command("export", file, arguments) for file in (short, long))
            yield Result(
                f"export {arguments.removeprefix('out')}: peak memory for 10 and 100 min",
                f"{small / 1e6:.0f} and {large / 1e6:.0f} MB (in {taken:.1f} s)",
                "within 10 %",
                large < 1.1 * small,
            )
        minute, day = write_recording(folder, 1), write_recording(folder, 24 * 60)
        quick, slow = _read_time(minute), _read_time(day)
        yield Result(
            "open and read one second, of 1 min and of 24 h",
            f"{quick * 1e3:.1f} and {slow * 1e3:.1f} ms",
            "within 1.5 times",
            slow < 1.5 * quick,
        )
        (_, quick), (_, slow) = (run_command("plot", file, "out.png") for file in (minute, day))
        yield Result(
            "plot 1 min and 24 h", f"{quick:.1f} and {slow:.1f} s", "within 5 times", slow < 5 * quick
        )


def write_recording(folder: Path, minutes: int, wave: Signal | None = None) -> Path:
    """Ten channels of a wave and a little noise, with a marker a minute and a clock point a second.

    wave: a minute of counts. None means a slow sine.
    """
    profile, rows = default_profile(), 60 * RATE
    channels = tuple(Channel(f"0.{n}", 0, n, "ecg", profile.volts_per_count(80, 256)) for n in range(10))
    setup = Setup(Fraction(RATE), channels, profile, {0: profile.reset_registers()}, "emu", emulated=True)
    wave = 100 * np.sin(2 * np.pi * np.arange(rows) / RATE) if wave is None else wave
    samples = (wave[:, None] + np.random.default_rng(0).normal(0, 2, (rows, 10))).astype(np.int32)
    dac = np.full(samples.shape, 2048, np.uint16)
    path = folder / f"{minutes}.h5"
    with RecordingWriter(path, setup, datetime.now(UTC)) as writer:
        for row in range(0, minutes * rows, rows):
            clock = tuple(ClockPoint(point, point / RATE) for point in range(row, row + rows, RATE))
            writer.write(Block(row, samples, dac, (), setup, (Event(row, "minute", "marker"),), clock))
    return path


def run_command(command: str, file: Path, arguments: str) -> tuple[int, float]:
    """The peak resident bytes and the seconds of one command."""
    line = [sys.executable, "-c", "from biosoc_host.cli import main; main()", command, file.name]
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(
        [*line, *arguments.split(), "--force"],
        cwd=file.parent,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, tree_memory(process.pid))
            time.sleep(0.005)
        if process.returncode:
            raise RuntimeError(f"biosoc {command} failed: {process.communicate()[0].decode()}")
    return peak, time.perf_counter() - started


def _read_time(path: Path) -> float:
    def read() -> None:
        with open_recording(path) as recording:
            start = recording.duration // 16 * 12 + 1
            recording.volts(start, start + 1)

    return best_time(read, repeats=30)
