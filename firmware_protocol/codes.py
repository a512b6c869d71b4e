"""How the values of a field are coded in its bits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

Value = bool | int | float | str

LONGEST_TABLE = 1 << 12
"""A range of more whole numbers than this is computed, and not listed."""


class CodeRun(NamedTuple):
    """Whole values whose codes follow each other, or else one value."""

    first: Value
    last: Value
    first_code: int
    last_code: int


@dataclass(frozen=True, eq=False)
class CodeTable:
    """A value for each code. Of several codes with one value, the first is written."""

    meanings: Mapping[int, Value]

    @cached_property
    def _codes(self) -> dict[Value, int]:
        return {value: code for code, value in reversed(list(self.meanings.items()))}

    @cached_property
    def values(self) -> Sequence[Value]:
        """Rising, with words after numbers."""
        return tuple(sorted(self._codes, key=_rank))

    def code(self, value: Value) -> int | None:
        """The code to write for `value`, or None if there is no such value."""
        return self._codes.get(value)

    def value(self, code: int) -> Value | None:
        """What `code` means, or None if it is not explained."""
        return self.meanings.get(code)

    def runs(self) -> Iterator[CodeRun]:
        """Every code, in the order of the values."""
        run: CodeRun | None = None
        for code, value in sorted(self.meanings.items(), key=lambda entry: _rank(entry[1])):
            if run and _continues(run, value, code):
                run = run._replace(last=value, last_code=code)
                continue
            if run:
                yield run
            run = CodeRun(value, value, code, code)
        if run:
            yield run


@dataclass(frozen=True, eq=False)
class CodeRange:
    """Whole numbers whose codes count up from `first_code`, and wrap within `width` bits."""

    numbers: range
    first_code: int
    width: int

    @property
    def values(self) -> Sequence[Value]:
        """Rising."""
        return self.numbers[:: self.numbers.step]

    def code(self, value: Value) -> int | None:
        """The code to write for `value`, or None if there is no such value."""
        if type(value) is not int or value not in self.numbers:
            return None
        return (self.first_code + self.numbers.index(value)) % (1 << self.width)

    def value(self, code: int) -> Value | None:
        """What `code` means, or None if it is not explained."""
        index = (code - self.first_code) % (1 << self.width)
        return self.numbers[index] if index < len(self.numbers) else None

    def runs(self) -> Iterator[CodeRun]:
        """Every code, in the order of the values."""
        step, wrap = self.numbers.step, (1 << self.width) - self.first_code
        for numbers in filter(None, (self.numbers[:wrap], self.numbers[wrap:])[::step]):
            first, last = (numbers[0], numbers[-1])[::step]
            yield CodeRun(first, last, self.code(first) or 0, self.code(last) or 0)


Encoding = CodeTable | CodeRange


def _rank(value: Value) -> tuple[bool, Value]:
    return isinstance(value, str), value


def _continues(run: CodeRun, value: Value, code: int) -> bool:
    if type(value) is not int or type(run.last) is not int or value != run.last + 1:
        return False
    step = code - run.last_code
    return abs(step) == 1 and step * (run.last_code - run.first_code) >= 0
