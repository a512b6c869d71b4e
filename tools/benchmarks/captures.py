"""The memory and time that `biosoc decode` needs for a VCD of 1 GB."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import biosoc_host as biosoc
from firmware_protocol import dataport
from tools.benchmarks.measuring import Result, tree_memory

CHIPS = range(3)
ROWS_AT_A_TIME = 250
IDLE_CYCLES = 8
DECLARATIONS = (
    b'$var wire 1 ! clock $end\n$var wire 1 " sync $end\n$var wire 1 % data $end\n$enddefinitions $end\n'
)
CYCLE = b'#0000000000\n1!\n0"\n0%\n#0000000005\n0!\n'


def _write_vcd(path: Path, size: float) -> int:
    """Pins that carry the test pattern, in about `size` bytes. Returns the number of rows."""
    row = 0
    with path.open("wb") as file:
        file.write(DECLARATIONS)
        while file.tell() < size:
            samples = dataport.ramp(CHIPS, row, ROWS_AT_A_TIME)
            data = dataport.to_bytes(dataport.pack(CHIPS, row + np.arange(ROWS_AT_A_TIME), samples))
            bits = np.unpackbits(np.frombuffer(data, np.uint8)).reshape(-1, dataport.PACKET_BITS)
            bits = np.pad(bits, ((0, 0), (IDLE_CYCLES, 0)))
            text = np.tile(np.frombuffer(CYCLE, np.uint8), (bits.size, 1))
            cycles = np.arange(bits.size, dtype=np.uint32) + row // ROWS_AT_A_TIME * bits.size
            for place in range(9):
                text[:, 9 - place] = text[:, 30 - place] = ord("0") + cycles // 10**place % 10
            text[IDLE_CYCLES - 1 :: bits.shape[1], CYCLE.index(b'0"')] += 1
            text[:, CYCLE.index(b"0%")] += bits.ravel()
            file.write(text.tobytes())
            row += ROWS_AT_A_TIME
    return row


def measure(seconds: float) -> list[Result]:
    """A run of under a minute gets a smaller file."""
    with tempfile.TemporaryDirectory() as folder:
        capture, out = Path(folder, "pins.vcd"), Path(folder, "out.h5")
        rows = _write_vcd(capture, 1e9 * min(seconds / 60, 1))
        command = [sys.executable, "-m", "biosoc_host", "decode", str(capture), str(out), "--rate", "500"]
        started, peak, size = time.perf_counter(), 0, capture.stat().st_size
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                peak = max(peak, tree_memory(process.pid))
                time.sleep(0.02)
        speed = size / (time.perf_counter() - started)
        with biosoc.open(out) as recording:
            exact = np.array_equal(recording.counts(), dataport.ramp(CHIPS, 0, rows))
    figure = f"{peak / 1e6:.0f} MB, at {speed / 1e6:.0f} MB/s" + ", with wrong samples" * (not exact)
    return [
        Result(
            f"Memory to decode a VCD of {size / 1e9:.2f} GB", figure, "under 300 MB", exact and peak < 300e6
        )
    ]
