"""The writer's share of a core, and how quickly any view of a day is read."""

import random
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

import numpy as np

from biosoc_host.model import Block, Channel, Setup
from biosoc_host.reading.recording import open_recording
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.profile import default_profile
from tools.benchmarks.measuring import Result

LOADS = ((1, 500, 0.1, 2), (1, 500, 0.002, 2), (3, 50_000, 0.1, 11), (3, 50_000, 0.001, 11))
"""Chips, Hz, the seconds in a block, and the target in per cent of a core."""
DAY = 86_400
RATE = 500
WIDTH = 1920


def measure(seconds: float) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "run.h5"
        for chips, rate, block_seconds, target in LOADS:
            share = _writer_share(path, _block(chips, rate, block_seconds), min(seconds, 10))
            yield Result(
                f"writer: {10 * chips} channels at {rate} Hz, in blocks of {block_seconds * 1e3:g} ms",
                f"{share:.1%} of a core",
                f"{target} %",
                100 * share <= target,
            )
        slowest, spike_shows = _views(path, record_day(path))
        yield Result(
            f"open 24 h of ten channels, and read a view {WIDTH} wide: the slowest of any zoom",
            f"{slowest * 1e3:.0f} ms, and a spike of one row {'shows' if spike_shows else 'is lost'}",
            "300 ms",
            slowest < 0.3 and spike_shows,
        )


def _block(chips: int, rate: int, seconds: float) -> Block:
    profile = default_profile()
    scale = profile.volts_per_count(80, 256)
    channels = tuple(Channel(f"{c}.{n}", c, n, "ecg", scale) for c in range(chips) for n in range(10))
    setup = Setup(Fraction(rate), channels, profile, {}, "emu", emulated=True)
    samples = np.random.default_rng(0).normal(0, 300, (round(rate * seconds), len(channels))).astype(np.int32)
    return Block(0, samples, np.full(samples.shape, 2048, np.uint16), (), setup)


def _writer_share(path: Path, block: Block, seconds: float) -> float:
    """At the pace of a live stream, since commits go by the clock. Only the writer's own calls count."""
    rows, rate, used = len(block.samples), block.sample_rate, 0.0
    noise = _block(len(block.setup.chips), round(rate), 2).samples
    with RecordingWriter(path, block.setup, datetime.now(UTC), overwrite=True) as writer:
        started = time.monotonic()
        for row in range(0, round(seconds * rate), rows):
            time.sleep(max(started + row / rate - time.monotonic(), 0))
            following = replace(block, row=row, samples=noise[row % len(noise) :][:rows])
            before = time.thread_time()
            writer.write(following)
            used += time.thread_time() - before
    return used / seconds


def record_day(path: Path) -> float:
    """Takes a few minutes. Returns the time of the only spike."""
    block, spiked = _block(1, RATE, 600), _block(1, RATE, 600)
    rows = len(block.samples)
    spiked.samples[12_345, 3] = 400_000
    with RecordingWriter(path, block.setup, datetime.now(UTC), overwrite=True) as writer:
        for index in range(DAY * RATE // rows):
            writer.write(replace(block, row=index * rows, samples=(spiked if index == 70 else block).samples))
    return (70 * rows + 12_345) / RATE


def _views(path: Path, spike: float) -> tuple[float, bool]:
    slowest, shows, rng = 0.0, True, random.Random(0)
    for span in np.geomspace(0.1, DAY, 80):
        start = min(max(spike - span * rng.uniform(0.1, 0.9), 0), DAY - span)
        started = time.process_time()
        with open_recording(path) as recording:
            envelope = recording.envelope(start, start + span, width=WIDTH)
        slowest = max(slowest, time.process_time() - started)
        shows &= bool(envelope.high[:, 3].max() > 0.01)
    return slowest, shows
