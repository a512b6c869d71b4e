"""The JSON objects that clients send, checked field by field."""

import json
from collections.abc import Collection
from typing import Any

from biosoc_host.errors import InputError
from firmware_protocol.text import shown, suggest


class Fields:
    """One object. A field that is null counts as absent."""

    def __init__(self, values: object, known: Collection[str] | None = None) -> None:
        if not isinstance(values, dict):
            raise InputError(f"expected a JSON object, not {shown(values)}")
        self.values: dict[str, Any] = {name: value for name, value in values.items() if value is not None}
        for name in values:
            if known is not None and name not in known:
                raise InputError(f"there is no field {shown(name)}: {suggest(name, known)}")

    @classmethod
    def parse(cls, text: bytes | str, known: Collection[str] | None = None) -> "Fields":
        """The object in a request's body, which may only have the `known` fields."""
        try:
            values = json.loads(text or "{}")
        except (ValueError, RecursionError) as error:
            raise InputError(f"the request is not valid JSON: {error}") from None
        return cls(values, known)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def text(self, name: str, default: str | None = None) -> str:
        """The field `name`, which is required unless there is a `default`."""
        if default is not None and name not in self:
            return default
        value = self._required(name)
        # JSON can spell half of a surrogate pair, which no file can store.
        if not isinstance(value, str) or any("\ud800" <= letter <= "\udfff" for letter in value):
            raise InputError(f"{name} must be text, not {value!a:.40}")
        return value

    def number(self, name: str, least: float, most: float) -> float:
        """A required number from `least` to `most`."""
        value = self._required(name)
        if type(value) not in (int, float) or not least <= value <= most:
            raise InputError(f"{name} must be a number from {least:.15g} to {most:.15g}, not {shown(value)}")
        return float(value)

    def integer(self, name: str, least: int, most: int) -> int:
        """A required whole number from `least` to `most`."""
        return _integer(self._required(name), name, least, most)

    def items(self, name: str, most: int) -> list[Any]:
        """A required list of at most `most` items."""
        value = self._required(name)
        if not isinstance(value, list) or len(value) > most:
            raise InputError(f"{name} must be a list of at most {most} items, not {shown(value)}")
        return value

    def label(self, name: str) -> str | int:
        """A marker's label: text, or a whole number."""
        value = self._required(name)
        return value if type(value) is int else self.text(name)

    def _required(self, name: str) -> Any:
        if name not in self.values:
            raise InputError(f"the field {name} is missing")
        return self.values[name]


def _integer(value: Any, name: str, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {shown(value)}")
    return value
