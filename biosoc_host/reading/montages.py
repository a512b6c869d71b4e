"""Montages: channels that are weighted sums of the recorded ones, for files and live blocks alike."""

import ast
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from biosoc_host import electrodes
from biosoc_host.dsp.rows import Signal
from biosoc_host.errors import InputError
from biosoc_host.model import Channel
from firmware_protocol.text import MAX_LABEL, either, printable, shown, suggest

MontageName = str | Sequence[str] | None
"""Entries in a list or between commas: names in `NAMES`, reference labels, and derivations like "X=F7-F8"."""

NAMES = ("recorded", "12-lead", "average", "bipolar")
MAX_DERIVED = 1024
"""Channels in a montage."""
MAX_FORMULA = 256
"""Characters in a derivation."""
_SYNONYMS = {name.replace("-", ""): name for name in NAMES} | {
    "none": "recorded",
    "12leads": "12-lead",
    "longitudinal": "bipolar",
    "longitudinalbipolar": "bipolar",
    "doublebanana": "bipolar",
}
_EEG_KINDS = ("eeg", "ep")


class Derivation(NamedTuple):
    """One channel of a montage."""

    channel: Channel
    """Its own label and scale, with the chip, number and kind of its leading input."""
    weights: Signal
    """(recorded channels,)."""
    inputs: tuple[int, ...]
    """The columns that it is made from, the leading one first."""


class Montage:
    """Derived channels, and the way to their volts. `derive` makes one."""

    def __init__(self, derivations: Sequence[Derivation], name: str = "", reference: str = "") -> None:
        self.derivations = tuple(derivations)
        self.name = name
        """Empty if the channels are as recorded."""
        self.reference = reference
        """In words. Empty if it is the recording's own."""
        self.channels = tuple(derivation.channel for derivation in derivations)
        self.labels = [channel.label for channel in self.channels]
        self.inputs = list(dict.fromkeys(column for entry in derivations for column in entry.inputs))
        """The recorded columns that are needed, in the order that `combine` takes."""
        self._weights = np.array([entry.weights[self.inputs] for entry in derivations]).T
        self._uses = np.array([np.isin(self.inputs, entry.inputs) for entry in derivations], np.float32).T
        self._unchanged = np.array_equal(self._weights, np.eye(len(self.inputs)))

    def pick(self, indices: Iterable[int]) -> "Montage":
        """The montage of only these of its channels."""
        return Montage([self.derivations[index] for index in indices], self.name, self.reference)

    def dependents(self, columns: Iterable[int]) -> tuple[int, ...]:
        """Its channels that are made from any of these recorded `columns`."""
        return tuple(np.flatnonzero(self._uses[np.isin(self.inputs, list(columns))].any(axis=0)).tolist())

    def apply(self, volts: Signal) -> Signal:
        """Derived volts, (rows, channels), from those of all recorded channels. NaN where an input is."""
        return self.combine(volts[:, self.inputs])

    def combine(self, volts: Signal) -> Signal:
        """As `apply`, from the volts of `inputs` alone. It may return the array that it was given."""
        if self._unchanged:
            return volts
        missing = np.isnan(volts)
        if not missing.any():
            return volts @ self._weights
        derived: Signal = np.where(missing, 0, volts) @ self._weights
        derived[missing.astype(np.float32) @ self._uses > 0] = np.nan
        return derived


def derive(montage: MontageName, channels: Sequence[Channel], bad: Collection[int] = ()) -> Montage:
    """The `montage` of these recorded `channels`; None leaves them as they are.

    An average leaves out the columns in `bad`. Raises `InputError` if an electrode is missing.
    """
    recorded = _Electrodes(channels)
    entries = ["recorded"] if montage is None else list(recorded.split(montage))
    references = [entry for entry in entries if not _standard_name(entry) and recorded.has(entry)]
    derivations: list[Derivation] = []
    reference = ""
    for entry in entries:
        name = _standard_name(entry)
        if name == "recorded":
            derivations += recorded.unchanged()
        elif name == "12-lead":
            derivations += _twelve_leads(recorded)
            reference = "Wilson's central terminal"
        elif name == "bipolar":
            derivations += _bipolar(recorded)
            reference = "longitudinal bipolar"
        elif name == "average":
            columns = recorded.of_one_kind()
            left_out = [recorded.labels[column] for column in columns if column in bad]
            derivations += recorded.referenced([column for column in columns if column not in bad], columns)
            reference = "average" + (f" without {', '.join(left_out)}" if left_out else "")
        elif entry not in references:
            derivations.append(recorded.formula(entry))
        elif entry == references[0]:
            columns = list(dict.fromkeys(map(recorded.column, references)))
            derivations += recorded.referenced(columns, recorded.of_one_kind(columns))
            reference = ", ".join(recorded.labels[column] for column in columns)
        if len(derivations) > MAX_DERIVED:
            raise InputError(f"the montage has too many channels: the limit is {MAX_DERIVED}")
    if len(entries) == 1 and _standard_name(entries[0]) == "recorded":
        return Montage(derivations)
    for label, uses in Counter(entry.channel.label for entry in derivations).items():
        if uses > 1:
            raise InputError(f"the montage has {uses} channels called {shown(label)}: give each its own name")
    return Montage(derivations, printable(", ".join(_standard_name(e) or e for e in entries)), reference)


def _standard_name(entry: str) -> str | None:
    return _SYNONYMS.get(re.sub("[-_ ]", "", entry.lower()))


def _twelve_leads(recorded: "_Electrodes") -> list[Derivation]:
    names = electrodes.CAPS["12-lead"]
    found = {name: recorded.find(name, electrodes.IEC_NAMES[name]) for name in names}
    if absent := [f"{name} (or {electrodes.IEC_NAMES[name]})" for name in names if found[name] is None]:
        raise InputError(
            f"the 12-lead montage needs electrodes labelled {', '.join(absent)}: "
            "label the channels as `biosoc config ecg` does"
        )
    right, left, foot, *chest = (recorded.unit(column) for column in found.values() if column is not None)
    leads = {
        "I": left - right,
        "II": foot - right,
        "III": foot - left,
        "aVR": right - (left + foot) / 2,
        "aVL": left - (right + foot) / 2,
        "aVF": foot - (right + left) / 2,
    }
    terminal = (right + left + foot) / 3
    leads |= {name: v - terminal for name, v in zip(electrodes.CHEST_ELECTRODES, chest, strict=True)}
    return [recorded.derivation(label, weights, kind="ecg") for label, weights in leads.items()]


def _bipolar(recorded: "_Electrodes") -> list[Derivation]:
    """The links whose two electrodes were both recorded."""
    links = []
    for chain in electrodes.BIPOLAR_CHAINS:
        columns = [recorded.find(name, electrodes.OLD_EEG_NAMES.get(name, name)) for name in chain]
        for front, back in pairwise(columns):
            if front is not None and back is not None:
                label = f"{recorded.labels[front]}-{recorded.labels[back]}"
                links.append(recorded.derivation(label, recorded.unit(front) - recorded.unit(back)))
    if not links:
        raise InputError(
            "the bipolar montage needs neighbours of the 10-20 system, like Fp1 and F7: "
            "label the channels as `biosoc config eeg --montage 10-20` does"
        )
    return links


class _Electrodes:
    """The recorded channels, as the terms of sums."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = channels
        uses = Counter(channel.label for channel in channels)
        self.labels = [c.label if uses[c.label] == 1 else f"{c.label} {c.chip}.{c.channel}" for c in channels]
        self._names = sorted({*self.labels, *uses}, key=len, reverse=True)

    def split(self, montage: str | Sequence[str]) -> Iterator[str]:
        """The entries of a montage. A label is one entry even if it holds a comma."""
        texts = [montage] if isinstance(montage, str) else montage
        if not isinstance(texts, Sequence) or not texts or not all(isinstance(text, str) for text in texts):
            raise InputError(f"montage cannot be {shown(montage)}: give a name, or a list of names")
        if sum(map(len, texts)) > MAX_DERIVED * 64:
            raise InputError(f"the montage is too long: the limit is {MAX_DERIVED * 64} characters")
        for text in texts:
            entries = [text] if self.has(text) else list(filter(None, map(str.strip, re.split("[,;]", text))))
            yield from entries or [""]

    def has(self, label: str) -> bool:
        return any(label.casefold() == name.casefold() for name in self._names)

    def find(self, *names: str) -> int | None:
        """The column of the first of these names that a channel has."""
        return next((self.column(name) for name in names if self.has(name)), None)

    def column(self, label: str) -> int:
        spellings = [{own, channel.label} for own, channel in zip(self.labels, self._channels, strict=True)]
        matches = [column for column, names in enumerate(spellings) if label in names] or [
            column for column, names in enumerate(spellings) if label.casefold() in map(str.casefold, names)
        ]
        if len(matches) > 1:
            choices = either(shown(self.labels[column]) for column in matches)
            raise InputError(f"{shown(label)} names {len(matches)} channels: write {choices}")
        return matches[0]

    def unit(self, column: int) -> Signal:
        return np.eye(1, len(self.labels), column).ravel()

    def derivation(self, label: str, weights: Signal, kind: str = "") -> Derivation:
        inputs = sorted(np.flatnonzero(weights).tolist(), key=lambda column: -weights[column])
        leading = self._channels[inputs[0]]
        scale = min(self._channels[column].volts_per_count for column in inputs) * np.abs(weights).max()
        channel = leading._replace(label=label, kind=kind or leading.kind, volts_per_count=float(scale))
        return Derivation(channel, weights, tuple(inputs))

    def unchanged(self) -> list[Derivation]:
        return [self.derivation(label, self.unit(column)) for column, label in enumerate(self.labels)]

    def of_one_kind(self, references: Sequence[int] = ()) -> list[int]:
        """The columns that a new reference applies to: the EEG, or else all that are not `misc`."""
        kinds = [channel.kind for channel in self._channels]
        own = {kinds[column] for column in references} - {"misc", *_EEG_KINDS}
        groups = (own, _EEG_KINDS, set(kinds) - {"misc"}, kinds)
        group = next(group for group in groups if any(kind in group for kind in kinds))
        return [column for column, kind in enumerate(kinds) if kind in group]

    def referenced(self, references: Sequence[int], columns: Sequence[int]) -> list[Derivation]:
        """All channels, with the mean of `references` taken from those in `columns`."""
        if not references:
            raise InputError("every channel is marked bad, so there is no average: mark fewer")
        mean = np.mean([self.unit(column) for column in references], axis=0)
        derivations = self.unchanged()
        for column in columns:
            inputs = tuple(dict.fromkeys([column, *references]))
            derivations[column] = Derivation(derivations[column].channel, self.unit(column) - mean, inputs)
        return derivations

    def formula(self, entry: str) -> Derivation:
        """A derivation like "F7-F8", "HEOG=F7-F8" or "Lap=C3-(F3+P3)/2"."""
        if len(entry) > MAX_FORMULA:
            raise InputError(
                f"the derivation {shown(entry)} is too long: the limit is {MAX_FORMULA} characters"
            )
        label, equals, formula = (part.strip() for part in entry.rpartition("="))
        label = label if equals else formula
        # Labels can hold any character, so each gives way to a Python name before the sum is parsed.
        labels = "|".join(map(re.escape, self._names))
        tokens = rf"(?P<label>{labels})(?![\w.])|(?P<number>\d*\.?\d+)(?![\w.])|[^-+*/()\s]+"

        def spelled(token: re.Match[str]) -> str:
            if token["label"]:
                return f"_{self.column(token[0])}"
            if token["number"] and token[0] != formula:
                return token[0]
            choices = [*(NAMES if token[0] == entry else ()), *self.labels]
            raise InputError(f"the montage names no channel {shown(token[0])}: {suggest(token[0], choices)}")

        source = re.sub(tokens, spelled, re.sub("[−–]", "-", formula), flags=re.IGNORECASE)
        try:
            with np.errstate(all="raise"):
                weights = self._evaluate(ast.parse(source, mode="eval").body)
        except (SyntaxError, ValueError, ArithmeticError):
            weights = 0.0
        if isinstance(weights, float) or not weights.any() or not 0 < len(label) <= MAX_LABEL:
            raise InputError(
                f"cannot read the montage {shown(entry)}: choose {either(NAMES)}, "
                "reference labels like M1,M2, or a derivation like HEOG=F7-F8"
            )
        return self.derivation(printable(label), weights, "eog" if "eog" in label.lower() else "")

    def _evaluate(self, node: ast.expr) -> Signal | float:
        """A number, or the weights of a sum of channels. Raises ValueError for anything else."""
        match node:
            case ast.Name(name):
                return self.unit(int(name[1:]))
            case ast.Constant(int(number) | float(number)):
                return float(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._evaluate(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left, operator, right):
                a, b = self._evaluate(left), self._evaluate(right)
                match operator, isinstance(a, float), isinstance(b, float):
                    case ast.Add() | ast.Sub(), False, False:
                        return a + b if isinstance(operator, ast.Add) else a - b
                    case (ast.Mult(), True, _) | (ast.Mult(), _, True):
                        return a * b
                    case ast.Div(), _, True:
                        return a / b
        raise ValueError(node)
