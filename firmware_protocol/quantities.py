"""Numbers as engineers type them."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from firmware_protocol.errors import InputError
from firmware_protocol.text import shown

_LONGEST = 64
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d{1,3})?"
_PREFIXES = {"": 0, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9}
_SPELLINGS = {"Hz": r"hz|hertz|sps|(?:s|sa|samples?) ?/ ?s(?:ec)?"}
_RADIXES = {"h": 16, "d": 10, "o": 8, "b": 2}
_SECONDS = {
    "ns": Decimal("1e-9"),
    **dict.fromkeys(("us", "µs", "μs", "usec"), Decimal("1e-6")),
    **dict.fromkeys(("ms", "msec"), Decimal("0.001")),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Decimal(1)),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), Decimal(60)),
    **dict.fromkeys(("h", "hr", "hour", "hours"), Decimal(3600)),
    **dict.fromkeys(("d", "day", "days"), Decimal(86400)),
}
_SWITCH = {
    **dict.fromkeys(("on", "true", "yes", "1"), True),
    **dict.fromkeys(("off", "false", "no", "0"), False),
}


def _text(value: object) -> str:
    """The value with plain spaces and minus signs. Empty if it cannot be a quantity."""
    if not isinstance(value, str) or len(value) > _LONGEST:
        return ""
    return re.sub(r"(?<=\d)_(?=\d)", "", " ".join(value.split()).replace("−", "-"))


def _finite(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    return float(value) if abs(value) < 1e300 else None  # type: ignore[operator]


def _radix_integer(text: str) -> int | None:
    text = text.lower()
    if re.fullmatch(r"0x[0-9a-f_]*[0-9a-f]|0b[01_]*[01]|0o[0-7]+", text):
        return int(re.sub("_+", "_", text), 0)
    if verilog := re.fullmatch(r"(\d{0,3}) ?['’]([hdob]) ?([0-9a-f][0-9a-f_]*)", text):
        return _verilog_integer(*verilog.groups())
    return int(text[:-1], 16) if re.fullmatch(r"[0-9a-f]+h", text) else None


def _verilog_integer(width: str, radix: str, digits: str) -> int | None:
    """None also for a number that is wider than it says, which Verilog would silently cut."""
    try:
        number = int(digits.replace("_", ""), _RADIXES[radix])
    except ValueError:
        return None
    return None if width and number >> int(width) else number


def parse_number(value: object, unit: str = "") -> float:
    """A finite number, such as 1000, "50k", "1 kHz", "1kSPS" or "0x1F". The `unit` may be left out."""
    number = _finite(value)
    text = _text(value)
    if number is None:
        number = _radix_integer(text)
    if number is None and (match := re.fullmatch(rf"({_NUMBER}) ?(.?)", _without(unit, text), re.IGNORECASE)):
        exponent = _PREFIXES.get(match[2])
        number = None if exponent is None else _finite(float(Decimal(match[1]).scaleb(exponent)))
    if number is None:
        hint = "use a point for decimals, and no comma" if "," in text else f"write it like 250 or 1.5k{unit}"
        raise InputError(f"{shown(value)} is not a number{f' of {unit}' if unit else ''}: {hint}")
    return float(number)


def _without(unit: str, text: str) -> str:
    return re.sub(f"(?:{_SPELLINGS.get(unit, re.escape(unit))})$", "", text, flags=re.IGNORECASE).strip()


def parse_integer(value: object) -> int:
    """A whole number, such as 31, "0x1F", "1Fh", "0b11111", "8'h1F" or "50k"."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    try:
        number = parse_number(value)
    except InputError:
        number = math.nan
    if not number.is_integer():
        raise InputError(
            f"{shown(value)} is not a whole number: write it like 31, 0x1F, 1Fh, 8'h1F or 0b11111"
        )
    return int(number)


def parse_duration(value: object) -> float:
    """Seconds, zero or more, from 1.5, "100 us", "250ms", "90min", "1h30min", "2:30" or "1:30:00"."""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    text = value.isoformat() if isinstance(value, datetime.time) else _text(value).lower()
    seconds = _finite(value)
    part = r"(\d+(?:\.\d*)?|\.\d+) ?([a-zµμ]+) ?"
    if re.fullmatch(_NUMBER, text):
        seconds = _finite(float(text))
    elif re.fullmatch(r"\d+(:[0-5]\d){1,2}(\.\d+)?", text):
        seconds = sum(float(field) * 60**place for place, field in enumerate(reversed(text.split(":"))))
    elif re.fullmatch(f"(?:{part})+", text):
        parts = re.findall(part, text)
        if all(unit in _SECONDS for _, unit in parts):
            seconds = float(sum(Decimal(number) * _SECONDS[unit] for number, unit in parts))
    if seconds is None or seconds < 0:
        raise InputError(f"{shown(value)} is not a duration: write it like 250ms, 10s, 90min or 1:30:00")
    return seconds


def parse_size(value: object) -> int:
    """Bytes, from 4096, "500 MB", "2GB" or "256KiB"."""
    text = _text(value).lower() or str(_finite(value))
    match = re.fullmatch(rf"({_NUMBER}) ?(?:([kmgt])(i?))?b?", text)
    if not match or match[1].startswith("-") or _finite(float(match[1])) is None:
        raise InputError(f"{shown(value)} is not a size: write it like 4096, 500MB, 2GB or 256KiB")
    power: int = (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    return int(Decimal(match[1]) * power)


def parse_switch(value: object) -> bool:
    """On or off, from a bool, 0, 1, or on, off, true, false, yes or no."""
    if isinstance(value, int | np.integer | np.bool_) and value in (0, 1):
        return bool(value)
    if (state := _SWITCH.get(_text(value).lower())) is None:
        raise InputError(f"{shown(value)} is neither on nor off")
    return state


def parse_indices(value: object, count: int, what: str) -> tuple[int, ...]:
    """Sorted numbers below `count`, from 3, "0-3,7", "[3:0]", "all" or any iterable of these."""
    if isinstance(value, str):
        value = range(count) if value.strip().lower() in ("all", "*") else value.split(",")
    found: set[int] = set()
    for part in value if isinstance(value, Iterable) else (value,):
        span = re.fullmatch(r"(\w+) ?(?:-|–|\.\.) ?(\w+)", _text(part))
        # Only from high to low, as in Verilog: [0:4] could also be Python's, which leaves out the 4.
        bus = re.fullmatch(r"\[ ?(\d+) ?: ?(\d+) ?\]", _text(part))
        try:
            first, last = map(
                parse_integer, span.groups() if span else bus.group(2, 1) if bus else (part, part)
            )
        except InputError:
            first = last = -1
        if not 0 <= first <= last < count:
            raise InputError(f"there is no {what} {shown(part)}: choose from 0 to {count - 1}, like 0-3,7")
        found.update(range(first, last + 1))
    if not found:
        raise InputError(f"no {what} is given: choose from 0 to {count - 1}, like 0-3,7")
    return tuple(sorted(found))


def format_indices(indices: Iterable[int]) -> str:
    """Numbers as "0-3,7"."""
    spans: list[list[int]] = []
    for index in sorted(indices):
        if spans and index == spans[-1][-1] + 1:
            spans[-1][1:] = [index]
        else:
            spans.append([index])
    return ",".join("-".join(map(str, span)) for span in spans)


def format_size(size: float) -> str:
    """Bytes as "12.3 MB"."""
    for power, prefix in ((12, "T"), (9, "G"), (6, "M"), (3, "k")):
        if size >= 10**power:
            return f"{size / 10**power:.1f} {prefix}B"
    return f"{size:.0f} B"


def format_duration(seconds: float) -> str:
    """Seconds as "2.5 s", "0:01:30" or "12 days"."""
    if seconds < 60:
        return f"{seconds:.3g} s"
    if seconds >= 100 * 3600:
        return f"{seconds / 86400:.0f} days"
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
