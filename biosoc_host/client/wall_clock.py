"""Unix time that is fine enough to place a marker, and times of day as users type them."""

import sys
import time
from datetime import datetime, timedelta
from datetime import time as time_of_day

from biosoc_host.errors import InputError
from firmware_protocol.text import shown

if sys.platform == "win32":
    import ctypes

    _UNIX_EPOCH = 116_444_736_000_000_000
    """In the units of Windows: 100 ns since 1601."""

    def now() -> float:
        """The Unix time. Before Python 3.13, `time.time` steps by 15.6 ms on Windows."""
        ticks = ctypes.c_uint64()
        ctypes.windll.kernel32.GetSystemTimePreciseAsFileTime(ctypes.byref(ticks))
        return (ticks.value - _UNIX_EPOCH) / 1e7

else:

    def now() -> float:
        """The Unix time."""
        return time.time_ns() / 1e9


def parse_moment(value: object) -> float:
    """A Unix time, from itself, a `datetime`, "2026-03-01 22:00", or "22:00" for the next such time of day.

    Text without an offset from UTC is in this computer's time zone.
    """
    try:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return datetime.fromtimestamp(value).timestamp()
        if isinstance(value, datetime):
            return value.timestamp()
        if isinstance(value, str) and ":" in value[:3]:
            text = value.strip()
            moment = datetime.combine(
                datetime.now(), time_of_day.fromisoformat("0" * (text[1:2] == ":") + text)
            )
            return (moment + timedelta(days=moment.timestamp() <= now())).timestamp()
        if isinstance(value, str) and ":" in value:
            return datetime.fromisoformat(value.strip()).timestamp()
    except (ValueError, OverflowError, OSError):
        pass  # refused below
    raise InputError(f"{shown(value)} is no time to start at: give it like 22:00 or 2026-03-01 22:00")


def format_moment(unix_time: float) -> str:
    """The local date and time, to the second."""
    return datetime.fromtimestamp(unix_time).strftime("%Y-%m-%d %H:%M:%S")
