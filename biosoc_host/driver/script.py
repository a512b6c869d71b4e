"""Register scripts: set, get, expect and wait, one to a line. docs/guides/configuration.md describes them."""

import functools
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from biosoc_host.driver import access
from biosoc_host.driver.access import Assignment, Reading, Selector, Target
from biosoc_host.driver.chipset import Chipset
from biosoc_host.errors import BiosocError, DeviceError, InputError
from biosoc_host.files import PathLike, read_text
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices, parse_duration, parse_indices
from firmware_protocol.text import context, plain_name, printable, shown, suggest

FORMAT_VERSION = 1
MAX_LINES = 10_000
MAX_LINE = 1000
"""Characters in a line."""
MAX_WAIT = 24 * 3600

_COMMANDS = ("set", "get", "expect", "wait")
_SELECTORS = {
    "chip": "chips",
    "chips": "chips",
    "channel": "channels",
    "channels": "channels",
    "label": "label",
}
_WORD = re.compile(r"""["“„][^"“”]*["”“]|'[^']*'|#.*|//.*|(?:(?!//)[^\s#=])+""")


@dataclass(frozen=True)
class Step:
    """One checked line of a script."""

    line: int
    command: str
    selector: Selector = Selector()  # noqa: RUF009 (it is immutable)
    targets: Sequence[Target] = ()
    assignments: Sequence[Assignment] = ()
    seconds: float = 0.0

    def __str__(self) -> str:
        if self.command == "wait":
            return f"wait {self.seconds:g} s"
        what = map(str, self.assignments) if self.assignments else map(access.name_of, self.targets)
        chips, channels, label = self.selector
        where = [
            f"chip {format_indices(chips)}" if chips else "every chip",
            *([f"channel {format_indices(channels)}"] if channels else []),
            *([f"label {printable(label)}"] if label else []),
        ]
        return f"{self.command} {', '.join(what)} on {', '.join(where)}"

    def run(self, chipset: Chipset) -> list[Reading]:
        """Do it, and return what is to be shown."""
        if self.command == "get":
            return access.read(chipset, self.targets, self.selector)
        if self.command == "set":
            access.write(chipset, self.assignments, self.selector)
        elif self.command == "expect":
            for expected in self.assignments:
                _expect(expected, access.read(chipset, [expected.target], self.selector))
        else:
            time.sleep(self.seconds)
        return []


@dataclass(frozen=True)
class Script:
    """A script whose names and values have been checked."""

    name: str
    steps: Sequence[Step]

    @classmethod
    def load(cls, path: PathLike, profile: Profile) -> Self:
        """The script in the file at `path`, for a chip with this `profile`."""
        return cls.parse(read_text(path, "script"), profile, f"script {path}")

    @classmethod
    def parse(cls, text: str, profile: Profile, name: str = "the script") -> Self:
        """The script in `text`, which `name` names in messages."""
        lines = text.rstrip().split("\n")
        if len(lines) > MAX_LINES:
            raise InputError(f"{name} has {len(lines)} lines: the limit is {MAX_LINES}")
        steps = []
        for number, line in enumerate(lines, 1):
            with context(f"{name}, line {number}"):
                words = _words(line)
                if words and plain_name(words[0]) == "format_version":
                    _check_version(" ".join(words[1:]))
                elif words:
                    steps.append(_parse_step(number, words, profile))
        if not steps:
            raise InputError(f"{name} has no commands: write lines like `set gain 160`")
        return cls(name, steps)

    def check(self, chipset: Chipset) -> None:
        """Refuse a script that selects what these chips lack. Nothing is sent."""
        places = functools.cache(lambda selector, target: selector.places(chipset, target))
        for step in self.steps:
            with context(f"{self.name}, line {step.line}"):
                for target in step.targets:
                    places(step.selector, target)

    def run(self, chipset: Chipset) -> Iterator[Reading]:
        """Check all steps, then take them until one fails. Yields what `get` reads."""
        self.check(chipset)
        for step in self.steps:
            try:
                yield from step.run(chipset)
            except BiosocError as error:
                # Never an InputError, which would promise that nothing has changed.
                raise DeviceError(f"{self.name}, line {step.line}: {error}") from error


def _words(line: str) -> list[str]:
    if len(line) > MAX_LINE:
        raise InputError(f"it has {len(line)} characters: the limit is {MAX_LINE}")
    return [word for word in _WORD.findall(line) if not word.startswith(("#", "//"))]


def _unquoted(words: Sequence[str]) -> list[str]:
    return [
        word[1:-1] if len(word) > 1 and word[0] in "\"'“„" and word[-1] in "\"'”“" else word for word in words
    ]


def _check_version(version: str) -> None:
    if version != str(FORMAT_VERSION):
        raise InputError(
            f"its format version is {shown(version)} and this biosoc reads {FORMAT_VERSION}: upgrade biosoc"
        )


def _parse_step(line: int, words: list[str], profile: Profile) -> Step:
    command = plain_name(words[0])
    if command not in _COMMANDS:
        raise InputError(f"there is no command {shown(words[0])}: {suggest(command, _COMMANDS)}")
    if command == "wait":
        if (seconds := parse_duration(" ".join(_unquoted(words[1:])))) > MAX_WAIT:
            raise InputError(f"a wait of {seconds:g} s is too long: the limit is {MAX_WAIT // 3600} hours")
        return Step(line, command, seconds=seconds)
    arguments, selector = _split_selector(words[1:])
    if command != "get":
        assignments = access.parse_assignments(arguments, profile, to_write=command == "set")
        return Step(line, command, selector, [target for target, _ in assignments], assignments)
    return Step(line, command, selector, access.parse_targets(arguments, profile))


def _split_selector(words: list[str]) -> tuple[list[str], Selector]:
    """The words before the first selector, and the selectors. Each takes the words up to the next."""
    arguments: list[str] = []
    groups: dict[str, list[str]] = {}
    current = arguments
    for word in words:
        if (key := _SELECTORS.get(word.lower().removeprefix("--"))) is None:
            current += _unquoted([word])
        elif key in groups:
            raise InputError(f"{word} is given twice: keep one")
        else:
            current = groups[key] = []
    given = {key: " ".join(group) for key, group in groups.items()}
    if not all(given.values()):
        raise InputError("a selector lacks its value: write it like `chip 0`, `channels 0-3` or `label Fp1`")
    return arguments, Selector(
        parse_indices(given["chips"], MAX_CHIPS, "chip")
        if given.get("chips", "all").lower() != "all"
        else None,
        parse_indices(given["channels"], CHANNELS, "channel") if "channels" in given else None,
        given.get("label"),
    )


def _expect(expected: Assignment, readings: Sequence[Reading]) -> None:
    if wrong := [reading for reading in readings if reading.value != expected.value]:
        others = f", and {len(wrong) - 1} more of {len(readings)} differ" if len(wrong) > 1 else ""
        raise DeviceError(f"expected {expected}, but found {wrong[0]}{others}")
