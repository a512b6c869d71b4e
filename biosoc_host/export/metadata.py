"""The keys of a recording's free metadata that other formats have a place for."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, read_text
from firmware_protocol.text import parse_toml, plain_name, printable, shown, suggest, table

SUBJECT_KEYS = ("id", "name", "sex", "birthdate", "age", "species", "description")
_SYNONYMS = {"subject_id": "id", "code": "id", "date_of_birth": "birthdate"}
_SEXES = {"F": "female", "M": "male", "O": "other", "U": "unknown"}
_PERIOD = r"P(?=.)(\d+(\.\d+)?[YMWD])*(T(\d+(\.\d+)?[HMS])+)?"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Subject:
    """Text that was not given is empty."""

    id: str
    name: str
    sex: str
    """F, M, O or U."""
    birthdate: date | None
    age: str
    """An ISO 8601 duration, or a range of two."""
    species: str
    description: str

    @classmethod
    def of(cls, metadata: Mapping[str, Any], strict: bool = True) -> Self:
        """The subject in `metadata`. An unreadable value is refused, or unless `strict` left out with a warning."""
        given = subject_table(metadata)
        values: dict[str, Any] = {key: text(given, key) for key in SUBJECT_KEYS}
        for key, parse in (("sex", _sex), ("birthdate", _birthdate), ("age", _age)):
            try:
                values[key] = parse(values[key])
            except InputError as error:
                if strict:
                    raise InputError(f"{error}, with --subject {key}=...") from None
                _log.warning("%s; it is left out", error)
                values[key] = parse("")
        return cls(**values)


def line_frequency(metadata: Mapping[str, Any]) -> int | None:
    """The `mains` in `metadata`, if that is 50 or 60 Hz."""
    found = re.fullmatch(r"([56]0)(\.0)? ?(hz)?", text(metadata, "mains").lower())
    return int(found[1]) if found else None


def load(path: PathLike) -> dict[str, Any]:
    """The `[metadata]` table of a configuration file, or all of a TOML file that has none."""
    what = f"metadata file {path}"
    content = parse_toml(read_text(path, "metadata file"), what)
    metadata = table(content, what).get("metadata", content)
    table(metadata, f"[metadata] in {path}")
    return dict(metadata)


def parse_subject_entry(entry: str) -> tuple[str, str]:
    """A key and its value, from "age=34"."""
    name, equals, value = entry.partition("=")
    key = _SYNONYMS.get(plain_name(name), plain_name(name))
    if not equals:
        raise InputError(f"{shown(entry)} has no value: write it like id=S01")
    if key not in SUBJECT_KEYS:
        raise InputError(f"a subject has no {shown(name)}: {suggest(name, SUBJECT_KEYS)}")
    return key, value


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win. So they do within `subject`, key by key."""
    merged: dict[str, Any] = {}
    subject: dict[str, Any] = {}
    for layer in layers:
        merged |= _plain_keys(layer)
        subject |= subject_table(layer)
    return merged | {"subject": subject} if subject else merged


def subject_table(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The subject's entries under our names. A subject that is only a word is taken for its id."""
    subject = _plain_keys(metadata).get("subject", {})
    if not isinstance(subject, Mapping):
        return {"id": subject}
    return {_SYNONYMS.get(key, key): value for key, value in _plain_keys(subject).items()}


def texts(metadata: Mapping[str, Any], key: str) -> list[str]:
    """An entry that may be one value or several."""
    value = _plain_keys(metadata).get(key)
    values = value if isinstance(value, list | tuple) else [value]
    return [printable(" ".join(str(entry).split())) for entry in values if entry not in (None, "")]


def text(metadata: Mapping[str, Any], key: str) -> str:
    """An entry as one line, which is empty if there is none."""
    return ", ".join(texts(metadata, key))


def _plain_keys(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {plain_name(str(key)): value for key, value in entries.items()}


def _sex(value: str) -> str:
    for letter, word in _SEXES.items():
        if value.lower() in (letter.lower(), word):
            return letter
    if value:
        raise _refusal("sex", value, "F, M, O or U")
    return ""


def _birthdate(value: str) -> date | None:
    try:
        return date.fromisoformat(re.split("[T ]", value)[0]) if value else None
    except ValueError:
        raise _refusal("birthdate", value, "1990-12-31") from None


def _age(value: str) -> str:
    if years := re.fullmatch(r"(\d+(?:\.\d+)?) ?(y|years?)?", value.lower()):
        return f"P{years[1].removesuffix('.0')}Y"
    if not re.fullmatch(f"({_PERIOD})?(/({_PERIOD})?)?", value.upper()):
        raise _refusal("age", value, "34 (years), P6M or P30Y/P40Y")
    return value.upper()


def _refusal(key: str, value: str, examples: str) -> InputError:
    return InputError(f"the subject's {key} cannot be {shown(value)}: give it like {examples}")
