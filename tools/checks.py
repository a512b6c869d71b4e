"""Lint, types, import contracts and tests, in a virtual environment of their own. Arguments go to pytest."""

import os
import subprocess
import sys

from tools.environment import ROOT, prepare


def main(pytest_arguments: list[str]) -> int:
    """Run each check, and return the exit status of the first that fails, or 0."""
    python = prepare("check", ["all"], ["check"])
    variables = {**os.environ, "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    # The tests start many interpreters, and none should have to compile what it imports.
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    for command in (
        [python, "-m", "ruff", "format", "--check", "--quiet", "."],
        [python, "-m", "ruff", "check", "."],
        [python, "-m", "mypy"],
        [python.with_name("lint-imports")],
        [python, "-m", "pytest", "--numprocesses=2", "--dist=loadfile", "-m", "not slow", *pytest_arguments],
    ):
        if status := subprocess.call(list(map(str, command)), cwd=ROOT, env=variables):
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
