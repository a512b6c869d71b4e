"""The command in a process of its own, with the arguments, pipes and consoles of each system."""

import errno
import os
import subprocess
import sys

import pytest

from biosoc_host.cli.console import broken_pipes, takes_escapes

BIOSOC = [sys.executable, "-m", "biosoc_host"]


def test_patterns_and_variables_reach_the_command_as_typed(tmp_path):
    (tmp_path / "gain.txt").touch()
    for word in "gain*", "%BIOSOC_WORD%", "$BIOSOC_WORD":
        result = subprocess.run(
            [*BIOSOC, word],
            cwd=tmp_path,
            env={**os.environ, "BIOSOC_WORD": "x"},
            capture_output=True,
            text=True,
        )
        assert f"No such command '{word}'" in result.stderr


@pytest.mark.parametrize("line", ["--help", "info --help", "config profile"])
def test_a_closed_pipe_ends_the_command_quietly(line):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        result = subprocess.run([*BIOSOC, *line.split()], stdout=pipe, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr) == (1, "")


def test_another_invalid_argument_is_not_taken_for_a_closed_pipe():
    with pytest.raises(OSError, match="from a drive"), broken_pipes():
        raise OSError(errno.EINVAL, "from a drive")


def test_the_null_device_is_no_terminal():
    with open(os.devnull, "w") as null:  # noqa: PTH123
        assert not takes_escapes(null)


_CONSOLE_MODES = """
import ctypes, msvcrt, sys
from biosoc_host.cli.progress import status_line

sys.stderr = open("CONOUT$", "w")
kernel32, mode = ctypes.windll.kernel32, ctypes.c_ulong()
handle = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stderr.fileno()))
kernel32.SetConsoleMode(handle, 3)
with status_line() as show:
    show("recording")
    kernel32.GetConsoleMode(handle, ctypes.byref(mode))
print(mode.value)
"""


@pytest.mark.skipif(sys.platform != "win32", reason="needs a Windows console")
def test_progress_enables_escapes_on_a_windows_console():
    result = subprocess.run(
        [sys.executable, "-c", _CONSOLE_MODES], capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW
    )
    assert int(result.stdout) == 7, "ENABLE_VIRTUAL_TERMINAL_PROCESSING is 4, and the other bits must stay"
