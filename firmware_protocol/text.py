"""Text as people really save it, and as it can safely be shown to them."""

import codecs
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firmware_protocol.errors import InputError

MAX_TEXT = 256 * 1024
"""Characters in a configuration or profile."""
MAX_LABEL = 64
"""Characters in a channel's label."""
MAX_DEPTH = 16
"""Levels of arrays, inline tables or dotted keys."""
WINDOWS_1252 = "windows-1252"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_TOKEN = re.compile(
    r'''"""(?:[^\\]|\\.)*?"{3,5}|'{3}.*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*'''
    r"|(?P<comment>(?:(?m:^)[ \t]*//|//(?![\w.-]+/))[^\n]*)"  # but //server/share is a path
    r"|(?P<bare>\d{1,3}'[hdobHDOB]\w+"  # Verilog's 8'h1F
    r"""|[^\s"'\#=,\[\]{}](?:(?:(?!\s//)[^\n"'\#=,\[\]{}])*(?<!\s))?)|(?P<mark>[\n=,\[\]{}])"""
    r"""|["'].*|(?P<space>[^\S\n\t ])""",
    re.DOTALL,
)


def decode_text(data: bytes, what: str) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text with plain line ends."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding).lstrip("\ufeff").removesuffix("\x1a")
    except UnicodeDecodeError:
        text = None
    if text is None or re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"{what} is not text in UTF-8, UTF-16 or Windows-1252: save it as plain text")
    if encoding == WINDOWS_1252 and not data.decode("utf-8", "ignore").isascii():
        line = data.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"{what} mixes UTF-8 with another encoding in line {line}: save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """`WINDOWS_1252` is only a guess: nothing marks it, or tells it from other code pages."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:512:2].count(0), data[1:512:2].count(0)
    if abs(even - odd) > min(len(data), 512) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if data.decode("utf-8", "ignore").encode() == data else WINDOWS_1252


def parse_toml(text: str, what: str) -> dict[str, Any]:
    """TOML, in which a value such as `1 kHz` or `1Fh` may stand without quotes, and `//` begins a comment."""
    if len(text) > MAX_TEXT:
        raise InputError(f"{what} is too long: the limit is {MAX_TEXT} characters")
    with context(what):
        quoted = _TOKEN.sub(_ValueQuoter(), text)
    try:
        return tomllib.loads(quoted)
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = ": " + shown(text.split("\n")[int(at[1]) - 1].strip()) if at else ""
        raise InputError(f"{what} is not valid TOML: {printable(str(error))}{line}") from None


class _ValueQuoter:
    """Follows TOML's tokens far enough to tell values from keys, and to bound their nesting."""

    def __init__(self) -> None:
        self._open: list[str] = []
        self._in_value = False
        self._dots = 0

    def __call__(self, token: re.Match[str]) -> str:
        if token["space"]:  # Pasted from a web page or a word processor.
            return " "
        if token["comment"]:
            return ""
        if mark := token["mark"]:
            self._follow(mark)
        elif token["bare"] and self._in_value:
            return _quoted(token)
        elif token["bare"]:
            self._dots += token["bare"].count(".")
        if len(self._open) > MAX_DEPTH or self._dots >= MAX_DEPTH:
            raise InputError(f"line {_line(token)} is nested too deeply: the limit is {MAX_DEPTH} levels")
        return token[0]

    def _follow(self, mark: str) -> None:
        self._dots = 0
        if mark == "=":
            self._in_value = True
        elif mark in "[{" and self._in_value:
            self._open.append(mark)
            self._in_value = mark == "["
        elif mark in "]}" and self._open:
            self._open.pop()
            self._in_value = True
        else:
            self._in_value = self._open[-1:] == ["["]


def _quoted(token: re.Match[str]) -> str:
    value = token[0]
    if value[0] in "“”„‘’«":  # noqa: RUF001
        raise InputError(f'line {_line(token)} has typographic quotes: use plain ones (")')
    try:
        tomllib.loads(f"value = {value}")
    except ValueError:
        quoted = f'"{value}"' if "'" in value else f"'{value}'"
        # A "#" straight after the value could be part of it. TOML's own complaint is safer than a guess.
        return value if token.string.startswith("#", token.end()) else quoted
    return value


def _line(token: re.Match[str]) -> int:
    return token.string.count("\n", 0, token.start()) + 1


def plain_name(name: str) -> str:
    """A name without regard to letter case, and to hyphens for underscores."""
    return name.strip().lower().replace("-", "_")


def table(value: object, what: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """A TOML table with its keys as `plain_name`s. With `keys`, any other key is refused."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must be a table, not {shown(value)}")
    known = None if keys is None else list(keys)
    entries: dict[str, Any] = {}
    for key, entry in value.items():
        name = plain_name(str(key))
        if known is not None and name not in known:
            raise InputError(f"{what} has no key {shown(key)}: {suggest(name, known)}")
        _add(entries, name, entry, what)
    return entries


def _add(entries: dict[str, Any], name: str, entry: object, what: str) -> None:
    """Headings like [Chip.0] and [chip.1] make two tables for TOML, and one for us."""
    if name not in entries:
        entries[name] = entry
    elif isinstance(entry, Mapping) and isinstance(entries[name], Mapping):
        entries[name] = dict(entries[name])
        for key, inner in entry.items():
            _add(entries[name], key, inner, what)
    else:
        raise InputError(f"{what} gives {shown(name)} twice: keep one")


def suggest(name: str, choices: Iterable[str]) -> str:
    """The end of a sentence about an unknown name: the nearest valid one, or else all of them."""
    by_plain_name = {plain_name(choice): choice for choice in choices}
    if nearest := difflib.get_close_matches(plain_name(name)[:80], by_plain_name, n=1):
        return f"did you mean {shown(by_plain_name[nearest[0]])}?"
    return f"choose {either(by_plain_name.values())}"


def either(choices: Iterable[object], most: int = 24) -> str:
    """Choices as "a, b or c"."""
    words = [printable(str(choice)) for choice in choices]
    if len(words) > most:
        words = [*words[:most], f"one of {len(words) - most} more"]
    return " or ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def printable(text: str) -> str:
    """Text that cannot steer a terminal: control and direction characters are spelled out."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else character
        for character in text
    )


def shown(value: object) -> str:
    """A user's value, short and harmless enough for a message."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number of over 60 digits"
    text = str(value)
    text = printable(text if len(text) <= 60 else f"{text[:57]}...")
    return f"'{text}'" if isinstance(value, str) else text


@contextmanager
def context(where: str) -> Iterator[None]:
    """Say where an `InputError` arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
