"""Writes a profile's tables as TOML. The standard library only reads it, and we want addresses in hex."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any


def toml_text(document: Mapping[str, Any]) -> str:
    """`document`, with a heading for each table that holds values."""
    return "\n\n".join(_tables(document, ())) + "\n"


def _tables(table: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[str]:
    if lines := [assignment(key, value) for key, value in table.items() if not isinstance(value, Mapping)]:
        yield "\n".join([f"[{'.'.join(map(_key, path))}]"] * bool(path) + lines)
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _tables(value, (*path, key))


def assignment(key: str, value: object) -> str:
    """One `key = value`."""
    return f"{_key(key)} = {_value(value, key == 'address')}"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key, False)


def _value(value: object, in_hex: bool) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(_value(each, in_hex) for each in value)}]"
    if in_hex and isinstance(value, int) and value >= 0:
        return f"0x{value:02X}"
    # JSON spells these as TOML does. <% and ` mean something to SystemRDL's preprocessors, even in a string.
    text = json.dumps(value, ensure_ascii=False, default=str)
    return re.sub(r"[\x7f-\x9f`]|<(?=%)", lambda match: f"\\u{ord(match[0]):04x}", text)
