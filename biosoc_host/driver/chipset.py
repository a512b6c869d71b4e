"""The chips on one bus, with their settings by name."""

import fnmatch
import logging
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from biosoc_host.driver.bank import Bank, Cell, Images, read_images
from biosoc_host.driver.settings import (
    HOST_SETTINGS,
    Place,
    Values,
    default_label,
    describe,
    overlay,
    parse_setting,
    per_channel,
    setting_name,
)
from biosoc_host.driver.transitions import transition
from biosoc_host.driver.views import ChipMap, ChipSettings, Selection
from biosoc_host.errors import InputError
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS, MAX_CHIPS
from firmware_protocol.fields import Access, Field, Value
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices, parse_indices
from firmware_protocol.text import context, shown, suggest

log = logging.getLogger(__name__)


class Chipset:
    """The chips at some `addresses`, reached through `bank` and understood by `profile`."""

    def __init__(self, bank: Bank, profile: Profile, addresses: Iterable[int]) -> None:
        self.bank, self.profile = bank, profile
        self.chips: Mapping[int, ChipSettings] = ChipMap(
            {address: ChipSettings(self, (address, None)) for address in addresses}
        )
        """The chips in use, by address."""
        self._changing = threading.RLock()
        self._host: dict[Place, dict[str, Any]] = {
            (chip, channel): {"label": default_label(chip, channel), "kind": "misc"}
            for chip in self.chips
            for channel in range(CHANNELS)
        }

    def select(self, chips: object = None, channels: object = None, label: str | None = None) -> Selection:
        """The channels that match all selectors, to read or set together. None matches all.

        Args:
            chips: Chip addresses: a number, a list, or text like `"0-3,7"`.
            channels: Channels of each chip, in the same forms.
            label: A label, or a pattern like `"Fp*"`.
        """
        addresses = list(self.chips) if chips in (None, "all") else parse_indices(chips, MAX_CHIPS, "chip")
        for address in addresses:
            self._check_place((address, None))
        numbers = parse_indices("all" if channels is None else channels, CHANNELS, "channel")
        places = [(chip, channel) for chip in addresses for channel in numbers]
        if label is not None:
            labelled = self._labelled(label)
            places = [place for place in places if place in labelled]
        return Selection(self, places)

    def _labelled(self, pattern: str) -> list[Place]:
        labels = {place: host["label"] for place, host in self._host.items()}
        found = [place for place, label in labels.items() if label == pattern]
        found = found or [
            place for place, label in labels.items() if fnmatch.fnmatchcase(label.lower(), pattern.lower())
        ]
        if not found:
            raise InputError(f"no channel is labelled {shown(pattern)}: {suggest(pattern, labels.values())}")
        return found

    def get(self, name: str, places: Sequence[Place]) -> dict[Place, Any]:
        """The value of the setting `name` at `places`: pairs of a chip's address and a channel or None."""
        name = setting_name(self.profile, name)
        for place in places:
            self._check_place(place, name)
        if name == "dc_suppression":
            return self._dc_modes(places)
        if name in HOST_SETTINGS:
            return {place: self._host[place][name] for place in places}
        images = self._read_around(dict.fromkeys(places, (name,)))
        values = {}
        for chip, channel in places:
            with context(f"chip {chip}"):
                values[chip, channel] = self.profile.read(images[chip], name, channel)
        return values

    def _dc_modes(self, places: Sequence[Place]) -> dict[Place, Any]:
        sources, codes = self.get("dac_source", places), self.get("dac_value", places)
        modes = {
            place: "off" if code == self.profile.constants["dac_zero"] else code
            for place, code in codes.items()
        }
        modes |= {place: "track" for place, source in sources.items() if source == "integrator"}
        return {place: self._host[place].get("dc_suppression", mode) for place, mode in modes.items()}

    def apply(self, values: Values) -> None:
        """Set many settings in one batch. All are checked first, and unchanged registers are not written."""
        with self._changing:
            wanted = {place: self._checked(place, settings) for place, settings in values.items()}
            self._check_shared(wanted)
            host = self._host_after(wanted)
            self._check_host_change(host)
            self.write_fields(
                {
                    place: {name: value for name, value in settings.items() if name not in HOST_SETTINGS}
                    for place, settings in wanted.items()
                }
            )
            self._host = host

    def write_fields(self, values: Values) -> None:
        """Read the registers of these checked settings of the chips, and write those that change."""
        old = self._read_around(values)
        new = {chip: bytearray(image) for chip, image in old.items()}
        commands = []
        for (chip, channel), settings in values.items():
            for name, value in settings.items():
                field = self.profile.fields[name]
                if field.access is Access.SELF_CLEARING:
                    commands.append((chip, channel, field, value))
                elif field.parts:
                    field.write(new[chip], value, channel)
        self._write(old, new)
        self._set_off(commands, new)

    def _set_off(
        self, commands: Iterable[tuple[int, int | None, Field, Value]], images: Mapping[int, bytearray]
    ) -> None:
        """Write self-clearing fields, with one write for all that share a register."""
        cells: dict[Cell, int] = {}
        for chip, channel, field, value in commands:
            image = bytearray(
                cells.get((chip, address), self.profile.byte_to_write(address, byte, byte))
                for address, byte in enumerate(images[chip])
            )
            field.write(image, value, channel)
            cells |= {(chip, part.address): image[part.address] for part in field.locate(channel)}
        if writes := [(*cell, byte) for cell, byte in cells.items() if self.profile.triggers(cell[1], byte)]:
            self.bank.write(writes)

    def _check_shared(self, wanted: Values) -> None:
        """Refuse two values for bits that channels share, and warn if other channels change as well."""
        groups: dict[tuple[int, str, tuple[int, ...]], dict[int, Any]] = {}
        for (chip, channel), settings in wanted.items():
            for name in settings.keys() - HOST_SETTINGS:
                if channel is not None and len(sharing := self.profile.fields[name].sharing(channel)) > 1:
                    groups.setdefault((chip, name, sharing), {})[channel] = settings[name]
        for (chip, name, sharing), values in groups.items():
            shared = f"channels {format_indices(sharing)} of chip {chip} share one {name}"
            words = list(dict.fromkeys(map(self.profile.fields[name].format, values.values())))
            if len(words) > 1:
                raise InputError(
                    f"{shared}, so it cannot be both {words[0]} and {words[1]}: give all the same"
                )
            if len(values) < len(sharing):
                log.warning("%s, so all of them get %s", shared, words[0])

    def _checked(self, place: Place, settings: Mapping[str, Any]) -> dict[str, Any]:
        parsed = {}
        for key, value in settings.items():
            self._check_place(place, name := setting_name(self.profile, key))
            parsed[name] = parse_setting(self.profile, name, value, describe(place))
        checked: dict[str, Any] = {}
        overlay(checked, parsed, self.profile)
        return checked

    def _check_place(self, place: Place, name: str | None = None) -> None:
        chip, channel = place
        if chip not in self.chips:
            raise InputError(f"there is no chip {shown(chip)}: choose from {format_indices(self.chips)}")
        if name and not per_channel(self.profile, name) and channel is not None:
            raise InputError(f"{name} is a setting of the whole chip: leave the channel out")
        if name and per_channel(self.profile, name) and channel not in range(CHANNELS):
            raise InputError(f"{name} is a setting of a channel: choose one from 0 to {CHANNELS - 1}")

    def _host_after(self, wanted: Values) -> dict[Place, dict[str, Any]]:
        host = {place: dict(settings) for place, settings in self._host.items()}
        for place in wanted.keys() & host.keys():
            if wanted[place].keys() & {"dac_source", "dac_value"}:
                host[place].pop("dc_suppression", None)
            host[place] |= {name: value for name, value in wanted[place].items() if name in HOST_SETTINGS}
        check_labels(settings["label"] for settings in host.values())
        return host

    def _check_host_change(self, host: Values) -> None:
        """A subclass can refuse new labels, kinds or holds."""

    def _read_around(self, names: Mapping[Place, Iterable[str]]) -> dict[int, bytearray]:
        """Register images in which only the registers of these settings are filled in."""
        cells = [
            (chip, part.address)
            for (chip, channel), some in names.items()
            for name in some
            for part in self.profile.fields[name].locate(channel)
        ]
        cells = sorted(set(cells))
        images = {chip: bytearray(REGISTERS) for chip, _ in names}
        for (chip, address), value in zip(cells, self.bank.read(cells) if cells else (), strict=True):
            images[chip][address] = value
        return images

    def _write(self, old: Mapping[int, bytes | bytearray], new: Mapping[int, bytes | bytearray]) -> None:
        if writes := [
            write for chip in new for write in transition(self.profile, chip, old[chip], new[chip])
        ]:
            self.bank.write(writes)

    def snapshot(self) -> dict[int, bytes]:
        """Read all registers, as bytes by chip address."""
        return read_images(self.bank, self.chips)

    def restore(self, snapshot: Images) -> None:
        """Make the registers what they were in a `snapshot`."""
        for chip, image in snapshot.items():
            self._check_place((chip, None))
            if len(image) != REGISTERS:
                raise InputError(f"chip {chip} has {REGISTERS} registers, not {len(image)}")
        with self._changing:
            self.write_images(snapshot)

    def write_images(self, images: Images) -> None:
        """Write the registers that differ from these checked images."""
        self._write(read_images(self.bank, images), images)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Put every setting back afterwards, whatever happens."""
        snapshot, host = self.snapshot(), self._host
        try:
            yield
        finally:
            self._host = host
            self.restore(snapshot)


def check_labels(labels: Iterable[str]) -> None:
    """Refuse a label that comes twice."""
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"{count} channels would be labelled {shown(label)}: give each its own label")
