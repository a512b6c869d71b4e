"""Codes and their labels as a datasheet lists them in one cell, like "00 = 20, 01 = 80, 1x = 160"."""

import re
from collections.abc import Mapping
from typing import Any

from biosoc_host.errors import InputError
from firmware_protocol.quantities import parse_integer
from firmware_protocol.text import shown

_CODE = r"(?:0[xb][0-9a-f]{1,8}|\d{0,2}'[bhd][0-9a-f]{1,16}|\d{1,16}[bh]?|[01x]{2,8}b?)"
_TO = r" ?(?:\.\.\.?|-|–|to) ?"
_OTHERS = r"(?:all )?others?|otherwise|else"
_PAIR = re.compile(rf"(?<![^\s,;|(])({_CODE}(?:{_TO}{_CODE})?|{_OTHERS}) ?(?:=|:|->|→)", re.IGNORECASE)


def is_binary(text: str, width: int) -> bool:
    """As many noughts and ones as there are bits are binary."""
    return bool(re.fullmatch(rf"[01]{{{width}}}|[01]+b", text))


def parse_code(text: str, width: int) -> int:
    """One code of a field of `width` bits."""
    return int(text.removesuffix("b"), 2) if is_binary(text, width) else parse_integer(text)


def parse_pairs(text: str, width: int) -> dict[int, str]:
    """Labels by code. Empty unless there are two or more, and all fit."""
    _, *pieces = _PAIR.split(text)
    spelled, labels = [piece.lower() for piece in pieces[::2]], list(map(_trimmed, pieces[1::2]))
    # In a list of 00, 01 and 10, the last is two even if the field has more bits.
    digits = len(spelled[0]) if spelled and re.fullmatch("0[01]+", spelled[0]) else width
    digits = digits if all(set(codes) <= set("01x") for codes in spelled) else width
    found: dict[int, str] = {}
    for codes, label in zip(spelled, labels, strict=True):
        if re.fullmatch(_OTHERS, codes):
            found = {code: found.get(code, label) for code in range(1 << width)}
            continue
        try:
            more = _codes(codes, min(digits, width))
        except InputError:
            return {}
        if not more or more[-1] >> width or any(code in found for code in more):
            return {}
        found |= dict.fromkeys(more, label)
    return found if len(labels) > 1 else {}


def _trimmed(label: str) -> str:
    """Without the punctuation after it, and the bracket that closes the whole list."""
    label = label.strip(" ,;|.\n")
    return label.rstrip(" .)") if label.count(")") > label.count("(") else label


def _codes(text: str, width: int) -> range | list[int]:
    """One code, a run like 2-7, or all that fit bits like 1xx."""
    bits = text.removesuffix("b")
    # 0x1 is a number, whatever the width.
    if re.fullmatch(rf"[01x]{{{width}}}", bits) and "x" in bits and not re.fullmatch("0x[01]+", bits):
        pattern = re.compile(bits.replace("x", "."))
        return [code for code in range(1 << width) if pattern.fullmatch(f"{code:0{width}b}")]
    ends = [parse_code(end, width) for end in re.split(_TO, text)]
    return range(ends[0], ends[-1] + 1)


def parse_values(text: str, width: int) -> tuple[Mapping[int, str], dict[str, Any]]:
    """Labels by code, or else a profile's keys for a range."""
    if span := re.fullmatch(rf"(-?\d{{1,10}}){_TO}\+?(-?\d{{1,10}})", text):
        ends = [int(end) for end in span.groups()]
        return {}, {"range": ends} | (
            {"encoding": "twos_complement", "assumed": ["encoding"]} if min(ends) < 0 else {}
        )
    if labels := parse_pairs(text, width):
        return labels, {}
    # Between semicolons a comma may be a decimal one, and between commas a slash may make a fraction.
    separator = next((marks for marks in (r"[;|\n]", ",") if re.search(marks, text)), "/")
    words = re.split(rf" *{separator} *", text)
    if "=" in text or not 1 < len(words) <= 1 << width:
        raise InputError(
            f"the values {shown(text)} are unclear for {width} bits: write them like 0=20, 1=80 or like 1..256"
        )
    return dict(enumerate(words)), {}
