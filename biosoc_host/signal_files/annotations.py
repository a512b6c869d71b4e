"""A signal file's annotations: those of EDF+ and BDF+, and WFDB's annotation files."""

import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

from biosoc_host.model import MAX_EVENT_LABEL
from firmware_protocol.text import printable

MAX_ANNOTATIONS = 200_000

_EDF_LIST = re.compile(rb"([+-]\d{1,12}(?:\.\d{0,30})?)(?:\x15[\d.]*)?\x14([^\0]*)")
_WFDB_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
"""By code. A space stands for a code that has no symbol."""
_COMMENT, _SKIP, _TEXT = 22, 59, 63
_RESOLUTION = re.compile(r"## time resolution: ([1-9]\d{0,8}(?:\.\d{1,12})?)")


class Annotation(NamedTuple):
    seconds: Fraction
    """From the file's first sample."""
    label: str


def playable(annotations: Iterable[Annotation], duration: Fraction, notes: list[str]) -> list[Annotation]:
    """Those within `duration` seconds, in order of time, with labels that an event can have."""
    found = list(islice(annotations, MAX_ANNOTATIONS + 1))
    if len(found) > MAX_ANNOTATIONS:
        notes.append(f"only the first {MAX_ANNOTATIONS:,} annotations are played")
        del found[MAX_ANNOTATIONS:]
    within = sorted((each for each in found if 0 <= each.seconds < duration), key=lambda each: each.seconds)
    if outside := len(found) - len(within):
        notes.append(f"skipped annotations outside the samples that are played: {outside}")
    labels = {text: printable(" ".join(text.split())) for text in {each.label for each in within}}
    if any(len(label) > MAX_EVENT_LABEL for label in labels.values()):
        notes.append(f"annotations are cut to {MAX_EVENT_LABEL} characters")
    return [Annotation(seconds, labels[text][:MAX_EVENT_LABEL] or "annotation") for seconds, text in within]


def parse_edf(data: bytes) -> Iterator[Annotation]:
    """The annotations in the bytes of a file's annotation signals, which begin with its first record's time."""
    first = _EDF_LIST.match(data)
    start = Fraction(first[1].decode()) if first else 0
    for match in _EDF_LIST.finditer(data):
        for text in filter(None, match[2].split(b"\x14")):
            yield Annotation(Fraction(match[1].decode()) - start, _decoded(text))


def parse_wfdb(data: bytes, rate: Fraction) -> Iterator[Annotation]:
    """The annotations in the bytes of an `.atr` file, for a record of `rate` frames a second.

    Each is labelled with its symbol and any text, such as "N" for a normal beat or "+ (AFIB" for a rhythm.
    """
    for tick, code, text in _wfdb_entries(data):
        if code == _COMMENT and not tick and text.startswith("## "):  # about the file, not the signal
            rate = Fraction(match[1]) if (match := _RESOLUTION.match(text)) else rate
        elif code:
            symbol = _WFDB_SYMBOLS[code : code + 1].strip() or f"code {code}"
            yield Annotation(tick / rate, text if code == _COMMENT and text else f"{symbol} {text}")


def _wfdb_entries(data: bytes) -> Iterator[tuple[int, int, str]]:
    """Time in ticks, code and text. Each 16-bit word has a code in its upper six bits, and then a number."""
    at = tick = 0
    entry = (0, 0, "")
    while word := int.from_bytes(data[at : at + 2], "little"):
        code, number = divmod(word, 1024)
        at += 2
        if code == _SKIP:
            tick += int.from_bytes(data[at + 2 : at + 4] + data[at : at + 2], "little", signed=True)
            at += 4
        elif code == _TEXT:
            entry = (*entry[:2], _decoded(data[at : at + number].partition(b"\0")[0]))
            at += number + number % 2
        elif code < _SKIP:
            yield entry
            tick += number
            entry = (tick, code, "")
    yield entry


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")
