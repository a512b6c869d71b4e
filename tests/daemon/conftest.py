import sys
from contextlib import ExitStack

import pytest

from tools.daemons import run_daemon


@pytest.fixture(scope="package")
def shared_daemon(tmp_path_factory):
    arguments = ["-d", "emu:chips=2,signal=ramp", "--rate", "1k", "--allow-host", "lab.test", "--lsl"]
    with run_daemon(tmp_path_factory.mktemp("daemon"), *arguments) as running:
        running.wait_for("streaming")
        yield running
    assert running.process.returncode == (sys.platform == "win32"), "only on Windows does terminate() kill"
    log = running.log.read_text()
    assert running.token not in log
    assert "Traceback" not in log, log


@pytest.fixture
def daemon(shared_daemon, monkeypatch):
    """A daemon that streams the ramp from two chips at 1 kHz, and is not recording. Many tests share it."""
    monkeypatch.setenv("XDG_STATE_HOME", str(shared_daemon.folder.parent))
    monkeypatch.delenv("BIOSOC_TOKEN", raising=False)
    yield shared_daemon
    client = shared_daemon.client
    status = client.status()
    if (status["recording"] or {}).get("state") == "recording":
        client.stop()
    if status["sample_rate"] != 1000 or [channel["gain"] for channel in status["channels"]] != [80] * 20:
        client.configure("ecg", rate=1000)


@pytest.fixture
def start_daemon(tmp_path):
    """Starts a daemon of the test's own."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(run_daemon(tmp_path, *arguments, **options))
