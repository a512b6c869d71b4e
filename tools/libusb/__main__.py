"""Runs unmodified biosoc commands on each libusb that it may use. `.ci/libusb` starts this under umockdev."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from firmware_protocol.messages import RECORD_BYTES
from tools.libusb.machine import Machine

URL = "ftdi://ftdi:232h:EMULATED/1"
CHIPS, RATE = 3, 5000
"""They fill the FIFO in 90 ms. A full bus would ask too much of umockdev on a busy machine."""
MISSING = -(2**31)
TIME_LIMIT = 40


class Trial:
    """The checks for one libusb, in a `folder` of their own."""

    def __init__(self, folder: Path, bundled: bool) -> None:
        self.machine = Machine(f"emu:chips={CHIPS},signal=ramp,fifo=65536", hotplug=not bundled)
        self._folder, self._bundled = folder, bundled
        self._environment = {**os.environ, "UMOCKDEV_DIR": self.machine.testbed.root}
        if not bundled:  # As on a machine for which libusb-package has no library.
            (folder / "libusb_package.py").write_text("def find_library(name): return None\n")
            self._environment["PYTHONPATH"] = str(folder)

    def devices(self) -> None:
        output = self._run("devices")
        require(URL in output, f"it lists {output}")

    def doctor(self) -> None:
        output = self._run("doctor", "-d", URL)
        require("disk" in output, f"it stopped early: {output}")

    def record_through_pauses_and_beside_a_second_program(self) -> None:
        with self._recording("paused.h5") as process:
            require(self._loaded_bundled(process) == self._bundled, "it loaded the other libusb")
            for _ in range(5):
                _pause(process, 0.15)
                self._stream_for(process, 0.3)
            refusal = self._run("doctor", "-d", URL, status=1)
            require("is in use" in refusal, f"a second program was told {refusal}")
        gaps = self._gaps("paused.h5")
        require(not gaps, f"it has gaps: {gaps}")
        require(self.machine.files[-1].most_reads >= 500, "fewer than 500 reads were queued")

    def record_through_an_unplug_and_a_return(self) -> None:
        with self._recording("pulled.h5") as process:
            self.machine.unplug()
            time.sleep(0.5)
            self.machine.plug_in()
            self._stream_for(process, 3)
        gaps = self._gaps("pulled.h5")
        require(sum(gap["length"] for gap in gaps) >= 0.5 * RATE * CHIPS, f"its gaps are {gaps}")

    def left_nothing_behind(self) -> None:
        """No transfer is still queued, and the kernel's driver has the device again."""
        unreaped, device = [file.unreaped for file in self.machine.files], self.machine.files[-1].device
        require(not any(unreaped), f"transfers were never taken back: {unreaped}")
        require(device.kernel_driver and not device.owner, "the device was not given back")

    @contextmanager
    def _started(self, *arguments: str) -> Iterator["subprocess.Popen[str]"]:
        with subprocess.Popen(
            [Path(sys.executable).with_name("biosoc"), *arguments],
            cwd=self._folder,
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def _run(self, *arguments: str, status: int = 0) -> str:
        with self._started(*arguments) as process:
            return _finish(process, status)

    @contextmanager
    def _recording(self, name: str) -> Iterator["subprocess.Popen[str]"]:
        """Records from a second before the block until Ctrl-C after it."""
        with self._started("record", name, "-d", URL, "--rate", str(RATE)) as process:
            self._wait(process, (self._folder / name).exists)
            self._stream_for(process, 1)
            yield process
            process.send_signal(signal.SIGINT)
            _finish(process, 0)

    def _stream_for(self, process: "subprocess.Popen[str]", seconds: float) -> None:
        file = self.machine.files[-1]
        end = file.delivered + seconds * RATE * CHIPS * RECORD_BYTES
        self._wait(process, lambda: file.delivered >= end)

    def _wait(self, process: "subprocess.Popen[str]", condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + TIME_LIMIT
        while not condition():
            if process.poll() is not None or time.monotonic() > deadline:
                process.kill()
                require(False, f"it did not get on: {process.communicate()[0]}")
            time.sleep(0.02)

    def _loaded_bundled(self, process: "subprocess.Popen[str]") -> bool:
        return any("libusb_package" in Path(f"/proc/{each.pid}/maps").read_text() for each in _tree(process))

    def _gaps(self, name: str) -> list[Any]:
        """The gaps of a recording in which each other sample is the ramp's, and which has no other hole."""
        with h5py.File(self._folder / name) as file:
            samples, gaps, first = file["samples"][:], list(file["gaps"][:]), int(file.attrs["first_row"])
        rows = np.arange(first, first + len(samples))[:, None]
        expected = (rows + 4099 * np.arange(10 * CHIPS)) % 2**20 - 2**19
        for gap in gaps:
            columns = slice(10 * int(gap["chip"]), 10 * int(gap["chip"]) + 10)
            expected[gap["row"] : gap["row"] + gap["length"], columns] = MISSING
        require(len(samples) > 2 * RATE, f"it has only {len(samples)} rows")
        require(np.array_equal(samples, expected), "its samples are not the ramp's")
        require(bool((samples[-RATE // 10 :] != MISSING).all()), f"it ends in a gap: {gaps}")
        return gaps


def require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {otherwise}")


def _finish(process: "subprocess.Popen[str]", status: int) -> str:
    output = process.communicate(timeout=TIME_LIMIT)[0]
    require(process.returncode == status, f"it exited with {process.returncode}: {output}")
    return output


def _tree(process: "subprocess.Popen[str]") -> list[psutil.Process]:
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def _pause(process: "subprocess.Popen[str]", seconds: float) -> None:
    tree = _tree(process)
    try:
        for each in tree:
            each.suspend()
        time.sleep(seconds)
    finally:
        for each in tree:
            with suppress(psutil.NoSuchProcess):
                each.resume()


def main() -> None:
    for bundled in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(Path(folder), bundled)
            try:
                for check in (
                    trial.devices,
                    trial.doctor,
                    trial.record_through_pauses_and_beside_a_second_program,
                    trial.record_through_an_unplug_and_a_return,
                ):
                    library = "libusb-package" if bundled else "the system's libusb"
                    print(f"{library}: {check.__name__.replace('_', ' ')}", flush=True)
                    check()
                    trial.left_nothing_behind()
            finally:
                trial.machine.testbed.close()


main()
