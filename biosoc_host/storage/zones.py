"""The local time of a recording.

The writer asks the system for its offset from UTC, and stores each change. So a reader needs no database of
time zones, and any zone that the system can be set to will do.
"""

import math
import os
import time
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from biosoc_host.model import Block

_LOOK_SECONDS = 3600
"""No zone changes its offset and changes it back within this time."""


def is_local(moment: datetime) -> bool:
    """Whether `moment` has no zone of its own, and no offset but the system's."""
    fixed = moment.tzinfo is None or isinstance(moment.tzinfo, timezone)
    return fixed and moment.utcoffset() in (None, moment.astimezone().utcoffset())


class ZoneLog:
    """The table of changes in the offset from UTC, for a recording whose `first_row` came at `start_time`.

    The zone is the system's if that agrees with `start_time`, and else the one that `start_time` has.
    """

    name = "utc_offsets"
    dtype = np.dtype([("row", "<i8"), ("seconds", "<i4")])

    def __init__(self, start_time: datetime, first_row: int, rate: Fraction, next_row: int) -> None:
        """Changes are logged from `next_row` on."""
        local = is_local(start_time)
        self._zone = None if local else start_time.tzinfo
        self._start, self._first_row, self._rate = start_time.astimezone(UTC), first_row, rate
        self._next_change = self._look_ahead(next_row)
        self.zone_name = _system_zone_name() if local else str(start_time.tzinfo)

    def time_of(self, row: int) -> datetime:
        """The local time of a row of the stream."""
        elapsed = timedelta(seconds=float((row - self._first_row) / self._rate))
        return (self._start + elapsed).astimezone(self._zone)

    def feed(self, block: Block) -> NDArray[np.void]:
        """The changes up to the end of this block."""
        changes = []
        while (row := self._next_change) <= block.end:
            if self._offset(row) != self._offset(row - 1):
                changes.append((row, self._offset(row)))
            self._next_change = self._look_ahead(row)
        return np.array(changes, self.dtype)

    def finish(self) -> NDArray[np.void]:
        """Nothing is held back."""
        return np.empty(0, self.dtype)

    def _look_ahead(self, row: int) -> int:
        """The next row with another offset, or the last that was looked at."""
        rows, offset = range(row + 1, row + 1 + math.ceil(_LOOK_SECONDS * self._rate)), self._offset(row)
        if self._offset(rows[-1]) == offset:
            return rows[-1]
        return rows[bisect_left(rows, True, key=lambda later: self._offset(later) != offset)]

    def _offset(self, row: int) -> int:
        return round((self.time_of(row).utcoffset() or timedelta()).total_seconds())


def _system_zone_name() -> str:
    """For people to read: Europe/Berlin, a POSIX rule, or what Windows calls the zone."""
    linked = Path("/etc/localtime").resolve().as_posix().partition("/zoneinfo/")[2]
    return os.environ.get("TZ", "").lstrip(":") or linked or time.tzname[0]
