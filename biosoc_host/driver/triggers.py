"""How the bridge's trigger inputs are read: the `[trigger.N]` and `[trigger.code]` tables of a configuration."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Self

from biosoc_host.errors import InputError
from biosoc_host.model import MAX_EVENT_LABEL, Event
from firmware_protocol.quantities import parse_indices, parse_integer
from firmware_protocol.text import context, plain_name, shown, table

MARKER, TRIGGER = "marker", "trigger"
"""The sources of events."""
INPUTS = 8
"""The most trigger inputs that the link protocol carries."""
_EDGES = ("rising", "falling")


def checked_label(label: object) -> str:
    """The text of an event's label. A whole number stands for its digits."""
    if isinstance(label, Integral) and not isinstance(label, bool) and abs(int(label)) < 10**MAX_EVENT_LABEL:
        label = str(int(label))
    if not isinstance(label, str) or not label.strip() or len(label) > MAX_EVENT_LABEL:
        raise InputError(
            f"{shown(label)} is no label for a marker: give 1 to {MAX_EVENT_LABEL} characters of text, "
            "or a whole number"
        )
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in label):
        raise InputError(
            f"{shown(label)} is no label for a marker: keep it to one line, without control characters"
        )
    return label


@dataclass(frozen=True)
class TriggerSettings:
    """By default, each input gives an event like "trigger 0" when it rises."""

    names: Mapping[int, str] = field(default_factory=dict)
    """By input."""
    falling: frozenset[int] = frozenset()
    """The inputs that are active low."""
    code_inputs: tuple[int, ...] = ()
    """The inputs that form one number, least significant first. They give no events of their own."""
    code_names: Mapping[int, str] = field(default_factory=dict)
    """By number. A code without a name is labelled with its digits."""

    @classmethod
    def parse(cls, tables: object) -> Self:
        """From the value of the key `trigger`."""
        if not isinstance(tables, Mapping):
            raise InputError(
                "[trigger] needs an input's number or `code`, like [trigger.0] or [trigger.code]"
            )
        names: dict[int, str] = {}
        falling: set[int] = set()
        code_inputs: tuple[int, ...] = ()
        code_names: dict[int, str] = {}
        for key, entries in tables.items():
            is_code, where = plain_name(key) == "code", f"[trigger.{key}]"
            entries = table(entries, where, ("inputs", "names", "edge") if is_code else ("name", "edge"))
            with context(where):
                if is_code and "inputs" not in entries:
                    raise InputError('name the inputs that carry the code, like inputs = "0-3"')
                inputs = parse_indices(entries["inputs"] if is_code else key, INPUTS, "trigger input")
                if (edge := plain_name(str(entries.get("edge", "rising")))) not in _EDGES:
                    raise InputError(f'{shown(entries["edge"])} is no edge: choose "rising" or "falling"')
                falling.update(inputs if edge == "falling" else ())
                if is_code:
                    code_inputs, code_names = inputs, _code_names(entries.get("names", {}), len(inputs))
                elif "name" in entries:
                    names |= dict.fromkeys(inputs, checked_label(entries["name"]))
        if both := names.keys() & code_inputs:
            raise InputError(f"trigger input {min(both)} is part of the code, so it cannot have a name too")
        return cls(names, frozenset(falling), code_inputs, code_names)

    @property
    def inputs(self) -> set[int]:
        """Those that it mentions."""
        return {*self.names, *self.falling, *self.code_inputs}

    def label(self, number: int) -> str:
        """Of the events of the input `number`."""
        return self.names.get(number, f"trigger {number}")

    def code_label(self, code: int) -> str:
        return self.code_names.get(code, str(code))

    def comes_from(self, event: Event, number: int) -> bool:
        """Whether the input `number` made this event, by itself or as a bit of the code."""
        if event.source != TRIGGER or number not in self.code_inputs:
            # The emulator plays annotations on input 0, under their own labels.
            others = {*map(self.label, range(1, INPUTS)), *map(self.code_label, self._codes)}
            mine = event.label == self.label(number) or (number == 0 and event.label not in others)
            return mine and event.source == TRIGGER
        bit = 1 << self.code_inputs.index(number)
        return any(code & bit and self.code_label(code) == event.label for code in self._codes)

    @property
    def _codes(self) -> range:
        return range(1, 2 ** len(self.code_inputs))


def _code_names(names: object, bits: int) -> dict[int, str]:
    if not isinstance(names, Mapping):
        raise InputError('names must be a table, like names = { 1 = "standard", 2 = "target" }')
    parsed = {parse_integer(code): checked_label(name) for code, name in names.items()}
    if beyond := [code for code in parsed if not 0 < code < 2**bits]:
        raise InputError(f"{bits} inputs cannot carry the code {beyond[0]}: choose from 1 to {2**bits - 1}")
    return parsed
