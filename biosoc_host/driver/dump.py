"""All registers of some chips: for the eye, and as TOML, JSON or CSV, which can be loaded again."""

import csv
import io
import json
from collections.abc import Iterator
from dataclasses import dataclass

from biosoc_host.driver.access import worded
from biosoc_host.driver.bank import Images
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.fields import Field
from firmware_protocol.profile import Profile
from firmware_protocol.quantities import format_indices
from firmware_protocol.text import printable, shown

FORMAT = "biosoc-registers"
FORMAT_VERSION = 1
_ROW = 16


@dataclass(frozen=True)
class Dump:
    """The `images` of a device's chips, with the profile that explains them."""

    images: Images
    profile: Profile
    device: str
    emulated: bool

    def text(self) -> str:
        """Settings and bytes, for a terminal."""
        origin = self.device + " (emulated)" * self.emulated
        origin += f", decoded with the profile {shown(self.profile.name)}"
        return "\n\n".join([printable(origin), *("\n".join(self._chip_text(chip)) for chip in self.images)])

    def json(self) -> str:
        """All bytes, and the decoded settings."""
        chips = {
            chip: {"settings": decoded(self.profile, image), "registers": list(image)}
            for chip, image in self.images.items()
        }
        return json.dumps({**self._heading(), "chip": chips}, indent=2)

    def csv(self) -> str:
        """A row for each register of each chip."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(("chip", "address", "value", "settings"))
        for chip, image in self.images.items():
            notes = explanations(self.profile, image)
            writer.writerows(
                (chip, f"0x{at:02X}", f"0x{byte:02X}", notes.get(at, "")) for at, byte in enumerate(image)
            )
        return text.getvalue().rstrip("\n")

    def toml(self) -> str:
        """All bytes, with the settings in comments."""
        lines = ["# Restore with: biosoc regs load FILE. The bytes count; the comments only explain them."]
        lines += (
            f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in self._heading().items()
        )
        for chip, image in self.images.items():
            comments = {at: f"  # {note}" for at, note in explanations(self.profile, image).items()}
            lines += ["", f"[chip.{chip}]"]
            lines += (f"0x{at:02X} = 0x{byte:02X}{comments.get(at, '')}" for at, byte in enumerate(image))
        return "\n".join(lines)

    def _heading(self) -> dict[str, object]:
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "device": printable(self.device),
            "emulated": self.emulated,
            "profile": printable(self.profile.name),
            "register_map": self.profile.map_digest,
        }

    def _chip_text(self, chip: int) -> Iterator[str]:
        image, fields = self.images[chip], self.profile.declared.values()
        indent = 2 + max(len(name) for name in self.profile.fields)
        yield f"chip {chip}"
        yield from (
            f"  {field.name:<{indent}}{held_in(field, image, None)}"
            for field in fields
            if not field.per_channel
        )
        rows = {"channel": [str(channel) for channel in range(CHANNELS)]} | {
            field.name: [held_in(field, image, channel) for channel in range(CHANNELS)]
            for field in fields
            if field.per_channel
        }
        width = 2 + max(len(cell) for cells in rows.values() if len(set(cells)) > 1 for cell in cells)
        yield ""
        for name, cells in rows.items():
            row = "".join(cell.ljust(width) for cell in cells) if len(set(cells)) > 1 else f"all {cells[0]}"
            yield f"  {name:<{indent}}{row.rstrip()}"
        yield ""
        yield "        " + " ".join(f"+{column:X}" for column in range(_ROW))
        yield from (
            f"  0x{at:02X}  {image[at : at + _ROW].hex(' ').upper()}" for at in range(0, REGISTERS, _ROW)
        )


def held_in(field: Field, image: bytes, channel: int | None) -> str:
    """In words, what `field` holds in `image` for `channel`."""
    value = field.read(image, channel)
    return f"code {field.code(image, channel)}?" if value is None else worded(field, value)


def decoded(profile: Profile, image: bytes) -> dict[str, object]:
    """A value for each chip setting and a list for each channel setting. None is an unexplained code."""
    return {
        name: [field.read(image, channel) for channel in range(CHANNELS)]
        if field.per_channel
        else field.read(image)
        for name, field in profile.declared.items()
    }


def explanations(profile: Profile, image: bytes) -> dict[int, str]:
    """By address, what each register of `image` holds: "channel 0: gain 20, chopper off"."""
    found: dict[int, dict[str, list[str]]] = {}
    for field, channel in profile.places():
        sharing = () if channel is None else field.sharing(channel)
        if not sharing or channel == sharing[0]:
            owner = f"channel{'s' * (len(sharing) > 1)} {format_indices(sharing)}: " if sharing else ""
            for address in {part.address for part in field.locate(channel)}:
                words = f"{field.name} {held_in(field, image, channel)}"
                found.setdefault(address, {}).setdefault(owner, []).append(words)
    return {
        address: "; ".join(owner + ", ".join(words) for owner, words in owners.items())
        for address, owners in found.items()
    }
