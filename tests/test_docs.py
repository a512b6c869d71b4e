"""The README and the manual: their Python runs, and their links lead somewhere."""

import ast
import base64
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

import biosoc_host as biosoc
from biosoc_host.captures import recognition
from biosoc_host.export import formats
from firmware_protocol.profile import default_profile
from tools.tutorials import TUTORIALS, StepError, follow

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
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


@each([page for page in PAGES if page not in TUTORIALS and python_of(page.read_text("utf-8"))])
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


def test_every_message_in_the_troubleshooting_guide_is_in_the_source():
    sources = [
        path for folder in ("biosoc_host", "firmware_protocol") for path in (ROOT / folder).rglob("*.py")
    ]
    texts = "\n".join(
        node.value
        for path in [*sources, ROOT / "tools/environment.py"]
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/guides/troubleshooting.md").read_text("utf-8"), re.M)
    pieces = [
        piece.strip() for each in re.findall(r"`(.+?)`", " ".join(cells)) for piece in each.split("...")
    ]
    assert len(pieces) > 50
    assert [piece for piece in pieces if piece not in texts] == []


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    names = [page.relative_to(ROOT).as_posix() for page in PAGES if page.name != "README.md"]
    assert [name for name in names if f"]({name})" not in readme] == []


def test_these_checks_see_code_and_links(tmp_path):
    page = tmp_path / "page.md"
    text = "# A `b`\n```python\nx = 1\n```\n```py\ny[0](z)\n```\n- list\n  ```python\n  x\n  ```\n"
    page.write_text(text + "[1](#a-b) [2](page.md#c) [3](gone.md) [4](https://example.org)")
    assert python_of(text).splitlines() == ["", "", "x = 1", *[""] * 6, "x"]
    assert list(broken_links(page)) == ["page.md#c", "gone.md"]


@pytest.mark.slow
@each(TUTORIALS)
def test_a_reader_can_follow_the_tutorial(page, tmp_path):
    text = page.read_text("utf-8")
    follow(text, tmp_path)
    pictures = re.findall(r"\]\(\.\./images/(.+?)\)", text)
    assert pictures
    assert all((tmp_path / name).exists() for name in pictures)


@pytest.mark.parametrize(
    "text",
    [
        "```sh\npython -c 'raise SystemExit(1)'\n```",
        "It exits 1:\n\n```sh\npython -c pass\n```",
        "Save this as `a.py`:\n\n```python\nprint('1 gap')\n```\n```sh\npython a.py\n```\n```text\n2 rows\n```",
        "Save this as `a`:\n\n```toml\nx\n```\nEdit `a`:\n\n```diff\n-y\n+z\n```",
        "```sh\npython -c \"print('10 gaps')\"\n```\n```text\n0 gaps\n```",
        "```sh\npython -c \"print('at 20.0 Hz')\"\n```\n```text\nat 10.0 Hz\n```",
        "```sh\npython -c \"import warnings; warnings.warn('too short')\"\n```",
    ],
    ids=[
        "a failure",
        "a missing failure",
        "other output",
        "an edit that does not apply",
        "another count",
        "another figure",
        "a warning",
    ],
)
def test_following_a_tutorial_notices(text, tmp_path):
    with pytest.raises(StepError):
        follow(text, tmp_path)


def recipe(title):
    """The example under that heading of CONTRIBUTING.md."""
    return FENCED.search((ROOT / "CONTRIBUTING.md").read_text("utf-8").split(f"### {title}\n")[1])[3]


def test_the_recipe_for_a_setting_works(tmp_path):
    profile = tmp_path / "profile.toml"
    profile.write_text(f"{default_profile().text}\n{recipe('A setting')}", "utf-8")
    with biosoc.connect("emu:pace=free", profile=profile) as device:
        device.chips[0].channels[1].lead_off = True
        assert [device.chips[0].registers[address] for address in (0x16, 0x1E)] == [0, 0x80]


def test_the_recipes_for_a_capture_format_and_an_export_format_work(cli, monkeypatch):
    names = {}
    exec(recipe("A capture format") + recipe("An export format"), names)
    monkeypatch.setattr(recognition, "FORMATS", (names["FORMAT"], *recognition.FORMATS))
    monkeypatch.setitem(formats.WRITERS, ".f32", names["write"])
    packets = b"".join(bytes.fromhex(f"FF90{row:04X}" + f"{row:05X}800" * 10) for row in range(100))
    Path("capture.txt").write_bytes(b"# base64\n" + base64.encodebytes(packets))
    cli("decode", "capture.txt", "run.h5", "--rate", 500, "--gain", 80)
    cli("export", "run.h5", "run.f32")
    volts = np.fromfile("run.f32", "<f4").reshape(-1, 10)
    np.testing.assert_allclose(volts[:, 9], np.arange(100) * 1.6 / 80 / 2**19, rtol=1e-6)
