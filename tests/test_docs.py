"""The README and the manual: their Python runs, and their links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def python_of(text):
    """A page's `python` blocks as one script, with each line where it is on the page."""
    lines = []
    for block in FENCED.finditer(text):
        if block[2] == "python":
            lines += [""] * (text.count("\n", 0, block.start(3)) - len(lines))
            lines += [line.removeprefix(block[1]) for line in block[3].splitlines()]
    return "\n".join(lines)


def anchors_of(text):
    headings = re.findall(r"^#+ +(.*)", FENCED.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", page.read_text("utf-8")))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors_of(target.read_text("utf-8"))):
            yield link


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([page for page in PAGES if python_of(page.read_text("utf-8"))])
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    script, folder = tmp_path / page.name, tmp_path / "empty"
    script.write_text(python_of(page.read_text("utf-8")), "utf-8")
    folder.mkdir()
    result = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@each(PAGES)
def test_the_links_resolve(page):
    assert list(broken_links(page)) == []


def test_these_checks_see_code_and_links(tmp_path):
    page = tmp_path / "page.md"
    text = "# A `b`\n```python\nx = 1\n```\n```py\ny[0](z)\n```\n- list\n  ```python\n  x\n  ```\n"
    page.write_text(text + "[1](#a-b) [2](page.md#c) [3](gone.md) [4](https://example.org)")
    assert python_of(text).splitlines() == ["", "", "x = 1", *[""] * 6, "x"]
    assert list(broken_links(page)) == ["page.md#c", "gone.md"]
