"""A daemon as a process of its own, and a browser for its page: for tests, benchmarks and the screenshot."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from biosoc_host.client.client import Client

if TYPE_CHECKING:
    from playwright.sync_api import Browser

T = TypeVar("T")

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
]


@dataclass
class Daemon:
    process: subprocess.Popen[bytes]
    port: int
    token: str
    folder: Path
    log: Path

    @property
    def client(self) -> Client:
        return Client(self.port, token=self.token)

    def wait_for(self, state: str) -> None:
        until(lambda: self.client.status()["state"] == state)


def until(condition: Callable[[], T | None], seconds: float = 60) -> T:
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"the condition did not come true in {seconds} s")
        time.sleep(0.02)
    return result


@contextmanager
def run_daemon(home: Path, *arguments: str | Path, port: int = 0) -> Iterator[Daemon]:
    """`biosoc daemon ARGUMENTS` on loopback, with its recordings, token and log under `home`."""
    folder, log = home / "recordings", home / f"daemon-{time.monotonic_ns()}.log"
    command = [sys.executable, "-m", "biosoc_host", "daemon", "--dir", str(folder), "--port", str(port)]
    environment = os.environ | {"XDG_STATE_HOME": str(home)}
    with (
        log.open("wb") as file,
        subprocess.Popen([*command, *map(str, arguments)], stderr=file, env=environment) as process,
    ):

        def announced_port() -> int | None:
            if process.poll() is not None:
                raise RuntimeError(f"the daemon exited with status {process.returncode}: {log.read_text()}")
            match = re.search(r"listening on http://\S+:(\d+)/", log.read_text())
            return int(match[1]) if match else None

        try:
            port = until(announced_port)
            token = (home / "biosoc" / f"daemon-{port}.token").read_text().strip()
            yield Daemon(process, port, token, folder, log)
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


@contextmanager
def run_chromium() -> Iterator["Browser"]:
    """The system's Chromium, without a window. Its sandbox is on, except for root, where it cannot be."""
    from playwright.sync_api import sync_playwright

    if CHROMIUM is None:
        raise FileNotFoundError(
            "there is no chromium on the PATH: install it with the system's package manager"
        )
    root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=CHROMIUM, args=_CHROMIUM_FLAGS, chromium_sandbox=not root
        )
