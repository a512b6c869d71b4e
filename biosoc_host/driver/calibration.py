"""The file that `biosoc calibrate` saves and `biosoc record --calibration` applies."""

import hashlib
import json
import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, Self

from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, new_file, read_text
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.fields import Value
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import (
    format_indices,
    parse_indices,
    parse_integer,
    parse_number,
    parse_switch,
)
from firmware_protocol.settings import SETTINGS
from firmware_protocol.text import context, parse_toml, plain_name, printable, shown, suggest, table

log = logging.getLogger(__name__)

FORMAT = "biosoc-calibration"
FORMAT_VERSION = 1

_PROCEDURES = {"cmrr": ("cmrr_trim", "cmrr_db"), "offset": ("dac_value", "offset_volts")}
"""The setting that each procedure finds, and the key of what it measured."""
_REQUIRED = ("procedure", "device", "emulated", "profile", "register_map", "chip")
_KEYS = ("format", "format_version", "created", "conditions", *_REQUIRED)


class Entry(NamedTuple):
    """One channel's result."""

    value: int | None
    """The best trim or DAC code, even if that is not good enough. None if there is no best."""
    measured: float | None
    """CMRR in dB at that trim, or the offset in volts."""
    failed: str = ""
    """Why the channel failed, if it did."""


@dataclass(frozen=True)
class Calibration:
    """The best CMRR trim or DAC value of each channel, and where it was found."""

    procedure: str
    device: str
    emulated: bool
    profile: str
    register_map: str
    """A digest of the profile's register map. Under another map, the same numbers mean something else."""
    entries: Mapping[tuple[int, int], Entry]
    """Each channel's result, by (chip, channel)."""
    text: str
    """The TOML source. Recordings store it."""

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """The calibration in the file at `path`."""
        return cls.parse(read_text(path, "calibration"), f"calibration {path}")

    @classmethod
    def parse(cls, text: str, what: str = "the calibration") -> Self:
        """The calibration in TOML `text`, which `what` names in an error."""
        document = table(parse_toml(text, what), what)
        with context(what):
            _check_format(document)
            procedure = plain_name(str(document["procedure"]))
            if procedure not in _PROCEDURES:
                raise InputError(
                    f"procedure {shown(procedure)} is unknown: {suggest(procedure, _PROCEDURES)}"
                )
            with context("emulated"):
                emulated = parse_switch(document["emulated"])
            return cls(
                procedure=procedure,
                device=str(document["device"]),
                emulated=emulated,
                profile=str(document["profile"]),
                register_map=plain_name(str(document["register_map"])),
                entries=dict(_entries(document["chip"], *_PROCEDURES[procedure])),
                text=text,
            )

    @classmethod
    def create(
        cls,
        procedure: str,
        entries: Mapping[tuple[int, int], Entry],
        *,
        conditions: str,
        device: str,
        emulated: bool,
        profile: Profile,
    ) -> Self:
        """The result of a procedure that has just run."""
        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "procedure": procedure,
            "conditions": conditions,
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "device": device,
            "emulated": emulated,
            "profile": profile.name,
            "register_map": profile.map_digest,
        }
        lines = ["# Apply this with: biosoc record OUT.h5 --calibration THIS_FILE", *_assignments(header)]
        setting, measured = _PROCEDURES[procedure]
        for (chip, channel), entry in sorted(entries.items()):
            values = {setting: entry.value, measured: entry.measured, "failed": entry.failed or None}
            lines += ["", f"[chip.{chip}.channel.{channel}]", *_assignments(values)]
        return cls.parse("\n".join(lines) + "\n")

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write it to `path`, which must be new unless `overwrite` is set."""
        with new_file(path, overwrite) as temporary:
            temporary.write_text(self.text, encoding="utf-8")

    @property
    def failures(self) -> dict[tuple[int, int], str]:
        """The reason for each channel that failed, by (chip, channel)."""
        return {place: entry.failed for place, entry in self.entries.items() if entry.failed}

    @property
    def settings(self) -> dict[tuple[int, int], dict[str, Value]]:
        """What to write, by chip address and channel. `settings_for` also checks that it fits."""
        setting = _PROCEDURES[self.procedure][0]
        implied: dict[str, Value] = {"dac_source": "register"} if setting == "dac_value" else {}
        return {
            place: {setting: entry.value, **implied}
            for place, entry in self.entries.items()
            if entry.value is not None
        }

    def settings_for(
        self, chips: Collection[int], *, device: str, emulated: bool, profile: Profile
    ) -> dict[tuple[int, int], dict[str, Value]]:
        """The `settings` of these chips. Refuses a device that they are not for, and warns of doubts."""
        name = f"the {self.procedure} calibration"
        if self.emulated != emulated:
            origin = "the emulator" if self.emulated else "hardware"
            raise InputError(f"{name} was made on {origin}, and says nothing about {device}: calibrate that")
        same_map = self.register_map == profile.map_digest or self.register_map == _first_digest(profile)
        if self.profile != profile.name or not same_map:
            change = (
                "whose register map has changed"
                if self.profile == profile.name
                else f"not {shown(profile.name)}"
            )
            raise InputError(
                f"{name} was made with the profile {shown(self.profile)}, {change}: "
                "use that profile, or calibrate again"
            )
        uncovered = set(chips) - {chip for chip, _ in self.entries}
        if uncovered == set(chips):
            raise InputError(f"{name} has nothing for chip {format_indices(chips)}: calibrate those chips")
        if uncovered:
            log.warning("%s has nothing for chip %s", name, format_indices(uncovered))
        if self.device != device:
            log.warning(
                "%s was made on %s: it holds only if these are the same chips", name, shown(self.device)
            )
        for (chip, channel), reason in self.failures.items():
            if chip in chips:
                log.warning("chip %d, channel %d failed %s: %s", chip, channel, name, printable(reason))
        return {place: values for place, values in self.settings.items() if place[0] in chips}


def _check_format(document: Mapping[str, Any]) -> None:
    if plain_name(str(document.get("format"))) != plain_name(FORMAT):
        raise InputError(f'it does not say format = "{FORMAT}": give a file that biosoc calibrate saved')
    with context("format_version"):
        version = parse_integer(document.get("format_version", ""))
    if version != FORMAT_VERSION:
        raise InputError(
            f"its format version is {shown(version)} and this biosoc reads {FORMAT_VERSION}: upgrade biosoc"
        )
    table(document, "the top level", _KEYS)
    if missing := [key for key in _REQUIRED if key not in document]:
        raise InputError(f"it lacks {', '.join(missing)}: calibrate again")


def _entries(chips: object, setting: str, measured: str) -> Iterator[tuple[tuple[int, int], Entry]]:
    for chip, inside in _numbered(chips, MAX_CHIPS, "chip").items():
        channels = table(inside, f"[chip.{chip}]", ["channel"]).get("channel", {})
        for channel, listed in _numbered(channels, CHANNELS, "channel").items():
            where = f"[chip.{chip}.channel.{channel}]"
            values = table(listed, where, (setting, measured, "failed"))
            with context(where):
                if setting not in values and "failed" not in values:
                    raise InputError(f"it lacks {setting}: add that, or calibrate again")
                entry = Entry(
                    parse_integer(values[setting]) if setting in values else None,
                    parse_number(values[measured]) if measured in values else None,
                    str(values.get("failed") or ""),
                )
            yield (chip, channel), entry


def _numbered(value: object, count: int, what: str) -> dict[int, object]:
    """A table whose keys are the numbers of chips or channels."""
    found: dict[int, object] = {}
    for key, entry in table(value, what).items():
        for number in parse_indices(key.replace("_", "-"), count, what):
            if number in found:
                raise InputError(f"{what} {number} comes twice: keep one")
            found[number] = entry
    return found


def _assignments(values: Mapping[str, object]) -> list[str]:
    """TOML lines. JSON spells these values as TOML does."""
    clean = {key: printable(value) if isinstance(value, str) else value for key, value in values.items()}
    return [
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in clean.items()
        if value is not None
    ]


def _first_digest(profile: Profile) -> str:
    """The digest as biosoc 1.0 computed it, which knew only the published settings."""
    layout = []
    for name in sorted(SETTINGS):
        field = profile.fields[name]
        codes = [
            (float(value) if field.unit == "s" else value, field.encoding.code(value))
            for value in field.values
        ]
        layout.append((name, field.parts, field.stride, codes))
    return "sha256:" + hashlib.sha256(json.dumps(layout).encode()).hexdigest()[:16]
