"""Repeated flags, `~`, the names in messages, and extras that fail."""

import json
from pathlib import Path

import click
import pytest

import biosoc_host as biosoc
from biosoc_host.cli import main
from biosoc_host.cli.conventions import with_flags
from biosoc_host.extras import require


def all_parameters(command=main):
    yield from command.params
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from all_parameters(command.get_command(None, name))


def test_no_flag_of_any_command_keeps_only_its_last_value():
    options = [each for each in all_parameters() if isinstance(each, click.Option)]
    assert [option.opts for option in options if not (option.multiple or option.is_flag)] == []


def test_repeated_selectors_add_up(cli):
    device = "-d", "emu:chips=3,state=s"
    cli(
        "regs",
        "set",
        "gain",
        160,
        "--channel",
        2,
        "--channels",
        "0,2",
        "--chip",
        2,
        "--addresses",
        0,
        *device,
    )
    with biosoc.connect(device[1]) as connected:
        gains = connected.select().get("gain")
    assert [place for place, gain in gains.items() if gain == 160] == [(0, 0), (0, 2), (2, 0), (2, 2)]


@pytest.mark.parametrize(
    "line",
    [
        "record o.h5 -d emu --rate 500 --rate 1k",
        "record o.h5 -d emu --device emu:chips=2",
        "compare ecg --channel 0 --channel 1",
        "calibrate cmrr -d emu --out a.toml --out b.toml",
        "ctl --port 1 status --port 2",
    ],
)
def test_any_other_flag_is_refused_if_its_values_differ(cli, line):
    assert f"{line.split()[-2]} is given more than once" in cli(*line.split(), status=2).stderr
    assert not list(Path().iterdir())


def test_the_same_value_may_be_repeated(cli):
    cli(
        "record",
        "o.h5",
        "-d",
        "emu:signal=ramp,pace=free",
        "--rate",
        "1kSPS",
        "--rate",
        1000,
        "--duration",
        0.1,
    )
    assert json.loads(cli("info", "o.h5", "--json").stdout)["sample_rate"] == 1000


def test_the_home_folder_is_found_in_any_typed_path(cli, tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(home))
    cli("config", "ecg", "~/c.toml")
    cli("record", "~/o.h5", "--config=~/c.toml", "--raw=~/o.bin", "-d", "emu:pace=free", "--duration", 0.1)
    cli("export", "~/o.h5", "~/o.csv")
    cli("config", "ecg", "~no such user.toml")
    assert {"c.toml", "o.h5", "o.bin", "o.csv"} <= {path.name for path in home.iterdir()}
    assert not Path("~").exists()


def test_the_command_line_names_flags_where_the_library_names_arguments():
    message = 'use `overwrite=True`, `pre_trigger=...` or `only="a,b"`, with chips=2 and `set gain=80`'
    assert with_flags(message) == "use --force, --pre-trigger or --only a,b, with chips=2 and `set gain=80`"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, r'needs an_extra, which is not installed: .*pip install "\.\[plot\]"'),
        ("import its_own_dependency", "installed but fails to import .*No module named 'its_own_dependency'"),
        ("raise RuntimeError('no liblsl')", "installed but fails to import .RuntimeError: no liblsl"),
    ],
)
def test_an_extra_that_fails_to_import_shows_the_real_error(tmp_path, monkeypatch, source, message):
    if source:
        (tmp_path / "an_extra.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(biosoc.BiosocError, match=message):
        require("an_extra", "plot")
