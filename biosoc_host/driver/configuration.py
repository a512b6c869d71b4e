"""Configuration files. docs/guides/configuration.md describes them."""

import datetime
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from biosoc_host.driver.presets import preset_name
from biosoc_host.driver.triggers import TriggerSettings
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, expanded, read_text
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.quantities import parse_indices
from firmware_protocol.text import context, parse_toml, shown, table

FORMAT_VERSION = 1
MAX_METADATA = 32 * 1024
"""Bytes of metadata, as JSON."""
HEADINGS = (
    "format_version",
    "preset",
    "device",
    "addresses",
    "profile",
    "montage",
    "metadata",
    "trigger",
    "chip",
    "channel",
)


class Section(NamedTuple):
    """Settings for some channels of some chips. None stands for all."""

    settings: Mapping[str, Any]
    chips: tuple[int, ...] | None = None
    channels: tuple[int, ...] | None = None
    where: str = ""
    of_channels: bool = False
    """Whether its table is a channel's. `Plan` checks that and the names, since it knows the profile."""

    @property
    def breadth(self) -> tuple[bool, int]:
        return self.chips is None, len(self.chips or range(MAX_CHIPS)) * len(self.channels or range(CHANNELS))


@dataclass(frozen=True)
class Configuration:
    sections: tuple[Section, ...] = ()
    """The broadest first, so that narrower ones win."""
    preset: str | None = None
    device: str | None = None
    addresses: tuple[int, ...] | None = None
    profile: Path | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    triggers: TriggerSettings | None = None

    @classmethod
    def load(cls, source: "Configuration | PathLike | None") -> "Configuration":
        """The configuration in a file, or an empty one for None."""
        if source is None or isinstance(source, Configuration):
            return source or cls()
        return cls.parse(
            read_text(source, "configuration"), f"configuration {source}", expanded(source).parent
        )

    @classmethod
    def parse(cls, text: str, what: str = "the configuration", folder: Path = Path()) -> Self:
        if not text.strip():
            raise InputError(f"{what} is empty: `biosoc config` writes examples")
        document = parse_toml(text, what)
        if str(version := table(document, what).get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise InputError(
                f"{what} has format version {shown(version)}, not {FORMAT_VERSION}: upgrade biosoc"
            )
        top = table(document, what)
        sections = [Section({key: value for key, value in top.items() if key not in HEADINGS}, where=what)]
        sections += _channel_sections(top.get("channel", {}), None, f"{what}, [channel")
        sections += _chip_sections(top.get("chip", {}), what)
        with context(what):
            return cls(
                sections=tuple(sorted(sections, key=lambda section: section.breadth, reverse=True)),
                preset=preset_name(top["preset"]) if "preset" in top else None,
                device=str(top["device"]) if "device" in top else None,
                addresses=parse_indices(top["addresses"], MAX_CHIPS, "chip address")
                if "addresses" in top
                else None,
                profile=folder / expanded(str(top["profile"])) if "profile" in top else None,
                metadata=checked_metadata(top.get("metadata", {})) | _default_montage(top),
                triggers=TriggerSettings.parse(top["trigger"]) if "trigger" in top else None,
            )


def _default_montage(top: Mapping[str, Any]) -> dict[str, Any]:
    """The montage is stored with the recording's metadata, and is applied only when that is read."""
    if (montage := top.get("montage")) is None:
        return {}
    entries = montage if isinstance(montage, list) else [montage]
    if not entries or not all(isinstance(entry, str) and entry.strip() for entry in entries):
        raise InputError(
            f'montage cannot be {shown(montage)}: give a name like "12-lead", or a list of names'
        )
    return checked_metadata({"default_montage": montage})


def _numbered(
    tables: object, count: int, noun: str, where: str
) -> Iterator[tuple[str, tuple[int, ...] | None, Any]]:
    if not isinstance(tables, Mapping):
        raise InputError(f"{where}] needs a number, like [chip.0] or [chip.0.channel.1]")
    for key, entries in tables.items():
        with context(f"{where}]"):
            indices = parse_indices(key, count, noun)
        yield f"{where}.{key}", None if key.lower() in ("all", "*") else indices, entries


def _chip_sections(tables: object, what: str) -> Iterator[Section]:
    for where, chips, entries in _numbered(tables, MAX_CHIPS, "chip", f"{what}, [chip"):
        settings = table(entries, f"{where}]")
        channels, labels = settings.pop("channel", {}), settings.pop("labels", [])
        if not isinstance(labels, list) or len(labels) > CHANNELS:
            raise InputError(
                f"{where}]: labels must be a list of up to {CHANNELS} texts, one for each channel"
            )
        yield Section(settings, chips, None, f"{where}]")
        for channel, label in enumerate(labels):
            yield Section({"label": label}, chips, (channel,), f"{where}]")
        yield from _channel_sections(channels, chips, f"{where}.channel")


def _channel_sections(tables: object, chips: tuple[int, ...] | None, heading: str) -> Iterator[Section]:
    for where, channels, entries in _numbered(tables, CHANNELS, "channel", heading):
        yield Section(table(entries, f"{where}]"), chips, channels, f"{where}]", of_channels=True)


def checked_metadata(metadata: object) -> dict[str, Any]:
    """A copy in JSON values, with dates and times in ISO 8601."""
    if not isinstance(metadata, Mapping):
        raise InputError(f"metadata must be a table, not {shown(metadata)}")
    try:
        text = json.dumps(dict(metadata), default=_iso_8601, allow_nan=False)
    except (TypeError, ValueError, RecursionError):
        raise InputError("metadata can hold only text, finite numbers, dates, lists and tables") from None
    if len(text) > MAX_METADATA:
        raise InputError(f"the metadata take {len(text)} bytes: the limit is {MAX_METADATA}")
    copy: dict[str, Any] = json.loads(text)
    return copy


def _iso_8601(value: object) -> str:
    if not isinstance(value, datetime.date | datetime.time):
        raise TypeError(value)
    return value.isoformat()
