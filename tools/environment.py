"""Virtual environments for the scripts in tools/, made with nothing but Python, and with uv if it is there.

As a script, it prepares .venv-run for the `biosoc` command line in its arguments.
"""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit(f"biosoc needs Python 3.11 or later, not {sys.version.split()[0]}: set PYTHON to a newer one")

import importlib.metadata
import json
import re
import shutil
import subprocess
import sysconfig
import time
import tomllib
import venv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))

NEEDED_BY = {
    "daemon": r"^(daemon|ctl|view)$",
    "lsl": r"^--(lsl|markers-from)(=|$)",
    "plot": r"^(plot|sweep)$|\.(png|svg|pdf)$",
    "heart": r"^(hrv|daemon)$",
    "nwb": r"\.nwb$",
    "bids": r"^bids$",
    "systemrdl": r"^--from(=|$)|\.rdl$",
}
"""For each extra, the words of a command line that call for it."""


def extras_for(words: Sequence[str]) -> list[str]:
    """The extras that `biosoc WORDS` needs."""
    return [
        extra for extra, pattern in NEEDED_BY.items() if any(re.search(pattern, word, re.I) for word in words)
    ]


def requirements(extras: Sequence[str] = (), groups: Sequence[str] = ()) -> list[str]:
    """What pyproject.toml declares for the core, these extras and these dependency groups."""
    found: list[str] = list(PROJECT["project"]["dependencies"])
    for extra in extras:
        for requirement in PROJECT["project"]["optional-dependencies"][extra]:
            ours = re.fullmatch(r"biosoc\[(.*)\]", requirement)
            found += requirements(re.findall(r"[\w-]+", ours[1])) if ours else [requirement]
    return sorted({*found, *(each for group in groups for each in PROJECT["dependency-groups"][group])})


def prepare(name: str, extras: Sequence[str] = (), groups: Sequence[str] = ()) -> Path:
    """Bring .venv-NAME up to the core, `extras` and `groups`, and return its interpreter.

    Packages are only added, since another command may be running from the environment. With `groups`, the
    checkout is installed as an editable package. Without, it is only put on the path, which saves a build.
    """
    folder = ROOT / f".venv-{name}"
    places = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    python = Path(places["scripts"], "python.exe" if sys.platform == "win32" else "python")
    record, origin = folder / "installed.json", f"Python {sys.version} for {ROOT}"
    wanted = requirements(extras, groups) + [f"--editable={ROOT}"] * bool(groups)

    def installed() -> list[str]:
        try:
            return list(json.loads(record.read_bytes())[origin]) if python.exists() else []
        except (OSError, ValueError, KeyError):  # Never finished, moved, or made by another Python.
            return []

    if set(wanted) <= set(installed()):
        return python
    with _one_at_a_time(folder.with_name(f"{folder.name}.lock")):
        if not (before := installed()):
            venv.create(folder, clear=True, symlinks=sys.platform != "win32")
            # In ASCII, because Python reads a .pth file in the encoding of the locale.
            Path(places["purelib"], "checkout.pth").write_text(
                f"import sys; sys.path.append({str(ROOT)!a})\n"
            )
        if not set(wanted) <= set(before):
            what = f"the extras for {', '.join(extras)}" if before and not groups else "packages"
            print(f"Installing {what} into {folder.name}. This happens once.", file=sys.stderr)
            _install(python, wanted)
            record.write_text(json.dumps({origin: sorted({*before, *wanted})}))
    return python


def _install(python: Path, packages: list[str]) -> None:
    def run(*command: str | Path) -> bool:
        # Standard input and output belong to the command that follows.
        return not subprocess.run(command, stdin=subprocess.DEVNULL, stdout=sys.stderr).returncode

    if uv := shutil.which("uv"):
        if run(uv, "pip", "install", "--quiet", "--python", python, *packages):
            return
        print("uv failed. Trying pip, which has settings of its own.", file=sys.stderr)
    pip: list[str | Path] = [sys.executable, "-m", "pip", "--python", python]
    if not _has_recent_pip():
        pip = [python, "-m", "pip"]
        if subprocess.run(
            [python, "-m", "ensurepip"], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
        ).returncode:
            sys.exit("This Python has no pip. Install uv, or on Debian and Ubuntu the package python3-venv.")
    # Compiling every module of SciPy would take longer than the rest. Python compiles those that it imports.
    if not run(*pip, "install", "--quiet", "--disable-pip-version-check", "--no-compile", *packages):
        sys.exit(
            "The installation failed: see pip's message above. If a package had to be built, it may not be ready "
            f"for Python {sys.version.split()[0]} yet: set PYTHON to an older one."
        )


def _has_recent_pip() -> bool:
    """Whether this Python's own pip can install into another environment."""
    return any(int(pip.version.split(".")[0]) >= 23 for pip in importlib.metadata.distributions(name="pip"))


@contextmanager
def _one_at_a_time(path: Path) -> Iterator[None]:
    """Wait for any other set-up, as when a daemon and its client start together in a fresh clone."""
    with path.open("a") as lock:
        while not _try_lock(lock.fileno()):
            time.sleep(0.2)
        yield


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # A drive without locks is no reason to stop.
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


if __name__ == "__main__":
    prepare("run", extras_for(sys.argv[1:]))
