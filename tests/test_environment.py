"""The set-up behind tools/biosoc and tools/check, and what pyproject.toml declares."""

import ast
import re
import subprocess
import sys
from importlib.metadata import packages_distributions

import pytest

from tools import environment
from tools.environment import NEEDED_BY, ROOT, extras_for, requirements


@pytest.mark.parametrize(
    ("line", "extras"),
    [
        ("record demo.h5 -d emu --duration 10s", []),
        ("export daemon.h5 plot.bdf", []),
        ("export a.h5 A.NWB", ["nwb"]),
        ("record a.h5 --markers-from=task", ["lsl"]),
        ("daemon -d emu --lsl", ["daemon", "lsl", "heart"]),
        ("hrv a.h5 --plot a.png", ["plot", "heart"]),
        ("plot a.h5 a.png", ["plot"]),
        ("config profile --from chip.rdl", ["systemrdl"]),
    ],
)
def test_a_command_line_gets_the_extras_that_it_needs(line, extras):
    assert extras_for(line.split()) == extras


def test_every_extra_that_a_command_requires_can_be_installed_for_it():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "biosoc_host").rglob("*.py"))
    required = set(re.findall(r'(?:extras\.|\s)require\("\w+", "(\w+)"\)', source))
    assert required - {"mne"} == set(NEEDED_BY), "only Python callers need mne alone"


def _names(declared):
    return {re.sub(r"[_.]", "-", re.match(r"[\w.-]+", each)[0].lower()) for each in declared}


def _imported(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


@pytest.mark.parametrize(
    ("folder", "groups"),
    [("biosoc_host", []), ("firmware_protocol", []), ("tests", ["check"]), ("tools", ["check", "benchmark"])],
)
def test_every_package_that_is_imported_is_declared(folder, groups):
    declared, providers = _names(requirements(["all"], groups)), packages_distributions()
    others = set(_imported(folder)) - sys.stdlib_module_names - {path.name for path in ROOT.iterdir()}
    assert [name for name in others if not declared & _names(providers.get(name, [name]))] == []


@pytest.fixture
def installs(tmp_path, monkeypatch):
    """What is handed to the installer, in a checkout with an awkward name."""
    calls, root = [], tmp_path / "Zoë's 脳波"
    (root / "biosoc_host").mkdir(parents=True)
    (root / "biosoc_host" / "only_here.py").touch()
    monkeypatch.setattr(environment, "ROOT", root)
    monkeypatch.setattr(environment, "_install", lambda _, packages: calls.append(_names(packages)))
    return calls


def test_packages_are_installed_once_and_never_removed(installs):
    python = environment.prepare("run")
    in_use = python.with_name("in use")
    in_use.touch()
    for extras in [], ["plot"], [], ["plot"]:
        assert environment.prepare("run", extras) == python
    core, with_plot = installs
    assert "numpy" in core
    assert with_plot - core == {"matplotlib"}
    assert in_use.exists()
    subprocess.run([python, "-I", "-c", "import biosoc_host.only_here"], check=True)


def test_an_installation_that_failed_is_tried_again(installs, monkeypatch):
    with monkeypatch.context() as offline:
        offline.setattr(environment, "_install", lambda *_: sys.exit("no network"))
        with pytest.raises(SystemExit):
            environment.prepare("run")
    environment.prepare("run")
    assert len(installs) == 1
