"""Every command, flag, emulator key, Python name and route of the first release is still there."""

import asyncio
import inspect
import json
from pathlib import Path

import click
import pytest

import biosoc_host as biosoc
from biosoc_host.cli import main
from tests.released.observing import call_routes, public_objects, read_socket
from tools.daemons import run_daemon

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text(encoding="utf-8"))
RECORDING_OPTIONS = ("overwrite", "split", "raw", "on_trigger", "pre_trigger")


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_has_its_flags_and_arguments(name):
    expected, command = RELEASED["commands"][name], main
    context = click.Context(main, **main.context_settings)
    for word in name.split()[1:]:
        command = command.get_command(context, word)
    options = [option for option in command.get_params(context) if isinstance(option, click.Option)]
    flags = {flag: "switch" if o.is_flag else "value" for o in options for flag in o.opts + o.secondary_opts}
    assert expected["flags"].items() <= flags.items()
    assert all(set(option.opts) & set(expected["required"]) for option in options if option.required)

    arguments = [argument for argument in command.params if isinstance(argument, click.Argument)]
    for argument, (count, required) in zip(arguments, expected["arguments"], strict=False):
        assert argument.nargs in (count, -1)
        assert required or not argument.required
    assert len(arguments) >= len(expected["arguments"]) or arguments[-1].nargs == -1
    assert not any(argument.required for argument in arguments[len(expected["arguments"]) :])


def test_the_emulator_takes_its_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Keys are read in order, so one that is accepted leaves the complaint to the next.
    with pytest.raises(biosoc.InputError, match=r"^(?!.*no_such_key).*chips"):
        biosoc.connect("emu:chips=99,no_such_key=1")
    for entry in RELEASED["emulator keys"]:
        with pytest.raises(biosoc.InputError, match="no_such_key"):
            biosoc.connect(f"emu:{entry},no_such_key=1")


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    """What is wrong with each kind of object. Some live only as long as their device, so look at once."""
    return {
        kind: [fault for member in RELEASED["python"][kind].items() for fault in faults(thing, *member)]
        for kind, thing in public_objects(tmp_path_factory.mktemp("objects"))
    }


def faults(thing, name, signature):
    """Each way in which a call that the release took would now fail, or mean something else."""
    if not hasattr(thing, name):
        yield f"{name} is gone"
        return
    if signature is None:
        return
    before = list(inspect.signature(eval(f"lambda {signature[1:-1]}: None")).parameters.values())
    now = inspect.signature(getattr(thing, name))
    by_position = [p.name for p in before if p.kind is p.POSITIONAL_OR_KEYWORD]
    by_name = [p.name for p in before if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if name in ("record", "start_recording"):
        by_name += RECORDING_OPTIONS
    try:
        now.bind(**dict.fromkeys(by_name))
        now.bind(**{p.name: None for p in before if p.default is p.empty and p.name in by_name})
    except TypeError as error:
        yield f"{name}: {error}"
    if list(now.parameters)[: len(by_position)] != by_position:
        yield f"{name}{now} no longer begins with {by_position}"
    for old in before:
        new = now.parameters.get(old.name)
        if new and (new.kind > old.kind or (old.default is not old.empty and new.default != old.default)):
            yield f"{name}: {old} became {new}"


@pytest.mark.parametrize("kind", RELEASED["python"])
def test_python_has_its_names_members_and_arguments(objects, kind):
    assert objects[kind] == []


def test_the_daemon_has_its_routes_keys_and_metrics(tmp_path):
    with run_daemon(tmp_path, "-d", "emu:signal=ramp") as daemon:
        daemon.wait_for("streaming")
        messages, replies = asyncio.run(read_socket(daemon)), call_routes(daemon)
    for kind, keys in RELEASED["socket"].items():
        assert set(keys) <= set(messages[kind]), kind
    for route, expected in RELEASED["routes"].items():
        assert replies[route]["status"] == expected["status"], route
        assert set(expected["keys"]) <= set(replies[route]["keys"]), route
