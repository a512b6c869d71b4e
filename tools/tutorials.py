"""Follows the tutorials as a reader would. `python -m tools.tutorials [NAME...]` renews their pictures.

A fenced block is a step:

- `sh`: commands. Each must succeed, unless the text before the block ends in "exits 1:".
  None may show a warning from Python.
- `text`: lines that the commands before it printed. Spacing may differ, numbers a little, and `...` is anything.
- Any block after "Save this as `NAME`:" is that file, and a `diff` after "... `NAME`:" edits it.
"""

import math
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
_BLOCK = re.compile(
    r"(?:(?:(Save this as )?`([\w.-]+)`|(exits 1)):\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL
)
_NUMBER = r"-?\d+(?:\.\d+)?"
_WIDTH = 1400
_PROGRAMS = {"biosoc": [sys.executable, "-m", "biosoc_host"], "python": [sys.executable]}


class StepError(Exception):
    """A step did not go as the tutorial says."""


def follow(text: str, folder: Path) -> None:
    """Do the steps of the Markdown `text` in `folder`."""
    printed = ""
    for save, name, fails, language, body in _BLOCK.findall(text):
        if save:
            (folder / name).write_text(body, "utf-8")
        elif language == "diff":
            _edit(folder / name, body.splitlines(keepends=True))
        elif language == "sh":
            printed = "".join(_run(command, folder, 1 if fails else 0) for command in body.splitlines())
        elif language == "text":
            for line in body.splitlines():
                if not all(_contains(printed, piece) for piece in line.split("...")):
                    raise StepError(f"{line!r} is not in the output:\n{printed}")


def _run(command: str, folder: Path, status: int) -> str:
    program, *words = shlex.split(command)
    result = subprocess.run(
        [*_PROGRAMS[program], *words],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if result.returncode != status:
        raise StepError(f"{command} exited {result.returncode}:\n{result.stdout}")
    if re.search(r":\d+: \w*Warning: ", result.stdout):
        raise StepError(f"{command} shows a warning from Python:\n{result.stdout}")
    return result.stdout


def _edit(path: Path, diff: list[str]) -> None:
    old, new = ("".join(line[1:] for line in diff if line[0] != other) for other in "+-")
    text = path.read_text("utf-8")
    if text.count(old) != 1:
        raise StepError(f"{path.name} has these lines {text.count(old)} times:\n{old}")
    path.write_text(text.replace(old, new), "utf-8")


def _contains(printed: str, piece: str) -> bool:
    found, wanted = (re.findall(rf"{_NUMBER}|\S", text.replace("\\", "/")) for text in (printed, piece))
    return any(all(map(_agrees, wanted, found[start:])) for start in range(len(found) - len(wanted) + 1))


def _agrees(wanted: str, found: str) -> bool:
    """A whole number is a count, so 0 gaps must be 0. One with decimals is measured, and varies with timing."""
    if not (re.fullmatch(_NUMBER, wanted) and re.fullmatch(_NUMBER, found)):
        return wanted == found
    relative, absolute = (0.2, 1.0) if "." in wanted else (0.02, 0.0)
    return math.isclose(float(wanted), float(found), rel_tol=relative, abs_tol=absolute)


def _renew_pictures(page: Path) -> None:
    from PIL import Image

    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        follow(text, Path(folder))
        for name in re.findall(r"\]\(\.\./images/(.+?)\)", text):
            with Image.open(Path(folder, name)) as picture:
                picture.thumbnail((_WIDTH, 4 * _WIDTH))
                palette = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            palette.save(DOCS / "images" / name, optimize=True)


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        if tutorial.stem in sys.argv[1:] or not sys.argv[1:]:
            _renew_pictures(tutorial)
