"""A register map as every reader delivers it: one row for each run of bits."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from firmware_protocol.fields import Access
from firmware_protocol.locations import Location

MAX_ROWS = 800
"""One for each bit of a chip."""


@dataclass(frozen=True)
class MapRow:
    """A field, or the part of one that lies in one register or belongs to one channel."""

    name: str
    register: str
    """The register's name or path, which may tell the channel."""
    location: Location
    reset: int | None = None
    """The code after a reset, if the map gives it."""
    access: Access = Access.READ_WRITE
    meaning: str = ""
    labels: Mapping[int, str] = field(default_factory=dict)
    """What each code means, in the map's words."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of the profile's table that the map settles, such as `range` or `unit`."""
    channels: tuple[int, ...] | None = None
    """None if only the names can tell."""
    lowest_bit: int | None = None
    """Where its bits begin within the whole field. None if only the names can tell."""
    exact: bool = False
    """Whether it came from a profile, so that nothing is to be guessed from its names."""

    @property
    def width(self) -> int:
        """In bits."""
        return sum(part.width for part in self.location)


@dataclass(frozen=True)
class RegisterMap:
    """All that was read from one file."""

    rows: list[MapRow]
    rest: Mapping[str, Any] | None = None
    """The rest of a profile, if the map came from one: its name, constants, wire and fixed settings."""
    notes: list[str] = field(default_factory=list)
    """What the user should know about the reading."""


def identifier(name: str) -> str:
    """`name` in lower case, with one underscore for each run of other characters than letters and digits."""
    return "_".join(re.findall(r"[a-z0-9]+", name.lower()))
