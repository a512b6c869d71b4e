"""The --generator option: who applies the test signals of `calibrate` and `characterize`."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import click

from biosoc_host.bench.stimulus import Generator, Operator, Stimulus, checked_generator
from biosoc_host.cli.messages import say
from biosoc_host.errors import BiosocError, InputError
from biosoc_host.files import absolute
from firmware_protocol.text import shown

option = click.option(
    "--generator",
    metavar="FILE.py:NAME",
    help="Your Python class or object that drives a signal generator, also as MODULE:NAME. Or `operator`, "
    "to be told what to connect, which is the default on hardware. The emulator needs neither.",
)


def choose(given: str | None, emulated: bool) -> Generator | None:
    """None leaves the signals to the emulator alone."""
    if given is None and emulated:
        return None
    if given is None or given.lower() == "operator":
        return Operator(_ask)
    return _UsersGenerator(given)


def _ask(sentence: str) -> None:
    """Like `input`, but on standard error, since the results may be going to a file."""
    say(sentence)
    if not sys.stdin.readline():
        raise EOFError


class _UsersGenerator:
    """The user's own code, with its failures as sentences."""

    def __init__(self, given: str) -> None:
        self._given = given
        source, _, name = given.rpartition(":")
        if not source or not name.isidentifier():
            raise InputError(
                f"{shown(given)} names no generator: write FILE.py:NAME, MODULE:NAME or operator"
            )
        with self._blamed("could not be loaded", InputError):
            found: Any = getattr(_module(source), name)
            made = found() if isinstance(found, type) else found
        self._generator = checked_generator(made)

    def apply(self, stimulus: Stimulus) -> None:
        with self._blamed("could not apply a signal", BiosocError):
            self._generator.apply(stimulus)

    def release(self) -> None:
        with self._blamed("could not be switched off", BiosocError):
            self._generator.release()

    @contextmanager
    def _blamed(self, failure: str, kind: type[BiosocError]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise kind(f"the generator {self._given} {failure}: {type(error).__name__}: {error}") from error


def _module(source: str) -> ModuleType:
    """As under `python`, the code can import what lies beside its file, or in the current folder."""
    path = absolute(source)
    spec = importlib.util.spec_from_file_location("biosoc_generator", path)
    sys.path.append(str(path.parent))
    if spec is None or spec.loader is None:
        return importlib.import_module(source)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
